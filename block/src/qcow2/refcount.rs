//! Refcounts of 1 to 64 bits, packed into bytes.
//!
//! Narrow ones fill a byte from its lowest bit; wide ones are big-endian.

/// The width of a refcount, as the power of two of its bits.
#[derive(Clone, Copy)]
pub(super) struct Width(pub(super) u32);

impl Width {
    /// How many refcounts `len` bytes hold.
    pub(super) fn count(self, len: usize) -> usize {
        (len * 8) >> self.0
    }

    /// The largest refcount.
    pub(super) fn max(self) -> u64 {
        u64::MAX >> (64 - (1 << self.0))
    }

    pub(super) fn get(self, bytes: &[u8], index: usize) -> u64 {
        let (bit, bits) = (index << self.0, 1 << self.0);
        if bits < 8 {
            u64::from(bytes[bit / 8] >> (bit % 8)) & ((1 << bits) - 1)
        } else {
            bytes[bit / 8..][..bits / 8].iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
        }
    }

    /// Stores a `value` that fits the width.
    pub(super) fn set(self, bytes: &mut [u8], index: usize, value: u64) {
        let (bit, bits) = (index << self.0, 1 << self.0);
        let value = value.to_be_bytes();
        if bits < 8 {
            let mask = ((1 << bits) - 1) << (bit % 8);
            bytes[bit / 8] = bytes[bit / 8] & !mask | value[7] << (bit % 8);
        } else {
            bytes[bit / 8..][..bits / 8].copy_from_slice(&value[8 - bits / 8..]);
        }
    }
}
