//! Finds Linux kernels for direct kernel boot: in a disk image, as its boot loader would, and on
//! the host, with their modules. Also turns container images into root file systems.
//!
//! This crate is a part of `quoll-vmm` and makes no promise of stability on its own.

mod crc16;
#[cfg(feature = "find")]
pub mod disk;
#[cfg(feature = "find")]
pub mod kernel;
#[cfg(feature = "oci")]
pub mod oci;
pub mod signature;
#[cfg(feature = "find")]
mod version;

#[cfg(feature = "find")]
use std::fs::File;
#[cfg(any(feature = "find", feature = "oci"))]
use std::io;

/// Returns an error with this message.
#[cfg(any(feature = "find", feature = "oci"))]
fn error_message(message: impl std::fmt::Display) -> io::Error {
    io::Error::other(message.to_string())
}

/// Creates an anonymous file in memory.
#[cfg(feature = "find")]
fn memory_file(name: &str) -> io::Result<File> {
    Ok(rustix::fs::memfd_create(name, rustix::fs::MemfdFlags::CLOEXEC)?.into())
}

pub use self::crc16::crc16;
