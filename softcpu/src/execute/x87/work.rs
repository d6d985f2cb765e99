//! One x87 instruction's work, on a copy of the stack that counts only if all goes well.

use crate::Cpu;
use crate::decode::{Kind, Op};
use crate::execute::fpu::Stack;
use crate::fault::{Fault, Result};
use crate::flags::signed;
use crate::float::{Context, EARLY, Float, Format, INVALID, OVERFLOW, UNDERFLOW};
use crate::state::{CR0_EMULATE, CR0_SWITCHED};

pub(super) const C0: u16 = 1 << 8;
pub(super) const C1: u16 = 1 << 9;
pub(super) const C2: u16 = 1 << 10;
pub(super) const C3: u16 = 1 << 14;
const STACK_FAULT: u8 = 0x40;

pub(super) struct Work<'a> {
    pub(super) cpu: &'a mut Cpu,
    pub(super) op: &'a Op,
    pub(super) stack: Stack,
    /// Its `rounded_up` becomes C1.
    pub(super) context: Context,
}

impl Cpu {
    pub(crate) fn check_x87(&self) -> Result {
        Fault::NO_FPU.unless(self.state.control[0] & (CR0_EMULATE | CR0_SWITCHED) == 0)
    }

    /// The same for an instruction that first reports an earlier one's exception.
    pub(super) fn wait_for_x87(&self) -> Result {
        self.check_x87()?;
        Fault::X87.unless(!self.state.fpu.x87.has_exception())
    }

    pub(super) fn x87(&mut self, op: &Op, job: impl FnOnce(&mut Work<'_>) -> Result) -> Result {
        self.wait_for_x87()?;
        let (stack, control) = (self.state.fpu.x87, self.state.fpu.x87.control());
        let context =
            Context::new(Format::EXTENDED, (control >> 10) as u8 & 3, control as u8 & 0x3f);
        let mut work = Work { cpu: self, op, stack, context: Context { is_x87: true, ..context } };
        job(&mut work)?;
        let (Context { flags, rounded_up, .. }, is_blocked) = (work.context, work.is_blocked());
        let mut stack = if is_blocked { stack } else { work.stack };
        let rounded_up = rounded_up && (!is_blocked || flags & STACK_FAULT != 0);
        let flags = if flags & EARLY & !context.masked != 0 {
            flags & (EARLY | STACK_FAULT)
        } else {
            flags
        };
        stack.status = work.stack.status & !C1 | u16::from(flags) | if rounded_up { C1 } else { 0 };
        self.state.fpu.x87 = stack;
        Ok(())
    }
}

impl Work<'_> {
    /// Whether an exception that is not masked keeps the instruction from having a result.
    fn is_blocked(&self) -> bool {
        let stores = self.op.kind(0) == Kind::Memory && self.context.format != Format::EXTENDED;
        self.context.flags
            & !self.context.masked
            & (EARLY | if stores { OVERFLOW | UNDERFLOW } else { 0 })
            != 0
    }

    fn stack_fault(&mut self) -> u128 {
        self.context.flags |= INVALID | STACK_FAULT;
        Float::INDEFINITE.pack(Format::EXTENDED)
    }

    pub(super) fn is_used(&self, depth: u8) -> bool {
        self.stack.used >> self.stack.place(depth) & 1 != 0
    }

    pub(super) fn bits(&mut self, depth: u8) -> u128 {
        if self.is_used(depth) {
            self.stack.registers[self.stack.place(depth)]
        } else {
            self.stack_fault()
        }
    }

    pub(super) fn get(&mut self, depth: u8) -> Float {
        Float::unpack(self.bits(depth), Format::EXTENDED)
    }

    pub(super) fn set_bits(&mut self, depth: u8, bits: u128) {
        let place = self.stack.place(depth);
        self.stack.registers[place] = bits;
        self.stack.used |= 1 << place;
    }

    /// After a stack fault, every result is the indefinite one.
    pub(super) fn result(&mut self, depth: u8, bits: u128) {
        let bits = if self.context.flags & STACK_FAULT != 0 { self.stack_fault() } else { bits };
        self.set_bits(depth, bits);
    }

    pub(super) fn set(&mut self, depth: u8, value: Float) {
        self.result(depth, value.pack(Format::EXTENDED));
    }

    /// Makes room for a new top.
    pub(super) fn grow(&mut self) {
        self.stack.top = (self.stack.top + 7) % 8;
        if self.is_used(0) && self.context.flags & STACK_FAULT == 0 {
            (self.context.flags, self.context.rounded_up) = (INVALID | STACK_FAULT, true);
        }
    }

    pub(super) fn push(&mut self, value: Float) -> Result {
        self.grow();
        self.set(0, value);
        Ok(())
    }

    pub(super) fn pop(&mut self, count: u8) -> Result {
        for _ in 0..count {
            self.stack.used &= !(1 << self.stack.top);
            self.stack.top = (self.stack.top + 1) % 8;
        }
        Ok(())
    }

    pub(super) fn set_codes(&mut self, which: u16, codes: u16) {
        self.stack.status = self.stack.status & !which | codes & which;
    }

    /// The depth of the last operand, or 1 if none is named.
    pub(super) fn depth(&self) -> u8 {
        self.op.operands.iter().rfind(|it| it.kind == Kind::Stack).map_or(1, |it| it.number)
    }

    pub(super) fn load(&mut self) -> Result<u128> {
        let mut bytes = [0; 16];
        self.cpu.read(self.cpu.address(self.op), &mut bytes[..self.op.width().into()])?;
        Ok(u128::from_le_bytes(bytes))
    }

    /// The last operand, from the stack or from memory.
    pub(super) fn source(&mut self, is_integer: bool) -> Result<Float> {
        Ok(match self.op.kind(0) {
            Kind::Memory if is_integer => {
                Float::from_integer(signed(self.load()? as u64, self.op.width()))
            }
            Kind::Memory => Float::unpack(self.load()?, Format::of(self.op.width())),
            _ => self.get(self.depth()),
        })
    }

    pub(super) fn store(&mut self, bits: u128) -> Result {
        match self.is_blocked() {
            true => self.cpu.check_writable(self.cpu.address(self.op), self.op.width()).map(drop),
            false => self
                .cpu
                .write(self.cpu.address(self.op), &bits.to_le_bytes()[..self.op.width().into()]),
        }
    }

    /// Rounds as the control word's precision says, which only the five basic operations heed.
    pub(super) fn limit_precision(&mut self) {
        let precision = [24, 64, 53, 64][usize::from(self.stack.control() >> 8 & 3)];
        self.context.format = Format::EXTENDED.with_precision(precision);
    }
}
