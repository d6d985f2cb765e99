//! A software vCPU behind the accelerator-independent [`Vcpu`] trait.

use std::sync::Arc;

use quoll_base::snapshot::SavedState;
use quoll_softcpu::{self as soft, Chipset, Cpu, CpuState, DebugStop, Fpu, Watchpoint};

use crate::accel::{Exit, GuestDebug, Kick, Translations, Vcpu};
use crate::arch::cpuid::Leaf;
use crate::arch::{BootRegisters, Segment};
use crate::error::{ErrorKind, Result};
use crate::{Counter, CounterKind, CounterValue, Registers, SegmentRegister, Trap};

/// The x86 encoding number of each register of [`Registers::GENERAL`].
const GENERAL: [usize; 16] = [0, 3, 1, 2, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];

pub(super) struct SoftVcpu {
    cpu: Cpu,
    chipset: Arc<Chipset>,
    index: usize,
    /// The debugger's hardware breakpoints and watchpoints, in the order in which the CPU was given
    /// them.
    watched: Vec<Trap>,
}

impl SoftVcpu {
    pub(super) fn new(cpu: Cpu, chipset: Arc<Chipset>, index: usize) -> Self {
        Self { cpu, chipset, index, watched: Vec::new() }
    }
}

/// Returns the registers with which the boot vCPU enters the kernel.
fn state_at(entry: &BootRegisters) -> CpuState {
    let segment = |Segment { selector, limit, attributes }| soft::Segment {
        selector,
        base: 0,
        limit,
        attributes,
    };
    let data = segment(Segment::DATA);
    let (base, limit) = entry.gdt;
    let mut state = CpuState {
        rip: entry.rip,
        segments: [data, segment(entry.code), data, data, data, data],
        tr: segment(Segment::TASK),
        gdt: soft::Segment { base, limit: limit.into(), ..Default::default() },
        idt: soft::Segment::default(),
        control: [entry.cr0, 0, 0, entry.cr3, entry.cr4],
        efer: entry.efer,
        ..CpuState::default()
    };
    state.gprs[3] = entry.rbx;
    state.gprs[4] = entry.rsp;
    state.gprs[6] = entry.rsi;
    state
}

fn watchpoint(trap: &Trap) -> Option<Watchpoint> {
    Some(match *trap {
        Trap::Execute { address } => Watchpoint::Execute(address),
        Trap::Write { address, len } => Watchpoint::Write(address, len.into()),
        Trap::Access { address, len } => Watchpoint::Access(address, len.into()),
        Trap::Step => return None,
    })
}

impl Vcpu for SoftVcpu {
    fn attach(&mut self) -> Result<Kick> {
        let chipset = self.chipset.clone();
        let index = self.index;
        Ok(Box::new(move || chipset.kick(index)))
    }

    fn warm_up(&mut self) {
        self.cpu.warm_up();
    }

    fn run(&mut self) -> Result<Exit<'_>> {
        Ok(match self.cpu.run() {
            soft::Exit::Kicked => Exit::Kicked,
            soft::Exit::FetchFromMmio => {
                let rip = self.cpu.state().rip;
                let message = format!("the guest has jumped to {rip:#x}, an address without RAM");
                return Err(ErrorKind::Accelerator.error(message));
            }
            soft::Exit::TripleFault => Exit::TripleFault,
            soft::Exit::Stopped(DebugStop::Step) => Exit::Trapped(Trap::Step),
            soft::Exit::Stopped(DebugStop::SoftwareBreakpoint(address)) => {
                Exit::Trapped(Trap::Execute { address })
            }
            soft::Exit::Stopped(DebugStop::Watchpoint(index)) => Exit::Trapped(self.watched[index]),
        })
    }

    /// Does nothing, because none of the guest's clocks has run during the pause.
    fn notify_paused(&mut self) {}

    fn reset(&mut self, entry: Option<&BootRegisters>) -> Result<()> {
        self.cpu.reset(entry.map(state_at));
        Ok(())
    }

    fn save(&self) -> Result<SavedState> {
        Ok(SavedState::new(1, &self.cpu.save()))
    }

    fn restore(&mut self, saved: &SavedState, cpuid: Vec<Leaf>) -> Result<()> {
        self.cpu.restore(
            saved.decode(1).map_err(crate::error::state_error)?,
            super::to_soft_leaves(cpuid),
        );
        Ok(())
    }

    fn share_translations(&mut self) -> Option<Translations> {
        Some(self.cpu.share_translations()?)
    }

    fn inherit_translations(&mut self, translations: Translations) {
        if let Ok(translations) = translations.downcast() {
            self.cpu.inherit_translations(translations);
        }
    }

    fn registers(&self) -> Result<Registers> {
        let state = self.cpu.state();
        let [es, cs, ss, ds, fs, gs] = state.segments;
        let segments = [cs, ss, ds, es, fs, gs, state.ldt, state.tr, state.gdt, state.idt];
        Ok(Registers {
            general: GENERAL.map(|number| state.gprs[number]),
            rip: state.rip,
            rflags: state.rflags,
            segments: segments.map(|soft::Segment { selector, base, limit, attributes }| {
                SegmentRegister { selector, base, limit, attributes }
            }),
            control: state.control,
            efer: state.efer,
            fxsave: state.fpu.save(),
        })
    }

    fn set_registers(&mut self, new: &Registers) -> Result<()> {
        let fpu = Fpu::restore(&new.fxsave)
            .ok_or_else(|| ErrorKind::Config.error("invalid MXCSR: bits 16 to 31 are reserved"))?;
        let mut state =
            CpuState { rip: new.rip, rflags: new.rflags | 2, fpu, ..self.cpu.state().clone() };
        for (number, value) in GENERAL.into_iter().zip(new.general) {
            state.gprs[number] = value;
        }
        self.cpu.set_state(state);
        Ok(())
    }

    fn set_guest_debug(&mut self, debug: GuestDebug) -> Result<()> {
        let GuestDebug { hardware, software_breakpoints, single_step } = debug;
        let (watched, watchpoints) =
            hardware.into_iter().filter_map(|trap| Some((trap, watchpoint(&trap)?))).unzip();
        self.watched = watched;
        self.cpu.set_guest_debug(soft::GuestDebug {
            watchpoints,
            software_breakpoints,
            step: single_step,
        });
        Ok(())
    }

    fn counters(&self) -> Result<Vec<Counter>> {
        let soft::Stats { instructions, decoded, translated, entries, walks, events } =
            self.cpu.stats();
        let all = [
            ("interpreted", instructions),
            ("translated_blocks", translated),
            ("entries", entries),
            ("decoded", decoded),
            ("page_walks", walks),
            ("events", events),
        ];
        Ok(all
            .map(|(name, value)| Counter {
                name: name.into(),
                value: CounterValue::Number(value),
                kind: CounterKind::Cumulative,
                unit: None,
                base: 10,
                exponent: 0,
            })
            .into())
    }
}
