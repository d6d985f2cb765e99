//! Owners, modes, sizes and times, under each security model.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, StatVfs, Statx, Timestamps, Uid};
use rustix::io::{Errno, Result};

use super::descriptors::Fd;
use super::mapped::{Record, has_record};
use super::{Host, Node, OpenFile, kind_of, proc_name};
use crate::p9::SecurityModel;

/// Whose a file should be. `None` leaves that half as it is.
#[derive(Clone, Copy)]
pub(in crate::p9) struct Owner {
    pub(super) uid: Option<Uid>,
    pub(super) gid: Option<Gid>,
}

impl Owner {
    /// As in `chown`, an ID of all ones stands for none.
    pub(in crate::p9) fn new(uid: u32, gid: u32) -> Self {
        Self {
            uid: (uid != u32::MAX).then(|| Uid::from_raw(uid)),
            gid: (gid != u32::MAX).then(|| Gid::from_raw(gid)),
        }
    }

    pub(super) fn owns(self, stat: &Statx) -> bool {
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

    /// The attributes as the guest sees them.
    pub(in crate::p9) fn stat(&self, node: &Arc<Node>, open: Option<&OpenFile>) -> Result<Statx> {
        self.stat_by(node, &*self.any_fd(node, open)?)
    }

    fn stat_by(&self, node: &Node, fd: &OwnedFd) -> Result<Statx> {
        let mut stat = node.stat(fd)?;
        if self.is_mapped() && has_record(node.kind()) {
            Record::held(fd).load(&mut stat)?;
        }
        Ok(stat)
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
            self.change_owner(node, &fd, owner)?;
        }
        if let Some(mode) = changes.mode {
            self.change_mode(node, &fd, mode)?;
        }
        if let Some(times) = &changes.times {
            fs::utimensat(&self.proc_fds, proc_name(&fd), times, AtFlags::empty())?;
        }
        node.stat(&fd).map(drop)
    }

    fn change_owner(&self, node: &Node, fd: &OwnedFd, owner: Owner) -> Result<()> {
        if !self.is_mapped() || (owner.uid, owner.gid) == (None, None) {
            self.chown(fd, owner)
        } else if has_record(node.kind()) {
            Record::held(fd).store_owner(owner)
        } else if owner.owns(&node.stat(fd)?) {
            Ok(())
        } else {
            // The host's own link or special file has no room for another owner.
            Err(Errno::PERM)
        }
    }

    fn change_mode(&self, node: &Node, fd: &OwnedFd, mode: Mode) -> Result<()> {
        let kind = if self.may_stand_in(node.kind()) {
            kind_of(&self.stat_by(node, fd)?)
        } else {
            node.kind()
        };
        match kind {
            FileType::Symlink => Err(Errno::OPNOTSUPP),
            // The host refuses this for its own special files.
            _ if self.is_mapped() => Record::held(fd).store_mode(kind, mode),
            _ => {
                self.keep_open_despite(node, fd, mode);
                self.chmod(fd, mode)
            }
        }
    }

    pub(super) fn chmod(&self, fd: &OwnedFd, mode: Mode) -> Result<()> {
        fs::chmodat(&self.proc_fds, proc_name(fd), mode, AtFlags::empty())
    }

    pub(super) fn chown(&self, fd: &OwnedFd, owner: Owner) -> Result<()> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        match fs::chownat(fd, c"", owner.uid, owner.gid, flags) {
            // Not ours to give away, or an ID that this user namespace lacks.
            Err(Errno::PERM | Errno::INVAL) if self.options.model == SecurityModel::None => Ok(()),
            other => other,
        }
    }
}
