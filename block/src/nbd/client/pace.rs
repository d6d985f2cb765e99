//! Noticing a server that drips bytes and answers nothing. A socket's time-out starts anew with each.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

pub(super) struct Pace {
    half: Duration,
    /// When the present half of the patience began, and how many have passed. A process that was
    /// stopped for however long loses only one.
    spent: Mutex<(Instant, u8)>,
}

impl Pace {
    pub(super) fn new(patience: Duration) -> Self {
        Self { half: patience / 2, spent: Mutex::new((Instant::now(), 0)) }
    }

    /// A request is answered, or is the first to wait.
    pub(super) fn restart(&self) {
        *self.spent.lock() = (Instant::now(), 0);
    }

    /// A send must not wait by itself: on a Unix socket, its time-out starts anew within the call.
    pub(super) fn await_room(&self, socket: impl AsFd) -> io::Result<()> {
        self.check()?;
        let patience = Timespec::try_from(2 * self.half).ok();
        match retry_on_intr(|| {
            poll(&mut [PollFd::new(&socket, PollFlags::OUT)], patience.as_ref())
        })? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn check(&self) -> io::Result<()> {
        let (since, halves) = &mut *self.spent.lock();
        if since.elapsed() > self.half {
            (*since, *halves) = (Instant::now(), halves.saturating_add(1));
        }
        if *halves < 2 { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }
}
