//! The requests that open files, and those that read, write, list, sync and lock open ones.
//!
//! See "9P2000.L Operations" in `protocol.md` of the diod project, and read(5) in the Plan 9
//! manual.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{Mode, OFlags, Statx};
use rustix::io::{Errno, Result};

use super::fids::{Fid, FidState};
use super::{Server, qid_kind};
use crate::host::{Lock, LockKind, OpenFile, Owner};
use crate::p9::wire::{FieldReader, MIN_REPLY_LEN, Qid, Reply};
use quoll_base::memory::Buffers;

/// The open flags that reach the host, each with its value on the wire.
const OPEN_FLAGS: [(u32, OFlags); 4] = [
    (0o200, OFlags::EXCL),
    (0o1000, OFlags::TRUNC),
    (0o10000, OFlags::DSYNC),
    (0o400_0000, OFlags::SYNC),
];
const P9_DOTL_APPEND: u32 = 0o2000;
const P9_LOCK_FLAGS_BLOCK: u32 = 1;
/// The bytes of a message that clients set aside for the header of a read or write.
const P9_IOHDRSZ: u32 = 24;
const PAGE_SIZE: u32 = 4096;
const LARGE_FOLIO_SIZE: u32 = 64 << 10;

/// The lock types, in the order of their values on the wire.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Read, LockKind::Write, LockKind::Unlock];

pub(super) fn open_flags(wire: u32) -> OFlags {
    let access = match wire & 3 {
        0 => OFlags::RDONLY,
        1 if wire & P9_DOTL_APPEND != 0 => OFlags::WRONLY | OFlags::APPEND,
        1 => OFlags::WRONLY,
        // A guest with a write-back cache opens for reading and writing, and sends whole pages
        // through this fid even if it asked to append. Appending them would repeat data, so their
        // offsets count.
        _ => OFlags::RDWR,
    };
    OPEN_FLAGS.iter().filter(|(bit, _)| wire & bit != 0).fold(access, |all, &(_, flag)| all | flag)
}

/// Returns the wire value of those flags of an open file that matter when it is opened again.
pub(super) fn wire_flags(flags: OFlags) -> u32 {
    let lasting = OPEN_FLAGS[2..].iter().chain(&[(P9_DOTL_APPEND, OFlags::APPEND)]);
    lasting
        .filter(|(_, flag)| flags.contains(*flag))
        .fold(flags.bits() & 3, |all, entry| all | entry.0)
}

/// Returns the `iounit`: the maximum data in one message. Zero, for the smallest `msize`, leaves
/// that to the client.
fn io_unit(msize: u32, writes: bool) -> u32 {
    let payload = msize.saturating_sub(P9_IOHDRSZ);
    // Writes at round offsets let the host's page cache take a few large folios, not many small ones.
    let step = if writes && payload >= 4 * LARGE_FOLIO_SIZE { LARGE_FOLIO_SIZE } else { PAGE_SIZE };
    payload / step * step
}

impl Server {
    pub(super) fn lopen(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let number = request.u32()?;
        let flags = open_flags(request.u32()?);
        let fid = self.fids.get_walked(number)?;
        self.opened(number, &fid, self.host.open(&fid.node, flags)?)
    }

    pub(super) fn lcreate(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let number = request.u32()?;
        let fid = self.fids.get_walked(number)?;
        let entry_ref = fid.entry(request)?;
        let flags = open_flags(request.u32()?);
        let mode = Mode::from_raw_mode(request.u32()?);
        let gid = request.u32()?;
        self.opened(
            number,
            &fid,
            self.host.create(&entry_ref, flags, mode, Owner::new(fid.uid, gid))?,
        )
    }

    fn opened(&self, number: u32, fid: &Fid, open: (Arc<OpenFile>, Statx)) -> Result<Reply> {
        let file = open.0;
        let qid = self.qid(&open.1)?;
        self.fids.replace(number, fid.derive(&file.node, FidState::Open(Arc::clone(&file))))?;
        Ok(Reply::new().qid(qid).u32(io_unit(self.msize.load(Ordering::Relaxed), file.can_write())))
    }

    /// Reads `count[4]`, and returns the part of `reply` that the data may fill.
    fn data_buffer<'a>(
        &self,
        request: &mut FieldReader<'_>,
        reply: Buffers<'a>,
    ) -> Result<Buffers<'a>> {
        let mut buffer = reply.take(self.msize.load(Ordering::Relaxed) as usize);
        buffer.advance(MIN_REPLY_LEN);
        Ok(buffer.take(request.u32()? as usize))
    }

    pub(super) fn read(&self, request: &mut FieldReader<'_>, reply: Buffers<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let offset = request.u64()?;
        let buffer = self.data_buffer(request, reply)?;
        let len = match &fid.state {
            FidState::Xattr(xattr) => xattr.read(offset, buffer)?,
            _ => self.host.read(fid.file()?, offset, buffer)?,
        };
        Ok(Reply::data_in_place(len))
    }

    pub(super) fn write(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let offset = request.u64()?;
        let count = request.u32()?;
        let data = request.bytes(count as usize)?;
        let len = match &fid.state {
            FidState::Xattr(xattr) => xattr.write(offset, data)?,
            _ => self.host.write(fid.file()?, offset, data)?,
        };
        Ok(Reply::new().count(len))
    }

    pub(super) fn readdir(
        &self,
        request: &mut FieldReader<'_>,
        reply: Buffers<'_>,
    ) -> Result<Reply> {
        let fid = self.fid(request)?;
        let offset = request.u64()?;
        let mut buffer = self.data_buffer(request, reply)?;
        let capacity = buffer.len();
        let mut full = false;
        self.host.list(fid.file()?, offset, capacity, |entry| {
            let qid = Qid { kind: qid_kind(entry.kind), version: 0, path: entry.inode };
            let dirent = Reply::new().qid(qid).u64(entry.next);
            let dirent = dirent.u8(entry.dirent_type()).text(entry.name);
            full = buffer.write_obj(dirent.as_bytes()).is_none();
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        match capacity - buffer.len() {
            // An empty reply would mean the end of the directory.
            0 if full => Err(Errno::INVAL),
            len => Ok(Reply::data_in_place(len)),
        }
    }

    pub(super) fn fsync(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        // Clients other than Linux leave out the second field.
        let fid = self.fid(request)?;
        let data_only = request.u32().is_ok_and(|flag| flag != 0);
        self.host.sync(fid.file()?, data_only).map(|()| Reply::new())
    }

    /// Handles Tlock. This never waits, whatever the flags: the client asks again when it is told
    /// that it is blocked.
    pub(super) fn lock(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let kind = request.u8()?;
        let flags = request.u32()?;
        let file = fid.file()?;
        let lock = read_lock(kind, request)?;
        let blocked = match lock.kind {
            LockKind::Unlock => {
                file.unlock(lock, flags & P9_LOCK_FLAGS_BLOCK != 0).map(|()| false)?
            }
            _ => !self.host.lock(file, lock)?,
        };
        Ok(Reply::new().u8(blocked.into()))
    }

    pub(super) fn getlock(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let kind = request.u8()?;
        let mut asked = read_lock(kind, request)?;
        if asked.kind == LockKind::Unlock {
            // Linux does not say which type of lock it wants. Only a write lock is sure to
            // conflict.
            asked.kind = LockKind::Read;
        }
        let free = Lock { kind: LockKind::Unlock, ..asked };
        let lock = self.host.conflict(fid.file()?, asked)?.unwrap_or(free);
        Ok(Reply::new()
            .u8(lock.kind as u8)
            .u64(lock.start)
            .u64(lock.len)
            .u32(lock.process)
            .text(b""))
    }
}

/// Reads `start[8] length[8] proc_id[4]`. The client's name follows, but a share has one client.
fn read_lock(kind: u8, request: &mut FieldReader<'_>) -> Result<Lock> {
    let kind = *LOCK_KINDS.get(usize::from(kind)).ok_or(Errno::INVAL)?;
    Ok(Lock { kind, start: request.u64()?, len: request.u64()?, process: request.u32()? })
}
