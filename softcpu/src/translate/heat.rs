//! Putting off translation just after a restore.
//!
//! A restored guest needs much code at once, and most of it only once. Later on, waiting costs more
//! than it saves, since code that is translated piecemeal runs slower.

const SLOT_BITS: u32 = 14;
/// How many arrivals at one place are interpreted, and at all places.
const PATIENCE: u8 = 24;
const ALL_PATIENCE: u32 = 100_000;

#[derive(Default)]
pub(super) struct Heat {
    /// Places that share a slot only get hot sooner.
    arrivals: Vec<u8>,
    left: u32,
}

impl Heat {
    pub(super) fn after_restore() -> Self {
        Self { arrivals: vec![0; 1 << SLOT_BITS], left: ALL_PATIENCE }
    }

    /// Counts an arrival at code that has no translation, and says whether to interpret it.
    pub(super) fn is_cold(&mut self, address: u64) -> bool {
        let slot = (address as u32).wrapping_mul(0x9e37_79b9) >> (u32::BITS - SLOT_BITS);
        let count =
            self.arrivals.get_mut(slot as usize).filter(|it| **it < PATIENCE && self.left > 0);
        count.map(|count| (*count, self.left) = (*count + 1, self.left - 1)).is_some()
    }
}
