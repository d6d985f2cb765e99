//! An interrupt on its way to local APICs.

pub(super) const BROADCAST: u32 = u32::MAX;

pub(super) const FIXED: u8 = 0;
pub(super) const LOWEST_PRIORITY: u8 = 1;
pub(super) const NMI: u8 = 4;
pub(super) const INIT: u8 = 5;
pub(super) const STARTUP: u8 = 6;

#[derive(Clone, Copy)]
pub(super) struct Message {
    pub(super) vector: u8,
    pub(super) kind: u8,
    pub(super) is_logical: bool,
    pub(super) is_level: bool,
    pub(super) destination: u32,
}

impl Message {
    /// From the layout that the IOAPIC's entries and the command register share.
    pub(super) fn new(low: u32, destination: u32) -> Self {
        let (is_logical, is_level) = (low & 1 << 11 != 0, low & 1 << 15 != 0);
        Self { vector: low as u8, kind: (low >> 8 & 7) as u8, is_logical, is_level, destination }
    }

    /// The same with a destination of eight bits.
    pub(super) fn short(low: u32, destination: u8) -> Self {
        Self::new(low, if destination == u8::MAX { BROADCAST } else { destination.into() })
    }
}
