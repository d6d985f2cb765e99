//! Near jumps, calls and returns.

use iced_x86::{Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Kind, Op};
use crate::fault::{Fault, Result};
use crate::flags::{ZERO, holds, mask};
use crate::memory::is_canonical;
use crate::state::RCX;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        _ if instruction.is_jcc_short_or_near() => {
            |cpu, op| cpu.branch(op, holds(op.condition, cpu.state.rflags))
        }
        Jmp => |cpu, op| cpu.target(op).and_then(|target| cpu.jump(op, target)),
        Call => |cpu, op| {
            let target = cpu.target(op)?;
            cpu.push(cpu.branch_size(op), cpu.state.rip)?;
            cpu.jump(op, target)
        },
        Ret => |cpu, op| {
            let target = cpu.pop(cpu.branch_size(op))?;
            cpu.set_stack_pointer(cpu.stack_pointer().wrapping_add(op.immediate));
            cpu.jump(op, target)
        },
        Jcxz | Jecxz | Jrcxz => |cpu, op| cpu.branch(op, cpu.register(RCX, op.address_size) == 0),
        Loop => |cpu, op| cpu.count_down(op, true),
        Loope => |cpu, op| cpu.count_down(op, cpu.state.rflags & ZERO != 0),
        Loopne => |cpu, op| cpu.count_down(op, cpu.state.rflags & ZERO == 0),
        _ => return None,
    })
}

impl Cpu {
    /// In 64-bit code, a prefix does not shorten a branch.
    #[inline]
    fn branch_size(&self, op: &Op) -> u8 {
        if self.mode.is_64() { 8 } else { op.size }
    }

    #[inline(always)]
    fn target(&mut self, op: &Op) -> Result<u64> {
        match op.kind(0) {
            Kind::Immediate => Ok(self.state.rip.wrapping_add(op.immediate)),
            _ => self.get(op, 0),
        }
    }

    #[inline]
    fn jump(&mut self, op: &Op, target: u64) -> Result {
        self.state.rip = target & mask(self.branch_size(op));
        Fault::PROTECTION.unless(is_canonical(self.state.rip))
    }

    #[inline]
    fn branch(&mut self, op: &Op, is_taken: bool) -> Result {
        if is_taken { self.jump(op, self.state.rip.wrapping_add(op.immediate)) } else { Ok(()) }
    }

    fn count_down(&mut self, op: &Op, may_go_on: bool) -> Result {
        let count = self.register(RCX, op.address_size).wrapping_sub(1);
        self.branch(op, count != 0 && may_go_on)?;
        self.set_register(RCX, op.address_size, count);
        Ok(())
    }
}
