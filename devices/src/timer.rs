//! A timer for an event loop.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

/// Fires once for each time that it is set. As an edge-triggered source it need not be read.
#[derive(Debug)]
pub struct Timer(OwnedFd);

impl Timer {
    /// A timer that is not set.
    pub fn new() -> io::Result<Self> {
        Ok(Self(timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?))
    }

    /// Fires after `delay`, or with `None` not at all. Returns what was left of the last setting.
    pub fn set(&self, delay: Option<Duration>) -> Option<Duration> {
        // Zero would mean never, and the kernel's range ends at some 290 years.
        let delay =
            delay.map(|delay| delay.clamp(Duration::from_nanos(1), Duration::from_secs(1 << 32)));
        let it_value = Timespec::try_from(delay.unwrap_or_default()).unwrap_or_default();
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        let old = timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &setting).ok()?;
        Duration::try_from(old.it_value).ok().filter(|left| !left.is_zero())
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
