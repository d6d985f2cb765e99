//! Waiting for descriptors, in the threads that serve monitors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

/// A descriptor to wait for, if there is one.
pub(crate) type Interest<'a> = Option<(BorrowedFd<'a>, PollFlags)>;

pub(crate) fn readable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    Some((fd?, PollFlags::IN))
}

pub(crate) fn writable(fd: Option<BorrowedFd<'_>>) -> Interest<'_> {
    Some((fd?, PollFlags::OUT))
}

/// Says which of `interests` are ready. None is, after `timeout`.
pub(crate) fn wait(interests: &[Interest<'_>], timeout: Option<Duration>) -> Vec<bool> {
    let mut fds: Vec<_> = interests.iter().flatten().map(|(fd, on)| PollFd::new(fd, *on)).collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    let _ = rustix::io::retry_on_intr(|| poll(&mut fds, timeout.as_ref()));
    let mut ready = fds.iter().map(|fd| !fd.revents().is_empty());
    interests.iter().map(|interest| interest.is_some() && ready.next() == Some(true)).collect()
}

/// Becomes readable once, and stays so.
#[derive(Debug)]
pub(crate) struct Latch(OwnedFd);

impl Latch {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub(crate) fn set(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = rustix::io::write(&self.0, &1_u64.to_ne_bytes());
    }

    pub(crate) fn interest(&self) -> Interest<'_> {
        readable(Some(self.0.as_fd()))
    }
}
