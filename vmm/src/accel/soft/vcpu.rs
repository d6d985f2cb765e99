//! A software vCPU.

use std::sync::Arc;

use quoll_devices::state::Saved;
use quoll_softcpu::{self as soft, Chipset, Cpu, Fpu, Leaf, State, Stop, Watch};

use crate::accel::{Exit, Kick, Traps, Vcpu};
use crate::arch::{Entry, Segment};
use crate::error::{ErrorKind, Result};
use crate::{Counter, CounterKind, CounterValue, Registers, SegmentRegister, Trap};

/// The encoding of each register of [`Registers::GENERAL`].
const GENERAL: [usize; 16] = [0, 3, 1, 2, 6, 7, 5, 4, 8, 9, 10, 11, 12, 13, 14, 15];

pub(super) struct SoftVcpu {
    cpu: Cpu,
    chipset: Arc<Chipset>,
    index: usize,
    /// In the order of the processor's watches.
    watched: Vec<Trap>,
}

impl SoftVcpu {
    pub(super) fn new(cpu: Cpu, chipset: Arc<Chipset>, index: usize) -> Self {
        Self { cpu, chipset, index, watched: Vec::new() }
    }
}

fn state_at(entry: &Entry) -> State {
    let segment = |Segment { selector, limit, attributes }| soft::Segment {
        selector,
        base: 0,
        limit,
        attributes,
    };
    let (data, (base, limit)) = (segment(Segment::DATA), entry.gdt);
    let mut state = State {
        rip: entry.rip,
        segments: [data, segment(entry.code), data, data, data, data],
        task: segment(Segment::TASK),
        gdt: soft::Segment { base, limit: limit.into(), ..Default::default() },
        idt: soft::Segment::default(),
        control: [entry.cr0, 0, 0, entry.cr3, entry.cr4],
        efer: entry.efer,
        ..State::default()
    };
    (state.general[3], state.general[4], state.general[6]) = (entry.rbx, entry.rsp, entry.rsi);
    state
}

fn watch(trap: &Trap) -> Option<Watch> {
    Some(match *trap {
        Trap::Execute { address } => Watch::Execute(address),
        Trap::Write { address, len } => Watch::Write(address, len.into()),
        Trap::Access { address, len } => Watch::Access(address, len.into()),
        Trap::Step => return None,
    })
}

impl Vcpu for SoftVcpu {
    fn attach(&mut self) -> Result<Kick> {
        let (chipset, index) = (self.chipset.clone(), self.index);
        Ok(Box::new(move || chipset.kick(index)))
    }

    fn warm_up(&mut self) {
        self.cpu.warm_up();
    }

    fn run(&mut self) -> Result<Exit<'_>> {
        Ok(match self.cpu.run() {
            soft::Exit::Kicked => Exit::Kicked,
            soft::Exit::NoCode => {
                let rip = self.cpu.state().rip;
                let why = format!("the guest has jumped to {rip:#x}, an address without RAM");
                return Err(ErrorKind::Accelerator.error(why));
            }
            soft::Exit::TripleFault => Exit::TripleFault,
            soft::Exit::Stopped(Stop::Step) => Exit::Trapped(Trap::Step),
            soft::Exit::Stopped(Stop::Planted(address)) => Exit::Trapped(Trap::Execute { address }),
            soft::Exit::Stopped(Stop::Watch(index)) => Exit::Trapped(self.watched[index]),
        })
    }

    /// No clock of the guest's has run meanwhile.
    fn note_pause(&mut self) {}

    fn reset(&mut self, entry: Option<&Entry>) -> Result<()> {
        self.cpu.reset(entry.map(state_at));
        Ok(())
    }

    fn save(&self) -> Result<Saved> {
        Ok(Saved::new(1, &self.cpu.save()))
    }

    fn restore(&mut self, saved: &Saved, cpuid: Vec<Leaf>) -> Result<()> {
        saved.read(1).map(|saved| self.cpu.restore(saved, cpuid)).map_err(crate::error::refusal)
    }

    fn registers(&self) -> Result<Registers> {
        let state = self.cpu.state();
        let [es, cs, ss, ds, fs, gs] = state.segments;
        let segments = [cs, ss, ds, es, fs, gs, state.ldt, state.task, state.gdt, state.idt];
        Ok(Registers {
            general: GENERAL.map(|number| state.general[number]),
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
            .ok_or_else(|| ErrorKind::Config.error("MXCSR has only 16 bits"))?;
        let mut state =
            State { rip: new.rip, rflags: new.rflags | 2, fpu, ..self.cpu.state().clone() };
        GENERAL
            .into_iter()
            .zip(new.general)
            .for_each(|(number, value)| state.general[number] = value);
        self.cpu.set_state(state);
        Ok(())
    }

    fn set_traps(&mut self, Traps { hardware, planted, step }: Traps) -> Result<()> {
        let watches;
        (self.watched, watches) =
            hardware.into_iter().filter_map(|trap| Some((trap, watch(&trap)?))).unzip();
        self.cpu.set_traps(soft::Traps { watches, planted, step });
        Ok(())
    }

    fn counters(&self) -> Result<Vec<Counter>> {
        let soft::Counts { instructions, decoded, translated, entries, walks, events } =
            self.cpu.counts();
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
