//! Far jumps, calls and returns, and system calls.

use iced_x86::{Instruction, Mnemonic};

use crate::decode::{Handler, Kind, Op};
use crate::fault::{Fault, Result};
use crate::flags::{INTERRUPTS, NESTED, RESUME, VIRTUAL_8086, mask};
use crate::memory::is_canonical;
use crate::state::*;
use crate::{Cpu, Segment};

pub(super) fn handler(instruction: &Instruction) -> Option<Handler> {
    use Mnemonic::*;
    Some(match instruction.mnemonic() {
        Jmp if instruction.is_jmp_far() || instruction.is_jmp_far_indirect() => {
            |cpu, op| cpu.go_far(op, false)
        }
        Call if instruction.is_call_far() || instruction.is_call_far_indirect() => {
            |cpu, op| cpu.go_far(op, true)
        }
        Retf => |cpu, op| {
            let (rip, selector) = (cpu.pop(op.size)?, cpu.pop(op.size)? as u16);
            cpu.set_stack_pointer(cpu.stack_pointer().wrapping_add(op.immediate));
            cpu.return_to(op, selector, rip, false)
        },
        Iret | Iretd | Iretq => Cpu::return_from_interrupt,
        Syscall => Cpu::syscall,
        Sysret | Sysretq => Cpu::sysret,
        Sysenter => Cpu::sysenter,
        Sysexit | Sysexitq => Cpu::sysexit,
        _ => return None,
    })
}

impl Cpu {
    fn enter(&mut self, code: Segment, rip: u64) {
        (self.state.segments[CS], self.state.rip) = (code, rip);
        self.change_mode();
    }

    /// The segment in which code is to run at this privilege level.
    fn code_segment(&mut self, selector: u16, level: u8, rip: u64) -> Result<Segment> {
        let found = self.descriptor(selector)?;
        let is_right =
            if found.is_conforming() { found.level() <= level } else { found.level() == level };
        let is_64 = self.state.is_long() && found.is_long();
        let found = self.accept(
            found,
            found.is_code() && is_right && !(is_64 && found.is_big()),
            Fault::ABSENT,
        )?;
        Fault::PROTECTION.unless(if is_64 {
            is_canonical(rip)
        } else {
            rip & mask(4) <= found.limit.into()
        })?;
        Ok(Segment { selector: selector & !3 | u16::from(level), ..found })
    }

    fn go_far(&mut self, op: &Op, calls: bool) -> Result {
        let (selector, rip) = match op.kind(0) {
            Kind::Memory => self.far_pointer(op)?,
            _ => (op.second_immediate, op.immediate),
        };
        let code = match self.state.is_protected() {
            true => self.code_segment(selector, self.mode.level, rip)?,
            false => self.real_segment(CS, selector),
        };
        if calls {
            self.push(op.size, self.state.segments[CS].selector.into())?;
            self.push(op.size, self.state.rip)?;
        }
        self.enter(code, rip);
        Ok(())
    }

    /// The old stack is popped if it is known to be there, or the code has less privilege.
    fn return_to(&mut self, op: &Op, selector: u16, rip: u64, has_stack: bool) -> Result {
        if !self.state.is_protected() {
            self.enter(self.real_segment(CS, selector), rip);
            return Ok(());
        }
        let level = selector as u8 & 3;
        Fault::PROTECTION.about(selector).unless(level >= self.mode.level)?;
        let code = self.code_segment(selector, level, rip)?;
        let is_64 = self.state.is_long() && code.is_long();
        let mut rsp = None;
        if has_stack || level > self.mode.level {
            rsp = Some(self.pop(op.size)?.wrapping_add(op.immediate));
            let selector = self.pop(op.size)? as u16;
            self.state.segments[SS] = self.stack_segment(selector, level, is_64)?;
        }
        for index in [ES, DS, FS, GS] {
            let segment = &mut self.state.segments[index];
            if segment.is_present() && !segment.is_conforming() && segment.level() < level {
                (segment.selector, segment.attributes) = (0, 0);
            }
        }
        self.enter(code, if is_64 { rip } else { rip & mask(4) });
        rsp.into_iter().for_each(|rsp| self.set_stack_pointer(rsp));
        Ok(())
    }

    fn return_from_interrupt(&mut self, op: &Op) -> Result {
        if std::mem::take(&mut self.in_nmi) {
            self.end_slice();
        }
        let (rip, selector, flags) =
            (self.pop(op.size)?, self.pop(op.size)? as u16, self.pop(op.size)?);
        let to_task = self.state.rflags & NESTED != 0;
        let to_8086 = flags & VIRTUAL_8086 != 0 && self.mode.level == 0 && !self.state.is_long();
        Fault::PROTECTION.unless(!self.state.is_protected() || !to_task && !to_8086)?;
        let writable = (self.writable_flags() | RESUME) & mask(op.size);
        self.return_to(op, selector, rip, self.mode.is_64())?;
        self.set_flags(writable, flags);
        self.debugging.returned = true;
        Ok(())
    }

    /// Enters flat code at `selector` and its stack at `stack`, with no look at any table.
    fn enter_flat(&mut self, [selector, stack]: [u16; 2], level: u8, is_64: bool, rip: u64) {
        let flat = |selector: u16, attributes| {
            Segment::flat(selector & !3 | u16::from(level), attributes, level)
        };
        self.state.segments[SS] = flat(stack, Segment::DATA);
        let (attributes, size) = if is_64 { (Segment::CODE_64, 8) } else { (Segment::CODE_32, 4) };
        self.enter(flat(selector, attributes), rip & mask(size));
    }

    fn has_syscall(&self) -> Result {
        Fault::UNDEFINED.unless(self.state.is_long() && self.state.efer & EFER_SYSCALL != 0)
    }

    fn syscall(&mut self, _: &Op) -> Result {
        self.has_syscall()?;
        let (selector, rip) = ((self.msrs.syscall_segments >> 32) as u16, self.state.rip);
        (self.state.general[RCX], self.state.general[R11]) = (rip, self.state.rflags & !RESUME);
        self.state.rflags &= !(self.msrs.syscall_mask | RESUME) | 2;
        let entry = self.msrs.syscall_entries[usize::from(!self.mode.is_64())];
        self.enter_flat([selector, selector.wrapping_add(8)], 0, true, entry);
        self.debugging.entered = true;
        Ok(())
    }

    fn sysret(&mut self, op: &Op) -> Result {
        self.has_syscall().and(self.privileged())?;
        let (base, rip, is_64) =
            ((self.msrs.syscall_segments >> 48) as u16, self.state.general[RCX], op.size == 8);
        Fault::PROTECTION.unless(!is_64 || is_canonical(rip))?;
        self.set_flags(self.writable_flags(), self.state.general[R11]);
        self.enter_flat(
            [base.wrapping_add(16 * u16::from(is_64)), base.wrapping_add(8)],
            3,
            is_64,
            rip,
        );
        Ok(())
    }

    fn sysenter_selector(&self) -> Result<u16> {
        let selector = self.msrs.sysenter[0] as u16 & !3;
        Fault::PROTECTION.unless(self.state.is_protected() && selector != 0).map(|()| selector)
    }

    fn sysenter(&mut self, _: &Op) -> Result {
        let (selector, [_, rsp, rip]) = (self.sysenter_selector()?, self.msrs.sysenter);
        self.state.rflags &= !INTERRUPTS;
        self.enter_flat([selector, selector.wrapping_add(8)], 0, self.state.is_long(), rip);
        self.set_stack_pointer(rsp);
        Ok(())
    }

    fn sysexit(&mut self, op: &Op) -> Result {
        self.privileged()?;
        let selector = self.sysenter_selector()?.wrapping_add(if op.size == 8 { 32 } else { 16 });
        self.enter_flat(
            [selector, selector.wrapping_add(8)],
            3,
            op.size == 8,
            self.state.general[RDX],
        );
        self.set_stack_pointer(self.state.general[RCX]);
        Ok(())
    }
}
