//! The options of a shared directory, and the errors for which it may be refused.

use std::io;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::host::PROC_FDS;
use super::id_map::{self, IdRange};

const MAX_TAG: usize = 255;

/// Where a share stores the owners, modes and special files of its guest, which is QEMU's
/// `security_model`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SecurityModel {
    /// Owners and modes are set on the host's files themselves, as far as the host allows. An owner
    /// that the host refuses is not an error.
    #[default]
    None,
    /// Owners and modes are set on the host's files themselves. An owner that the host refuses is
    /// an error, so this model suits root.
    Passthrough,
    /// Owners, modes and special files are stored in `user.virtfs.*` extended attributes of
    /// ordinary files, as QEMU does. This model needs no privilege.
    MappedXattr,
}

/// How long the guest of a virtio-fs share may cache names, attributes and contents, which is
/// virtiofsd's `--cache`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ShareCache {
    /// Nothing is cached, so the guest sees the host's changes at once.
    Never,
    /// Names and attributes are cached for a second. Contents are cached until the file changes.
    #[default]
    Auto,
    /// Everything is cached without a limit. This is the fastest mode, and suits a directory that
    /// only this guest changes.
    Always,
}

/// The options that only a virtio-fs share has. With 9P, they are the guest's mount options.
#[derive(Clone, Copy, Debug, Default)]
pub struct FuseOptions {
    /// How long the guest may cache what it has read.
    pub cache: ShareCache,
    /// Lets the guest gather writes in its page cache.
    pub writeback: bool,
    /// Leaves file locks to the guest's kernel, so that they do not reach the host.
    pub local_locks: bool,
    /// Lets the guest set and enforce POSIX ACLs.
    pub posix_acl: bool,
}

/// The options of a shared directory.
#[derive(Clone, Debug, Default)]
pub struct ShareOptions {
    /// The directory on the host.
    pub path: PathBuf,
    /// The mount tag, by which the guest mounts the share.
    pub tag: String,
    /// Refuses every change.
    pub read_only: bool,
    /// The security model, which says where owners and modes are stored.
    pub model: SecurityModel,
    /// The host's mode for the new files of a mapped share.
    pub file_mode: Option<u32>,
    /// The host's mode for the new directories of a mapped share.
    pub dir_mode: Option<u32>,
    /// Keeps the guest out of other file systems that are mounted under the directory.
    pub one_file_system: bool,
    /// Starts the host's write-back after each write, which is QEMU's `writeout=immediate`.
    pub write_out: bool,
    /// The user IDs that the guest sees under other numbers than the host.
    pub uid_map: Vec<IdRange>,
    /// The group IDs that the guest sees under other numbers than the host.
    pub gid_map: Vec<IdRange>,
    /// The options for virtio-fs.
    pub fuse: FuseOptions,
    /// The broker's handle, which makes the calls that the sandbox denies to the share's own
    /// threads.
    pub broker: Option<quoll_base::broker::Directory>,
}

/// The reason why a directory cannot be shared.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShareError {
    /// Nothing is at the path.
    #[error("shared directory {0:?} does not exist; create it or correct the path")]
    Missing(PathBuf, #[source] io::Error),
    /// The path leads to something other than a directory.
    #[error("shared directory {0:?} is not a directory; share the directory that holds it")]
    NotADirectory(PathBuf, #[source] io::Error),
    /// The host refused to open the directory.
    #[error("cannot open shared directory {0:?}: {1}; check its path and permissions")]
    Open(PathBuf, #[source] io::Error),
    /// The directory's file system cannot hold a mapped share.
    #[error(
        "shared directory {0:?} is on a file system without user extended attributes, which \
         mapped-xattr needs; move it or use another security model"
    )]
    NoXattrs(PathBuf),
    /// The process cannot see its own descriptors.
    #[error("a shared directory needs {PROC_FDS}: {0}; mount /proc")]
    NoProc(#[source] io::Error),
    /// The transport could not create its timer.
    #[error("cannot create a timer for a shared directory: {0}")]
    Timer(#[source] io::Error),
    /// A mode for new files or directories is given, but the guest's own modes apply.
    #[error("fmode and dmode need the security model mapped-xattr; use it or leave them out")]
    ModeNotMapped,
    /// A mode for new files or directories has more than permission bits.
    #[error("invalid mode 0{0:o} for a share's files or directories: expected 0 to 0777")]
    BadMode(u32),
    /// The tag is empty.
    #[error("the mount tag is empty; give the share a name for the guest to mount")]
    EmptyTag,
    /// The tag has this many bytes, which is too many.
    #[error("the mount tag has {0} bytes; shorten it to {MAX_TAG} or fewer")]
    LongTag(usize),
    /// The tag holds a NUL byte, where the guest would cut it.
    #[error("the mount tag holds a NUL byte; remove it")]
    NulInTag,
    /// The tag of a virtio-fs share has this many bytes, which is too many.
    #[error("the mount tag has {0} bytes; shorten it to 36 or fewer for virtio-fs")]
    LongFsTag(usize),
    /// The tag of a virtio-fs share holds a line feed, for which Linux refuses the device.
    #[error("the mount tag holds a line feed, which virtio-fs does not allow; remove it")]
    LineFeedInTag,
    /// A range of IDs is empty, or reaches past the last ID.
    #[error("invalid ID range {0}: expected a count of 1 or more, and IDs up to 4294967294")]
    BadIdRange(IdRange),
    /// Two ranges of one ID map have IDs in common.
    #[error("the ID ranges {0} and {1} overlap; map each guest ID and each host ID only once")]
    OverlappingIdRanges(IdRange, IdRange),
    /// An ID map has too many ranges.
    #[error("an ID map has {0} ranges; merge them into {max} or fewer", max = id_map::MAX_RANGES)]
    LongIdMap(usize),
    /// The guest may not cache, but is to gather writes in its cache.
    #[error("writeback needs the guest's cache; use cache=auto or cache=always, or leave it out")]
    WritebackWithoutCache,
}

impl ShareOptions {
    /// Checks the modes, the ID maps, the cache and the mount tag.
    pub fn check(&self) -> Result<(), ShareError> {
        self.check_modes()?;
        id_map::check(&self.uid_map)?;
        id_map::check(&self.gid_map)?;
        if self.fuse.writeback && self.fuse.cache == ShareCache::Never {
            return Err(ShareError::WritebackWithoutCache);
        }
        self.check_tag()
    }

    fn check_modes(&self) -> Result<(), ShareError> {
        for mode in [self.file_mode, self.dir_mode].into_iter().flatten() {
            if self.model != SecurityModel::MappedXattr {
                return Err(ShareError::ModeNotMapped);
            }
            if mode > 0o777 {
                return Err(ShareError::BadMode(mode));
            }
        }
        Ok(())
    }

    fn check_tag(&self) -> Result<(), ShareError> {
        if self.tag.is_empty() {
            Err(ShareError::EmptyTag)
        } else if self.tag.contains('\0') {
            Err(ShareError::NulInTag)
        } else if self.tag.len() > MAX_TAG {
            Err(ShareError::LongTag(self.tag.len()))
        } else {
            Ok(())
        }
    }
}
