//! Blocking calls that can be cancelled: `poll(2)` on one stream, and an eventfd to end the wait.
//!
//! This is for sequential code that has to wait for its one stream or listener, such as a migration,
//! a monitor's client or the GDB stub, and for asking whether a descriptor is ready now. It keeps no
//! state between calls. A thread whose sources come and go runs an
//! [event loop](crate::event_loop) instead.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// An optional descriptor, and the events to wait for on it.
pub type Interest<'a> = (Option<BorrowedFd<'a>>, PollFlags);

/// Returns an interest in `fd` becoming readable.
pub fn readable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    (fd, PollFlags::IN)
}

/// Returns an interest in `fd` becoming writable.
pub fn writable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    (fd, PollFlags::OUT)
}

/// Blocks until one of `interests` is ready or `timeout` has passed, and returns which of them are
/// ready.
pub fn wait(interests: &[Interest<'_>], timeout: Option<Duration>) -> Vec<bool> {
    let present =
        interests.iter().filter_map(|(fd, events)| Some(PollFd::new(fd.as_ref()?, *events)));
    let mut polled: Vec<_> = present.collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    let _ = rustix::io::retry_on_intr(|| poll(&mut polled, timeout.as_ref()));
    let mut ready = polled.iter().map(|fd| !fd.revents().is_empty());
    interests.iter().map(|(fd, _)| fd.is_some() && ready.next() == Some(true)).collect()
}

/// Returns whether one read of `fd` would return at once.
pub fn is_readable(fd: BorrowedFd<'_>) -> bool {
    wait(&[readable(Some(fd))], Some(Duration::ZERO))[0]
}

/// A non-blocking eventfd that cancels a [`wait`], or wakes an event loop.
#[derive(Debug)]
#[doc(alias = "EventFd")]
pub struct EventNotifier(OwnedFd);

impl EventNotifier {
    /// Creates a notifier that is not readable yet.
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// Makes the eventfd readable for good. Each call is still a new edge for epoll.
    pub fn notify(&self) {
        // A write to an eventfd fails only if its counter is at the maximum.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl AsFd for EventNotifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
