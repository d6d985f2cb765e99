//! A function's MSI-X table and pending bits.

use std::sync::Arc;

use super::ConfigSpace;
use crate::bus::{read_block, write_block};
use crate::interrupt::{MsiMessage, MsiSender, Wiring};

const CAPABILITY_ID: u8 = 0x11;
const ENABLE: u16 = 1 << 15;
const FUNCTION_MASK: u16 = 1 << 14;
const ENTRY_SIZE: u64 = 16;
const MASKED_ENTRY: [u8; 16] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0];

struct Vector {
    entry: [u8; 16],
    pending: bool,
    sender: Box<dyn MsiSender>,
}

impl Vector {
    fn deliver(&mut self) {
        let [a, b, c, d, e, f, g, h, i, j, k, l, control, ..] = self.entry;
        if control & 1 == 0 && std::mem::take(&mut self.pending) {
            self.sender.send(MsiMessage {
                address: u64::from_le_bytes([a, b, c, d, e, f, g, h]),
                data: u32::from_le_bytes([i, j, k, l]),
            });
        }
    }
}

/// The table and, right behind it, the pending bits.
pub struct Msix {
    vectors: Vec<Vector>,
    capability: u8,
    control: u16,
}

impl Msix {
    /// Adds the capability to `config`, for `count` vectors (1 to 2048) at `offset` in `bar`.
    pub fn new(
        config: &mut ConfigSpace,
        wiring: &Arc<dyn Wiring>,
        count: u16,
        bar: u8,
        offset: u32,
    ) -> Self {
        let table = offset | u32::from(bar);
        let pending = table + 16 * u32::from(count);
        let body =
            [&(count - 1).to_le_bytes()[..], &table.to_le_bytes(), &pending.to_le_bytes()].concat();
        let capability =
            config.add_capability(CAPABILITY_ID, &body, &(ENABLE | FUNCTION_MASK).to_le_bytes());
        let vector =
            |_| Vector { entry: MASKED_ENTRY, pending: false, sender: wiring.clone().msi_sender() };
        Self { vectors: (0..count).map(vector).collect(), capability, control: 0 }
    }

    /// Whether the guest uses MSI-X, and so not INTx.
    pub fn is_enabled(&self) -> bool {
        self.control & ENABLE != 0
    }

    /// Whether the table has this vector.
    pub fn has_vector(&self, vector: u16) -> bool {
        usize::from(vector) < self.vectors.len()
    }

    /// Follows the capability's control register, after a write to `config`.
    pub fn follow(&mut self, config: &ConfigSpace) {
        self.control = u16::from_le_bytes(config.get(self.capability + 2));
        (0..self.vectors.len()).for_each(|index| self.deliver(index));
    }

    /// Sends `vector`, or holds it until it is unmasked.
    pub fn signal(&mut self, vector: u16) {
        if let Some(entry) = self.vectors.get_mut(usize::from(vector)) {
            entry.pending = true;
            self.deliver(vector.into());
        }
    }

    fn deliver(&mut self, index: usize) {
        if self.control & (ENABLE | FUNCTION_MASK) == ENABLE {
            self.vectors[index].deliver();
        }
    }

    fn index(&self, offset: u64) -> Option<usize> {
        usize::try_from(offset / ENTRY_SIZE).ok().filter(|&index| index < self.vectors.len())
    }

    /// A guest's read, at an offset from the table's start.
    pub fn read(&self, offset: u64, data: &mut [u8]) {
        data.fill(0);
        if let Some(index) = self.index(offset) {
            return read_block(&self.vectors[index].entry, offset % ENTRY_SIZE, data);
        }
        let byte =
            |eight: &[Vector]| eight.iter().rfold(0, |all, v| all << 1 | u8::from(v.pending));
        let bits: Vec<u8> = self.vectors.chunks(8).map(byte).collect();
        read_block(&bits, offset - ENTRY_SIZE * self.vectors.len() as u64, data);
    }

    /// A guest's write, at an offset from the table's start.
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        if let Some(index) = self.index(offset) {
            write_block(&mut self.vectors[index].entry, offset % ENTRY_SIZE, data);
            self.deliver(index);
        }
    }

    /// Drops the interrupts that wait behind a mask.
    pub fn clear_pending(&mut self) {
        self.vectors.iter_mut().for_each(|vector| vector.pending = false);
    }

    /// Each vector's entry, and whether it is pending.
    pub fn save(&self) -> Vec<([u8; 16], bool)> {
        self.vectors.iter().map(|vector| (vector.entry, vector.pending)).collect()
    }

    /// Takes them back. [`follow`](Self::follow) must come next.
    pub fn restore(&mut self, saved: &[([u8; 16], bool)]) {
        for (vector, saved) in self.vectors.iter_mut().zip(saved) {
            (vector.entry, vector.pending) = *saved;
        }
    }

    /// Returns to the power-on state.
    pub fn reset(&mut self) {
        self.control = 0;
        self.clear_pending();
        self.vectors.iter_mut().for_each(|vector| vector.entry = MASKED_ENTRY);
    }
}
