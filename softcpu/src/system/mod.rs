//! What an operating system uses: segments, interrupts, and control and model-specific registers.
//!
//! There are no task switches, call gates or virtual 8086 mode, and a segment's limit and rights
//! are checked when it is loaded but not when it is used. Linux needs none of that in long mode.

mod control;
mod interrupt;
mod msr;
mod segment;
mod transfer;

use iced_x86::{Instruction, Mnemonic};

pub(crate) use self::interrupt::Event;
pub(crate) use self::msr::Msrs;
use crate::cpu::Activity;
use crate::decode::Handler;
use crate::fault::{Fault, Result};
use crate::flags::{
    self, CARRY, INTERRUPTS, IO_LEVEL, OVERFLOW, RESUME, STATUS, TRAP, UNPRIVILEGED,
};
use crate::state::{CR4_NO_USER_TSC, RAX, RBX, RCX, RDX};
use crate::{Chipset, Cpu};

pub(crate) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Cli => |cpu, _| cpu.may_do_io().map(|()| cpu.state.rflags &= !INTERRUPTS),
        Sti => |cpu, _| {
            cpu.may_do_io()?;
            if cpu.state.rflags & INTERRUPTS == 0 {
                cpu.shadow = Some(cpu.state.rip);
            }
            cpu.set_flags(INTERRUPTS, INTERRUPTS);
            Ok(())
        },
        Pushf | Pushfd | Pushfq => |cpu, op| cpu.push(op.stack_size, cpu.state.rflags & !RESUME),
        Popf | Popfd | Popfq => |cpu, op| {
            let value = cpu.pop(op.stack_size)?;
            cpu.set_flags(cpu.writable_flags() & flags::mask(op.stack_size), value);
            Ok(())
        },
        Hlt => |cpu, _| {
            cpu.privileged()?;
            cpu.activity = Activity::Halted;
            cpu.end_slice();
            Ok(())
        },
        Pause => |cpu, _| {
            // A guest that spins may be waiting for a processor whose thread has no core.
            cpu.pauses = cpu.pauses.wrapping_add(1);
            if cpu.pauses == 0 {
                std::thread::yield_now();
            }
            Ok(())
        },
        Int => |cpu, op| cpu.deliver(Event::Software(op.immediate as u8)),
        Int3 => |cpu, _| cpu.deliver(Event::Software(3)),
        Int1 => |cpu, _| cpu.deliver(Event::External(Fault::DEBUG.vector)),
        Into => |cpu, _| match cpu.state.rflags & OVERFLOW {
            0 => Ok(()),
            _ => cpu.deliver(Event::Software(4)),
        },
        In => |cpu, op| {
            let port = cpu.get(op, 1)? as u16;
            let value =
                cpu.check_port(port, op.width()).map(|()| cpu.read_port(port, op.width()))?;
            cpu.set(op, 0, value)
        },
        Out => |cpu, op| {
            let (port, value, size) =
                (cpu.get(op, 0)? as u16, cpu.get(op, 1)?, op.operands[1].size);
            cpu.check_port(port, size).map(|()| cpu.write_port(port, size, value))
        },
        Cpuid => |cpu, _| {
            let answer = cpu.identify(cpu.register(RAX, 4) as u32, cpu.register(RCX, 4) as u32);
            for (register, value) in [RAX, RBX, RCX, RDX].into_iter().zip(answer) {
                cpu.set_register(register, 4, value.into());
            }
            Ok(())
        },
        Rdtsc => |cpu, _| cpu.read_time(),
        Rdtscp => |cpu, _| cpu.read_time().map(|()| cpu.set_register(RCX, 4, cpu.msrs.tsc_aux)),
        Rdpmc => |_, _| Err(Fault::PROTECTION),
        Rdrand => |cpu, op| {
            let mut bytes = [0; 8];
            let filled = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
            cpu.set_flags(STATUS, flags::flag(CARRY, filled == Ok(8)));
            cpu.set(op, 0, u64::from_le_bytes(bytes))
        },
        Rdmsr => |cpu, _| {
            cpu.privileged()?;
            let value = cpu.read_msr(cpu.register(RCX, 4) as u32).ok_or(Fault::PROTECTION)?;
            cpu.set_pair(4, value >> 32, value);
            Ok(())
        },
        Wrmsr => |cpu, _| {
            cpu.privileged()?;
            let value = cpu.register(RDX, 4) << 32 | cpu.register(RAX, 4);
            cpu.write_msr(cpu.register(RCX, 4) as u32, value).ok_or(Fault::PROTECTION)
        },
        _ => {
            let others = [control::handler, segment::handler, transfer::handler];
            return others.into_iter().find_map(|handler| handler(instruction));
        }
    })
}

impl Cpu {
    fn privileged(&self) -> Result {
        Fault::PROTECTION.unless(self.mode.level == 0)
    }

    fn may_do_io(&self) -> Result {
        Fault::PROTECTION.unless(u64::from(self.mode.level) << 12 <= self.state.rflags & IO_LEVEL)
    }

    fn writable_flags(&self) -> u64 {
        let interrupts = flags::flag(INTERRUPTS, self.may_do_io().is_ok());
        UNPRIVILEGED | interrupts | flags::flag(IO_LEVEL, self.mode.level == 0)
    }

    /// Sets the flags in `which`, and sees to what they let in.
    pub(crate) fn set_flags(&mut self, which: u64, value: u64) {
        self.state.rflags = self.state.rflags & !which | value & which;
        if self.state.rflags & (TRAP | RESUME | flags::flag(INTERRUPTS, self.interrupt_waits)) != 0
        {
            self.end_slice();
        }
    }

    fn read_time(&mut self) -> Result {
        Fault::PROTECTION
            .unless(self.mode.level == 0 || self.state.control[4] & CR4_NO_USER_TSC == 0)?;
        let now = self.chipset.now();
        self.set_pair(4, now >> 32, now);
        Ok(())
    }

    /// Without the privilege, the task's bitmap decides.
    pub(crate) fn check_port(&mut self, port: u16, size: u8) -> Result {
        const BITMAP_OFFSET: u64 = 0x66;
        if self.may_do_io().is_ok() {
            return Ok(());
        }
        let offset = self.read_task(BITMAP_OFFSET, 2, Fault::PROTECTION)? + u64::from(port / 8);
        let forbidden = self.read_task(offset, 2, Fault::PROTECTION)? >> (port % 8);
        Fault::PROTECTION.unless(forbidden & ((1 << size) - 1) == 0)
    }

    pub(crate) fn read_port(&mut self, port: u16, size: u8) -> u64 {
        if let Some(value) = Chipset::read_port(port, size) {
            return value;
        }
        let mut bytes = [0; 8];
        self.bus.read_port(port, &mut bytes[..size.into()]);
        self.end_slice();
        u64::from_le_bytes(bytes)
    }

    pub(crate) fn write_port(&mut self, port: u16, size: u8, value: u64) {
        self.bus.write_port(port, &value.to_le_bytes()[..size.into()]);
        self.end_slice();
    }
}
