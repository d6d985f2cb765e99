//! The framing of 9P2000.L: little-endian fields after `size[4] type[1] tag[2]`.

use rustix::io::{Errno, Result};
use smallvec::{SmallVec, smallvec};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Buffers, Chain};

/// The types of requests. A reply has the type of its request plus one.
pub(super) mod op {
    macro_rules! types {
        ($($name:ident = $value:literal,)*) => { $(pub(in crate::p9) const $name: u8 = $value;)* };
    }

    types! {
        LERROR = 6,
        STATFS = 8,
        LOPEN = 12,
        LCREATE = 14,
        SYMLINK = 16,
        MKNOD = 18,
        RENAME = 20,
        READLINK = 22,
        GETATTR = 24,
        SETATTR = 26,
        XATTRWALK = 30,
        XATTRCREATE = 32,
        READDIR = 40,
        FSYNC = 50,
        LOCK = 52,
        GETLOCK = 54,
        LINK = 70,
        MKDIR = 72,
        RENAMEAT = 74,
        UNLINKAT = 76,
        VERSION = 100,
        ATTACH = 104,
        FLUSH = 108,
        WALK = 110,
        READ = 116,
        WRITE = 118,
        CLUNK = 120,
        REMOVE = 122,
    }
}

const HEADER_SIZE: usize = 7;
/// The size of an error, and of what precedes the data in a reply to read or readdir.
pub(super) const MIN_REPLY_ROOM: usize = HEADER_SIZE + 4;

/// The start of a request.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) size: u32,
    pub(super) op: u8,
    pub(super) tag: u16,
}

impl Header {
    pub(super) fn read(request: Buffers<'_>) -> Option<Self> {
        let mut fields = Fields(request);
        Some(Self { size: fields.u32().ok()?, op: fields.u8().ok()?, tag: fields.u16().ok()? })
    }

    /// What follows this header in `request`.
    pub(super) fn body(self, request: Buffers<'_>) -> Result<Fields<'_>> {
        let (message, _) = request.split_at(self.size as usize).ok_or(Errno::PROTO)?;
        let (_, body) = message.split_at(HEADER_SIZE).ok_or(Errno::PROTO)?;
        Ok(Fields(body))
    }

    /// Puts the reply into `room`, which holds at least an error, and returns its size.
    pub(super) fn write_reply(self, mut room: Buffers<'_>, reply: Result<Reply>) -> usize {
        let fitting = |reply: Reply| (reply.size() <= room.len()).then_some(reply);
        let (op, reply) = match reply.and_then(|reply| fitting(reply).ok_or(Errno::MSGSIZE)) {
            Ok(reply) => (self.op, reply),
            Err(error) => (op::LERROR, Reply::new().u32(error.raw_os_error().unsigned_abs())),
        };
        let header = Reply::new().count(reply.size()).u8(op + 1).u16(self.tag);
        room.copy_from(&header.fields);
        room.copy_from(&reply.fields);
        reply.size()
    }

    /// Completes `chain` with `reply`.
    pub(super) fn answer(self, chain: Chain, reply: Result<Reply>) {
        let written = self.write_reply(chain.writable(), reply);
        chain.complete(written);
    }
}

/// A string of a request. It need not be UTF-8.
pub(super) type Text = SmallVec<[u8; 64]>;

/// The unread fields of a request. Each is copied out of the guest once.
pub(super) struct Fields<'a>(Buffers<'a>);

impl<'a> Fields<'a> {
    fn value<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        self.0.read_obj().ok_or(Errno::PROTO)
    }

    pub(super) fn u8(&mut self) -> Result<u8> {
        self.value()
    }

    pub(super) fn u16(&mut self) -> Result<u16> {
        self.value().map(u16::from_le)
    }

    pub(super) fn u32(&mut self) -> Result<u32> {
        self.value().map(u32::from_le)
    }

    pub(super) fn u64(&mut self) -> Result<u64> {
        self.value().map(u64::from_le)
    }

    pub(super) fn text(&mut self) -> Result<Text> {
        let len = usize::from(self.u16()?);
        let mut source = self.bytes(len)?;
        let mut text = smallvec![0; len];
        source.copy_to(&mut text);
        Ok(text)
    }

    /// The next `len` bytes, left where they are.
    pub(super) fn bytes(&mut self, len: usize) -> Result<Buffers<'a>> {
        let (bytes, rest) = self.0.split_at(len).ok_or(Errno::PROTO)?;
        self.0 = rest;
        Ok(bytes)
    }
}

/// The identity of a file, as the client sees it.
#[derive(Clone, Copy)]
pub(super) struct Qid {
    pub(super) kind: u8,
    pub(super) version: u32,
    pub(super) path: u64,
}

/// The fields of a reply, without its header.
#[must_use]
pub(super) struct Reply {
    fields: Vec<u8>,
    /// Bytes after the fields that are in the guest's buffers already.
    in_place: usize,
}

impl Reply {
    pub(super) fn new() -> Self {
        Self { fields: Vec::new(), in_place: 0 }
    }

    /// A count, followed by that many bytes, which were put at [`MIN_REPLY_ROOM`].
    pub(super) fn data_in_place(len: usize) -> Self {
        Self { in_place: len, ..Self::new().count(len) }
    }

    fn size(&self) -> usize {
        HEADER_SIZE + self.fields.len() + self.in_place
    }

    /// The encoded fields.
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.fields
    }

    fn raw(mut self, bytes: &[u8]) -> Self {
        self.fields.extend_from_slice(bytes);
        self
    }

    pub(super) fn u8(self, value: u8) -> Self {
        self.raw(&[value])
    }

    pub(super) fn u16(self, value: u16) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn u32(self, value: u32) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn u64(self, value: u64) -> Self {
        self.raw(&value.to_le_bytes())
    }

    /// A length within a chain, and so under 4 GiB.
    pub(super) fn count(self, value: usize) -> Self {
        self.u32(u32::try_from(value).unwrap_or(u32::MAX))
    }

    /// A name or a link's target, which the host keeps far under 64 KiB.
    pub(super) fn text(self, text: &[u8]) -> Self {
        let len = u16::try_from(text.len()).unwrap_or(u16::MAX);
        self.u16(len).raw(&text[..len.into()])
    }

    pub(super) fn qid(self, qid: Qid) -> Self {
        self.u8(qid.kind).u32(qid.version).u64(qid.path)
    }
}
