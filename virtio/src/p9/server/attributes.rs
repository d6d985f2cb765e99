//! Requests on the attributes of files and file systems.

use rustix::fs::{Mode, StatxTimestamp, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use crate::p9::host::{Changes, Owner};
use crate::p9::wire::{Fields, Reply};

/// In a reply to getattr: the fields of `struct stat` are valid.
const BASIC: u64 = 0x7ff;
/// Programs size their buffers by this, and each call of theirs is a round trip.
const BLOCK_SIZE: u64 = 128 << 10;
const V9FS_MAGIC: u32 = 0x0102_1997;

// The fields of setattr that are valid.
const MODE: u32 = 1;
const UID: u32 = 1 << 1;
const GID: u32 = 1 << 2;
const SIZE: u32 = 1 << 3;
const ATIME: u32 = 1 << 4;
const MTIME: u32 = 1 << 5;
const CTIME: u32 = 1 << 6;
const ATIME_GIVEN: u32 = 1 << 7;
const MTIME_GIVEN: u32 = 1 << 8;

impl Server {
    pub(super) fn getattr(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fid = self.fid(request)?;
        let stat = self.host.stat(&fid.node, fid.file().ok())?;
        let reply = Reply::new().u64(BASIC).qid(self.qid(&stat)?);
        let reply = reply.u32(stat.stx_mode.into()).u32(stat.stx_uid).u32(stat.stx_gid);
        let device = makedev(stat.stx_rdev_major, stat.stx_rdev_minor);
        let sizes = [stat.stx_nlink.into(), device, stat.stx_size, BLOCK_SIZE, stat.stx_blocks];
        let time = |time: StatxTimestamp| [time.tv_sec.cast_unsigned(), time.tv_nsec.into()];
        let times = [stat.stx_atime, stat.stx_mtime, stat.stx_ctime].into_iter().flat_map(time);
        // The birth time, generation and data version are reserved.
        Ok(sizes.into_iter().chain(times).chain([0; 4]).fold(reply, Reply::u64))
    }

    pub(super) fn setattr(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let (fid, mut valid) = (self.fid(request)?, request.u32()?);
        if valid & (SIZE | MTIME_GIVEN) == SIZE {
            // Truncating sets the time anyway, and unlike setting it is not for the owner alone.
            valid &= !MTIME;
        }
        let has = |bits| valid & bits != 0;
        let (mode, uid, gid) = (request.u32()?, request.u32()?, request.u32()?);
        let size = request.u64()?;
        let last_access = read_time(request, has(ATIME), has(ATIME_GIVEN))?;
        let last_modification = read_time(request, has(MTIME), has(MTIME_GIVEN))?;
        let id = |bit, id| if has(bit) { id } else { u32::MAX };
        let changes = Changes {
            size: has(SIZE).then_some(size),
            // A change of owner that changes nothing is the way to touch the change time alone.
            owner: (has(UID | GID) || valid == CTIME)
                .then(|| Owner::new(id(UID, uid), id(GID, gid))),
            mode: has(MODE).then(|| Mode::from_raw_mode(mode)),
            times: has(ATIME | MTIME).then_some(Timestamps { last_access, last_modification }),
        };
        self.host.change(&fid.node, fid.file().ok(), &changes).map(|()| Reply::new())
    }

    pub(super) fn statfs(&self, request: &mut Fields<'_>) -> Result<Reply> {
        let fs = self.host.statfs(&self.fid(request)?.node)?;
        let narrow = |value: u64| u32::try_from(value).map_err(|_| Errno::OVERFLOW);
        let reply = Reply::new().u32(V9FS_MAGIC).u32(narrow(fs.f_frsize)?);
        let counts = [fs.f_blocks, fs.f_bfree, fs.f_bavail, fs.f_files, fs.f_ffree, fs.f_fsid];
        Ok(counts.into_iter().fold(reply, Reply::u64).u32(narrow(fs.f_namemax)?))
    }
}

fn read_time(request: &mut Fields<'_>, set: bool, given: bool) -> Result<Timespec> {
    let (seconds, nanoseconds) = (request.u64()?, request.u64()?);
    let tv_nsec = match (set, given) {
        (false, _) => UTIME_OMIT,
        (true, false) => UTIME_NOW,
        (true, true) if nanoseconds < 1_000_000_000 => nanoseconds.cast_signed(),
        (true, true) => return Err(Errno::INVAL),
    };
    Ok(Timespec { tv_sec: seconds.cast_signed(), tv_nsec })
}
