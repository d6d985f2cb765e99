//! Creating files, directories, symbolic links and special files.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use quoll_base::broker::DirectoryOperation;
use rustix::fs::{Dev, FileType, Mode, OFlags, Statx};
use rustix::io::{Errno, Result};

use super::file::errno;
use super::mapped::{MappedAttrs, set_mode};
use super::node::{EntryRef, stat};
use super::{HostDirectory, Node, OpenFile, Owner, PATH_MAX, kind_of};
use crate::SecurityModel;

const PERMISSIONS: Mode = Mode::RWXU.union(Mode::RWXG).union(Mode::RWXO);

/// The attributes that the guest wants a new file to have.
#[derive(Clone, Copy)]
struct NewFile {
    kind: FileType,
    mode: Mode,
    owner: Owner,
    /// The device number, which is given for everything that `mknod` creates.
    device: Option<Dev>,
}

impl HostDirectory {
    /// Creates and opens a regular file. Without `OFlags::EXCL`, an existing file is opened
    /// instead.
    pub(crate) fn create(
        &self,
        entry_ref: &EntryRef,
        flags: OFlags,
        mode: Mode,
        owner: Owner,
    ) -> Result<(Arc<OpenFile>, Statx)> {
        let new_file = NewFile { kind: FileType::RegularFile, mode, owner, device: None };
        match self.make_file(entry_ref, flags, new_file, b"") {
            Ok((node, fd, stat)) => {
                let file = self.track(node, flags, fd);
                if let Some(held) = file.cached_fd() {
                    self.pin_before_chmod(&file.node, &held, self.initial_mode(new_file));
                }
                Ok((file, stat))
            }
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {
                let (node, stat) = self.lookup(&entry_ref.directory, &entry_ref.name)?;
                match kind_of(&stat) {
                    FileType::RegularFile => self.open(&node, flags),
                    FileType::Directory => Err(Errno::ISDIR),
                    FileType::Symlink => Err(Errno::LOOP),
                    _ => Err(Errno::NXIO),
                }
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) fn mkdir(&self, entry_ref: &EntryRef, mode: Mode, owner: Owner) -> Result<Statx> {
        let new_file = NewFile { kind: FileType::Directory, mode, owner, device: None };
        let name = entry_ref.name.as_c_str().into();
        let mode = self.initial_mode(new_file).bits();
        self.make(entry_ref, new_file, &DirectoryOperation::Mkdir { name, mode })
    }

    /// Creates a symbolic link. The target is only stored: the guest follows it in its own tree,
    /// and the host never does.
    pub(crate) fn symlink(
        &self,
        entry_ref: &EntryRef,
        target: &[u8],
        owner: Owner,
    ) -> Result<Statx> {
        let new_file = NewFile { kind: FileType::Symlink, mode: PERMISSIONS, owner, device: None };
        match target.len() {
            0 => Err(Errno::NOENT),
            PATH_MAX.. => Err(Errno::NAMETOOLONG),
            _ if target.contains(&0) => Err(Errno::INVAL),
            _ if self.is_mapped() => {
                Ok(self.make_file(entry_ref, OFlags::WRONLY, new_file, target)?.2)
            }
            _ => {
                let name = entry_ref.name.as_c_str().into();
                let target = CString::new(target).map_err(|_| Errno::INVAL)?;
                self.make(entry_ref, new_file, &DirectoryOperation::Symlink { name, target })
            }
        }
    }

    pub(crate) fn mknod(
        &self,
        entry_ref: &EntryRef,
        kind: FileType,
        device: Dev,
        mode: Mode,
        owner: Owner,
    ) -> Result<Statx> {
        let new_file = NewFile { kind, mode, owner, device: Some(device) };
        match kind {
            FileType::Directory => Err(Errno::PERM),
            FileType::Symlink | FileType::Unknown => Err(Errno::INVAL),
            _ if self.is_mapped() => {
                Ok(self.make_file(entry_ref, OFlags::RDONLY, new_file, b"")?.2)
            }
            _ => {
                let name = entry_ref.name.as_c_str().into();
                let mode = kind.as_raw_mode() | self.initial_mode(new_file).bits();
                self.make(entry_ref, new_file, &DirectoryOperation::Mknod { name, mode, device })
            }
        }
    }

    /// Returns the host's mode for a new file, without the bits that are unsafe before the file has
    /// its owner.
    fn initial_mode(&self, new_file: NewFile) -> Mode {
        match new_file.kind {
            _ if !self.is_mapped() => new_file.mode & PERMISSIONS,
            FileType::Directory => Mode::from_raw_mode(self.options.dir_mode.unwrap_or(0o700)),
            _ => Mode::from_raw_mode(self.options.file_mode.unwrap_or(0o600)),
        }
    }

    /// Creates a regular file on the host, which on a mapped share may be a placeholder for another
    /// type of file.
    fn make_file(
        &self,
        entry_ref: &EntryRef,
        flags: OFlags,
        new_file: NewFile,
        contents: &[u8],
    ) -> Result<(Arc<Node>, OwnedFd, Statx)> {
        let directory = self.writable_directory_fd(&entry_ref.directory)?;
        // Creation is always exclusive, because the name could be a link, a device or a FIFO.
        let name = entry_ref.name.as_c_str().into();
        let mode = self.initial_mode(new_file).bits();
        let create = DirectoryOperation::Create { name, flags: flags.bits(), mode };
        let fd = self.perform(&create, &[directory.as_fd()])?.ok_or(Errno::MFILE)?;
        let mut stat = stat(&fd)?;
        let mut file = File::from(fd);
        let node = self.adopt(&entry_ref.directory, &entry_ref.name, &stat)?;
        let filled = file.write_all(contents).map_err(errno);
        let fd = OwnedFd::from(file);
        let result = filled.and_then(|()| {
            self.set_initial_attributes(&fd, &MappedAttrs::Open(&fd), &mut stat, new_file)
        });
        if let Err(error) = result {
            self.undo_creation(&node);
            return Err(error);
        }
        Ok((node, fd, stat))
    }

    fn make(
        &self,
        entry_ref: &EntryRef,
        new_file: NewFile,
        call: &DirectoryOperation,
    ) -> Result<Statx> {
        self.perform(call, &[self.writable_directory_fd(&entry_ref.directory)?.as_fd()])?;
        let (node, mut stat) = self.lookup(&entry_ref.directory, &entry_ref.name)?;
        if node.kind() != new_file.kind {
            // Something else has taken the name since.
            return Err(Errno::EXIST);
        }
        let fd = self.path_fd(&node)?;
        let result =
            self.set_initial_attributes(&fd, &MappedAttrs::by_path(&fd), &mut stat, new_file);
        if let Err(error) = result {
            self.undo_creation(&node);
            return Err(error);
        }
        Ok(stat)
    }

    /// Gives a new file its owner, and the bits of its mode that the umask took away.
    fn set_initial_attributes(
        &self,
        fd: &OwnedFd,
        attrs: &MappedAttrs<'_>,
        stat: &mut Statx,
        new_file: NewFile,
    ) -> Result<()> {
        let created_mode = Mode::from_raw_mode(stat.stx_mode.into());
        if self.is_mapped() {
            // A set-group-ID bit that a directory has inherited on the host is kept.
            let mode = (created_mode - PERMISSIONS) | self.initial_mode(new_file);
            if mode != created_mode {
                self.chmod(fd, mode)?;
            }
            attrs.store_owner(new_file.owner)?;
            attrs.store_mode(new_file.kind, new_file.mode)?;
            set_mode(stat, new_file.kind, new_file.mode);
            return new_file.device.map_or(Ok(()), |device| attrs.store_device(device));
        }
        let has_owner = self.is_owned_by(stat, new_file.owner);
        let owned = if has_owner { Ok(()) } else { self.chown(fd, new_file.owner) };
        let has_mode = new_file.kind == FileType::Symlink || created_mode == new_file.mode;
        match owned.and_then(|()| if has_mode { Ok(()) } else { self.chmod(fd, new_file.mode) }) {
            // The file exists now, so a host that keeps no owners or modes does not fail the
            // request.
            Err(_) if self.options.model == SecurityModel::None => Ok(()),
            other => other,
        }
    }

    /// Removes a new file whose owner or mode could not be set.
    fn undo_creation(&self, node: &Arc<Node>) {
        // The guest gets the error of the first failure, not of this one.
        let _ = self.remove(node);
    }
}
