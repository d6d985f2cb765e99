//! The guest's time, which stands still during a pause.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

/// Of the time-stamp counter and of the APIC's timer alike.
pub(crate) const TICKS_PER_SECOND: u32 = 1_000_000_000;
const STOPPED: u64 = 1 << 63;

pub(super) struct Clock {
    origin: Instant,
    /// How far it is behind `origin`, in the low 63 bits; or with `STOPPED`, the time that it shows.
    setting: AtomicU64,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self { origin: Instant::now(), setting: STOPPED.into() }
    }

    fn elapsed(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    pub(super) fn now(&self) -> u64 {
        match self.setting.load(Ordering::Relaxed) {
            lost @ ..STOPPED => self.elapsed().wrapping_sub(lost) % STOPPED,
            shown => shown - STOPPED,
        }
    }

    /// No processor runs meanwhile.
    pub(super) fn set_running(&self, running: bool) {
        let now = self.now();
        match running {
            true => {
                self.setting.store(self.elapsed().wrapping_sub(now) % STOPPED, Ordering::Relaxed)
            }
            false => self.stop_at(now),
        }
    }

    pub(super) fn stop_at(&self, time: u64) {
        self.setting.store(time | STOPPED, Ordering::Relaxed);
    }
}
