//! One lasting descriptor for a back end whose sockets come and go.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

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
