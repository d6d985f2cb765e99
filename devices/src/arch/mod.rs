//! Devices that belong to one architecture.

pub mod x86_64;
