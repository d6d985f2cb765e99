//! Breakpoints, watchpoints and single steps: the guest's own, and those of a debugger outside.

use crate::fault::Fault;
use crate::fetch::Decoded;
use crate::flags::{RESUME, TRAP};
use crate::memory::Access;
use crate::{Cpu, Exit};

const DR6_STEPPED: u64 = 1 << 14;
const DR7_ENABLED: u64 = 0xff;

/// What a debug register looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    /// An instruction at this linear address, before it runs.
    Execute(u64),
    /// A write to this many bytes at this address, after it is done.
    Write(u64, u64),
    /// A read or a write.
    Access(u64, u64),
}

impl Watch {
    fn sees(self, address: u64, len: u64, access: Access) -> bool {
        match (self, access) {
            (Self::Execute(at), Access::Execute) => at == address,
            (Self::Write(at, size), Access::Write)
            | (Self::Access(at, size), Access::Read | Access::Write) => {
                at.wrapping_sub(address) < len || address.wrapping_sub(at) < size
            }
            _ => false,
        }
    }
}

/// Where a debugger wants a processor to stop. The guest sees none of it.
#[derive(Clone, Debug, Default)]
pub struct Traps {
    /// Any number of them.
    pub watches: Vec<Watch>,
    /// The addresses of the debugger's break instructions. Any other is the guest's own.
    pub planted: Vec<u64>,
    /// After each instruction, with interrupts held back.
    pub step: bool,
}

/// Which of the [`Traps`] was met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The watch with this index.
    Watch(usize),
    /// The break instruction at this address, which has not run.
    Planted(u64),
    /// A single step.
    Step,
}

#[derive(Default)]
pub(crate) struct Debugging {
    pub(crate) traps: Traps,
    /// What this instruction has met: a bit for each of the guest's registers, and the debugger's.
    guest_hits: u64,
    stop: Option<Stop>,
    /// It has entered a handler, or left one, and so has set the flags for debugging itself.
    pub(crate) entered: bool,
    pub(crate) returned: bool,
}

impl Cpu {
    /// Replaces the debugger's traps.
    pub fn set_traps(&mut self, traps: Traps) {
        self.debugging.traps = traps;
        self.tlb.clear();
    }

    /// The guest's debug registers that are on, each with its number.
    fn guest_watches(&self) -> impl Iterator<Item = (usize, Watch)> {
        let control = self.state.debug[7];
        (0..4).filter(move |index| control >> (2 * index) & 3 != 0).filter_map(move |index| {
            let (setting, address) = (control >> (16 + 4 * index), self.state.debug[index]);
            let len = [1, 2, 8, 4][setting as usize >> 2 & 3];
            let watch = match setting & 3 {
                0 => Watch::Execute(address),
                1 => Watch::Write(address & !(len - 1), len),
                3 => Watch::Access(address & !(len - 1), len),
                _ => return None,
            };
            Some((index, watch))
        })
    }

    fn has_watches(&self) -> bool {
        self.state.debug[7] & DR7_ENABLED != 0 || !self.debugging.traps.watches.is_empty()
    }

    /// Whether an access to these bytes must be noted, and so must not go by the TLB.
    pub(crate) fn is_watching(&self, address: u64, len: u64) -> bool {
        let guests = self.guest_watches().map(|(_, watch)| watch);
        let mut all = guests.chain(self.debugging.traps.watches.iter().copied());
        self.has_watches() && all.any(|watch| watch.sees(address, len, Access::Write))
    }

    pub(crate) fn note_access(&mut self, address: u64, len: u64, access: Access) {
        if self.has_watches() {
            let sees = |watch: &Watch| watch.sees(address, len, access);
            let hits = self.guest_watches().filter(|(_, watch)| sees(watch));
            self.debugging.guest_hits |= hits.fold(0, |all, (index, _)| all | 1 << index);
            let stop = self.debugging.traps.watches.iter().position(sees).map(Stop::Watch);
            self.debugging.stop = self.debugging.stop.or(stop);
        }
    }

    /// Whether instructions must be run one by one.
    pub(crate) fn needs_care(&self) -> bool {
        let traps = &self.debugging.traps;
        self.state.rflags & (TRAP | RESUME) != 0
            || self.has_watches()
            || traps.step
            || !traps.planted.is_empty()
    }

    pub(crate) fn step_carefully(&mut self, decoded: &mut Decoded) -> Result<(), Exit> {
        let (address, flags) = (self.program_counter(), self.state.rflags);
        let traps = std::mem::take(&mut self.debugging.traps);
        self.debugging = Debugging { traps, ..Debugging::default() };
        self.note_access(address, 1, Access::Execute);
        let planted =
            self.debugging.traps.planted.contains(&address).then_some(Stop::Planted(address));
        if let Some(stop) = self.debugging.stop.or(planted) {
            return Err(Exit::Stopped(stop));
        }
        let breaks = std::mem::take(&mut self.debugging.guest_hits);
        if breaks != 0 && flags & RESUME == 0 {
            self.report_to_guest(breaks)?;
        } else if let Err(fault) = self.step(decoded) {
            self.raise(fault)?;
        } else {
            let Debugging { guest_hits, entered, returned, .. } = self.debugging;
            if !returned {
                self.state.rflags &= !RESUME;
            }
            let stepped = if flags & TRAP != 0 && !entered { DR6_STEPPED } else { 0 };
            if guest_hits | stepped != 0 {
                self.report_to_guest(guest_hits | stepped)?;
            }
        }
        let stop = self.debugging.stop.or(self.debugging.traps.step.then_some(Stop::Step));
        stop.map_or(Ok(()), |stop| Err(Exit::Stopped(stop)))
    }

    fn report_to_guest(&mut self, causes: u64) -> Result<(), Exit> {
        self.state.debug[6] = self.state.debug[6] & !0xf | causes;
        self.activity = crate::cpu::Activity::Running;
        self.raise(Fault::DEBUG)
    }
}
