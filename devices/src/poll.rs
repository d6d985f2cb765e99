//! Waiting for a few descriptors of any kind.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// A descriptor, if there is one, and what it is to become ready for.
pub type Interest<'a> = (Option<BorrowedFd<'a>>, PollFlags);

/// An interest in reading.
pub fn readable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    (fd, PollFlags::IN)
}

/// An interest in writing.
pub fn writable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    (fd, PollFlags::OUT)
}

/// Says which of `interests` are ready. None is, after `timeout`.
pub fn wait(interests: &[Interest<'_>], timeout: Option<Duration>) -> Vec<bool> {
    let present = interests.iter().filter_map(|(fd, on)| Some(PollFd::new(fd.as_ref()?, *on)));
    let mut polled: Vec<_> = present.collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    let _ = rustix::io::retry_on_intr(|| poll(&mut polled, timeout.as_ref()));
    let mut ready = polled.iter().map(|fd| !fd.revents().is_empty());
    interests.iter().map(|(fd, _)| fd.is_some() && ready.next() == Some(true)).collect()
}

/// Wakes a thread that polls it.
#[derive(Debug)]
pub struct Bell(OwnedFd);

impl Bell {
    /// A silent one.
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// Makes it readable. Each ring is an edge, even if it is never silenced.
    pub fn ring(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }

    /// Makes it unreadable.
    pub fn silence(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
