//! How vCPUs and devices tell their VM what has happened, without ever waiting for it.

mod actions;
mod events;
mod gate;
mod listeners;

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use self::actions::{Action, Trigger};
pub(crate) use self::actions::{Actions, Recovery};
pub use self::events::{Cause, Event, EventKind, MigrationStatus, RunState};
pub(crate) use self::gate::{Gate, Pass};
pub use self::listeners::Events;
use self::listeners::Listeners;
use crate::{Error, Trap};

/// Work for the control thread. A vCPU or a device cannot do it, since it waits for all of them.
pub(crate) enum Notice {
    Trigger(Trigger),
    /// Pause the VM, in this state.
    Stop(RunState),
    Failure(Error),
    /// The vCPU with this index has hit a debugger's trap.
    Trapped(u32, Trap),
    /// The guest has let go of this PCI slot. This alone does not stop the vCPUs.
    Ejected(u8),
}

impl Notice {
    fn stops(&self) -> bool {
        !matches!(self, Self::Ejected(_))
    }

    fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Trigger(one), Self::Trigger(other)) => one == other,
            (Self::Stop(one), Self::Stop(other)) => one == other,
            // One stop is reported at a time; another vCPU hits its breakpoint again afterwards.
            (Self::Failure(_), Self::Failure(_)) | (Self::Trapped(..), Self::Trapped(..)) => true,
            _ => false,
        }
    }
}

#[derive(Default)]
struct Mailbox {
    notices: VecDeque<Notice>,
    closed: bool,
}

#[derive(Default)]
struct Shared {
    mailbox: Mutex<Mailbox>,
    filled: Condvar,
    gate: Gate,
    listeners: Mutex<Listeners>,
    device_ids: Mutex<Vec<String>>,
}

#[derive(Clone, Default)]
pub(crate) struct Reporter(Arc<Shared>);

impl Reporter {
    pub(crate) fn emit(&self, event: EventKind) {
        self.listeners().send(event);
    }

    /// The vCPUs stop at once, so that a guest which asked for a reset does not go on to ask in
    /// other ways.
    pub(crate) fn post(&self, notice: Notice) {
        let mut mailbox = self.0.mailbox.lock();
        if notice.stops() {
            self.0.gate.close();
        }
        if !mailbox.notices.iter().any(|waiting| waiting.repeats(&notice)) {
            mailbox.notices.push_back(notice);
        }
        self.0.filled.notify_one();
    }

    pub(crate) fn gate(&self) -> &Gate {
        &self.0.gate
    }

    /// The machine's devices. Unlike the machine, this is never locked for long.
    pub(crate) fn device_ids(&self) -> MutexGuard<'_, Vec<String>> {
        self.0.device_ids.lock()
    }

    pub(crate) fn listeners(&self) -> MutexGuard<'_, Listeners> {
        self.0.listeners.lock()
    }

    /// Lets the vCPUs run, unless a notice that stopped them is still to be handled.
    pub(crate) fn release_vcpus(&self) {
        let mailbox = self.0.mailbox.lock();
        if !mailbox.notices.iter().any(Notice::stops) {
            self.0.gate.open();
        }
    }

    /// Waits for a notice; false once the VM has ended.
    pub(crate) fn wait(&self) -> bool {
        let mut mailbox = self.0.mailbox.lock();
        self.0
            .filled
            .wait_while(&mut mailbox, |mailbox| mailbox.notices.is_empty() && !mailbox.closed);
        !mailbox.closed
    }

    pub(crate) fn take(&self) -> Option<Notice> {
        self.0.mailbox.lock().notices.pop_front()
    }

    pub(crate) fn void_traps(&self) {
        self.0.mailbox.lock().notices.retain(|notice| !matches!(notice, Notice::Trapped(..)));
    }

    /// Drops what a guest asked for that is being reset.
    pub(crate) fn void_requests(&self) {
        self.0.mailbox.lock().notices.retain(|notice| !notice.stops());
    }

    pub(crate) fn close(&self) {
        self.0.mailbox.lock().closed = true;
        self.0.filled.notify_one();
    }
}
