//! An export as the bytes below a format.

mod connection;
mod handshake;
mod pace;
mod reply;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use parking_lot::RwLock;

use self::connection::Connection;
use self::handshake::Export;
use super::address::Address;
use super::socket::Socket;
use super::wire::{can, command, flag, state};
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::storage::Storage;
use crate::{Extent, IoVec, IoVecMut, OpenOptions};

/// For connecting to one address, and again for the whole handshake.
const OPEN_PATIENCE: Duration = Duration::from_secs(20);
/// How long a server may be silent while it owes a reply. A flush can rightly take minutes.
const REPLY_PATIENCE: Duration = Duration::from_secs(300);
/// The most bytes that one request asks the state of.
const MAX_STATUS: u64 = 1 << 30;

pub(crate) struct Client {
    connection: Connection,
    export: Export,
    /// Held alone while a block is read, changed and written back; shared by other changes.
    patching: RwLock<()>,
}

impl Client {
    pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Self> {
        let address = Address::parse(path)?;
        let socket = Socket::connect(&address.endpoint, OPEN_PATIENCE)
            .map_err(ErrorKind::io("connect to the NBD server"))?;
        let export = handshake::negotiate(&socket, &address.export, OPEN_PATIENCE)?;
        let connection = Connection::new(socket, export.dialect, REPLY_PATIENCE)
            .map_err(ErrorKind::io("set a time-out"))?;
        if export.can(can::READ_ONLY) && !options.read_only {
            let why = "the NBD export is read-only; open it read-only, or under an overlay";
            return Err(ErrorKind::Invalid(why.into()));
        }
        Ok(Self { connection, export, patching: RwLock::default() })
    }

    /// The whole blocks among `bytes`, or an empty range inside them.
    fn inner(&self, bytes: &Range<u64>) -> Range<u64> {
        let start = bytes.start.next_multiple_of(self.export.block).min(bytes.end);
        start..(bytes.end - bytes.end % self.export.block).max(start)
    }

    /// Those of `bytes` that the export has. A disk is whole sectors, and an export need not be.
    fn existing(&self, bytes: Range<u64>) -> Range<u64> {
        bytes.start.min(self.export.size)..bytes.end.min(self.export.size)
    }

    /// Cuts whole blocks into requests.
    fn requests(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (end, step) = (bytes.end, self.export.max_request);
        bytes.step_by(at_most(usize::MAX, step)).map(move |start| start..end.min(start + step))
    }

    fn read_blocks(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()> {
        self.requests(offset..offset + target.len() as u64)
            .try_for_each(|bytes| self.connection.read(target.slice(within(&bytes, offset)), bytes))
    }

    fn write_blocks(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        self.requests(offset..offset + source.len() as u64).try_for_each(|bytes| {
            self.connection.write(&source.slice(within(&bytes, offset)), bytes)
        })
    }

    /// Writes a part of one block.
    fn patch(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        if source.is_empty() {
            return Ok(());
        }
        let start = offset - offset % self.export.block;
        let mut block = vec![0; at_most(usize::MAX, self.export.block)];
        let _alone = self.patching.write();
        self.read_blocks(&mut (&mut *block).into(), start)?;
        source.copy_to(&mut block[within(&(offset..offset + source.len() as u64), start)]);
        self.write_blocks(&(&*block).into(), start)
    }

    /// Sends a command without a payload for the whole blocks among `bytes`.
    fn clear(&self, command: u16, flags: u16, bytes: &Range<u64>) -> io::Result<()> {
        let _shared = self.patching.read();
        self.requests(self.inner(bytes))
            .try_for_each(|it| self.connection.order(command, flags, it))
    }

    fn check_writable(&self) -> io::Result<()> {
        let refusal = || Err(io::Error::from_raw_os_error(libc::EROFS));
        if self.export.can(can::READ_ONLY) { refusal() } else { Ok(()) }
    }
}

/// Where `bytes` are in memory that starts with the byte at `offset`.
fn within(bytes: &Range<u64>, offset: u64) -> Range<usize> {
    at_most(usize::MAX, bytes.start - offset)..at_most(usize::MAX, bytes.end - offset)
}

impl Storage for Client {
    fn len(&self) -> io::Result<u64> {
        Ok(self.export.size)
    }

    fn is_fixed(&self) -> bool {
        true
    }

    fn set_len(&self, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()> {
        let len = at_most(target.len(), self.export.size.saturating_sub(offset));
        target.slice(len..target.len()).zero();
        if len == 0 {
            return Ok(());
        }
        // What the first and the last block have besides goes to spare memory.
        let (block, end) = (self.export.block, offset + len as u64);
        let spare = |len| vec![0; at_most(usize::MAX, len)];
        let (mut before, mut after) =
            (spare(offset % block), spare(end.next_multiple_of(block) - end));
        let mut all = IoVec::default();
        all.extend(&IoVecMut::from(&mut *before).into_inner(), 0..usize::MAX);
        all.extend(&target.slice(0..len).into_inner(), 0..len);
        all.extend(&IoVecMut::from(&mut *after).into_inner(), 0..usize::MAX);
        // SAFETY: each piece comes from an `IoVecMut` whose memory outlives the call.
        self.read_blocks(&mut unsafe { IoVecMut::from_raw(all.pieces()) }, offset - offset % block)
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        self.check_writable()?;
        let len = at_most(source.len(), self.export.size.saturating_sub(offset));
        if !source.slice(len..source.len()).is_zero() {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        let blocks = self.inner(&(offset..offset + len as u64));
        let middle = within(&blocks, offset);
        self.patch(&source.slice(0..middle.start), offset)?;
        self.patch(&source.slice(middle.end..len), blocks.end)?;
        let _shared = self.patching.read();
        self.write_blocks(&source.slice(middle), blocks.start)
    }

    fn zero(&self, bytes: Range<u64>, unmap: bool) -> io::Result<bool> {
        self.check_writable()?;
        if !self.export.can(can::WRITE_ZEROES) {
            return Ok(false);
        }
        let bytes = self.existing(bytes);
        let blocks = self.inner(&bytes);
        for edge in [bytes.start..blocks.start, blocks.end..bytes.end] {
            self.patch(&(&*vec![0; within(&edge, edge.start).len()]).into(), edge.start)?;
        }
        let flags = if unmap { 0 } else { flag::NO_HOLE };
        self.clear(command::WRITE_ZEROES, flags, &bytes).map(|()| true)
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        self.check_writable()?;
        match self.export.can(can::TRIM) {
            true => self.clear(command::TRIM, 0, &self.existing(bytes)),
            false => self.connection.check(),
        }
    }

    fn extent(&self, bytes: Range<u64>) -> io::Result<Extent> {
        let (block, known) = (self.export.block, self.existing(bytes.clone()));
        if known.is_empty() || self.export.dialect.allocation.is_none() {
            return Ok(Extent::data(bytes.end - bytes.start));
        }
        let start = known.start - known.start % block;
        let end = known.end.next_multiple_of(block).min(start + MAX_STATUS);
        let (len, flags) = self.connection.status(start..end)?;
        Ok(match (start + u64::from(len)).min(known.end).saturating_sub(known.start) {
            // The server has described less than a block, which it must not.
            0 => Extent::data((start + block).min(known.end) - known.start),
            len => Extent {
                zero: flags & state::ZERO != 0,
                allocated: flags & state::HOLE == 0,
                ..Extent::data(len)
            },
        })
    }

    fn sync(&self) -> io::Result<()> {
        match self.export.can(can::FLUSH) {
            true => self.connection.order(command::FLUSH, 0, 0..0),
            false => self.connection.check(),
        }
    }
}
