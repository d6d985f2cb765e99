//! Owners, modes, sizes and times. This is where a security model says how they are stored.
//!
//! The one model is QEMU's `none`: they are the host file's own, and an owner that the host refuses
//! is no error.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, StatVfs, Statx, Timestamps, Uid};
use rustix::io::{Errno, Result};

use super::descriptors::Fd;
use super::{Host, Node, OpenFile, proc_name};

/// Whose a file should be. `None` leaves that half as it is.
#[derive(Clone, Copy)]
pub(in crate::p9) struct Owner {
    uid: Option<Uid>,
    gid: Option<Gid>,
}

impl Owner {
    /// As in `chown`, an ID of all ones stands for none.
    pub(in crate::p9) fn new(uid: u32, gid: u32) -> Self {
        Self {
            uid: (uid != u32::MAX).then(|| Uid::from_raw(uid)),
            gid: (gid != u32::MAX).then(|| Gid::from_raw(gid)),
        }
    }

    fn owns(self, stat: &Statx) -> bool {
        self.uid.is_none_or(|uid| uid.as_raw() == stat.stx_uid)
            && self.gid.is_none_or(|gid| gid.as_raw() == stat.stx_gid)
    }
}

/// The attributes to set.
pub(in crate::p9) struct Changes {
    pub(in crate::p9) size: Option<u64>,
    pub(in crate::p9) owner: Option<Owner>,
    pub(in crate::p9) mode: Option<Mode>,
    pub(in crate::p9) times: Option<Timestamps>,
}

impl Host {
    /// A descriptor of `node`. That of `open` comes first: it outlasts whatever the host does to the name.
    fn any_fd(&self, node: &Arc<Node>, open: Option<&OpenFile>) -> Result<Fd> {
        open.and_then(OpenFile::fd_at_hand).map_or_else(|| self.path_fd(node), Ok)
    }

    pub(in crate::p9) fn stat(&self, node: &Arc<Node>, open: Option<&OpenFile>) -> Result<Statx> {
        node.stat(&*self.any_fd(node, open)?)
    }

    pub(in crate::p9) fn statfs(&self, node: &Arc<Node>) -> Result<StatVfs> {
        fs::fstatvfs(self.path_fd(node)?)
    }

    /// Applies `changes` in an order in which none undoes another.
    pub(in crate::p9) fn change(
        &self,
        node: &Arc<Node>,
        open: Option<&OpenFile>,
        changes: &Changes,
    ) -> Result<()> {
        self.writable()?;
        let fd = self.any_fd(node, open)?;
        if let Some(size) = changes.size {
            match open.filter(|open| open.can_write()) {
                Some(open) => fs::ftruncate(self.file_fd(open)?, size)?,
                None => fs::ftruncate(self.reopen(node, &fd, OFlags::WRONLY)?, size)?,
            }
        }
        if let Some(owner) = changes.owner {
            chown(&fd, owner)?;
        }
        if let Some(mode) = changes.mode {
            if node.kind() == FileType::Symlink {
                return Err(Errno::OPNOTSUPP);
            }
            self.keep_open_despite(node, mode);
            self.chmod(&fd, mode)?;
        }
        if let Some(times) = &changes.times {
            fs::utimensat(&self.proc_fds, proc_name(&fd), times, AtFlags::empty())?;
        }
        node.stat(&fd).map(drop)
    }

    /// Gives a new file its owner, and the bits of its mode that the umask took away.
    pub(super) fn stamp(&self, fd: &OwnedFd, stat: &Statx, mode: Mode, owner: Owner) {
        // The file is made, so a host that keeps no owners or modes does not fail the request.
        if !owner.owns(stat) {
            let _ = chown(fd, owner);
        }
        let made = u32::from(stat.stx_mode);
        if FileType::from_raw_mode(made) != FileType::Symlink && Mode::from_raw_mode(made) != mode {
            let _ = self.chmod(fd, mode);
        }
    }

    fn chmod(&self, fd: &OwnedFd, mode: Mode) -> Result<()> {
        fs::chmodat(&self.proc_fds, proc_name(fd), mode, AtFlags::empty())
    }
}

fn chown(fd: &OwnedFd, owner: Owner) -> Result<()> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
    match fs::chownat(fd, c"", owner.uid, owner.gid, flags) {
        // Not ours to give away, or an ID that this user namespace lacks.
        Err(Errno::PERM | Errno::INVAL) => Ok(()),
        other => other,
    }
}
