//! MMX and SSE instructions, up to SSE4.2. A register is a `u128`, of which MMX uses the low half.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with Intel MMX Technology" and the three
//! chapters on SSE that follow it.

mod floats;
mod integers;
mod moves;
mod shuffles;
mod string_compare;

use iced_x86::Instruction;

use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind};
use crate::exception::{Exception, Result};
use crate::flags::{mask, sign_extend};
use crate::state::{CR0_EM, CR0_TS, CR4_OSFXSR};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    let tables = [
        moves::handler,
        integers::handler,
        shuffles::handler,
        floats::handler,
        string_compare::handler,
    ];
    tables.into_iter().find_map(|table| table(instruction))
}

/// Returns the lane of `size` bytes with this index.
#[inline(always)]
fn lane(vector: u128, size: u8, index: u8) -> u64 {
    vector.wrapping_shr(8 * u32::from(size) * u32::from(index)) as u64 & mask(size)
}

#[inline(always)]
fn signed_lane(vector: u128, size: u8, index: u8) -> i64 {
    sign_extend(lane(vector, size, index), size)
}

/// Builds a vector from lanes of `size` bytes, each computed from its index.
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
    /// Runs `operation` if the units that the instruction uses are enabled. An MMX instruction also
    /// resets the x87's TOP and marks all its registers valid.
    #[inline(always)]
    fn simd(&mut self, op: &Op, operation: impl FnOnce(&mut Self) -> Result) -> Result {
        let [uses_mmx, uses_xmm] = [OperandKind::Mmx, OperandKind::Xmm]
            .map(|kind| op.operands.iter().any(|operand| operand.kind == kind));
        self.check_units(uses_mmx, uses_xmm || !uses_mmx)?;
        let result = operation(self);
        if uses_mmx && matches!(result, Ok(()) | Err(Exception::XM)) {
            self.state.fpu.x87.top = 0;
            self.state.fpu.x87.valid_tags = u8::MAX;
        }
        result
    }

    /// Raises #UD or #NM if CR0 or CR4 disables the unit, and #MF for MMX with an x87 exception
    /// pending.
    #[inline]
    fn check_units(&self, mmx: bool, sse: bool) -> Result {
        let [cr0, .., cr4] = self.state.control;
        Exception::UD.raise_unless(cr0 & CR0_EM == 0 && (!sse || cr4 & CR4_OSFXSR != 0))?;
        Exception::NM.raise_unless(cr0 & CR0_TS == 0)?;
        Exception::MF.raise_unless(!mmx || !self.state.fpu.x87.has_exception())
    }

    fn check_alignment(&self, op: &Op, index: usize) -> Result {
        let needs_alignment =
            op.kind(index) == OperandKind::Memory && op.operands[index].size == 16;
        Exception::GP.raise_unless(!needs_alignment || self.address(op).is_multiple_of(16))
    }

    /// Reads any operand as a vector. A 16-byte memory operand raises #GP unless it is aligned.
    fn vector(&mut self, op: &Op, index: usize) -> Result<u128> {
        self.check_alignment(op, index)?;
        self.unaligned_vector(op, index)
    }

    fn unaligned_vector(&mut self, op: &Op, index: usize) -> Result<u128> {
        let operand = op.operands[index];
        let mut bytes = [0; 16];
        Ok(match operand.kind {
            OperandKind::Xmm => self.state.fpu.xmm[usize::from(operand.number)],
            OperandKind::Mmx => {
                (self.state.fpu.x87.registers[usize::from(operand.number)] as u64).into()
            }
            OperandKind::Memory if operand.size == 16 => {
                self.read(self.address(op), &mut bytes).map(|()| u128::from_le_bytes(bytes))?
            }
            _ => self.get(op, index)?.into(),
        })
    }

    /// Writes the first operand, without an alignment check.
    fn set_vector(&mut self, op: &Op, value: u128) -> Result {
        let operand = op.operands[0];
        let fpu = &mut self.state.fpu;
        match operand.kind {
            OperandKind::Xmm => fpu.xmm[usize::from(operand.number)] = value,
            OperandKind::Mmx => {
                fpu.x87.registers[usize::from(operand.number)] =
                    0xffff << 64 | u128::from(value as u64)
            }
            OperandKind::Memory if operand.size == 16 => {
                self.write(self.address(op), &value.to_le_bytes())?
            }
            _ => self.set(op, 0, value as u64)?,
        }
        Ok(())
    }

    /// Sets the first operand to `operation` of the second.
    #[inline(always)]
    fn map(&mut self, op: &Op, operation: impl FnOnce(u128) -> u128) -> Result {
        self.simd(op, |cpu| {
            cpu.check_alignment(op, 0)?;
            cpu.vector(op, 1).and_then(|value| cpu.set_vector(op, operation(value)))
        })
    }

    /// Sets the first operand, which is a register, to `operation` of both operands.
    #[inline(always)]
    fn combine(&mut self, op: &Op, operation: impl FnOnce(u128, u128) -> u128) -> Result {
        let first = self.vector(op, 0)?;
        self.map(op, |second| operation(first, second))
    }
}
