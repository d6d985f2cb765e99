//! Buses, PCI and platform devices of the Quoll virtual machine monitor.
//!
//! This crate is a part of `quoll-vmm` and makes no promise of stability on its own.

pub mod event_loop;
pub mod log_limit;
pub mod thread;
