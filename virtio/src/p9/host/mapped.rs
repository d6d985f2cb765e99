//! The security model `mapped-xattr`, in QEMU's format.
//!
//! On the host, all that the guest makes is a regular file or a folder of the user who runs the VM. Its
//! owner, mode and device number are little-endian values of extended attributes. A symbolic link is a
//! file that holds its target. Where an attribute is missing, the host's own value counts.

use std::ffi::CStr;
use std::os::fd::OwnedFd;

use rustix::fs::{self, Dev, FileType, Mode, Statx, XattrFlags, major, minor};
use rustix::io::{Errno, Result};

use super::attributes::Owner;
use super::{kind_of, proc_path};

/// The start of every name that belongs to the model, and that the guest neither sees nor sets.
pub(super) const PREFIX: &[u8] = b"user.virtfs.";
const UID: &CStr = c"user.virtfs.uid";
const GID: &CStr = c"user.virtfs.gid";
const MODE: &CStr = c"user.virtfs.mode";
const DEVICE: &CStr = c"user.virtfs.rdev";

/// The attributes of one host file.
pub(super) enum Record<'a> {
    Open(&'a OwnedFd),
    /// The file may be held by an `O_PATH` descriptor, which these calls do not take.
    Held(String),
}

/// Whether a host file of this kind can have `user.*` attributes.
pub(super) fn has_record(kind: FileType) -> bool {
    matches!(kind, FileType::RegularFile | FileType::Directory)
}

impl<'a> Record<'a> {
    pub(super) fn held(fd: &'a OwnedFd) -> Self {
        Self::Held(proc_path(fd))
    }

    fn get_into(&self, name: &CStr, value: &mut [u8]) -> Result<usize> {
        match self {
            Self::Open(fd) => fs::fgetxattr(fd, name, value),
            Self::Held(path) => fs::getxattr(path, name, value),
        }
    }

    pub(super) fn is_supported(&self) -> bool {
        self.get_into(MODE, &mut []) != Err(Errno::OPNOTSUPP)
    }

    fn get<const SIZE: usize>(&self, name: &CStr) -> Result<Option<[u8; SIZE]>> {
        let mut value = [0; SIZE];
        match self.get_into(name, &mut value) {
            Ok(len) => Ok((len == SIZE).then_some(value)),
            // Absent, too long, on a file that cannot be read, or on another file system.
            Err(Errno::NODATA | Errno::RANGE | Errno::ACCESS | Errno::OPNOTSUPP) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn set(&self, name: &CStr, value: &[u8]) -> Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, name, value, XattrFlags::empty()),
            Self::Held(path) => fs::setxattr(path, name, value, XattrFlags::empty()),
        }
    }

    /// Replaces the host's kind and mode in `stat` by the guest's.
    pub(super) fn load_mode(&self, stat: &mut Statx) -> Result<()> {
        let Some([low, high, _, _]) = self.get(MODE)? else { return Ok(()) };
        let stored = u16::from_le_bytes([low, high]).into();
        // Nothing that is stored turns a folder into a file, or a file into a folder.
        let kind = match (kind_of(stat), FileType::from_raw_mode(stored)) {
            (FileType::Directory, _) => FileType::Directory,
            (_, FileType::Directory | FileType::Unknown) => FileType::RegularFile,
            (_, kind) => kind,
        };
        set_mode(stat, kind, Mode::from_raw_mode(stored));
        Ok(())
    }

    /// Replaces all the host's values in `stat` by the guest's.
    pub(super) fn load(&self, stat: &mut Statx) -> Result<()> {
        self.load_mode(stat)?;
        stat.stx_uid = self.get(UID)?.map_or(stat.stx_uid, u32::from_le_bytes);
        stat.stx_gid = self.get(GID)?.map_or(stat.stx_gid, u32::from_le_bytes);
        if matches!(kind_of(stat), FileType::CharacterDevice | FileType::BlockDevice) {
            let device = self.get(DEVICE)?.map_or(0, u64::from_le_bytes);
            (stat.stx_rdev_major, stat.stx_rdev_minor) = (major(device), minor(device));
        }
        Ok(())
    }

    pub(super) fn store_owner(&self, owner: Owner) -> Result<()> {
        owner.uid.map_or(Ok(()), |uid| self.set(UID, &uid.as_raw().to_le_bytes()))?;
        owner.gid.map_or(Ok(()), |gid| self.set(GID, &gid.as_raw().to_le_bytes()))
    }

    pub(super) fn store_mode(&self, kind: FileType, mode: Mode) -> Result<()> {
        self.set(MODE, &(kind.as_raw_mode() | mode.as_raw_mode()).to_le_bytes())
    }

    pub(super) fn store_device(&self, device: Dev) -> Result<()> {
        self.set(DEVICE, &device.to_le_bytes())
    }
}

pub(super) fn set_mode(stat: &mut Statx, kind: FileType, mode: Mode) {
    let [low, high, _, _] = (kind.as_raw_mode() | mode.as_raw_mode()).to_le_bytes();
    stat.stx_mode = u16::from_le_bytes([low, high]);
}
