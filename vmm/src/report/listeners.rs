//! What happens to a VM, as a stream for each listener.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};

use super::{Action, MigrationStatus, Trigger};
use crate::Trap;
use crate::error::{Context, ErrorKind, Result};

/// The events kept for a listener that does not read. Past this, the oldest give way.
const BACKLOG: usize = 1024;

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
    /// [`VmHandle::reset`](super::VmHandle::reset).
    HostReset,
    /// [`VmHandle::quit`](super::VmHandle::quit), or the [`Vm`](super::Vm) was dropped.
    HostQuit,
    /// The embedding program got a signal; see [`VmHandle::quit_for`](super::VmHandle::quit_for).
    HostSignal,
    /// The VM could not go on. [`VmHandle::wait`](super::VmHandle::wait) gives the error.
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
    /// The disk with this ID has failed a request.
    DiskFailed(String, crate::DiskError),
    /// The balloon now holds this many bytes.
    BalloonResized(u64),
    /// The vCPU with this index has hit a trap, and the VM pauses.
    Trapped(u32, Trap),
    /// A core file has been written, with this many bytes of RAM, or has failed for this reason.
    Dumped(std::result::Result<u64, crate::Error>),
    /// The guest has opened the [`VirtioPort`](crate::VirtioPort) with this ID.
    PortOpened(String),
    /// The guest has closed it.
    PortClosed(String),
    /// The stream socket behind the card with this ID has got a peer, or has lost it.
    PeerChanged(String, Option<crate::SocketAddress>),
    /// The VM has been taken back to a snapshot.
    Restored,
    /// A migration has come this far.
    MigrationChanged(MigrationStatus),
    /// It has begun the round of pages with this number.
    MigrationRound(u64),
    /// What the program has [posted](crate::VmHandle::post).
    Posted(String),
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

#[derive(Debug, Default)]
struct Backlog {
    events: VecDeque<Event>,
    ended: bool,
}

#[derive(Debug)]
struct Inbox {
    backlog: Mutex<Backlog>,
    arrived: Condvar,
    ready: OwnedFd,
}

impl Inbox {
    fn update(&self, change: impl FnOnce(&mut Backlog)) {
        let mut backlog = self.backlog.lock();
        change(&mut backlog);
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = rustix::io::write(&self.ready, &1_u64.to_ne_bytes());
        self.arrived.notify_all();
    }
}

/// A VM's events, from the moment of [`VmHandle::events`](super::VmHandle::events) to its end.
///
/// As an iterator it blocks. For `poll` or an async runtime, its descriptor is readable while an
/// event waits, and after the end. The newest 1,024 events are kept for a slow reader.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
/// use quoll_vmm::{Cause, EventKind};
///
/// let events = vm.events()?;
/// let listener = std::thread::spawn(|| Vec::from_iter(events.map(|event| event.kind)));
/// vm.resume()?;
/// vm.quit();
/// assert_eq!(listener.join().unwrap(), [EventKind::Resumed, EventKind::Shutdown(Cause::HostQuit)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A task waits for the descriptor, as with Tokio's `AsyncFd`, and then takes all that has come:
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
/// # let mut events = vm.events()?;
/// # vm.quit();
/// # let mut seen = Vec::new();
/// while let Some(event) = events.next_within(std::time::Duration::ZERO) {
///     seen.push(event);
/// }
/// // Until this holds, wait for the descriptor again.
/// assert!(events.is_finished());
/// # assert_eq!(seen.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Events(Arc<Inbox>);

impl Events {
    /// The next event, if one comes within `timeout`.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Event> {
        self.take(Instant::now().checked_add(timeout))
    }

    /// Whether the VM has ended and every event has been read.
    pub fn is_finished(&self) -> bool {
        let backlog = self.0.backlog.lock();
        backlog.ended && backlog.events.is_empty()
    }

    fn take(&mut self, deadline: Option<Instant>) -> Option<Event> {
        let mut backlog = self.0.backlog.lock();
        let quiet = |backlog: &mut Backlog| backlog.events.is_empty() && !backlog.ended;
        match deadline {
            Some(deadline) if deadline <= Instant::now() => {}
            Some(deadline) => _ = self.0.arrived.wait_while_until(&mut backlog, quiet, deadline),
            None => self.0.arrived.wait_while(&mut backlog, quiet),
        }
        let event = backlog.events.pop_front()?;
        if quiet(&mut backlog) {
            let _ = rustix::io::read(&self.0.ready, &mut [0; 8]);
        }
        Some(event)
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.take(None)
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.ready.as_fd()
    }
}

// Tokio's `AsyncFd` asks for this one.
impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.0.ready.as_raw_fd()
    }
}

/// The sending side.
#[derive(Default)]
pub(super) struct Listeners {
    inboxes: Vec<Weak<Inbox>>,
    ended: bool,
}

impl Listeners {
    pub(super) fn subscribe(&mut self) -> Result<Events> {
        let ready = eventfd(self.ended.into(), EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .context(ErrorKind::Host, "cannot listen for events")?;
        let backlog = Mutex::new(Backlog { ended: self.ended, ..Backlog::default() });
        let inbox = Arc::new(Inbox { backlog, arrived: Condvar::new(), ready });
        self.inboxes.retain(|inbox| inbox.strong_count() > 0);
        self.inboxes.push(Arc::downgrade(&inbox));
        Ok(Events(inbox))
    }

    pub(super) fn close(&mut self) {
        self.ended = true;
        for inbox in self.inboxes.drain(..).filter_map(|inbox| inbox.upgrade()) {
            inbox.update(|backlog| backlog.ended = true);
        }
    }

    pub(super) fn send(&mut self, kind: EventKind) {
        let event = Event { kind, time: SystemTime::now() };
        for inbox in self.inboxes.iter().filter_map(Weak::upgrade) {
            inbox.update(|backlog| {
                if backlog.events.len() == BACKLOG {
                    backlog.events.pop_front();
                }
                backlog.events.push_back(event.clone());
            });
        }
    }
}
