//! Virtio transport and devices of the Quoll virtual machine monitor.
//!
//! A [`Device`] lives on a worker thread of its own and takes requests from its [`Queue`]s. A
//! transport holds the registers that the guest sees, and never waits for the device.
//!
//! This crate is a part of `quoll-vmm` and makes no promise of stability on its own.

pub mod balloon;
pub mod blk;
mod buffers;
mod chain;
mod config;
pub mod console;
mod device;
mod dirty;
#[cfg(test)]
mod fuzz;
mod linger;
pub mod net;
pub mod p9;
mod queue;
pub mod rng;
#[cfg(test)]
mod testing;
pub mod transport;
pub mod vsock;
mod worker;

pub use buffers::Buffers;
pub use chain::{Chain, MAX_SEGMENTS};
pub use config::Config;
pub use device::{Device, Fault, Identity, Wake};
pub use dirty::DirtyLog;
pub use queue::Queue;

/// The guest's RAM.
pub type Memory = vm_memory::GuestMemoryMmap<()>;
