//! Moves, exchanges, the stack, and what does nothing.

use std::sync::atomic::{Ordering, fence};

use iced_x86::{ConditionCode, Instruction, Mnemonic};

use crate::Cpu;
use crate::decode::{Handler, Kind, Op, Prefix};
use crate::fault::{Fault, Result};
use crate::flags::{self, CARRY, DIRECTION, OVERFLOW, STATUS, ZERO, flag, holds, signed};
use crate::memory::Place;
use crate::state::*;

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Mov | Movzx | Movnti => |cpu, op| cpu.get(op, 1).and_then(|value| cpu.set(op, 0, value)),
        Movsx | Movsxd => |cpu, op| {
            let value = signed(cpu.get(op, 1)?, op.operands[1].size);
            cpu.set(op, 0, value as u64)
        },
        Lea => |cpu, op| cpu.set(op, 0, cpu.offset(op)),
        Push => |cpu, op| cpu.get(op, 0).and_then(|value| cpu.push(op.stack_size, value)),
        Pop => |cpu, op| cpu.pop(op.stack_size).and_then(|value| cpu.set(op, 0, value)),
        Pusha | Pushad => |cpu, op| {
            let values = cpu.state.general;
            values[..8].iter().try_for_each(|value| cpu.push(op.size, *value))
        },
        Popa | Popad => |cpu, op| {
            let values = (0..8).map(|_| cpu.pop(op.size)).collect::<Result<Vec<_>>>()?;
            let registers = (0..8).rev().zip(values).filter(|(number, _)| *number != RSP);
            registers.for_each(|(number, value)| cpu.set_register(number, op.size, value));
            Ok(())
        },
        Enter => Cpu::enter_frame,
        Leave => |cpu, op| {
            cpu.set_stack_pointer(cpu.state.general[RBP]);
            cpu.pop(op.stack_size).map(|frame| cpu.set_register(RBP, op.stack_size, frame))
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
            cpu.set_register(RAX, op.size, signed(cpu.state.general[RAX], op.size / 2) as u64);
            Ok(())
        },
        Cwd | Cdq | Cqo => |cpu, op| {
            cpu.set_register(RDX, op.size, (signed(cpu.state.general[RAX], op.size) >> 63) as u64);
            Ok(())
        },
        Xlatb => |cpu, op| {
            let offset = cpu.state.general[RBX].wrapping_add(cpu.register(RAX, 1));
            let address = cpu.linear(op.segment.into(), offset & flags::mask(op.address_size));
            cpu.load(address, 1).map(|value| cpu.set_register(RAX, 1, value))
        },
        Lahf => |cpu, _| {
            cpu.set_register(RAX, 2, cpu.state.rflags << 8 | cpu.register(RAX, 1));
            Ok(())
        },
        Sahf => |cpu, _| cpu.set_status(STATUS & !OVERFLOW, cpu.state.general[RAX] >> 8),
        Clc => |cpu, _| cpu.set_status(CARRY, 0),
        Stc => |cpu, _| cpu.set_status(CARRY, CARRY),
        Cmc => |cpu, _| cpu.set_status(CARRY, !cpu.state.rflags),
        Cld => |cpu, _| cpu.set_status(DIRECTION, 0),
        Std => |cpu, _| cpu.set_status(DIRECTION, DIRECTION),
        Mfence => |_, _| {
            fence(Ordering::SeqCst);
            Ok(())
        },
        Clflush => |cpu, op| {
            cpu.locate(cpu.address(op), crate::memory::Access::Read, cpu.mode.is_user()).map(drop)
        },
        // Later extensions took the last of these from the room for hints.
        Nop | Reservednop | Lfence | Sfence | Prefetch | Prefetchw | Prefetchwt1 | Prefetchnta
        | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchit0 | Prefetchit1 | Endbr32 | Endbr64
        | Rdsspd | Rdsspq | Cldemote => |_, _| Ok(()),
        _ if instruction.condition_code() == ConditionCode::None => return None,
        _ if instruction.flow_control() != iced_x86::FlowControl::Next => return None,
        _ if instruction.op_count() == 1 => {
            |cpu, op| cpu.set(op, 0, holds(op.condition, cpu.state.rflags).into())
        }
        _ if instruction.op0_register().is_gpr() => |cpu, op| {
            let values = [cpu.get(op, 0)?, cpu.get(op, 1)?];
            cpu.set(op, 0, values[usize::from(holds(op.condition, cpu.state.rflags))])
        },
        _ => return None,
    })
}

impl Cpu {
    /// Sets flags that let nothing in.
    #[inline]
    pub(super) fn set_status(&mut self, which: u64, value: u64) -> Result {
        self.state.rflags = self.state.rflags & !which | value & which;
        Ok(())
    }

    /// Sets RDX and RAX.
    pub(crate) fn set_pair(&mut self, size: u8, high: u64, low: u64) {
        self.set_register(RAX, size, low);
        self.set_register(RDX, size, high);
    }

    fn enter_frame(&mut self, op: &Op) -> Result {
        let (size, depth) = (op.stack_size, u64::from(op.second_immediate % 32));
        self.push(size, self.state.general[RBP])?;
        let frame = self.state.general[RSP];
        for outer in 1..depth {
            let offset = self.state.general[RBP].wrapping_sub(outer * u64::from(size));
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

    fn compare_and_exchange(&mut self, op: &Op) -> Result {
        let (expected, new) = (self.register(RAX, op.width()), self.get(op, 1)?);
        // Memory is written either way, but a register only if it matches.
        let is_written = op.kind(0) == Kind::Memory || self.get(op, 0)? == expected;
        let old = match is_written {
            true => self.modify(op, |old| if old == expected { new } else { old })?,
            false => self.get(op, 0)?,
        };
        if old != expected {
            self.set_register(RAX, op.width(), old);
        }
        self.set_status(STATUS, flags::subtract(expected, old, 0, op.width()).1)
    }

    fn compare_and_exchange_pair(&mut self, op: &Op) -> Result {
        let (half, address) = (op.width() / 2, self.address(op));
        let join = |high, low| {
            u128::from(self.register(high, half)) << (8 * half)
                | u128::from(self.register(low, half))
        };
        let (expected, new) = (join(RDX, RAX), join(RCX, RBX));
        let old = if half == 4 {
            let change = |old| if old == expected as u64 { new as u64 } else { old };
            self.modify(op, change)?.into()
        } else {
            Fault::PROTECTION.unless(address.is_multiple_of(16))?;
            match self.check_writable(address, 16)? {
                Place::Ram(host) => host.replace_16(expected, new),
                Place::Device(_) => return Err(Fault::PROTECTION),
            }
        };
        if old != expected {
            self.set_pair(half, (old >> (8 * half)) as u64, old as u64);
        }
        self.set_status(ZERO, flag(ZERO, old == expected))
    }
}
