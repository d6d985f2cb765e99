//! What the jobs write and where. The host compiles this too, to judge an image.

use core::ops::Range;

/// The unit in which disks are addressed.
pub(crate) const SECTOR: usize = 512;

/// `SplitMix64`.
pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let value = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        value ^ value >> 31
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        usize::try_from(self.next()).unwrap_or(0) % limit
    }

    /// Up to `longest` of a disk's `sectors`. Half of the ranges are made of whole pages.
    pub(crate) fn range(&mut self, sectors: usize, longest: usize) -> Range<usize> {
        let unit = [1, 8][self.below(2)];
        let start = self.below(sectors / unit) * unit;
        start..sectors.min(start + (1 + self.below(longest / unit)) * unit)
    }
}

/// What sector number `sector` holds after the write called `tag`. It starts with the tag; tag 0 is
/// all zeros.
pub(crate) fn contents(sector: usize, tag: u32) -> [u8; SECTOR] {
    let mut data = [0; SECTOR];
    if tag != 0 {
        let mut random = Random((sector as u64) << 32 | u64::from(tag));
        data.as_chunks_mut().0.fill_with(|| random.next().to_le_bytes());
        data[..4].copy_from_slice(&tag.to_le_bytes());
    }
    data
}

/// The tag of the write that left `data` in this sector, if any did.
pub(crate) fn tag_of(sector: usize, data: &[u8; SECTOR]) -> Option<u32> {
    let tag = u32::from_le_bytes([data[0], data[1], data[2], data[3]]);
    (*data == contents(sector, tag)).then_some(tag)
}

/// A sector's part in the checksum of a disk, which is the exclusive or of all parts.
pub(crate) fn checksum(sector: usize, tag: u32) -> u64 {
    Random((sector as u64) << 32 | u64::from(tag)).next()
}

/// The sectors that one generation writes, with its number as their tag.
pub(crate) fn generation(seed: u64, number: u32, sectors: usize) -> [Range<usize>; 48] {
    let mut random = Random(seed << 32 | u64::from(number));
    core::array::from_fn(|_| random.range(sectors, 32))
}
