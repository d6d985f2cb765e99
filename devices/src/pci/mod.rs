//! One PCI bus of single-function devices.

mod config;
mod hotplug;
mod msix;
mod root;
#[cfg(test)]
mod tests;

pub use config::{BAR_COUNT, ConfigSpace, Header};
pub use hotplug::Hotplug;
pub use msix::Msix;
pub use root::{ECAM_SIZE, Ecam, PciRoot, SLOTS, Window};

use std::ops::Range;

use crate::lifecycle::Lifecycle;

/// A PCI function. Accesses to its configuration space never cross a 4-byte boundary.
pub trait PciDevice: Lifecycle {
    /// Reads the configuration space.
    fn read_config(&self, offset: u8, data: &mut [u8]);

    /// Writes the configuration space.
    fn write_config(&self, offset: u8, data: &[u8]);

    /// The addresses that each BAR decodes at present; see [`ConfigSpace::mapped_bars`].
    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT];

    /// Reads registers behind a BAR. `data` arrives as all ones.
    fn read_bar(&self, bar: usize, offset: u64, data: &mut [u8]);

    /// Writes registers behind a BAR.
    fn write_bar(&self, bar: usize, offset: u64, data: &[u8]);
}
