//! The requests that open and close files, and those that read, write, allocate and sync open ones.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::{FallocateFlags, OFlags, SeekFrom, Statx};
use rustix::io::{Errno, Result};

use super::Server;
use super::handles::{Handle, NO_HANDLE};
use super::request::Request;
use super::session::MAX_TRANSFER;
use super::wire::*;
use crate::ShareCache;
use crate::host::OpenFile;

/// The most bytes that one COPY_FILE_RANGE copies, since a pause must wait for it. The guest asks
/// again for the rest.
const MAX_COPY: u64 = 16 << 20;
/// A second change within this time of the first may leave the same change time. That is the
/// granularity of FAT, the coarsest of the file systems.
const TIMESTAMP_GRANULARITY: Duration = Duration::from_secs(2);

/// Returns the access mode in the flags of an `open`.
pub(super) fn access_mode(flags: u32) -> OFlags {
    match flags & 3 {
        0 => OFlags::RDONLY,
        1 => OFlags::WRONLY,
        _ => OFlags::RDWR,
    }
}

impl Server {
    /// Returns the open file of a handle, or that of `nodeid` if the guest opens without asking.
    pub(super) fn file(&self, nodeid: u64, fh: u64) -> Result<Arc<OpenFile>> {
        if fh == NO_HANDLE && self.has_flag(FUSE_NO_OPEN_SUPPORT | FUSE_NO_OPENDIR_SUPPORT) {
            self.inodes.reader(&self.host, nodeid)
        } else {
            self.handles.get(fh)
        }
    }

    /// Returns the flags with which the host opens a file for the guest's `flags`.
    ///
    /// Only the access mode counts. Each WRITE says whether it appends, and for `O_TRUNC` and `O_SYNC`
    /// the guest sends SETATTR and FSYNC.
    pub(super) fn open_flags(&self, flags: u32) -> OFlags {
        let access = access_mode(flags);
        // With a write-back cache, the guest reads the rest of a page that it writes in part.
        let also_reads = access == OFlags::WRONLY && self.has_flag(FUSE_WRITEBACK_CACHE);
        if also_reads { OFlags::RDWR } else { access }
    }

    /// Returns the `FOPEN_*` flags that follow from the cache mode alone.
    pub(super) fn caching_flags(&self) -> u32 {
        match self.cache() {
            // A guest that cannot map such a file keeps its page cache instead, and checks the
            // file's modification time before each read.
            ShareCache::Never if self.has_flag(FUSE_DIRECT_IO_ALLOW_MMAP) => FOPEN_DIRECT_IO,
            ShareCache::Never | ShareCache::Auto => 0,
            ShareCache::Always => FOPEN_KEEP_CACHE,
        }
    }

    /// Returns whether a file is sure to be unchanged since the guest last opened it.
    fn is_unchanged(&self, nodeid: u64, stat: &Statx) -> bool {
        let seconds = stat.stx_ctime.tv_sec.try_into().unwrap_or(0);
        let changed = Duration::new(seconds, stat.stx_ctime.tv_nsec.min(999_999_999));
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let is_settled = now.saturating_sub(changed) > TIMESTAMP_GRANULARITY;
        let stamp = if is_settled { changed.as_nanos().try_into().unwrap_or(0) } else { 0 };
        self.inodes.note_opening(nodeid, stamp) == Some(stamp) && stamp != 0
    }

    pub(super) fn open(&self, request: &mut Request<'_>) -> Result<()> {
        if self.has_flag(FUSE_NO_OPEN_SUPPORT) {
            return Err(Errno::NOSYS);
        }
        let open: OpenIn = request.argument()?;
        let nodeid = request.header.nodeid;
        let node = self.node(request)?;
        let flags = self.open_flags(open.flags);
        let as_asked = access_mode(open.flags);
        let (file, stat) = match self.host.open(&node, flags) {
            // The write-back cache wants to read a file that may only be written.
            Err(Errno::ACCESS) if flags != as_asked => self.host.open(&node, as_asked)?,
            other => other?,
        };
        let mut open_flags = self.caching_flags();
        if self.cache() == ShareCache::Auto && self.is_unchanged(nodeid, &stat) {
            open_flags |= FOPEN_KEEP_CACHE;
        }
        let fh = self.handles.add(Handle { nodeid, file })?;
        request.reply(&OpenOut { fh, open_flags, padding: 0 })
    }

    /// Handles RELEASE and RELEASEDIR.
    pub(super) fn release(&self, request: &mut Request<'_>) -> Result<()> {
        let ReleaseIn { fh, .. } = request.argument()?;
        if let Some(handle) = self.handles.remove(fh) {
            self.locks.release_handle(handle.nodeid, fh);
        }
        Ok(())
    }

    pub(super) fn read(&self, request: &mut Request<'_>) -> Result<()> {
        let ReadIn { fh, offset, size, .. } = request.argument()?;
        // The guest would take a short read for the end of the file.
        if size > MAX_TRANSFER {
            return Err(Errno::INVAL);
        }
        let file = self.file(request.header.nodeid, fh)?;
        let len = self.host.read(&file, offset, request.room.take(size as usize))?;
        request.room.advance(len);
        Ok(())
    }

    pub(super) fn write(&self, request: &mut Request<'_>) -> Result<()> {
        let WriteIn { fh, offset, size, write_flags, flags, .. } = request.argument()?;
        let data = request.arguments.take(size.min(MAX_TRANSFER) as usize);
        if data.len() != size as usize {
            return Err(Errno::INVAL);
        }
        let file = self.handles.get(fh)?;
        if write_flags & FUSE_WRITE_KILL_SUIDGID != 0 {
            self.kill_suidgid(&file.node, Some(&file))?;
        }
        // Pages from the guest's cache belong at their offset, through whichever handle they come.
        // So do the parts of a large direct write, which Linux sends all at once.
        let flags = OFlags::from_bits_retain(flags);
        let appends = flags.contains(OFlags::APPEND)
            && !flags.contains(OFlags::DIRECT)
            && write_flags & FUSE_WRITE_CACHE == 0
            && !self.has_flag(FUSE_WRITEBACK_CACHE);
        let len = if appends {
            self.host.append(&file, data)?
        } else {
            self.host.write(&file, offset, data)?
        };
        reply_written(request, len)
    }

    /// Handles FSYNC and FSYNCDIR.
    pub(super) fn fsync(&self, request: &mut Request<'_>) -> Result<()> {
        let FsyncIn { fh, fsync_flags, .. } = request.argument()?;
        let file = self.file(request.header.nodeid, fh)?;
        self.host.sync(&file, fsync_flags & FUSE_FSYNC_FDATASYNC != 0)
    }

    pub(super) fn fallocate(&self, request: &mut Request<'_>) -> Result<()> {
        let FallocateIn { fh, offset, length, mode, .. } = request.argument()?;
        let mode = FallocateFlags::from_bits_retain(mode);
        // The other modes move data, which the guest's cache would not notice.
        let known =
            FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !known.contains(mode) {
            return Err(Errno::OPNOTSUPP);
        }
        self.host.allocate(&*self.handles.get(fh)?, mode, offset, length)
    }

    pub(super) fn lseek(&self, request: &mut Request<'_>) -> Result<()> {
        let LseekIn { fh, offset, whence, .. } = request.argument()?;
        let target = match whence {
            libc::SEEK_DATA => SeekFrom::Data(offset),
            libc::SEEK_HOLE => SeekFrom::Hole(offset),
            _ => return Err(Errno::INVAL),
        };
        let file = self.file(request.header.nodeid, fh)?;
        request.reply(&self.host.seek(&file, target)?)
    }

    pub(super) fn copy_file_range(&self, request: &mut Request<'_>) -> Result<()> {
        let copy: CopyFileRangeIn = request.argument()?;
        if copy.flags != 0 {
            return Err(Errno::INVAL);
        }
        let source = self.handles.get(copy.fh_in)?;
        let target = self.handles.get(copy.fh_out)?;
        let len = copy.len.min(MAX_COPY) as usize;
        let copied = self.host.copy((&source, copy.off_in), (&target, copy.off_out), len)?;
        reply_written(request, copied)
    }
}

fn reply_written(request: &mut Request<'_>, len: usize) -> Result<()> {
    request.reply(&WriteOut { size: len.try_into().map_err(|_| Errno::OVERFLOW)?, padding: 0 })
}
