//! Data transfer, exchange, stack and flag instructions, and no-ops.
//!
//! See the Intel SDM, Vol. 1, chapter "Programming with General-Purpose Instructions".

use std::sync::atomic::{Ordering, fence};

use iced_x86::{ConditionCode, Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Op, OperandKind, Prefix};
use crate::exception::{Exception, Result};
use crate::flags::{
    self, RFLAGS_CF, RFLAGS_DF, RFLAGS_OF, RFLAGS_ZF, STATUS_FLAGS, condition_holds, flag,
    sign_extend,
};
use crate::mmu::Backing;
use crate::state::*;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Mov | Movzx | Movnti => |cpu, op| {
            let value = cpu.get(op, 1)?;
            cpu.set(op, 0, value)
        },
        Movsx | Movsxd => |cpu, op| {
            let value = sign_extend(cpu.get(op, 1)?, op.operands[1].size);
            cpu.set(op, 0, value as u64)
        },
        Lea => |cpu, op| cpu.set(op, 0, cpu.offset(op)),
        Push => |cpu, op| {
            let value = cpu.get(op, 0)?;
            cpu.push(op.stack_size, value)
        },
        Pop => |cpu, op| {
            let value = cpu.pop(op.stack_size)?;
            cpu.set(op, 0, value)
        },
        Pusha | Pushad => |cpu, op| {
            let values = cpu.state.gprs;
            for value in &values[..8] {
                cpu.push(op.size, *value)?;
            }
            Ok(())
        },
        Popa | Popad => |cpu, op| {
            let values = (0..8).map(|_| cpu.pop(op.size)).collect::<Result<Vec<_>>>()?;
            let registers = (0..8).rev().zip(values).filter(|(number, _)| *number != RSP);
            for (number, value) in registers {
                cpu.set_register(number, op.size, value);
            }
            Ok(())
        },
        Enter => Cpu::enter_frame,
        Leave => |cpu, op| {
            cpu.set_stack_pointer(cpu.state.gprs[RBP]);
            let frame = cpu.pop(op.stack_size)?;
            cpu.set_register(RBP, op.stack_size, frame);
            Ok(())
        },
        Xchg => |cpu, op| {
            let value = cpu.get(op, 1)?;
            let old = cpu.modify(&Op { prefix: Prefix::Lock, ..*op }, |_| value)?;
            cpu.set(op, 1, old)
        },
        Cmpxchg => Cpu::compare_and_exchange,
        Cmpxchg8b | Cmpxchg16b => Cpu::compare_and_exchange_pair,
        Bswap => {
            |cpu, op| cpu.modify(op, |value| value.swap_bytes() >> (64 - 8 * op.width())).map(drop)
        }
        Cbw | Cwde | Cdqe => |cpu, op| {
            cpu.set_register(RAX, op.size, sign_extend(cpu.state.gprs[RAX], op.size / 2) as u64);
            Ok(())
        },
        Cwd | Cdq | Cqo => |cpu, op| {
            cpu.set_register(
                RDX,
                op.size,
                (sign_extend(cpu.state.gprs[RAX], op.size) >> 63) as u64,
            );
            Ok(())
        },
        Xlatb => |cpu, op| {
            let offset = cpu.state.gprs[RBX].wrapping_add(cpu.register(RAX, 1));
            let address = cpu.linear(op.segment.into(), offset & flags::mask(op.address_size));
            let value = cpu.load(address, 1)?;
            cpu.set_register(RAX, 1, value);
            Ok(())
        },
        Lahf => |cpu, _| {
            cpu.set_register(RAX, 2, cpu.state.rflags << 8 | cpu.register(RAX, 1));
            Ok(())
        },
        Sahf => |cpu, _| cpu.set_status(STATUS_FLAGS & !RFLAGS_OF, cpu.state.gprs[RAX] >> 8),
        Clc => |cpu, _| cpu.set_status(RFLAGS_CF, 0),
        Stc => |cpu, _| cpu.set_status(RFLAGS_CF, RFLAGS_CF),
        Cmc => |cpu, _| cpu.set_status(RFLAGS_CF, !cpu.state.rflags),
        Cld => |cpu, _| cpu.set_status(RFLAGS_DF, 0),
        Std => |cpu, _| cpu.set_status(RFLAGS_DF, RFLAGS_DF),
        Mfence => |_, _| {
            fence(Ordering::SeqCst);
            Ok(())
        },
        Clflush => |cpu, op| {
            cpu.resolve(cpu.address(op), crate::mmu::Access::Read, cpu.mode.is_user()).map(drop)
        },
        // The last of these are later extensions that reuse the hint-NOP opcodes, so they do
        // nothing here.
        Nop | Reservednop | Lfence | Sfence | Prefetch | Prefetchw | Prefetchwt1 | Prefetchnta
        | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchit0 | Prefetchit1 | Endbr32 | Endbr64
        | Rdsspd | Rdsspq | Cldemote => |_, _| Ok(()),
        _ if instruction.condition_code() == ConditionCode::None => return None,
        _ if instruction.flow_control() != iced_x86::FlowControl::Next => return None,
        // The remaining instructions with a condition code are `setcc` and `cmovcc`.
        _ if instruction.op_count() == 1 => {
            |cpu, op| cpu.set(op, 0, condition_holds(op.condition, cpu.state.rflags).into())
        }
        _ if instruction.op0_register().is_gpr() => |cpu, op| {
            let values = [cpu.get(op, 0)?, cpu.get(op, 1)?];
            cpu.set(op, 0, values[usize::from(condition_holds(op.condition, cpu.state.rflags))])
        },
        _ => return None,
    })
}

impl Cpu {
    /// Sets the flags in `flag_mask`, which must not include any that can unmask an event (IF, TF,
    /// RF).
    #[inline]
    pub(super) fn set_status(&mut self, flag_mask: u64, value: u64) -> Result {
        self.state.rflags = self.state.rflags & !flag_mask | value & flag_mask;
        Ok(())
    }

    /// Sets the register pair RDX:RAX.
    pub(crate) fn set_rdx_rax(&mut self, size: u8, high: u64, low: u64) {
        self.set_register(RAX, size, low);
        self.set_register(RDX, size, high);
    }

    /// Executes `enter`.
    fn enter_frame(&mut self, op: &Op) -> Result {
        let size = op.stack_size;
        let depth = u64::from(op.second_immediate % 32);
        self.push(size, self.state.gprs[RBP])?;
        let frame = self.state.gprs[RSP];
        for outer in 1..depth {
            let offset = self.state.gprs[RBP].wrapping_sub(outer * u64::from(size));
            let value =
                self.load(self.linear(SS, offset & flags::mask(self.mode.stack_width)), size)?;
            self.push(size, value)?;
        }
        if depth > 0 {
            self.push(size, frame)?;
        }
        self.set_stack_pointer(self.stack_pointer().wrapping_sub(op.immediate));
        self.check_writable(self.linear(SS, self.stack_pointer()), size)?;
        self.set_register(RBP, size, frame);
        Ok(())
    }

    /// Executes `cmpxchg`.
    fn compare_and_exchange(&mut self, op: &Op) -> Result {
        let expected = self.register(RAX, op.width());
        let new = self.get(op, 1)?;
        // A memory operand is written either way, but a register only if the comparison succeeds.
        let is_written = op.kind(0) == OperandKind::Memory || self.get(op, 0)? == expected;
        let old = if is_written {
            self.modify(op, |old| if old == expected { new } else { old })?
        } else {
            self.get(op, 0)?
        };
        if old != expected {
            self.set_register(RAX, op.width(), old);
        }
        self.set_status(STATUS_FLAGS, flags::subtract(expected, old, 0, op.width()).1)
    }

    /// Executes `cmpxchg8b` or `cmpxchg16b`.
    fn compare_and_exchange_pair(&mut self, op: &Op) -> Result {
        let half = op.width() / 2;
        let address = self.address(op);
        let join = |high, low| {
            u128::from(self.register(high, half)) << (8 * half)
                | u128::from(self.register(low, half))
        };
        let expected = join(RDX, RAX);
        let new = join(RCX, RBX);
        let old = if half == 4 {
            let change = |old| if old == expected as u64 { new as u64 } else { old };
            self.modify(op, change)?.into()
        } else {
            Exception::GP.raise_unless(address.is_multiple_of(16))?;
            match self.check_writable(address, 16)? {
                Backing::Ram(host) => host.compare_exchange_16(expected, new),
                Backing::Mmio(_) => return Err(Exception::GP),
            }
        };
        if old != expected {
            self.set_rdx_rax(half, (old >> (8 * half)) as u64, old as u64);
        }
        self.set_status(RFLAGS_ZF, flag(RFLAGS_ZF, old == expected))
    }
}
