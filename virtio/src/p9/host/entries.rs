//! Making, renaming and removing the entries of folders.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Dev, FileType, Mode, OFlags, Statx};
use rustix::io::{Errno, Result};

use super::descriptors::Fd;
use super::node::{Place, stat};
use super::{Host, Name, Node, OpenFile, Owner, proc_name};

/// The bits that are safe to set before the file has its owner.
fn plain(mode: Mode) -> Mode {
    mode & (Mode::RWXU | Mode::RWXG | Mode::RWXO)
}

impl Host {
    /// The descriptor of a folder whose entries are about to change.
    fn folder_to_change(&self, folder: &Arc<Node>) -> Result<Fd> {
        self.writable()?;
        self.path_fd(folder)
    }

    /// Makes and opens a regular file; without `OFlags::EXCL`, opens the one that is there.
    pub(in crate::p9) fn create(
        &self,
        place: &Place,
        flags: OFlags,
        mode: Mode,
        owner: Owner,
    ) -> Result<(Arc<OpenFile>, Statx)> {
        let Place { folder, name } = place;
        let folder_fd = self.folder_to_change(folder)?;
        // Always exclusive: the name could be a link, a device or a FIFO.
        let fresh = flags | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let fd = match fs::openat(folder_fd, name.as_c_str(), fresh, plain(mode)) {
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => {
                let (node, _) = self.lookup(folder, name)?;
                return match node.kind() {
                    FileType::Directory => Err(Errno::ISDIR),
                    _ => self.open(&node, flags),
                };
            }
            other => other?,
        };
        let stat = stat(&fd)?;
        self.stamp(&fd, &stat, mode, owner);
        let file = self.track(self.adopt(folder, name, &stat)?, flags, fd);
        self.keep_open_despite(&file.node, mode);
        Ok((file, stat))
    }

    pub(in crate::p9) fn mkdir(&self, place: &Place, mode: Mode, owner: Owner) -> Result<Statx> {
        self.make(place, FileType::Directory, mode, owner, |folder| {
            fs::mkdirat(folder, place.name.as_c_str(), plain(mode))
        })
    }

    /// The target is only stored: the guest follows it, in its own tree, and the host never does.
    pub(in crate::p9) fn symlink(
        &self,
        place: &Place,
        target: &[u8],
        owner: Owner,
    ) -> Result<Statx> {
        self.make(place, FileType::Symlink, Mode::empty(), owner, |folder| {
            fs::symlinkat(target, folder, place.name.as_c_str())
        })
    }

    pub(in crate::p9) fn mknod(
        &self,
        place: &Place,
        kind: FileType,
        device: Dev,
        mode: Mode,
        owner: Owner,
    ) -> Result<Statx> {
        self.make(place, kind, mode, owner, |folder| {
            fs::mknodat(folder, place.name.as_c_str(), kind, plain(mode), device)
        })
    }

    fn make(
        &self,
        place: &Place,
        kind: FileType,
        mode: Mode,
        owner: Owner,
        call: impl FnOnce(&OwnedFd) -> Result<()>,
    ) -> Result<Statx> {
        call(&*self.folder_to_change(&place.folder)?)?;
        let (node, stat) = self.lookup(&place.folder, &place.name)?;
        if node.kind() != kind {
            // Something else has taken the name since.
            return Err(Errno::EXIST);
        }
        self.stamp(&*self.path_fd(&node)?, &stat, mode, owner);
        Ok(stat)
    }

    pub(in crate::p9) fn link(&self, node: &Arc<Node>, place: &Place) -> Result<()> {
        let (folder, fd) = (self.folder_to_change(&place.folder)?, self.path_fd(node)?);
        let name = place.name.as_c_str();
        fs::linkat(&self.proc_fds, proc_name(&fd), folder, name, AtFlags::SYMLINK_FOLLOW)
    }

    pub(in crate::p9) fn readlink(&self, node: &Arc<Node>) -> Result<Vec<u8>> {
        if node.kind() != FileType::Symlink {
            return Err(Errno::INVAL);
        }
        Ok(fs::readlinkat(self.path_fd(node)?, c"", Vec::new())?.into_bytes())
    }

    pub(in crate::p9) fn unlink(&self, place: &Place, is_folder: bool) -> Result<()> {
        let folder = self.folder_to_change(&place.folder)?;
        let doomed = self.doomed(&place.folder, &place.name);
        let flags = if is_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        let _changing = self.tree.changing.read();
        fs::unlinkat(folder, place.name.as_c_str(), flags)?;
        if let Some(doomed) = &doomed {
            self.orphan(doomed);
        }
        Ok(())
    }

    pub(in crate::p9) fn rename(&self, from: &Place, to: &Place) -> Result<()> {
        let (source, target) = (self.folder_to_change(&from.folder)?, self.path_fd(&to.folder)?);
        let (moved, doomed) = (from.folder.child(&from.name), self.doomed(&to.folder, &to.name));
        let _changing = self.tree.changing.read();
        fs::renameat(source, from.name.as_c_str(), target, to.name.as_c_str())?;
        if let Some(doomed) = &doomed {
            if moved.as_ref().is_some_and(|moved| moved.id == doomed.0.id) {
                // Between two names of one file, a rename does nothing.
                return Ok(());
            }
            self.orphan(doomed);
        }
        if let Some(moved) = &moved {
            self.tree.relocate(moved, Some(to.clone()));
        }
        Ok(())
    }

    /// Takes hold of a file that is about to lose its name, if a fid still refers to it.
    fn doomed(&self, folder: &Node, name: &Name) -> Option<(Arc<Node>, Fd)> {
        let node = folder.child(name)?;
        let fd = self.path_fd(&node).ok()?;
        Some((node, fd))
    }

    fn orphan(&self, (node, fd): &(Arc<Node>, Fd)) {
        node.pin(Arc::clone(fd), &self.descriptors);
        self.tree.relocate(node, None);
    }
}
