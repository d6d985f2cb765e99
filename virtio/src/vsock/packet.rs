//! The header of every packet.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) const HOST_CID: u64 = 2;
pub(super) const STREAM: u16 = 1;

pub(super) const REQUEST: u16 = 1;
pub(super) const RESPONSE: u16 = 2;
pub(super) const RESET: u16 = 3;
pub(super) const SHUTDOWN: u16 = 4;
pub(super) const DATA: u16 = 5;
pub(super) const CREDIT_UPDATE: u16 = 6;
pub(super) const CREDIT_REQUEST: u16 = 7;

/// The flags of a shutdown: what its sender will do no more.
pub(super) const NO_RECEIVING: u32 = 1;
pub(super) const NO_SENDING: u32 = 2;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Header {
    pub(super) source_cid: U64,
    pub(super) target_cid: U64,
    pub(super) source_port: U32,
    pub(super) target_port: U32,
    pub(super) len: U32,
    pub(super) kind: U16,
    pub(super) operation: U16,
    pub(super) flags: U32,
    /// The size of the sender's buffer, and how much has ever left that.
    pub(super) room: U32,
    pub(super) forwarded: U32,
}

impl Header {
    pub(super) fn of(operation: u16) -> Self {
        Self { operation: operation.into(), kind: STREAM.into(), ..Self::default() }
    }
}
