//! Clients and fixtures, for the tests of the servers and of their transports.

#![allow(missing_docs, clippy::unwrap_used, reason = "only tests use this module")]

mod client;
mod fixtures;
mod fuse_client;
mod messages;
mod on_host;

pub use client::*;
pub use fixtures::*;
pub use fuse_client::*;
pub use messages::*;
pub use on_host::*;

use crate::{Limits, ShareOptions};

/// The way by which a [`Client`]'s messages reach a server.
pub trait Transport {
    /// Starts a server on the directory that `options` names.
    fn start_server(options: ShareOptions, limits: Limits) -> Self;

    /// Sends a request that is split into `pieces`, offers buffers of `reply_sizes` bytes for the
    /// reply, and returns the reply.
    fn round_trip(&mut self, pieces: &[&[u8]], reply_sizes: &[usize]) -> Vec<u8>;
}
