//! Getting and setting owners, modes, sizes and times, under each security model.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, StatVfs, Statx, Timestamps, Uid};
use rustix::io::{Errno, Result};

use super::fd_cache::SharedFd;
use super::mapped::{MappedAttrs, supports_user_xattrs};
use super::{HostDirectory, Node, OpenFile, kind_of, proc_name};
use crate::{SecurityModel, id_map};

/// The guest's user and group that should own a file. `None` leaves that ID unchanged.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(super) uid: Option<Uid>,
    pub(super) gid: Option<Gid>,
}

impl Owner {
    /// Creates an owner from raw IDs. As in `chown`, an ID of all ones means "unchanged".
    pub(crate) fn new(uid: u32, gid: u32) -> Self {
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
#[derive(Default)]
pub(crate) struct AttributeChanges {
    pub(crate) size: Option<u64>,
    pub(crate) owner: Option<Owner>,
    pub(crate) mode: Option<Mode>,
    pub(crate) times: Option<Timestamps>,
}

impl HostDirectory {
    /// Returns a descriptor of `node`. That of `open` is preferred, because it outlasts whatever
    /// the host does to the name.
    fn any_fd(&self, node: &Arc<Node>, open: Option<&OpenFile>) -> Result<SharedFd> {
        open.and_then(OpenFile::cached_fd).map_or_else(|| self.path_fd(node), Ok)
    }

    /// Returns the attributes as the guest sees them.
    pub(crate) fn stat(&self, node: &Arc<Node>, open: Option<&OpenFile>) -> Result<Statx> {
        self.stat_by(node, &*self.any_fd(node, open)?)
    }

    fn stat_by(&self, node: &Node, fd: &OwnedFd) -> Result<Statx> {
        let mut stat = node.stat(fd)?;
        self.map_ids_to_guest(&mut stat);
        if self.is_mapped() && supports_user_xattrs(node.kind()) {
            MappedAttrs::by_path(fd).load(&mut stat)?;
        }
        Ok(stat)
    }

    pub(super) fn map_ids_to_guest(&self, stat: &mut Statx) {
        stat.stx_uid = id_map::to_guest(&self.options.uid_map, stat.stx_uid);
        stat.stx_gid = id_map::to_guest(&self.options.gid_map, stat.stx_gid);
    }

    fn owner_on_host(&self, Owner { uid, gid }: Owner) -> Owner {
        Owner {
            uid: uid.map(|id| Uid::from_raw(id_map::to_host(&self.options.uid_map, id.as_raw()))),
            gid: gid.map(|id| Gid::from_raw(id_map::to_host(&self.options.gid_map, id.as_raw()))),
        }
    }

    /// Returns whether the host's own attributes in `stat` already name `owner`.
    pub(super) fn is_owned_by(&self, stat: &Statx, owner: Owner) -> bool {
        self.owner_on_host(owner).owns(stat)
    }

    pub(crate) fn statfs(&self, node: &Arc<Node>) -> Result<StatVfs> {
        fs::fstatvfs(self.path_fd(node)?)
    }

    /// Applies `changes` in an order in which none undoes another.
    pub(crate) fn change(
        &self,
        node: &Arc<Node>,
        open: Option<&OpenFile>,
        changes: &AttributeChanges,
    ) -> Result<()> {
        self.check_writable()?;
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
        } else if supports_user_xattrs(node.kind()) {
            MappedAttrs::by_path(fd).store_owner(owner)
        } else if self.is_owned_by(&node.stat(fd)?, owner) {
            Ok(())
        } else {
            // A symbolic link or special file of the host cannot have the extended attributes that
            // would store another owner.
            Err(Errno::PERM)
        }
    }

    fn change_mode(&self, node: &Node, fd: &OwnedFd, mode: Mode) -> Result<()> {
        let kind = if self.may_be_placeholder(node.kind()) {
            kind_of(&self.stat_by(node, fd)?)
        } else {
            node.kind()
        };
        match kind {
            FileType::Symlink => Err(Errno::OPNOTSUPP),
            // On a mapped share, the host refuses this for its own special files.
            _ if self.is_mapped() => MappedAttrs::by_path(fd).store_mode(kind, mode),
            _ => {
                self.pin_before_chmod(node, fd, mode);
                self.chmod(fd, mode)
            }
        }
    }

    pub(super) fn chmod(&self, fd: &OwnedFd, mode: Mode) -> Result<()> {
        fs::chmodat(&self.proc_fds, proc_name(fd), mode, AtFlags::empty())
    }

    pub(super) fn chown(&self, fd: &OwnedFd, owner: Owner) -> Result<()> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        let owner = self.owner_on_host(owner);
        match fs::chownat(fd, c"", owner.uid, owner.gid, flags) {
            // The process may not give the file away, or this user namespace lacks the ID.
            Err(Errno::PERM | Errno::INVAL) if self.options.model == SecurityModel::None => Ok(()),
            other => other,
        }
    }
}
