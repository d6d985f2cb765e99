//! A VM with all that its command line put around it.

use quoll_vmm::{Cause, Vm, VmHandle};

use crate::mux::RunningMux;
use crate::{Error, QmpServer};

/// A launched [`Plan`](crate::Plan). Dropping it ends the VM and closes its monitors.
#[derive(Debug)]
pub struct Instance {
    // Dropped in this order, so that clients hear of the VM's end.
    pub(crate) vm: Vm,
    pub(crate) monitors: Vec<QmpServer>,
    pub(crate) muxes: Vec<RunningMux>,
    pub(crate) start_paused: bool,
}

impl Instance {
    /// The VM.
    pub fn vm(&self) -> &VmHandle {
        &self.vm
    }

    /// Starts the guest, unless `-S` was given, and waits for the VM's end.
    pub fn run(self) -> Result<Cause, Error> {
        let outcome = if self.start_paused { self.vm.wait() } else { self.vm.run() };
        drop(self.monitors);
        if matches!(outcome, Ok(Cause::GuestShutdown | Cause::GuestReset)) {
            self.muxes.into_iter().for_each(RunningMux::finish);
        }
        Ok(outcome?)
    }
}
