//! The requests Tgetattr, Tsetattr and Tstatfs.
//!
//! See "getattr", "setattr" and "statfs" in `protocol.md` of the diod project.

use rustix::fs::{Mode, StatxTimestamp, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use crate::host::{AttributeChanges, Owner};
use crate::p9::wire::{FieldReader, Reply};

/// The `valid` mask of an Rgetattr which says that the fields of `struct stat` are valid.
const P9_GETATTR_BASIC: u64 = 0x7ff;
/// The `st_blksize` that the guest sees. Programs size their buffers by this, and each call of
/// theirs is a round trip.
const BLOCK_SIZE: u64 = 128 << 10;
const V9FS_MAGIC: u32 = 0x0102_1997;

// These are the bits of the `valid` mask of a Tsetattr.
const P9_SETATTR_MODE: u32 = 1;
const P9_SETATTR_UID: u32 = 1 << 1;
const P9_SETATTR_GID: u32 = 1 << 2;
const P9_SETATTR_SIZE: u32 = 1 << 3;
const P9_SETATTR_ATIME: u32 = 1 << 4;
const P9_SETATTR_MTIME: u32 = 1 << 5;
const P9_SETATTR_CTIME: u32 = 1 << 6;
const P9_SETATTR_ATIME_SET: u32 = 1 << 7;
const P9_SETATTR_MTIME_SET: u32 = 1 << 8;

impl Server {
    pub(super) fn getattr(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let stat = self.host.stat(&fid.node, fid.file().ok())?;
        let reply = Reply::new().u64(P9_GETATTR_BASIC).qid(self.qid(&stat)?);
        let reply = reply.u32(stat.stx_mode.into()).u32(stat.stx_uid).u32(stat.stx_gid);
        let device = makedev(stat.stx_rdev_major, stat.stx_rdev_minor);
        let sizes = [stat.stx_nlink.into(), device, stat.stx_size, BLOCK_SIZE, stat.stx_blocks];
        let time = |time: StatxTimestamp| [time.tv_sec.cast_unsigned(), time.tv_nsec.into()];
        let times = [stat.stx_atime, stat.stx_mtime, stat.stx_ctime].into_iter().flat_map(time);
        // The birth time, generation and data version are reserved.
        Ok(sizes.into_iter().chain(times).chain([0; 4]).fold(reply, Reply::u64))
    }

    pub(super) fn setattr(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let mut valid = request.u32()?;
        if valid & (P9_SETATTR_SIZE | P9_SETATTR_MTIME_SET) == P9_SETATTR_SIZE {
            // Truncating sets the modification time anyway, and unlike setting the time it is not
            // restricted to the owner.
            valid &= !P9_SETATTR_MTIME;
        }
        let has = |bits| valid & bits != 0;
        let mode = request.u32()?;
        let uid = request.u32()?;
        let gid = request.u32()?;
        let size = request.u64()?;
        let last_access = read_time(request, has(P9_SETATTR_ATIME), has(P9_SETATTR_ATIME_SET))?;
        let last_modification =
            read_time(request, has(P9_SETATTR_MTIME), has(P9_SETATTR_MTIME_SET))?;
        let id = |bit, id| if has(bit) { id } else { u32::MAX };
        let changes = AttributeChanges {
            size: has(P9_SETATTR_SIZE).then_some(size),
            // A change of owner that changes nothing is the way to touch the change time alone.
            owner: (has(P9_SETATTR_UID | P9_SETATTR_GID) || valid == P9_SETATTR_CTIME)
                .then(|| Owner::new(id(P9_SETATTR_UID, uid), id(P9_SETATTR_GID, gid))),
            mode: has(P9_SETATTR_MODE).then(|| Mode::from_raw_mode(mode)),
            times: has(P9_SETATTR_ATIME | P9_SETATTR_MTIME)
                .then_some(Timestamps { last_access, last_modification }),
        };
        self.host.change(&fid.node, fid.file().ok(), &changes).map(|()| Reply::new())
    }

    pub(super) fn statfs(&self, request: &mut FieldReader<'_>) -> Result<Reply> {
        let fs = self.host.statfs(&self.fid(request)?.node)?;
        let to_u32 = |value: u64| u32::try_from(value).map_err(|_| Errno::OVERFLOW);
        let reply = Reply::new().u32(V9FS_MAGIC).u32(to_u32(fs.f_frsize)?);
        let counts = [fs.f_blocks, fs.f_bfree, fs.f_bavail, fs.f_files, fs.f_ffree, fs.f_fsid];
        Ok(counts.into_iter().fold(reply, Reply::u64).u32(to_u32(fs.f_namemax)?))
    }
}

fn read_time(request: &mut FieldReader<'_>, set: bool, given: bool) -> Result<Timespec> {
    let seconds = request.u64()?;
    let nanoseconds = request.u64()?;
    let tv_nsec = match (set, given) {
        (false, _) => UTIME_OMIT,
        (true, false) => UTIME_NOW,
        (true, true) if nanoseconds < 1_000_000_000 => nanoseconds.cast_signed(),
        (true, true) => return Err(Errno::INVAL),
    };
    Ok(Timespec { tv_sec: seconds.cast_signed(), tv_nsec })
}
