//! Breakpoints, watchpoints and single steps.

use super::Address;
use crate::accel::Traps;
use crate::error::Result;
use crate::machine::Machine;
use crate::{Error, ErrorKind, VmHandle};

const DEBUG_REGISTERS: usize = 4;
const BREAK_INSTRUCTION: u8 = 0xcc;

/// Something at which the VM pauses in [`RunState::Debug`](crate::RunState::Debug). Addresses are
/// virtual, and a length is 1, 2, 4 or 8 with the address aligned to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trap {
    /// Before the instruction at `address`.
    Execute {
        /// Where.
        address: u64,
    },
    /// After a write.
    Write {
        /// Where.
        address: u64,
        /// How many bytes.
        len: u8,
    },
    /// After a read or a write.
    Access {
        /// Where.
        address: u64,
        /// How many bytes.
        len: u8,
    },
    /// After one instruction; it comes from [`Motion::Step`].
    Step,
}

/// What a vCPU does while the VM runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Motion {
    /// It runs.
    Run,
    /// It runs one instruction, with interrupts held back.
    Step,
    /// It stands still.
    Hold,
}

impl Machine {
    fn uproot(&mut self) {
        for (address, original) in std::mem::take(&mut self.planted).into_iter().rev() {
            // A reboot may have loaded something else there.
            let (address, mut now) = (Address::Physical(address), [0]);
            if self.read(address, &mut now).is_ok() && now == [BREAK_INSTRUCTION] {
                let _ = self.write(address, &[original]);
            }
        }
    }

    fn plant(&mut self, address: u64) -> Result<()> {
        let (mut physical, mut original) = (0, [0]);
        self.scatter(Address::Virtual(0, address), 1, |at, _| {
            physical = at.0;
            true
        })?;
        self.read(Address::Physical(physical), &mut original)?;
        self.planted.push((physical, original[0]));
        self.write(Address::Physical(physical), &[BREAK_INSTRUCTION])
    }
}

/// Watchpoints need the debug registers. Breakpoints get the rest, since there they work on code
/// that is not loaded yet; further ones are written into memory.
fn share_out(traps: &[Trap]) -> Result<Traps> {
    let (mut hardware, mut breakpoints) = (Vec::new(), Vec::new());
    for &trap in traps {
        match trap {
            Trap::Execute { address } => breakpoints.push(address),
            Trap::Write { address, len } | Trap::Access { address, len } => {
                if !matches!(len, 1 | 2 | 4 | 8)
                    || address % u64::from(len) != 0
                    || hardware.len() == DEBUG_REGISTERS
                {
                    return Err(ErrorKind::Config
                        .error("there are four watchpoints, of 1, 2, 4 or 8 aligned bytes"));
                }
                hardware.push(trap);
            }
            Trap::Step => {}
        }
    }
    let planted = breakpoints.split_off(breakpoints.len().min(DEBUG_REGISTERS - hardware.len()));
    hardware.extend(breakpoints.into_iter().map(|address| Trap::Execute { address }));
    Ok(Traps { hardware, planted, step: false })
}

impl VmHandle {
    /// Replaces all traps, and says what each vCPU does, by index; those not listed run.
    /// [`EventKind::Trapped`](crate::EventKind::Trapped) tells of a hit.
    ///
    /// Past four traps, breakpoints are written into memory, so their code must be mapped.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
    /// use quoll_vmm::{EventKind, Motion, Trap};
    ///
    /// let (mut events, before) = (vm.events()?, vm.registers(0)?.rip);
    /// vm.set_traps(&[], &[Motion::Step])?;
    /// vm.resume()?;
    /// assert!(events.any(|event| matches!(event.kind, EventKind::Trapped { trap: Trap::Step, .. })));
    /// assert_ne!(vm.registers(0)?.rip, before);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_traps(&self, traps: &[Trap], motions: &[Motion]) -> std::result::Result<(), Error> {
        let traps = share_out(traps)?;
        self.0.while_still(|machine| {
            machine.uproot();
            for index in 0..machine.topology.count() {
                let motion = motions.get(index as usize).copied().unwrap_or(Motion::Run);
                machine
                    .vcpus
                    .get(index)?
                    .set_traps(Traps { step: motion == Motion::Step, ..traps.clone() })?;
                self.0
                    .reporter
                    .gate()
                    .hold(index, |hold| hold.by_debugger = motion == Motion::Hold);
            }
            traps.planted.iter().try_for_each(|&address| machine.plant(address))
        })
    }
}
