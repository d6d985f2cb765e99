//! The state of the clock and the interrupt controllers.

use serde::{Deserialize, Serialize};

use super::Chipset;
use super::apic::Apic;
use super::ioapic::IoApic;

/// Far beyond any guest's life, and far from overflowing.
const LATEST: u64 = 1 << 62;

/// Its fields, and those of their types, are part of the state format.
#[derive(Serialize, Deserialize)]
pub struct SavedChipset {
    time: u64,
    ioapic: IoApic,
    apics: Vec<Apic>,
}

impl Chipset {
    /// No processor runs meanwhile.
    pub fn save(&self) -> SavedChipset {
        let apics = self.sockets.iter().map(|socket| socket.inbox.lock().apic.clone()).collect();
        SavedChipset { time: self.now(), ioapic: self.ioapic.lock().clone(), apics }
    }

    /// Whether this chipset can take it.
    pub fn fits(&self, saved: &SavedChipset) -> bool {
        saved.time < LATEST && saved.apics.len() == self.sockets.len()
    }

    /// Takes a state that fits. The clock stands still, and the lines stay as the devices drive them.
    pub fn restore(&self, saved: SavedChipset) {
        self.clock.stop_at(saved.time);
        self.ioapic.lock().replace(saved.ioapic);
        for (socket, apic) in self.sockets.iter().zip(saved.apics) {
            socket.inbox.lock().apic = apic;
        }
    }

    /// The guest's nanoseconds.
    pub fn now(&self) -> u64 {
        self.clock.now()
    }
}
