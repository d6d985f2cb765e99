//! Waiting for a few descriptors of any kind.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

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
