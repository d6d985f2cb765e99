//! A local APIC's timer.

use serde::{Deserialize, Serialize};

/// A shorter period would leave the guest no time between interrupts.
const SHORTEST_PERIOD: u64 = 100_000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Timer {
    pub(super) initial: u32,
    pub(super) divider: u32,
    /// When it fires next.
    pub(super) due: Option<u64>,
}

impl Timer {
    fn tick(&self) -> u64 {
        1 << (((self.divider >> 1 & 4 | self.divider & 3) + 1) % 8)
    }

    pub(super) fn start(&mut self, initial: u32, now: u64) {
        self.initial = initial;
        self.due = (initial != 0).then(|| now + u64::from(initial) * self.tick());
    }

    pub(super) fn count(&self, now: u64) -> u32 {
        (self.due.unwrap_or(0).saturating_sub(now) / self.tick()).min(self.initial.into()) as u32
    }

    /// Whether it has fired since the last call.
    pub(super) fn expire(&mut self, now: u64, is_periodic: bool) -> bool {
        let Some(due) = self.due.filter(|due| *due <= now) else { return false };
        let period = (u64::from(self.initial) * self.tick()).max(SHORTEST_PERIOD);
        self.due = is_periodic.then(|| now + period - (now - due) % period);
        true
    }
}
