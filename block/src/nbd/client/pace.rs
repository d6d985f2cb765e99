//! Noticing a server that drips bytes and answers nothing. A socket's time-out starts anew with each.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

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

    pub(super) fn check(&self) -> io::Result<()> {
        let (since, halves) = &mut *self.spent.lock();
        if since.elapsed() > self.half {
            (*since, *halves) = (Instant::now(), halves.saturating_add(1));
        }
        if *halves < 2 { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
    }
}
