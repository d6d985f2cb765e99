//! How a driver finds and sets up a device.

pub(crate) mod common;
mod pci;

pub use pci::VirtioPci;
