//! Shared directories: a confined directory of the host, and the file servers on top of it.
//!
//! [`HostDirectory`] alone touches the host's file system, and keeps the guest inside the
//! directory. On top of it, [`p9::Server`] speaks 9P2000.L and [`fuse::Server`] speaks FUSE. None of
//! them knows how messages arrive: a transport hands a server a request's bytes and a buffer for
//! the reply.
//!
//! This crate is a part of `quoll-vmm` and makes no promise of stability on its own.

pub mod fuse;
mod host;
mod id_map;
mod limits;
mod options;
pub mod p9;
#[cfg(any(test, feature = "testing"))]
pub mod testing;

pub use host::HostDirectory;
pub use id_map::IdRange;
pub use limits::Limits;
pub use options::{FuseOptions, SecurityModel, ShareCache, ShareError, ShareOptions};
