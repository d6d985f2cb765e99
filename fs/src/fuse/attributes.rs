//! The requests GETATTR, SETATTR and STATFS, and the attributes in other replies.

use std::sync::Arc;

use rustix::fs::{FileType, Mode, Statx, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, makedev};
use rustix::io::{Errno, Result};

use super::Server;
use super::request::Request;
use super::wire::*;
use crate::host::{AttributeChanges, Node, OpenFile, Owner, kind_of};

/// The `st_blksize` that the guest sees. Programs size their buffers by this, and each write of
/// theirs is a round trip.
const BLOCK_SIZE: u32 = 64 << 10;

impl Server {
    pub(super) fn attr(&self, stat: &Statx) -> Result<Attr> {
        let device = makedev(stat.stx_dev_major, stat.stx_dev_minor);
        let minor = stat.stx_rdev_minor;
        Ok(Attr {
            ino: self.host.inodes.number(device, stat.stx_ino)?,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            atime: stat.stx_atime.tv_sec,
            mtime: stat.stx_mtime.tv_sec,
            ctime: stat.stx_ctime.tv_sec,
            atimensec: stat.stx_atime.tv_nsec,
            mtimensec: stat.stx_mtime.tv_nsec,
            ctimensec: stat.stx_ctime.tv_nsec,
            mode: stat.stx_mode.into(),
            nlink: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            // This is the kernel's `new_encode_dev`.
            rdev: minor & 0xff | stat.stx_rdev_major << 8 | (minor & !0xff) << 12,
            blksize: BLOCK_SIZE,
            flags: 0,
        })
    }

    fn reply_attr(&self, request: &mut Request<'_>, stat: &Statx) -> Result<()> {
        let attr = self.attr(stat)?;
        request.reply(&AttrOut { attr_valid: self.timeout(), attr, ..AttrOut::default() })
    }

    /// Returns the file that a request about attributes means. If the request has a handle, that
    /// decides, because the open file outlasts whatever the host does to the name.
    fn subject(
        &self,
        request: &Request<'_>,
        fh: Option<u64>,
    ) -> Result<(Arc<Node>, Option<Arc<OpenFile>>)> {
        match fh.and_then(|fh| self.handles.get(fh).ok()) {
            Some(file) => Ok((Arc::clone(&file.node), Some(file))),
            None => Ok((self.node(request)?, None)),
        }
    }

    pub(super) fn getattr(&self, request: &mut Request<'_>) -> Result<()> {
        let GetattrIn { getattr_flags, fh, .. } = request.argument()?;
        let fh = (getattr_flags & FUSE_GETATTR_FH != 0).then_some(fh);
        let (node, file) = self.subject(request, fh)?;
        self.reply_attr(request, &self.host.stat(&node, file.as_deref())?)
    }

    pub(super) fn setattr(&self, request: &mut Request<'_>) -> Result<()> {
        let new: SetattrIn = request.argument()?;
        let mut valid = new.valid;
        if valid & FATTR_SIZE != 0 && valid & FATTR_MTIME_NOW != 0 {
            // Truncating sets the modification time anyway, and unlike setting the time it is not
            // restricted to the owner.
            valid &= !FATTR_MTIME;
        }
        let has = |bits| valid & bits != 0;
        let (node, file) = self.subject(request, has(FATTR_FH).then_some(new.fh))?;
        let file = file.as_deref();
        let times = Timestamps {
            last_access: time(has(FATTR_ATIME), has(FATTR_ATIME_NOW), new.atime, new.atimensec)?,
            last_modification: time(
                has(FATTR_MTIME),
                has(FATTR_MTIME_NOW),
                new.mtime,
                new.mtimensec,
            )?,
        };
        // Linux sends an empty request for a `chown` that names nobody, and before it changes the
        // contents of a file whose set-ID bits must go.
        let is_empty = valid & !FATTR_FH == 0;
        let id = |bit, id| if has(bit) { id } else { u32::MAX };
        let changes = AttributeChanges {
            size: has(FATTR_SIZE).then_some(new.size),
            owner: (has(FATTR_UID | FATTR_GID) || is_empty)
                .then(|| Owner::new(id(FATTR_UID, new.uid), id(FATTR_GID, new.gid))),
            mode: has(FATTR_MODE).then(|| Mode::from_raw_mode(new.mode)),
            times: has(FATTR_ATIME | FATTR_MTIME).then_some(times),
        };
        self.host.change(&node, file, &changes)?;
        if let Some(mode) = changes.mode {
            self.update_acl_after_chmod(&node, mode)?;
        } else if has(FATTR_KILL_SUIDGID) || is_empty {
            self.kill_suidgid(&node, file)?;
        }
        self.reply_attr(request, &self.host.stat(&node, file)?)
    }

    /// Clears the set-user-ID and set-group-ID bits of a file, as a write or a change of owner does.
    pub(super) fn kill_suidgid(&self, node: &Arc<Node>, file: Option<&OpenFile>) -> Result<()> {
        let stat = self.host.stat(node, file)?;
        let mode = Mode::from_raw_mode(stat.stx_mode.into());
        // Without the group's execute bit, the set-group-ID bit grants nothing, and stays.
        let killed = if mode.contains(Mode::XGRP) { Mode::SUID | Mode::SGID } else { Mode::SUID };
        if kind_of(&stat) == FileType::Directory || !mode.intersects(killed) {
            return Ok(());
        }
        match self.chmod(node, file, mode - killed) {
            // The file is another user's, so the host's own kernel clears the bits on a write.
            Err(Errno::PERM) if !self.host.is_mapped() => Ok(()),
            other => other,
        }
    }

    pub(super) fn chmod(
        &self,
        node: &Arc<Node>,
        file: Option<&OpenFile>,
        mode: Mode,
    ) -> Result<()> {
        self.host.change(node, file, &AttributeChanges { mode: Some(mode), ..Default::default() })
    }

    pub(super) fn statfs(&self, request: &mut Request<'_>) -> Result<()> {
        let fs = self.host.statfs(&self.node(request)?)?;
        let to_u32 = |value: u64| u32::try_from(value).map_err(|_| Errno::OVERFLOW);
        request.reply(&StatfsOut {
            blocks: fs.f_blocks,
            bfree: fs.f_bfree,
            bavail: fs.f_bavail,
            files: fs.f_files,
            ffree: fs.f_ffree,
            bsize: to_u32(fs.f_bsize)?,
            namelen: to_u32(fs.f_namemax)?,
            frsize: to_u32(fs.f_frsize)?,
            ..StatfsOut::default()
        })
    }
}

fn time(is_set: bool, is_now: bool, seconds: i64, nanoseconds: u32) -> Result<Timespec> {
    let tv_nsec = match (is_set, is_now) {
        (false, _) => UTIME_OMIT,
        (true, true) => UTIME_NOW,
        (true, false) if nanoseconds < 1_000_000_000 => nanoseconds.into(),
        (true, false) => return Err(Errno::INVAL),
    };
    Ok(Timespec { tv_sec: seconds, tv_nsec })
}
