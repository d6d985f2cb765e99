//! Waiting for the host's sockets, which come and go.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use rustix::io::Errno;

/// An eventfd for an edge-triggered listener, which need not read it.
pub(super) struct Bell(OwnedFd);

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub(super) fn ring(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The sockets that have had an event. A number may have passed to a new socket since, so this is
/// only a reason to try.
#[derive(Default)]
pub(super) struct Ready(HashSet<RawFd>);

impl Ready {
    pub(super) fn has(&self, socket: &impl AsRawFd) -> bool {
        self.0.contains(&socket.as_raw_fd())
    }
}

/// A socket leaves it by being closed.
pub(super) struct Poller {
    epoll: OwnedFd,
    bell: Bell,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        let poller = Self { epoll: epoll::create(CreateFlags::CLOEXEC)?, bell: Bell::new()? };
        poller.add(&poller.bell, EventFlags::IN | EventFlags::ET).map(|()| poller)
    }

    fn add(&self, source: impl AsFd, flags: EventFlags) -> io::Result<()> {
        let number = source.as_fd().as_raw_fd().unsigned_abs();
        Ok(epoll::add(&self.epoll, source, EventData::new_u64(number.into()), flags)?)
    }

    /// Reports each change once, so a socket that cannot be served yet makes nothing spin.
    pub(super) fn watch_edges(&self, socket: impl AsFd) -> io::Result<()> {
        self.add(socket, EventFlags::IN | EventFlags::OUT | EventFlags::ET)
    }

    /// Reports a socket for as long as it has input, so it can be read a little at a time.
    pub(super) fn watch_input(&self, socket: impl AsFd) -> io::Result<()> {
        self.add(socket, EventFlags::IN)
    }

    pub(super) fn wake(&self) {
        self.bell.ring();
    }

    pub(super) fn wait(&self, timeout: Option<Duration>) -> io::Result<Ready> {
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let mut events = Vec::with_capacity(64);
        match epoll::wait(
            &self.epoll,
            rustix::buffer::spare_capacity(&mut events),
            timeout.as_ref(),
        ) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(Ready(events.iter().filter_map(|event| { event.data }.u64().try_into().ok()).collect()))
    }
}
