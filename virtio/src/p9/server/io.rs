//! Requests that open files, and that work on open ones.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{FileType, Mode, OFlags, Statx};
use rustix::io::{Errno, Result};

use super::fids::{Fid, State};
use super::{Server, qid_kind};
use crate::Buffers;
use crate::p9::host::{Lock, LockKind, OpenFile, Owner};
use crate::p9::wire::{Fields, MIN_REPLY_ROOM, Qid, Reply};

/// The open flags that reach the host, by their values on the wire.
const FLAGS: [(u32, OFlags); 4] = [
    (0o200, OFlags::EXCL),
    (0o1000, OFlags::TRUNC),
    (0o10000, OFlags::DSYNC),
    (0o400_0000, OFlags::SYNC),
];
const APPEND: u32 = 0o2000;
const LOCK_BLOCKING: u32 = 1;
/// What clients set aside in a message of data.
const IO_HEADER: u32 = 24;
const PAGE: u32 = 4096;
const FOLIO: u32 = 64 << 10;

/// In the order of their values on the wire.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Read, LockKind::Write, LockKind::Unlock];

pub(super) fn open_flags(wire: u32) -> OFlags {
    let access = match wire & 3 {
        0 => OFlags::RDONLY,
        1 if wire & APPEND != 0 => OFlags::WRONLY | OFlags::APPEND,
        1 => OFlags::WRONLY,
        // A guest with a write-back cache opens for both, and sends whole pages through this fid
        // even if it asked to append. Appending them would repeat data, so their offsets count.
        _ => OFlags::RDWR,
    };
    FLAGS.iter().filter(|(bit, _)| wire & bit != 0).fold(access, |all, &(_, flag)| all | flag)
}

/// Those of an open file that matter when it is opened again.
pub(super) fn wire_flags(flags: OFlags) -> u32 {
    let lasting = FLAGS[2..].iter().chain(&[(APPEND, OFlags::APPEND)]);
    lasting.filter(|(_, flag)| flags.contains(*flag)).fold(flags.bits() & 3, |all, it| all | it.0)
}

/// The most data in a message. Zero, for the smallest `msize`, leaves that to the client.
fn io_unit(msize: u32, writes: bool) -> u32 {
    let room = msize.saturating_sub(IO_HEADER);
    // Writes at round offsets let the host's page cache take a few large folios, not many small ones.
    let step = if writes && room >= 4 * FOLIO { FOLIO } else { PAGE };
    room / step * step
}

impl Server {
    pub(super) fn lopen(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (number, flags) = (request.u32()?, open_flags(request.u32()?));
        let fid = self.fids.get_walked(number)?;
        self.opened(number, &fid, self.host.open(&fid.node, flags)?)
    }

    pub(super) fn lcreate(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let number = request.u32()?;
        let fid = self.fids.get_walked(number)?;
        let (place, flags) = (fid.entry(request)?, open_flags(request.u32()?));
        let (mode, gid) = (Mode::from_raw_mode(request.u32()?), request.u32()?);
        self.opened(number, &fid, self.host.create(&place, flags, mode, Owner::new(fid.uid, gid))?)
    }

    fn opened(&self, number: u32, fid: &Fid, open: (Arc<OpenFile>, Statx)) -> Result<Reply> {
        let (file, qid) = (open.0, self.qid(&open.1)?);
        self.fids.replace(number, fid.derive(&file.node, State::Open(Arc::clone(&file))))?;
        Ok(Reply::new().qid(qid).u32(io_unit(self.msize.load(Ordering::Relaxed), file.can_write())))
    }

    /// Reads `count[4]`, and returns the part of `reply` that the data may fill.
    fn data_room<'a>(&self, request: &mut Fields<'_>, reply: Buffers<'a>) -> Result<Buffers<'a>> {
        let mut room = reply.take(self.msize.load(Ordering::Relaxed) as usize);
        room.advance(MIN_REPLY_ROOM);
        Ok(room.take(request.u32()? as usize))
    }

    pub(super) fn read(&self, request: &mut Fields<'_>, reply: Buffers<'_>) -> Result<Reply> {
        let (fid, offset) = (self.fid(request)?, request.u64()?);
        let room = self.data_room(request, reply)?;
        let len = match &fid.state {
            State::Xattr(xattr) => xattr.read(offset, room)?,
            _ => self.host.read(fid.file()?, offset, room)?,
        };
        Ok(Reply::data_in_place(len))
    }

    pub(super) fn write(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (fid, offset, count) = (self.fid(request)?, request.u64()?, request.u32()?);
        let data = request.bytes(count as usize)?;
        let len = match &fid.state {
            State::Xattr(xattr) => xattr.write(offset, data)?,
            _ => self.host.write(fid.file()?, offset, data)?,
        };
        Ok(Reply::new().count(len))
    }

    pub(super) fn readdir(&self, request: &mut Fields<'_>, reply: Buffers<'_>) -> Result<Reply> {
        let (fid, offset) = (self.fid(request)?, request.u64()?);
        let mut room = self.data_room(request, reply)?;
        let (capacity, mut full) = (room.len(), false);
        self.host.list(fid.file()?, offset, capacity, |entry| {
            let qid = Qid { kind: qid_kind(entry.kind), version: 0, path: entry.inode };
            let record = Reply::new().qid(qid).u64(entry.next);
            let record = record.u8(dirent_type(entry.kind)).text(entry.name);
            full = room.write_obj(record.as_bytes()).is_none();
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        match capacity - room.len() {
            // An empty reply would say that the folder has ended.
            0 if full => Err(Errno::INVAL),
            len => Ok(Reply::data_in_place(len)),
        }
    }

    pub(super) fn fsync(&self, request: &mut Fields<'_>) -> Result<Reply> {
        // Clients other than Linux leave out the second field.
        let (fid, data_only) = (self.fid(request)?, request.u32().is_ok_and(|flag| flag != 0));
        self.host.sync(fid.file()?, data_only).map(|()| Reply::new())
    }

    /// Never waits, whatever the flags: the client asks again when it is told that it is blocked.
    pub(super) fn lock(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (fid, kind, flags) = (self.fid(request)?, request.u8()?, request.u32()?);
        let (file, lock) = (fid.file()?, read_lock(kind, request)?);
        let blocked = match lock.kind {
            LockKind::Unlock => file.unlock(lock, flags & LOCK_BLOCKING != 0).map(|()| false)?,
            _ => !self.host.lock(file, lock)?,
        };
        Ok(Reply::new().u8(blocked.into()))
    }

    pub(super) fn getlock(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (fid, kind) = (self.fid(request)?, request.u8()?);
        let mut asked = read_lock(kind, request)?;
        if asked.kind == LockKind::Unlock {
            // Linux does not say which kind it wants. Only a write lock is surely in its way.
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
fn read_lock(kind: u8, request: &mut Fields<'_>) -> Result<Lock> {
    let kind = *LOCK_KINDS.get(usize::from(kind)).ok_or(Errno::INVAL)?;
    Ok(Lock { kind, start: request.u64()?, len: request.u64()?, process: request.u32()? })
}

/// `d_type`, which is the type bits of a mode.
fn dirent_type(kind: FileType) -> u8 {
    match kind {
        FileType::Unknown => libc::DT_UNKNOWN,
        _ => u8::try_from(kind.as_raw_mode() >> 12).unwrap_or(libc::DT_UNKNOWN),
    }
}
