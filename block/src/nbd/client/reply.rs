//! Reading replies, and holding each against the request that it claims to answer.

use std::io::{self, Read};
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};

use super::handshake::Dialect;
use super::pace::Pace;
use super::within;
use crate::IoVecMut;
use crate::nbd::socket::{Socket, require, take, take_bytes, violation};
use crate::nbd::wire::{self, chunk, command, errno};

/// The most stretches, apart from each other, that an unfinished read may have received.
const MAX_FRAGMENTS: usize = 4096;
/// The most errors in one reply: one for each sector of the longest read.
const MAX_ERRORS: u32 = wire::MAX_PAYLOAD / 512;
/// Room for a few headers. Only so much of a payload is ever copied.
const READ_AHEAD: usize = 128;

/// What has been read from the socket and not used yet.
pub(super) struct Lookahead {
    bytes: [u8; READ_AHEAD],
    unused: Range<usize>,
}

impl Default for Lookahead {
    fn default() -> Self {
        Self { bytes: [0; READ_AHEAD], unused: 0..0 }
    }
}

pub(super) struct Input<'a>(
    pub(super) &'a Socket,
    pub(super) &'a mut Lookahead,
    pub(super) &'a Pace,
);

impl Input<'_> {
    fn ahead(&mut self, limit: usize) -> &[u8] {
        let start = self.1.unused.start;
        self.1.unused.start += limit.min(self.1.unused.len());
        &self.1.bytes[start..self.1.unused.start]
    }

    fn fill(&mut self, mut target: IoVecMut<'_>) -> io::Result<()> {
        let (len, ahead) = (target.len(), self.ahead(target.len()));
        let mut done = ahead.len();
        target.slice(0..done).fill_from(ahead);
        while done < len {
            self.2.check()?;
            done += self.0.receive(target.slice(done..len), libc::MSG_WAITALL)?;
        }
        Ok(())
    }
}

impl Read for Input<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        if self.1.unused.is_empty() {
            self.2.check()?;
            self.1.unused = 0..self.0.read(&mut self.1.bytes)?;
        }
        self.ahead(target.len()).read(target)
    }
}

pub(super) enum Header {
    Simple { error: u32 },
    Chunk { is_last: bool, kind: u16, len: u32 },
}

impl Header {
    /// Also returns the cookie.
    pub(super) fn read(input: &mut Input<'_>, dialect: Dialect) -> io::Result<(Self, u64)> {
        match take::<U32>(input)?.get() {
            wire::SIMPLE_MAGIC => {
                Ok((Self::Simple { error: take::<U32>(input)?.get() }, take::<U64>(input)?.get()))
            }
            wire::CHUNK_MAGIC if dialect.structured => {
                let [flags, kind] = take::<[U16; 2]>(input)?.map(U16::get);
                let (cookie, len) = (take::<U64>(input)?.get(), take::<U32>(input)?.get());
                Ok((Self::Chunk { is_last: flags & chunk::DONE != 0, kind, len }, cookie))
            }
            _ => Err(violation("a reply without its magic number")),
        }
    }
}

/// A request, and as much of its reply as has come.
pub(super) struct Exchange<'a> {
    pub(super) command: u16,
    pub(super) bytes: Range<u64>,
    target: IoVecMut<'a>,
    /// The bytes of a read that have come, in order and merged.
    received: Vec<Range<u64>>,
    /// The length and the state of the first extent.
    extent: Option<(u32, u32)>,
    /// The first error, and how many chunks have told of one.
    error: Option<u32>,
    errors: u32,
}

impl<'a> Exchange<'a> {
    /// For a read, `target` is as long as `bytes`.
    pub(super) fn new(command: u16, bytes: Range<u64>, target: IoVecMut<'a>) -> Self {
        Self { command, bytes, target, received: Vec::new(), extent: None, error: None, errors: 0 }
    }

    /// The extent, if one was asked for.
    pub(super) fn outcome(self) -> io::Result<(u32, u32)> {
        use errno::{INVAL, IO, NOMEM, NOSPC, NOTSUP, OVERFLOW, PERM, SHUTDOWN};
        let number = match self.error {
            None => return Ok(self.extent.unwrap_or_default()),
            Some(known @ (PERM | IO | NOMEM | NOSPC | OVERFLOW | NOTSUP | SHUTDOWN)) => known,
            Some(_) => INVAL,
        };
        Err(io::Error::from_raw_os_error(number.cast_signed()))
    }

    /// Reads what follows `header`, and returns whether the reply is complete.
    pub(super) fn receive(
        &mut self,
        header: Header,
        input: &mut Input<'_>,
        dialect: Dialect,
    ) -> io::Result<bool> {
        match header {
            Header::Simple { error: 0 } if self.command == command::READ => {
                require(!dialect.structured, "a simple reply to a read")?;
                input.fill(self.claim(self.bytes.start, self.bytes.end - self.bytes.start)?)?;
            }
            Header::Simple { error: 0 } => {}
            Header::Simple { error } => self.error = self.error.or(Some(error)),
            Header::Chunk { is_last, kind, len } => {
                require(is_last || kind != chunk::NONE, "an empty chunk that is not the last")?;
                self.receive_chunk(kind, len, input, dialect)?;
                if !is_last {
                    return Ok(false);
                }
            }
        }
        let is_whole = match self.command {
            command::READ => self.received.first() == Some(&self.bytes),
            command::BLOCK_STATUS => self.extent.is_some(),
            _ => true,
        };
        require(is_whole || self.error.is_some(), "a reply with a part missing").map(|()| true)
    }

    fn receive_chunk(
        &mut self,
        kind: u16,
        len: u32,
        input: &mut Input<'_>,
        dialect: Dialect,
    ) -> io::Result<()> {
        match (kind, self.command, len) {
            (chunk::NONE, _, 0) => {}
            (chunk::DATA, command::READ, 9..) => {
                let offset = take::<U64>(input)?.get();
                input.fill(self.claim(offset, (len - 8).into())?)?;
            }
            (chunk::HOLE, command::READ, 12) => {
                self.claim(take::<U64>(input)?.get(), take::<U32>(input)?.get().into())?.zero();
            }
            (chunk::STATUS, command::BLOCK_STATUS, 12..=wire::MAX_OPTION) if len % 8 == 4 => {
                let [context, extent, state] = take::<[U32; 3]>(input)?.map(U32::get);
                require(Some(context) == dialect.allocation, "the status of an unknown context")?;
                require(extent > 0 && self.extent.is_none(), "an empty or repeated extent")?;
                self.extent = Some((extent, state));
                // Some servers send more than the one that was asked for.
                take_bytes(input, len - 12)?;
            }
            (chunk::FAILURE.., _, 6..=wire::MAX_OPTION) => {
                let (error, message) = (take::<U32>(input)?.get(), take::<U16>(input)?.get());
                require(error != 0 && u32::from(message) <= len - 6, "a malformed error")?;
                (self.error, self.errors) = (self.error.or(Some(error)), self.errors + 1);
                require(self.errors <= MAX_ERRORS, "errors without end")?;
                take_bytes(input, len - 6)?;
            }
            _ => return Err(violation("a chunk that does not fit its request")),
        }
        Ok(())
    }

    /// The memory for `len` bytes at `offset`, if they were asked for and have not come before.
    fn claim(&mut self, offset: u64, len: u64) -> io::Result<IoVecMut<'_>> {
        let bytes = offset..offset.saturating_add(len);
        let is_inside = len > 0 && self.bytes.start <= offset && bytes.end <= self.bytes.end;
        require(is_inside, "data that was not asked for")?;
        let next = self.received.partition_point(|known| known.end <= offset);
        require(self.received.get(next).is_none_or(|it| bytes.end <= it.start), "data sent twice")?;

        let mut merged = bytes.clone();
        if self.received.get(next).is_some_and(|it| it.start == bytes.end) {
            merged.end = self.received.remove(next).end;
        }
        match self.received[..next].last_mut() {
            Some(previous) if previous.end == offset => previous.end = merged.end,
            _ => self.received.insert(next, merged),
        }
        require(self.received.len() <= MAX_FRAGMENTS, "a read in too many fragments")?;
        Ok(self.target.slice(within(&bytes, self.bytes.start)))
    }
}
