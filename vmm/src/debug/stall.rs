//! Taking time away from one vCPU, as an overloaded host does.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use quoll_devices::confine::Role;
use quoll_devices::thread::Thread;

use crate::error::Context;
use crate::machine::Staller;
use crate::{Error, ErrorKind, VmHandle};

const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

impl VmHandle {
    /// Keeps one vCPU from running for `duration`, while the others and the guest's clock go on, as
    /// on an overloaded host. This returns at once, and replaces any earlier stall; zero ends one.
    pub fn stall_vcpu(&self, vcpu: u32, duration: Duration) -> Result<(), Error> {
        self.0.while_still(|machine| {
            machine.vcpus.get(vcpu).map(drop)?;
            machine.vcpus.stallers.remove(&vcpu);
            self.0.reporter.gate().stall(vcpu, Some(Instant::now() + duration.min(FOR_EVER)));
            Ok(())
        })
    }

    /// Cuts time into slices, and stalls the vCPU for each with the probability `rate`. The same
    /// `seed` picks the same slices. It goes on until the next call of this or of
    /// [`stall_vcpu`](Self::stall_vcpu).
    pub fn stall_vcpu_at_random(
        &self,
        vcpu: u32,
        slice: Duration,
        rate: f64,
        seed: u64,
    ) -> Result<(), Error> {
        if !(0.0..=1.0).contains(&rate) {
            return Err(ErrorKind::Config.error("a stall's rate must be from 0 to 1"));
        }
        if slice < Duration::from_millis(1) {
            return Err(ErrorKind::Config.error("a stall with a rate must last 1 ms or more"));
        }
        let (reporter, mut dice) = (self.0.reporter.clone(), fastrand::Rng::with_seed(seed));
        let mut draw = move || {
            reporter.gate().stall(vcpu, (dice.f64() < rate).then(|| Instant::now() + FOR_EVER));
        };
        self.0.while_still(|machine| {
            machine.vcpus.get(vcpu).map(drop)?;
            machine.vcpus.stallers.remove(&vcpu);
            draw();
            let (wanted, unwanted) = channel();
            let thread = Thread::spawn("stall", Role::Device, move || {
                while unwanted.recv_timeout(slice) == Err(RecvTimeoutError::Timeout) {
                    draw();
                }
            });
            let thread = thread
                .inspect_err(|_| self.0.reporter.gate().stall(vcpu, None))
                .context(ErrorKind::Host, "cannot start a thread")?;
            machine.vcpus.stallers.insert(vcpu, Staller { _wanted: wanted, _thread: thread });
            Ok(())
        })
    }
}
