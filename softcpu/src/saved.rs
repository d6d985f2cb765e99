//! A processor's whole state, to save and to restore.

use serde::{Deserialize, Serialize};

use crate::cpu::Activity;
use crate::system::Msrs;
use crate::{Cpu, Fpu, Leaf, Segment, State};

/// Its fields, and those of their types, are part of the state format.
#[derive(Serialize, Deserialize)]
pub struct SavedCpu {
    general: [u64; 16],
    rip: u64,
    rflags: u64,
    segments: [Segment; 6],
    /// The LDT, the TSS, the GDT and the IDT.
    tables: [Segment; 4],
    control: [u64; 5],
    debug: [u64; 8],
    efer: u64,
    fxsave: Vec<u8>,
    msrs: Msrs,
    activity: Activity,
    shadow: Option<u64>,
    in_nmi: bool,
}

impl SavedCpu {
    fn fpu(&self) -> Option<Fpu> {
        Fpu::restore(self.fxsave.as_slice().try_into().ok()?)
    }

    /// Whether a processor can take it.
    pub fn is_sound(&self) -> bool {
        self.fpu().is_some()
    }
}

impl Cpu {
    /// All that its guest can tell, but for CPUID and the [`Chipset`](crate::Chipset).
    pub fn save(&self) -> SavedCpu {
        let State { general, rip, rflags, segments, control, debug, efer, .. } = self.state;
        let State { ldt, task, gdt, idt, .. } = self.state;
        SavedCpu {
            general,
            rip,
            rflags,
            segments,
            tables: [ldt, task, gdt, idt],
            control,
            debug,
            efer,
            fxsave: self.state.fpu.save().into(),
            msrs: self.msrs.clone(),
            activity: self.activity,
            shadow: self.shadow,
            in_nmi: self.in_nmi,
        }
    }

    /// Goes on from a sound state, as a processor with these features.
    pub fn restore(&mut self, saved: SavedCpu, cpuid: Vec<Leaf>) {
        self.is_restored = true;
        let SavedCpu { general, rip, rflags, segments, control, debug, efer, .. } = saved;
        let ([ldt, task, gdt, idt], fpu) = (saved.tables, saved.fpu().unwrap_or_default());
        self.set_state(State {
            general,
            rip,
            rflags,
            segments,
            ldt,
            task,
            gdt,
            idt,
            control,
            debug,
            efer,
            fpu,
        });
        (self.msrs, self.activity) = (saved.msrs, saved.activity);
        (self.shadow, self.in_nmi, self.cpuid) = (saved.shadow, saved.in_nmi, cpuid);
    }
}
