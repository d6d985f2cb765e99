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

    /// One that counts the time of day, and so follows when the host's clock is set.
    pub(crate) fn on_wall_clock() -> io::Result<Self> {
        Ok(Self(timerfd_create(TimerfdClockId::Realtime, TimerfdFlags::CLOEXEC)?))
    }

    /// Fires when its clock shows `time`, or with `None` not at all.
    pub(crate) fn set_at(&self, time: Option<Duration>) {
        self.arm(TimerfdTimerFlags::ABSTIME, time);
    }

    /// Fires after `delay`, or with `None` not at all. Returns what was left of the last setting.
    pub fn set(&self, delay: Option<Duration>) -> Option<Duration> {
        self.arm(TimerfdTimerFlags::empty(), delay)
    }

    fn arm(&self, flags: TimerfdTimerFlags, time: Option<Duration>) -> Option<Duration> {
        // Zero would mean never, and the kernel's range ends at some 290 years.
        let time =
            time.map(|time| time.clamp(Duration::from_nanos(1), Duration::from_secs(1 << 33)));
        let it_value = Timespec::try_from(time.unwrap_or_default()).unwrap_or_default();
        let setting = Itimerspec { it_interval: Timespec::default(), it_value };
        let old = timerfd_settime(&self.0, flags, &setting).ok()?;
        Duration::try_from(old.it_value).ok().filter(|left| !left.is_zero())
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
