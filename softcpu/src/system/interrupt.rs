//! Entering the handler of an interrupt or an exception. Nothing changes unless all goes well.

use crate::fault::{Fault, Result};
use crate::flags::{INTERRUPTS, NESTED, RESUME, TRAP, flag, mask};
use crate::state::{CS, RSP, SS};
use crate::{Cpu, Segment};

const INTERRUPT_GATE: u64 = 0xe;
const TRAP_GATE: u64 = 0xf;

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Exception(Fault),
    External(u8),
    /// From an instruction, which must have the gate's privilege.
    Software(u8),
}

/// Where a handler starts, and on which stack.
struct Target {
    code: Segment,
    rip: u64,
    stack: Segment,
    rsp: u64,
    /// The size of each value that is pushed, and whether the old stack is among them.
    size: u8,
    saves_stack: bool,
    clears: u64,
}

impl Cpu {
    pub(crate) fn deliver(&mut self, event: Event) -> Result {
        let (vector, code, resumes) = match event {
            // The instruction is tried again, and its breakpoint must not fire again.
            Event::Exception(fault) => (fault.vector, fault.pushed_code(), fault != Fault::DEBUG),
            Event::External(vector) | Event::Software(vector) => (vector, None, false),
        };
        let is_protected = self.state.is_protected();
        let target = match is_protected {
            true => self.gate(vector, matches!(event, Event::Software(_)))?,
            false => self.real_handler(vector)?,
        };
        let state = &self.state;
        let frame = [
            target.saves_stack.then_some(state.segments[SS].selector.into()),
            target.saves_stack.then_some(state.general[RSP]),
            Some(state.rflags | flag(RESUME, resumes)),
            Some(state.segments[CS].selector.into()),
            Some(state.rip),
            code.filter(|_| is_protected).map(u64::from),
        ];
        let (base, width) = match target.size {
            8 => (0, 8),
            _ => (target.stack.base, if target.stack.is_big() { 4 } else { 2 }),
        };
        let (mut rsp, user) = (target.rsp, is_protected && target.stack.level() == 3);
        for value in frame.into_iter().flatten() {
            rsp = rsp.wrapping_sub(target.size.into());
            self.store_as(
                user,
                base.wrapping_add(rsp & mask(width)) & mask(width.max(4)),
                target.size,
                value,
            )?;
        }
        (self.state.segments[CS], self.state.segments[SS]) = (target.code, target.stack);
        self.set_register(RSP, width, rsp);
        self.state.rip = target.rip;
        self.state.rflags &= !(target.clears | TRAP | NESTED | RESUME);
        self.change_mode();
        self.counts.events += 1;
        self.debugging.entered = true;
        Ok(())
    }

    /// Where the table's entry of `size` bytes is, and the error code that names it.
    fn table_entry(&self, vector: u8, size: u64, is_software: bool) -> Result<(u64, u16)> {
        let (offset, code) =
            (u64::from(vector) * size, u16::from(vector) << 3 | 2 | u16::from(!is_software));
        Fault::PROTECTION.with(code).unless(offset + size - 1 <= self.state.idt.limit.into())?;
        Ok((self.state.idt.base.wrapping_add(offset), code))
    }

    fn real_handler(&mut self, vector: u8) -> Result<Target> {
        let entry = self.load_as(false, self.table_entry(vector, 4, true)?.0, 4)?;
        Ok(Target {
            code: self.real_segment(CS, (entry >> 16) as u16),
            rip: entry & mask(2),
            stack: self.state.segments[SS],
            rsp: self.state.general[RSP],
            size: 2,
            saves_stack: false,
            clears: INTERRUPTS,
        })
    }

    fn gate(&mut self, vector: u8, is_software: bool) -> Result<Target> {
        let is_long = self.state.is_long();
        let (address, blame) =
            self.table_entry(vector, if is_long { 16 } else { 8 }, is_software)?;
        let gate = self.load_as(false, address, 8)?;
        let high = if is_long { self.load_as(false, address.wrapping_add(8), 4)? } else { 0 };
        let (kind, may_call) = (gate >> 40 & 0x1f, gate >> 45 & 3 >= self.mode.level.into());
        let is_usable = matches!(kind, INTERRUPT_GATE | TRAP_GATE) && (may_call || !is_software);
        Fault::PROTECTION.with(blame).unless(is_usable)?;
        Fault::ABSENT.with(blame).unless(gate >> 47 & 1 != 0)?;

        let code = self.descriptor((gate >> 16) as u16)?;
        let fits =
            code.is_code() && code.level() <= self.mode.level && (!is_long || code.is_long());
        let code = self.accept(code, fits, Fault::ABSENT)?;
        let level = if code.is_conforming() { self.mode.level } else { code.level() };
        let (goes_inward, beyond) =
            (level < self.mode.level, Fault::TASK.about(self.state.task.selector));
        let (mut stack, mut rsp) = (self.state.segments[SS], self.state.general[RSP]);
        if goes_inward {
            let offset = 4 + 8 * u64::from(level);
            let pointer = self.read_task(offset, 8, beyond)?;
            (stack, rsp) = match is_long {
                true => (Segment::flat(level.into(), 0, level), pointer),
                false => {
                    (self.stack_segment((pointer >> 32) as u16, level, false)?, pointer & mask(4))
                }
            };
        }
        if is_long && gate >> 32 & 7 != 0 {
            rsp = self.read_task(0x1c + 8 * (gate >> 32 & 7), 8, beyond)?;
        }
        Ok(Target {
            code: Segment { selector: code.selector & !3 | u16::from(level), ..code },
            rip: high << 32 | gate >> 48 << 16 | gate & mask(2),
            stack,
            rsp: if is_long { rsp & !15 } else { rsp },
            size: if is_long { 8 } else { 4 },
            saves_stack: is_long || goes_inward,
            clears: flag(INTERRUPTS, kind == INTERRUPT_GATE),
        })
    }
}
