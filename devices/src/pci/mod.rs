//! One PCI bus of single-function devices, with ECAM, MSI-X and ACPI hot-plug.
//!
//! See the PCI Local Bus Specification 3.0, "Configuration Space".

mod config;
mod hotplug;
mod msix;
mod root;
#[cfg(test)]
mod tests;

pub use config::{BAR_COUNT, ConfigSpace, PciHeader};
pub use hotplug::AcpiPciHotplug;
pub use msix::Msix;
pub use root::{ECAM_SIZE, Ecam, MmioWindow, NUM_SLOTS, PciRoot};

use std::ops::Range;

use crate::lifecycle::Lifecycle;

/// A PCI function. Accesses to its configuration space never cross a 4-byte boundary.
pub trait PciDevice: Lifecycle {
    /// Reads the configuration space.
    fn read_config(&self, offset: u8, data: &mut [u8]);

    /// Writes the configuration space.
    fn write_config(&self, offset: u8, data: &[u8]);

    /// Returns the addresses that each BAR decodes at present. See [`ConfigSpace::mapped_bars`].
    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT];

    /// Reads registers behind a BAR. `data` arrives filled with ones.
    fn read_bar(&self, bar: usize, offset: u64, data: &mut [u8]);

    /// Writes registers behind a BAR.
    fn write_bar(&self, bar: usize, offset: u64, data: &[u8]);
}
