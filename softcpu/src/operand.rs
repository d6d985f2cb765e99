//! Reading and writing an instruction's operands, and the stack.

use crate::Cpu;
use crate::decode::{Kind, NEXT_INSTRUCTION, Op, Prefix};
use crate::fault::Result;
use crate::flags::mask;
use crate::state::{FS, RSP, SS};

impl Cpu {
    #[inline]
    pub(crate) fn register(&self, number: usize, size: u8) -> u64 {
        self.state.general[number % 16] & mask(size)
    }

    /// A write of four bytes clears the upper half, and a shorter one leaves the rest.
    #[inline]
    pub(crate) fn set_register(&mut self, number: usize, size: u8, value: u64) {
        let register = &mut self.state.general[number % 16];
        let kept = if size < 4 { *register & !mask(size) } else { 0 };
        *register = kept | value & mask(size);
    }

    #[inline]
    pub(crate) fn linear(&self, segment: usize, offset: u64) -> u64 {
        match self.mode.is_64() {
            true if segment < FS => offset,
            true => offset.wrapping_add(self.state.segments[segment].base),
            false => offset.wrapping_add(self.state.segments[segment].base) & mask(4),
        }
    }

    /// The offset of the memory operand in its segment.
    #[inline]
    pub(crate) fn offset(&self, op: &Op) -> u64 {
        let part = |number: u8| match number {
            ..=15 => self.state.general[usize::from(number)],
            NEXT_INSTRUCTION => self.state.rip,
            _ => 0,
        };
        let sum = part(op.base).wrapping_add(part(op.index).wrapping_shl(op.scale.into()));
        sum.wrapping_add(op.displacement) & mask(op.address_size)
    }

    /// The linear address of the memory operand.
    #[inline]
    pub(crate) fn address(&self, op: &Op) -> u64 {
        self.linear(op.segment.into(), self.offset(op))
    }

    /// An operand of at most eight bytes. An immediate comes as it was extended, and is not cut.
    #[inline(always)]
    pub(crate) fn get(&mut self, op: &Op, index: usize) -> Result<u64> {
        let (operand, number) = (op.operands[index], usize::from(op.operands[index].number));
        Ok(match operand.kind {
            Kind::Register => self.register(number, operand.size),
            Kind::Memory => self.load(self.address(op), operand.size)?,
            Kind::HighByte => self.register(number, 2) >> 8,
            _ => op.immediate,
        })
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, op: &Op, index: usize, value: u64) -> Result {
        let (operand, number) = (op.operands[index], usize::from(op.operands[index].number));
        match operand.kind {
            Kind::Register => self.set_register(number, operand.size, value),
            Kind::Memory => self.store(self.address(op), operand.size, value)?,
            _ => self.set_register(number, 2, value << 8 | self.register(number, 1)),
        }
        Ok(())
    }

    /// Replaces the first operand by `change` of it, and returns what it was.
    #[inline(always)]
    pub(crate) fn modify(&mut self, op: &Op, change: impl Fn(u64) -> u64) -> Result<u64> {
        if op.kind(0) == Kind::Memory {
            return self.update(self.address(op), op.width(), op.prefix == Prefix::Lock, &change);
        }
        let old = self.get(op, 0)?;
        self.set(op, 0, change(old)).map(|()| old)
    }

    #[inline]
    pub(crate) fn stack_pointer(&self) -> u64 {
        self.register(RSP, self.mode.stack_width)
    }

    #[inline]
    pub(crate) fn set_stack_pointer(&mut self, value: u64) {
        self.set_register(RSP, self.mode.stack_width, value);
    }

    /// A fault puts the stack pointer back, however many pushes and pops came before.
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
