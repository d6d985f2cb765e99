//! The interpreter's access to operands: registers, effective addresses, memory and the stack.
//!
//! See the Intel SDM, Vol. 1, chapter "Basic Execution Environment".

use crate::Cpu;
use crate::decode::{Op, OperandKind, Prefix, RIP_RELATIVE};
use crate::exception::Result;
use crate::flags::mask;
use crate::state::{FS, RSP, SS};

impl Cpu {
    #[inline]
    pub(crate) fn register(&self, number: usize, size: u8) -> u64 {
        self.state.gprs[number % 16] & mask(size)
    }

    /// Writes a general register. A 32-bit write clears the upper half; a shorter one keeps the
    /// rest.
    #[inline]
    pub(crate) fn set_register(&mut self, number: usize, size: u8, value: u64) {
        let register = &mut self.state.gprs[number % 16];
        let kept = if size < 4 { *register & !mask(size) } else { 0 };
        *register = kept | value & mask(size);
    }

    /// Returns the linear address of an offset in a segment. In 64-bit mode only FS and GS have a
    /// base.
    #[inline]
    pub(crate) fn linear(&self, segment: usize, offset: u64) -> u64 {
        if !self.mode.is_64() {
            offset.wrapping_add(self.state.segments[segment].base) & mask(4)
        } else if segment < FS {
            offset
        } else {
            offset.wrapping_add(self.state.segments[segment].base)
        }
    }

    /// Returns the effective address of the memory operand: its offset within its segment.
    #[inline]
    pub(crate) fn offset(&self, op: &Op) -> u64 {
        let part = |number: u8| match number {
            ..=15 => self.state.gprs[usize::from(number)],
            RIP_RELATIVE => self.state.rip,
            _ => 0,
        };
        let sum = part(op.base).wrapping_add(part(op.index).wrapping_shl(op.scale.into()));
        sum.wrapping_add(op.displacement) & mask(op.address_size)
    }

    /// Returns the linear address of the memory operand.
    #[inline]
    pub(crate) fn address(&self, op: &Op) -> u64 {
        self.linear(op.segment.into(), self.offset(op))
    }

    /// Reads an operand of at most eight bytes. An immediate is returned as the decoder extended
    /// it, and is not truncated to the operand size.
    #[inline(always)]
    pub(crate) fn get(&mut self, op: &Op, index: usize) -> Result<u64> {
        let operand = op.operands[index];
        let number = usize::from(op.operands[index].number);
        Ok(match operand.kind {
            OperandKind::Register => self.register(number, operand.size),
            OperandKind::Memory => self.load(self.address(op), operand.size)?,
            OperandKind::HighByte => self.register(number, 2) >> 8,
            _ => op.immediate,
        })
    }

    /// Writes a register or memory operand of at most eight bytes.
    #[inline(always)]
    pub(crate) fn set(&mut self, op: &Op, index: usize, value: u64) -> Result {
        let operand = op.operands[index];
        let number = usize::from(op.operands[index].number);
        match operand.kind {
            OperandKind::Register => self.set_register(number, operand.size, value),
            OperandKind::Memory => self.store(self.address(op), operand.size, value)?,
            _ => self.set_register(number, 2, value << 8 | self.register(number, 1)),
        }
        Ok(())
    }

    /// Replaces the first operand with `change` of it, atomically under a `lock` prefix, and
    /// returns the old value.
    #[inline(always)]
    pub(crate) fn modify(&mut self, op: &Op, change: impl Fn(u64) -> u64) -> Result<u64> {
        if op.kind(0) == OperandKind::Memory {
            return self.read_modify_write(
                self.address(op),
                op.width(),
                op.prefix == Prefix::Lock,
                &change,
            );
        }
        let old = self.get(op, 0)?;
        self.set(op, 0, change(old))?;
        Ok(old)
    }

    #[inline]
    pub(crate) fn stack_pointer(&self) -> u64 {
        self.register(RSP, self.mode.stack_width)
    }

    #[inline]
    pub(crate) fn set_stack_pointer(&mut self, value: u64) {
        self.set_register(RSP, self.mode.stack_width, value);
    }

    /// Pushes a value. On a fault, [`Cpu::step`] restores RSP, however many pushes and pops came
    /// before.
    #[inline]
    pub(crate) fn push(&mut self, size: u8, value: u64) -> Result {
        self.set_stack_pointer(self.stack_pointer().wrapping_sub(size.into()));
        self.store(self.linear(SS, self.stack_pointer()), size, value)
    }

    #[inline]
    pub(crate) fn pop(&mut self, size: u8) -> Result<u64> {
        let value = self.load(self.linear(SS, self.stack_pointer()), size)?;
        self.set_stack_pointer(self.stack_pointer().wrapping_add(size.into()));
        Ok(value)
    }
}
