//! Decimal arithmetic and other instructions that 64-bit code no longer has.

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::Handler;
use crate::fault::{Fault, Result};
use crate::flags::{ADJUST, CARRY, STATUS, ZERO, flag, logical, signed};
use crate::state::RAX;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Daa => |cpu, _| cpu.adjust_packed(1),
        Das => |cpu, _| cpu.adjust_packed(-1),
        Aaa => |cpu, _| cpu.adjust_unpacked(1),
        Aas => |cpu, _| cpu.adjust_unpacked(-1),
        Aam => |cpu, op| {
            let value = cpu.register(RAX, 1);
            let tens = value.checked_div(op.immediate).ok_or(Fault::DIVIDE)?;
            cpu.set_digits(tens << 8 | (value % op.immediate))
        },
        Aad => |cpu, op| {
            let value = cpu.register(RAX, 2);
            cpu.set_digits((value + (value >> 8) * op.immediate) & 0xff)
        },
        Salc => |cpu, _| {
            cpu.set_register(RAX, 1, (cpu.state.rflags & CARRY).wrapping_neg());
            Ok(())
        },
        Bound => |cpu, op| {
            let (size, address) = (op.width(), cpu.address(op));
            let values = [
                cpu.load(address, size)?,
                cpu.get(op, 0)?,
                cpu.load(address + u64::from(size), size)?,
            ];
            Fault::BOUND.unless(values.map(|value| signed(value, size)).is_sorted())
        },
        Arpl => |cpu, op| {
            Fault::UNDEFINED.unless(cpu.state.is_protected())?;
            let level = cpu.get(op, 1)? & 3;
            cpu.unary(op, ZERO, |old| (old & !3 | level.max(old & 3), flag(ZERO, old & 3 < level)))
        },
        _ => return None,
    })
}

impl Cpu {
    fn set_digits(&mut self, value: u64) -> Result {
        self.set_register(RAX, 2, value);
        self.set_status(STATUS, logical(value, 1).1)
    }

    fn low_digit_carries(&self) -> bool {
        self.register(RAX, 1) & 0xf > 9 || self.state.rflags & ADJUST != 0
    }

    fn adjust_packed(&mut self, sign: i64) -> Result {
        let (old, low) = (self.register(RAX, 1) as i64, self.low_digit_carries());
        let high = old > 0x99 || self.state.rflags & CARRY != 0;
        let first = old + sign * 6 * i64::from(low);
        let (value, flags) = logical((first + sign * 0x60 * i64::from(high)) as u64, 1);
        self.set_register(RAX, 1, value);
        self.set_status(STATUS, flags | flag(ADJUST, low) | flag(CARRY, high || first < 0))
    }

    fn adjust_unpacked(&mut self, sign: i64) -> Result {
        let carries = self.low_digit_carries();
        let value = self.register(RAX, 2) as i64 + sign * 0x106 * i64::from(carries);
        self.set_register(RAX, 2, value as u64 & 0xff0f);
        self.set_status(ADJUST | CARRY, flag(ADJUST | CARRY, carries))
    }
}
