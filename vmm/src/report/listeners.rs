//! A VM's events, as a stream for each listener.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};

use super::{Event, EventKind};
use crate::error::{Context, ErrorKind, Result};

/// The events kept for a listener that does not read. Past this, the oldest give way, and
/// first those with which a guest could crowd out the rest.
const BACKLOG: usize = 1024;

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
    takes_notes: bool,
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

/// A VM's events, from the moment of [`VmHandle::events`](crate::VmHandle::events) to its end.
///
/// As an iterator it blocks. For `poll` or an async runtime, its descriptor is readable while an
/// event waits, and after the end. 1,024 events are kept for a slow reader; those that a
/// guest can repeat at will are dropped first.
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
pub(crate) struct Listeners {
    inboxes: Vec<Weak<Inbox>>,
    ended: bool,
}

impl Listeners {
    pub(crate) fn subscribe(&mut self, takes_notes: bool) -> Result<Events> {
        let ready = eventfd(self.ended.into(), EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .context(ErrorKind::Host, "cannot listen for events")?;
        let backlog = Mutex::new(Backlog { ended: self.ended, ..Backlog::default() });
        let inbox = Arc::new(Inbox { backlog, arrived: Condvar::new(), ready, takes_notes });
        self.inboxes.retain(|inbox| inbox.strong_count() > 0);
        self.inboxes.push(Arc::downgrade(&inbox));
        Ok(Events(inbox))
    }

    pub(crate) fn close(&mut self) {
        self.ended = true;
        for inbox in self.inboxes.drain(..).filter_map(|inbox| inbox.upgrade()) {
            inbox.update(|backlog| backlog.ended = true);
        }
    }

    pub(crate) fn send(&mut self, kind: EventKind) {
        let is_note = matches!(kind, EventKind::Posted(_));
        let event = Event { kind, time: SystemTime::now() };
        let inboxes = self.inboxes.iter().filter_map(Weak::upgrade);
        for inbox in inboxes.filter(|inbox| inbox.takes_notes || !is_note) {
            inbox.update(|backlog| {
                if backlog.events.len() == BACKLOG {
                    let least = backlog.events.iter().position(|it| it.kind.is_at_guests_will());
                    backlog.events.remove(least.unwrap_or(0));
                }
                backlog.events.push_back(event.clone());
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_cannot_crowd_out_other_events() {
        let mut listeners = Listeners::default();
        let events = listeners.subscribe(false).unwrap();
        listeners.send(EventKind::Posted("for others".into()));
        listeners.send(EventKind::DeviceRemoved("disk".into()));
        (0..5000).for_each(|bytes| listeners.send(EventKind::BalloonResized { bytes }));
        listeners.close();
        let kinds = Vec::from_iter(events.map(|it| it.kind));
        assert_eq!((kinds.len(), &kinds[0]), (BACKLOG, &EventKind::DeviceRemoved("disk".into())));
        assert_eq!(kinds.last(), Some(&EventKind::BalloonResized { bytes: 4999 }));
    }
}
