//! One processor, and the loop that runs it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vm_memory::bitmap::AtomicBitmap;

use crate::chipset::Signal;
use crate::debug::Debugging;
use crate::fault::{Fault, Result};
use crate::fetch::Decoded;
use crate::flags::INTERRUPTS;
use crate::memory::{News, Tlb};
use crate::state::{CS, Mode, RSP};
use crate::system::{Event, Msrs};
use crate::translate::Translator;
use crate::{Chipset, Leaf, Segment, State, Stop};

/// Instructions between two looks at the interrupt controller and the clock.
const SLICE: u32 = 1024;
const NMI: u8 = 2;

/// The devices of a machine.
pub trait Bus: Send + Sync {
    /// Reads one, two or four bytes from a port.
    fn read_port(&self, port: u16, data: &mut [u8]);
    /// Writes them.
    fn write_port(&self, port: u16, data: &[u8]);
    /// Reads up to eight bytes at a physical address that has no RAM.
    fn read_memory(&self, address: u64, data: &mut [u8]);
    /// Writes them.
    fn write_memory(&self, address: u64, data: &[u8]);
}

/// Why [`Cpu::run`] returned. No instruction is half done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// [`Chipset::kick`] was called.
    Kicked,
    /// The processor has shut down.
    TripleFault,
    /// It has jumped to an address without RAM.
    NoCode,
    /// It has met one of the debugger's traps.
    Stopped(Stop),
}

/// How 64-bit code is run. Each works on any host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// By the interpreter alone, which is the reference.
    Interpreter,
    /// Translated, with the checks that are quickest on AMD's processors.
    ForAmd,
    /// The same for Intel's.
    ForIntel,
}

impl Engine {
    fn for_host() -> Self {
        let is_amd = std::arch::x86_64::__cpuid(0).ebx == u32::from_le_bytes(*b"Auth");
        if is_amd { Self::ForAmd } else { Self::ForIntel }
    }
}

/// What a processor has done since it was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Instructions that the interpreter has begun.
    pub instructions: u64,
    /// Those that had to be decoded.
    pub decoded: u64,
    /// Blocks of instructions that were translated.
    pub translated: u64,
    /// How often translated code was entered.
    pub entries: u64,
    /// Walks of the page tables.
    pub walks: u64,
    /// Exceptions and interrupts taken.
    pub events: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Activity {
    Running,
    Halted,
    /// Waits to be started by another processor.
    Dormant,
}

/// A processor.
pub struct Cpu {
    pub(crate) state: State,
    pub(crate) mode: Mode,
    pub(crate) tlb: Tlb,
    decoded: Decoded,
    /// The instructions that are left of this slice.
    pub(crate) budget: u32,
    /// Made when it first runs, if it is wanted and the host allows.
    translator: Option<Box<Translator>>,
    engine: Option<Engine>,
    pub(crate) is_restored: bool,
    /// How much it has heard of writes to code.
    heard: u64,
    /// The chipset's, as it was at the start of this run.
    pub(crate) written: Option<Arc<AtomicBitmap>>,
    pub(crate) activity: Activity,
    /// No interrupt comes before the instruction at this address.
    pub(crate) shadow: Option<u64>,
    /// An interrupt is due as soon as the flag allows.
    pub(crate) interrupt_waits: bool,
    pub(crate) in_nmi: bool,
    pub(crate) pauses: u8,
    pub(crate) msrs: Msrs,
    pub(crate) debugging: Debugging,
    pub(crate) counts: Counts,
    pub(crate) cpuid: Vec<Leaf>,
    pub(crate) index: usize,
    pub(crate) chipset: Arc<Chipset>,
    pub(crate) bus: Arc<dyn Bus>,
}

impl Cpu {
    /// The processor of `chipset` with this index. It waits to be reset or started.
    pub fn new(chipset: Arc<Chipset>, index: usize, cpuid: Vec<Leaf>, bus: Arc<dyn Bus>) -> Self {
        let state = State::default();
        Self {
            mode: state.mode(),
            state,
            tlb: Tlb::new(),
            decoded: Decoded::default(),
            budget: 0,
            translator: None,
            engine: Some(Engine::for_host()),
            is_restored: false,
            heard: 0,
            written: None,
            activity: Activity::Dormant,
            shadow: None,
            interrupt_waits: false,
            in_nmi: false,
            pauses: 0,
            msrs: Msrs::default(),
            debugging: Debugging::default(),
            counts: Counts::default(),
            cpuid,
            index,
            chipset,
            bus,
        }
    }

    /// Its registers.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Replaces them.
    pub fn set_state(&mut self, state: State) {
        self.state = state;
        self.tlb.clear();
        self.change_mode();
    }

    /// Returns to the power-on state. With `start` it runs from there, and else waits to be started.
    pub fn reset(&mut self, start: Option<State>) {
        self.msrs = Msrs::default();
        self.restart(start);
    }

    fn restart(&mut self, start: Option<State>) {
        self.activity = if start.is_some() { Activity::Running } else { Activity::Dormant };
        (self.shadow, self.in_nmi) = (None, false);
        self.set_state(start.unwrap_or_default());
    }

    /// Replaces the engine that suits the host.
    pub fn set_engine(&mut self, engine: Engine) {
        (self.translator, self.engine) = (None, Some(engine));
    }

    /// Does now what a restored guest would wait for at its first instruction.
    pub fn warm_up(&mut self) {
        self.decoded.warm_up();
        if let Some(engine) = self.engine.take() {
            self.translator = Translator::new(engine, true, &mut self.tlb);
        }
    }

    /// Its counters.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Runs the guest. While that is halted, the thread sleeps.
    pub fn run(&mut self) -> Exit {
        // Apart from the rest, so that a handler can borrow its instruction from it.
        let (mut decoded, mut translator) =
            (std::mem::take(&mut self.decoded), self.translator.take());
        // The host may have changed page tables or code meanwhile.
        self.tlb.clear();
        self.written = self.chipset.written.lock().clone();
        loop {
            let outcome = self.attend().and_then(|may_go_on| {
                if self.can_translate()
                    && let Some(engine) = self.engine.take()
                {
                    translator = Translator::new(engine, self.is_restored, &mut self.tlb);
                }
                self.hear_of_code(translator.as_deref_mut());
                match translator.as_deref_mut().filter(|_| may_go_on && self.can_translate()) {
                    _ if self.needs_care() => self.step_carefully(&mut decoded),
                    Some(translator) => self.run_translated(translator, &mut decoded, SLICE / 4),
                    None => self.run_slice(&mut decoded, if may_go_on { SLICE } else { 1 }),
                }
            });
            if let Err(exit) = outcome {
                // The next run starts with an empty TLB, which tells of no write.
                self.hear_of_code(translator.as_deref_mut());
                (self.decoded, self.translator) = (decoded, translator);
                return exit;
            }
        }
    }

    pub(crate) fn can_translate(&self) -> bool {
        self.mode.is_64() && matches!(self.mode.level, 0 | 3)
    }

    /// Catches up with the pages that have got translated code, or have been written since.
    #[inline]
    pub(crate) fn hear_of_code(&mut self, mut translator: Option<&mut Translator>) {
        while self.chipset.claims.has_news(self.heard) {
            let Some(all) = self.chipset.claims.hear(&mut self.heard) else {
                self.chipset.claims.tell(News::Doubt);
                return self.tlb.clear();
            };
            for news in all {
                match (news, translator.as_deref_mut()) {
                    (News::Claimed(key), _) if self.tlb.protect(key) => {
                        self.chipset.claims.tell(News::Written(key))
                    }
                    (News::Written(key), Some(translator)) if translator.knows(key) => {
                        self.tlb.doubt_code(Some(key))
                    }
                    (News::Doubt, Some(_)) => self.tlb.doubt_code(None),
                    _ => {}
                }
            }
        }
    }

    fn run_slice(&mut self, decoded: &mut Decoded, budget: u32) -> std::result::Result<(), Exit> {
        self.budget = budget;
        while self.budget > 0 {
            self.budget -= 1;
            if let Err(fault) = self.step(decoded) {
                return self.raise(fault);
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn step(&mut self, decoded: &mut Decoded) -> Result {
        let (rip, rsp) = (self.state.rip, self.state.general[RSP]);
        self.counts.instructions += 1;
        let op = self.fetch(decoded)?;
        self.state.rip = rip.wrapping_add(op.len.into());
        (op.run)(self, op).inspect_err(|_| (self.state.rip, self.state.general[RSP]) = (rip, rsp))
    }

    /// Has the loop look around before the next instruction.
    pub(crate) fn end_slice(&mut self) {
        self.budget = 0;
    }

    /// To be called after a change of CS, SS, CR0 or EFER.
    pub(crate) fn change_mode(&mut self) {
        self.mode = self.state.mode();
    }

    /// Takes what has come from outside, and sleeps while there is nothing to run. Returns false if
    /// it must be called again after one instruction.
    fn attend(&mut self) -> std::result::Result<bool, Exit> {
        let in_shadow = self.shadow == Some(self.state.rip) && self.activity == Activity::Running;
        // With interrupts let in, nearly every step of a debugger would end in the timer's handler.
        let is_deaf = in_shadow || self.debugging.traps.step && self.activity == Activity::Running;
        loop {
            let listens = !is_deaf && self.activity != Activity::Dormant;
            let wanted = [listens && !self.in_nmi, listens && self.state.rflags & INTERRUPTS != 0];
            let sleeps = self.activity != Activity::Running;
            let vector = match self.chipset.next_signal(self.index, wanted, sleeps) {
                Signal::Kick => return Err(Exit::Kicked),
                Signal::None { masked } => {
                    (self.interrupt_waits, self.shadow) = (masked, None);
                    return Ok(!in_shadow);
                }
                Signal::Init => {
                    self.restart(None);
                    continue;
                }
                Signal::Startup(page) => {
                    self.start_at(page);
                    continue;
                }
                Signal::Nmi => {
                    self.in_nmi = true;
                    NMI
                }
                Signal::Interrupt(vector) => vector,
            };
            self.activity = Activity::Running;
            self.deliver(Event::External(vector)).or_else(|fault| self.raise(fault))?;
        }
    }

    fn start_at(&mut self, page: u8) {
        if self.activity == Activity::Dormant {
            let (mut state, selector) =
                (State { rip: 0, ..State::default() }, u16::from(page) << 8);
            state.segments[CS] =
                Segment { selector, base: u64::from(page) << 12, ..state.segments[CS] };
            self.restart(Some(state));
        }
    }

    /// Delivers an exception, or those that delivering it leads to.
    pub(crate) fn raise(&mut self, mut fault: Fault) -> std::result::Result<(), Exit> {
        if fault == Fault::NO_CODE {
            return Err(Exit::NoCode);
        }
        while let Err(second) = self.deliver(Event::Exception(fault)) {
            fault = match fault {
                Fault::DOUBLE => return Err(Exit::TripleFault),
                _ if fault.doubles_with(second) => Fault::DOUBLE,
                _ => second,
            };
        }
        Ok(())
    }
}
