//! What happens to a VM, and the states that it passes.

use std::time::SystemTime;

use super::{Action, Trigger};
use crate::{DiskAction, Trap};

/// Whether a guest runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RunState {
    /// Built or reset, and no instruction has run since.
    Prelaunch,
    /// Running.
    Running,
    /// Stopped by [`VmHandle::pause`](crate::VmHandle::pause).
    Paused,
    /// Paused after a panic of the guest.
    Panicked,
    /// Paused because the watchdog ran out.
    WatchdogExpired,
    /// Paused because a disk has failed a request, which is tried again at the resume.
    IoError,
    /// Paused by a debugger.
    Debug,
    /// Paused after a shutdown. Only a reset leads on.
    PoweredOff,
    /// Waits for a migration to bring its guest. A resume or a pause says what it does then.
    Incoming,
    /// Paused after a snapshot or a migration, with its images unlocked. A resume needs them back.
    HandedOver,
    /// Over, for good.
    Ended,
}

/// How far a migration has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MigrationStatus {
    /// The two sides have yet to meet.
    #[default]
    Setup,
    /// The guest is on its way.
    Active,
    /// It has been handed over.
    Completed,
    /// The source goes on, unless the error says that the hand-over is in doubt.
    Failed,
    /// The source goes on.
    Cancelled,
}

/// Who asked for a reset or for the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The guest powered off.
    GuestShutdown,
    /// The guest rebooted, a processor triple-faulted, or the watchdog ran out.
    GuestReset,
    /// The guest's kernel reported a panic.
    GuestPanic,
    /// [`VmHandle::reset`](crate::VmHandle::reset).
    HostReset,
    /// [`VmHandle::quit`](crate::VmHandle::quit), or the [`Vm`](crate::Vm) was dropped.
    HostQuit,
    /// The embedding program got a signal; see [`VmHandle::quit_for`](crate::VmHandle::quit_for).
    HostSignal,
    /// The VM could not go on. [`VmHandle::wait`](crate::VmHandle::wait) gives the error.
    HostError,
}

/// What happened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// The guest has stopped running.
    Paused,
    /// The guest runs.
    Resumed,
    /// The power button was pressed.
    PowerButton,
    /// The machine was reset, and boots again.
    Reset(Cause),
    /// The VM ends, unless its action for a power-off is to pause.
    Shutdown(Cause),
    /// The guest has panicked or its watchdog has run out, and the VM responds like this.
    Triggered(Trigger, Action),
    /// The guest has panicked, and handles that itself with a crash kernel.
    CrashKernelStarted,
    /// The device with this ID is gone, and has let go of its back end.
    DeviceRemoved(String),
    /// A disk has failed a request.
    #[non_exhaustive]
    DiskFailed {
        /// Its ID.
        device: String,
        /// What has failed, and what is done about it.
        error: crate::DiskError,
    },
    /// The balloon has grown or shrunk.
    #[non_exhaustive]
    BalloonResized {
        /// What it holds now.
        bytes: u64,
    },
    /// A vCPU has hit a trap, and the VM pauses.
    #[non_exhaustive]
    Trapped {
        /// Its index.
        vcpu: u32,
        /// The trap.
        trap: Trap,
    },
    /// A core file has been written, or has failed.
    #[non_exhaustive]
    Dumped {
        /// The bytes of RAM in it, or the reason.
        outcome: Result<u64, crate::Error>,
    },
    /// The guest has opened the [`VirtioPort`](crate::VirtioPort) with this ID.
    PortOpened(String),
    /// The guest has closed it.
    PortClosed(String),
    /// The stream socket behind a card has got a peer, or has lost it.
    #[non_exhaustive]
    PeerChanged {
        /// The card's ID.
        device: String,
        /// The peer, if it has one now.
        peer: Option<crate::SocketAddress>,
    },
    /// The VM has been taken back to a snapshot.
    Restored,
    /// A migration has come this far.
    MigrationChanged(MigrationStatus),
    /// It has begun the round of pages with this number.
    MigrationRound(u64),
    /// A note of `quoll-api`'s to itself.
    #[doc(hidden)]
    Posted(String),
}

impl EventKind {
    /// Whether a running guest can cause it again and again.
    pub(super) fn is_at_guests_will(&self) -> bool {
        match self {
            Self::DiskFailed { error, .. } => error.action != DiskAction::Stop,
            Self::Reset(Cause::GuestReset) | Self::Triggered(..) | Self::CrashKernelStarted => true,
            Self::BalloonResized { .. } | Self::PortOpened(_) | Self::PortClosed(_) => true,
            _ => false,
        }
    }
}

/// Something that happened, and when.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The host's time.
    pub time: SystemTime,
}
