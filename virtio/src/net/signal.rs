//! One lasting descriptor for a back end whose sockets come and go.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, eventfd};

/// An eventfd. It is never read, so each ring is an edge, and after the first it stays readable.
pub(super) struct Bell(OwnedFd);

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub(super) fn ring(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// An epoll instance that nobody waits on: it passes each event of its sockets on as its own.
pub(super) struct Funnel(OwnedFd);

impl Funnel {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?))
    }

    /// Watches `socket` until it is closed. Given again, it is looked at afresh.
    pub(super) fn watch(&self, socket: impl AsFd) -> io::Result<()> {
        let (data, events) = (EventData::new_u64(0), EventFlags::IN | EventFlags::OUT);
        let added = epoll::add(&self.0, &socket, data, events);
        Ok(added.or_else(|_| epoll::modify(&self.0, &socket, data, events))?)
    }
}

impl AsFd for Funnel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
