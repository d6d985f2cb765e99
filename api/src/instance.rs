//! A VM with all that its command line put around it.

use quoll_vmm::{Cause, Chardev, ErrorKind, Vm, VmHandle};

use crate::mux::RunningMux;
use crate::{Error, QmpServer};

/// A launched [`Plan`](crate::Plan). Dropping it ends the VM and closes its monitors.
#[derive(Debug)]
pub struct Instance {
    // The VM is dropped first, since a multiplexer ends after its user.
    pub(crate) vm: Vm,
    pub(crate) monitors: Vec<Chardev>,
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
        let started = if self.start_paused { Ok(()) } else { self.vm.resume() };
        started
            .or_else(|error| if error.kind() == ErrorKind::Ended { Ok(()) } else { Err(error) })?;
        // Only now, so that no command can slip in before the start.
        let serve = |chardev| QmpServer::start(self.vm.handle(), chardev);
        let servers: Vec<_> = self.monitors.into_iter().map(serve).collect::<Result<_, _>>()?;
        let outcome = self.vm.wait();
        drop(servers);
        if matches!(outcome, Ok(Cause::GuestShutdown | Cause::GuestReset)) {
            self.muxes.into_iter().for_each(RunningMux::finish);
        }
        Ok(outcome?)
    }
}
