//! The shared directory on the host, to which the guest is confined.
//!
//! Confinement rests on three rules.
//!
//! - A name from the guest is a [`Name`]: one component, never `.` or `..`. A name is only used
//!   relative to a directory's descriptor, in a call that does not follow a link.
//! - A file is first held by an `O_PATH` descriptor, which opens nothing. All else goes through
//!   that descriptor or its entry in `/proc`, so what was checked is what is used.
//! - Every change passes [`HostDirectory::check_writable`].

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use quoll_base::broker::DirectoryOperation;
use rustix::fs::{FileType, Mode, OFlags, Statx};
use rustix::io::{Errno, Result};

pub(crate) use self::acl::{ACCESS_ACL, Acl, DEFAULT_ACL};
pub(crate) use self::attributes::{AttributeChanges, Owner};
use self::fd_cache::FdCaches;
pub(crate) use self::file::{DirEntry, OpenFile};
use self::inodes::InodeMap;
pub(crate) use self::lock::{Lock, LockKind};
pub(crate) use self::lock_holder::LockHolder;
use self::mapped::MappedAttrs;
pub(crate) use self::name::Name;
use self::node::Tree;
pub(crate) use self::node::{EntryRef, Node};
pub(crate) use self::snapshot::{Fingerprint, SavedTree};
pub(crate) use self::xattr::{MAX_XATTR, XattrName, is_acl};
use super::limits::{Limits, Quota};
use super::{SecurityModel, ShareError, ShareOptions};

mod acl;
mod attributes;
mod creation;
mod entries;
mod extents;
mod fd_cache;
mod file;
mod inodes;
mod lock;
mod lock_holder;
mod mapped;
mod name;
mod node;
mod snapshot;
mod xattr;

pub(crate) const PROC_FDS: &str = "/proc/self/fd";
/// The maximum length of a symbolic link's target, including its NUL.
const PATH_MAX: usize = 4096;

/// A directory of the host that a guest may use and cannot leave.
pub struct HostDirectory {
    pub(crate) root: Arc<Node>,
    pub(crate) inodes: InodeMap,
    tree: Tree,
    descriptors: FdCaches,
    locks: Quota,
    /// A descriptor of [`PROC_FDS`], which is held open to spare each call the path lookup.
    proc_fds: OwnedFd,
    pub(crate) options: ShareOptions,
}

impl HostDirectory {
    /// Opens the directory that `options` names.
    pub fn new(options: ShareOptions, limits: Limits) -> std::result::Result<Self, ShareError> {
        let path = || options.path.clone();
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let descriptors = FdCaches::new(limits.descriptors);
        let tree = Tree::new(limits.fids);
        let root = rustix::fs::open(&options.path, flags, Mode::empty());
        let root =
            root.and_then(|fd| tree.root(fd, &descriptors)).map_err(|error| match error {
                Errno::NOENT => ShareError::Missing(path(), error.into()),
                Errno::NOTDIR => ShareError::NotADirectory(path(), error.into()),
                _ => ShareError::Open(path(), error.into()),
            })?;
        let proc_fds = rustix::fs::open(PROC_FDS, flags, Mode::empty())
            .map_err(|error| ShareError::NoProc(error.into()))?;
        if options.model == SecurityModel::MappedXattr
            && !options.read_only
            && root.resolve().is_ok_and(|fd| !MappedAttrs::by_path(&fd).is_supported())
        {
            return Err(ShareError::NoXattrs(path()));
        }
        let inodes = InodeMap::new(root.device());
        let locks = Quota::new(limits.locks);
        Ok(Self { inodes, root, tree, descriptors, locks, proc_fds, options })
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.options.model == SecurityModel::MappedXattr
    }

    /// Returns whether a host file of this type may have another type for the guest.
    fn may_be_placeholder(&self, kind: FileType) -> bool {
        self.is_mapped() && kind == FileType::RegularFile
    }

    /// Makes one of the calls that Landlock checks: through the broker, if the share has one.
    fn perform(
        &self,
        call: &DirectoryOperation,
        fds: &[BorrowedFd<'_>],
    ) -> Result<Option<OwnedFd>> {
        match &self.options.broker {
            Some(broker) => broker.perform(call, fds),
            None => call.perform(self.proc_fds.as_fd(), fds),
        }
    }

    /// Fails with `EROFS` on a read-only share.
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.options.read_only { Err(Errno::ROFS) } else { Ok(()) }
    }
}

/// Returns the name of `fd` in [`PROC_FDS`]. Following that entry leads to the very file and no
/// further, even if the file is a symbolic link or has no name left. The name is valid while `fd`
/// is open.
fn proc_name(fd: &OwnedFd) -> String {
    fd.as_raw_fd().to_string()
}

/// Returns the full path of [`proc_name`], for the calls on extended attributes, which take no
/// directory descriptor.
fn proc_path(fd: &OwnedFd) -> String {
    format!("{PROC_FDS}/{}", fd.as_raw_fd())
}

pub(crate) fn kind_of(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}
