//! MMX and SSE, up to 4.2. A register is a `u128`, of which MMX uses the low half.

mod floats;
mod integers;
mod moves;
mod shuffles;
mod text;

use iced_x86::Instruction;

use crate::Cpu;
use crate::decode::{Handler, Kind, Op};
use crate::fault::{Fault, Result};
use crate::flags::{mask, signed};
use crate::state::{CR0_EMULATE, CR0_SWITCHED, CR4_FXSAVE};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    let tables =
        [moves::handler, integers::handler, shuffles::handler, floats::handler, text::handler];
    tables.into_iter().find_map(|table| table(instruction))
}

/// The element of `size` bytes with this index.
#[inline(always)]
fn lane(vector: u128, size: u8, index: u8) -> u64 {
    vector.wrapping_shr(8 * u32::from(size) * u32::from(index)) as u64 & mask(size)
}

#[inline(always)]
fn signed_lane(vector: u128, size: u8, index: u8) -> i64 {
    signed(lane(vector, size, index), size)
}

/// A vector of elements of `size` bytes, each made from its index.
#[inline(always)]
fn build(size: u8, mut element: impl FnMut(u8) -> u64) -> u128 {
    (0..16 / size)
        .fold(0, |all, index| all | u128::from(element(index) & mask(size)) << (8 * size * index))
}

fn with_lane(vector: u128, size: u8, index: u8, value: u64) -> u128 {
    let shift = 8 * size * index;
    vector & !(u128::from(mask(size)) << shift) | u128::from(value & mask(size)) << shift
}

impl Cpu {
    /// Runs `work` if the units that the instruction uses are on.
    #[inline(always)]
    fn simd(&mut self, op: &Op, work: impl FnOnce(&mut Self) -> Result) -> Result {
        let [uses_mmx, uses_xmm] =
            [Kind::Mmx, Kind::Xmm].map(|kind| op.operands.iter().any(|it| it.kind == kind));
        self.check_units(uses_mmx, uses_xmm || !uses_mmx)?;
        let result = work(self);
        if uses_mmx && matches!(result, Ok(()) | Err(Fault::SIMD)) {
            (self.state.fpu.x87.top, self.state.fpu.x87.used) = (0, u8::MAX);
        }
        result
    }

    #[inline]
    fn check_units(&self, mmx: bool, sse: bool) -> Result {
        let [cr0, .., cr4] = self.state.control;
        Fault::UNDEFINED.unless(cr0 & CR0_EMULATE == 0 && (!sse || cr4 & CR4_FXSAVE != 0))?;
        Fault::NO_FPU.unless(cr0 & CR0_SWITCHED == 0)?;
        Fault::X87.unless(!mmx || !self.state.fpu.x87.has_exception())
    }

    fn check_alignment(&self, op: &Op, index: usize) -> Result {
        let is_whole = op.kind(index) == Kind::Memory && op.operands[index].size == 16;
        Fault::PROTECTION.unless(!is_whole || self.address(op).is_multiple_of(16))
    }

    /// Any operand. Sixteen bytes of memory must be aligned.
    fn vector(&mut self, op: &Op, index: usize) -> Result<u128> {
        self.check_alignment(op, index)?;
        self.unaligned_vector(op, index)
    }

    fn unaligned_vector(&mut self, op: &Op, index: usize) -> Result<u128> {
        let (operand, mut bytes) = (op.operands[index], [0; 16]);
        Ok(match operand.kind {
            Kind::Xmm => self.state.fpu.xmm[usize::from(operand.number)],
            Kind::Mmx => (self.state.fpu.x87.registers[usize::from(operand.number)] as u64).into(),
            Kind::Memory if operand.size == 16 => {
                self.read(self.address(op), &mut bytes).map(|()| u128::from_le_bytes(bytes))?
            }
            _ => self.get(op, index)?.into(),
        })
    }

    /// Sets the first operand, wherever it is in memory.
    fn set_vector(&mut self, op: &Op, value: u128) -> Result {
        let (operand, fpu) = (op.operands[0], &mut self.state.fpu);
        match operand.kind {
            Kind::Xmm => fpu.xmm[usize::from(operand.number)] = value,
            Kind::Mmx => {
                fpu.x87.registers[usize::from(operand.number)] =
                    0xffff << 64 | u128::from(value as u64)
            }
            Kind::Memory if operand.size == 16 => {
                self.write(self.address(op), &value.to_le_bytes())?
            }
            _ => self.set(op, 0, value as u64)?,
        }
        Ok(())
    }

    /// Sets the first operand from the second.
    #[inline(always)]
    fn map(&mut self, op: &Op, work: impl FnOnce(u128) -> u128) -> Result {
        self.simd(op, |cpu| {
            cpu.check_alignment(op, 0)?;
            cpu.vector(op, 1).and_then(|value| cpu.set_vector(op, work(value)))
        })
    }

    /// Sets the first operand, a register, from both.
    #[inline(always)]
    fn combine(&mut self, op: &Op, work: impl FnOnce(u128, u128) -> u128) -> Result {
        let first = self.vector(op, 0)?;
        self.map(op, |second| work(first, second))
    }
}
