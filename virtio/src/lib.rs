//! The virtio transports and device front ends of the Quoll virtual machine monitor, after the
//! OASIS specification "Virtual I/O Device (VIRTIO) Version 1.2".
//!
//! A [`VirtioDevice`] lives on a worker thread of its own and takes requests from its [`Queue`]s. A
//! transport (PCI or MMIO) holds the registers that the guest sees, and never waits for the device.
//! The driver's notifications ("kicks") arrive by ioeventfd, and MSI-X interrupts leave by irqfd.
//! The back ends are in `quoll-block`, `quoll-net` and `quoll-fs`.
//!
//! This crate is a part of `quoll-vmm` and makes no promise of stability on its own.

pub mod balloon;
pub mod blk;
mod chain;
mod config;
pub mod console;
mod device;
pub mod fs;
#[cfg(test)]
mod fuzz;
pub mod net;
pub mod p9;
mod queue;
pub mod rng;
mod share;
#[cfg(test)]
mod testing;
pub mod transport;
pub mod vsock;
mod worker;

pub use chain::Chain;
pub use config::DeviceConfig;
pub use device::{DeviceError, DeviceEvent, DeviceInfo, VirtioDevice};
pub use queue::Queue;
pub use share::GuestLocks;
