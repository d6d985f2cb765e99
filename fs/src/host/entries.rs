//! Linking, renaming and removing directory entries.

use std::os::fd::AsFd;
use std::sync::Arc;

use quoll_base::broker::DirectoryOperation;
use rustix::buffer::spare_capacity;
use rustix::fs::{self, FileType, OFlags, RenameFlags};
use rustix::io::{Errno, Result};

use super::fd_cache::SharedFd;
use super::node::EntryRef;
use super::{HostDirectory, Name, Node, PATH_MAX, kind_of};

impl HostDirectory {
    /// Returns the descriptor of a directory whose entries are about to change. Fails on a
    /// read-only share.
    pub(super) fn writable_directory_fd(&self, directory: &Arc<Node>) -> Result<SharedFd> {
        self.check_writable()?;
        self.path_fd(directory)
    }

    pub(crate) fn link(&self, node: &Arc<Node>, entry_ref: &EntryRef) -> Result<()> {
        let directory = self.writable_directory_fd(&entry_ref.directory)?;
        let fd = self.path_fd(node)?;
        let link = DirectoryOperation::Link { name: entry_ref.name.as_c_str().into() };
        self.perform(&link, &[fd.as_fd(), directory.as_fd()]).map(drop)
    }

    pub(crate) fn readlink(&self, node: &Arc<Node>) -> Result<Vec<u8>> {
        let fd = self.path_fd(node)?;
        if node.kind() == FileType::Symlink {
            return Ok(fs::readlinkat(fd, c"", Vec::new())?.into_bytes());
        }
        if kind_of(&self.stat(node, None)?) != FileType::Symlink {
            return Err(Errno::INVAL);
        }
        let mut target = Vec::with_capacity(PATH_MAX);
        rustix::io::read(self.reopen(node, &fd, OFlags::RDONLY)?, spare_capacity(&mut target))?;
        if target.len() < PATH_MAX { Ok(target) } else { Err(Errno::NAMETOOLONG) }
    }

    /// Removes `node` from its directory, if its name there still refers to it.
    pub(crate) fn remove(&self, node: &Arc<Node>) -> Result<()> {
        self.unlink(&self.locate(node)?, node.kind() == FileType::Directory)
    }

    pub(crate) fn unlink(&self, entry_ref: &EntryRef, is_directory: bool) -> Result<()> {
        let directory = self.writable_directory_fd(&entry_ref.directory)?;
        let victim = self.hold_before_unlink(&entry_ref.directory, &entry_ref.name);
        let name = entry_ref.name.as_c_str().into();
        let unlink = DirectoryOperation::Unlink { name, is_directory };
        let _changing = self.tree.changing.read_recursive();
        self.perform(&unlink, &[directory.as_fd()])?;
        if let Some(victim) = &victim {
            self.orphan(victim);
        }
        Ok(())
    }

    pub(crate) fn rename(&self, from: &EntryRef, to: &EntryRef, flags: RenameFlags) -> Result<()> {
        let source = self.writable_directory_fd(&from.directory)?;
        if flags.contains(RenameFlags::WHITEOUT) && self.is_mapped() {
            // The host would create a real device node, and a placeholder cannot be made atomically.
            return Err(Errno::INVAL);
        }
        let target = self.path_fd(&to.directory)?;
        let moved = from.directory.child(&from.name);
        let (swapped, victim) = if flags.contains(RenameFlags::EXCHANGE) {
            (to.directory.child(&to.name), None)
        } else {
            (None, self.hold_before_unlink(&to.directory, &to.name))
        };
        let _changing = self.tree.changing.read_recursive();
        let rename = DirectoryOperation::Rename {
            from: from.name.as_c_str().into(),
            to: to.name.as_c_str().into(),
            flags: flags.bits(),
        };
        self.perform(&rename, &[source.as_fd(), target.as_fd()])?;
        if let Some(victim) = &victim {
            if moved.as_ref().is_some_and(|moved| moved.id == victim.0.id) {
                // Between two names of one file, a rename does nothing.
                return Ok(());
            }
            self.orphan(victim);
        }
        if let Some(moved) = &moved {
            self.tree.relocate(moved, Some(to.clone()));
        }
        if let Some(swapped) = &swapped {
            self.tree.relocate(swapped, Some(from.clone()));
        }
        Ok(())
    }

    /// Returns the node and a descriptor of a file that is about to lose its name, if the guest
    /// still refers to it.
    fn hold_before_unlink(&self, directory: &Node, name: &Name) -> Option<(Arc<Node>, SharedFd)> {
        let node = directory.child(name)?;
        let fd = self.path_fd(&node).ok()?;
        Some((node, fd))
    }

    /// Pins the descriptor of a file that has lost its name, and takes its node out of the tree.
    fn orphan(&self, (node, fd): &(Arc<Node>, SharedFd)) {
        node.pin(Arc::clone(fd), &self.descriptors);
        self.tree.relocate(node, None);
    }
}
