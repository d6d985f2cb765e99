//! The tree of files that the layers build up, which exists only in memory.
//!
//! No name from an image is ever passed to the host's file system, so no `..`, absolute path or link
//! can lead out of the tree. See "Applying Changesets" and "Whiteouts" in the OCI image
//! specification's `layer.md`.

use std::collections::BTreeMap;
use std::io;

use super::ext4::{Attributes, Content, Inode, Link, ROOT};
use super::limits::{Budget, Limits};
use super::tar::Timestamp;
use crate::error_message;

const NAME_MAX: usize = 255;
/// The most symbolic links that Linux follows in one path.
const MAXSYMLINKS: usize = 40;

type Entries = BTreeMap<Box<[u8]>, Link>;

pub(super) struct Tree {
    /// Every file that was ever added. Deleting one only removes its directory entry.
    inodes: Vec<Inode>,
    /// The number of the layer that is being applied.
    layer: usize,
    entries: Budget,
    name_bytes: Budget,
    lookups: Budget,
}

/// What to do about a directory that a path needs and the tree lacks.
#[derive(Clone, Copy, PartialEq)]
enum Missing {
    Create,
    GiveUp,
}

/// Returns the root, or a directory that has no entry of its own in a layer.
fn implied_directory() -> Inode {
    let mtime = Timestamp::default();
    let attributes = Attributes { mode: 0o755, uid: 0, gid: 0, mtime, xattr_block: None };
    Inode { attributes, content: Content::Directory(Entries::new()) }
}

impl Tree {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            inodes: vec![implied_directory()],
            layer: 0,
            entries: Budget::new(limits.entries, "entries"),
            name_bytes: Budget::new(limits.name_bytes, "bytes of file names and link targets"),
            lookups: Budget::new(limits.lookups, "lookups of path components"),
        }
    }

    pub(super) fn inodes(&self) -> &[Inode] {
        &self.inodes
    }

    pub(super) fn start_layer(&mut self) {
        self.layer += 1;
    }

    /// Counts an entry of a layer against the limit.
    pub(super) fn count_entry(&mut self) -> io::Result<()> {
        self.entries.spend(1)
    }

    /// Adds a file, which replaces whatever has its name. A directory that meets another directory
    /// replaces only the attributes.
    pub(super) fn add(&mut self, parents: &[&[u8]], name: &[u8], inode: Inode) -> io::Result<()> {
        let directory = self.create_parents(parents)?;
        match (&inode.content, self.child(directory, name)) {
            (Content::Directory(_), Some(old)) if self.is_directory(old) => {
                self.inodes[old].attributes = inode.attributes;
                return self.link(directory, name, old);
            }
            (Content::Symlink(target), _) => self.name_bytes.spend(target.len())?,
            _ => {}
        }
        self.inodes.push(inode);
        self.link(directory, name, self.inodes.len() - 1)
    }

    /// Gives the file at `target` another name.
    pub(super) fn add_hard_link(
        &mut self,
        parents: &[&[u8]],
        name: &[u8],
        target: &[&[u8]],
    ) -> io::Result<()> {
        let found = match target.split_last() {
            Some((name, parents)) => {
                self.walk(parents, Missing::GiveUp)?.and_then(|parent| self.child(parent, name))
            }
            None => Some(ROOT),
        };
        let Some(inode) = found.filter(|inode| !self.is_directory(*inode)) else {
            let target = String::from_utf8_lossy(&target.join(&b'/')).into_owned();
            let problem = if found.is_some() { "is a directory" } else { "is not in the image" };
            return Err(error_message(format!("the hard link's target /{target} {problem}")));
        };
        let directory = self.create_parents(parents)?;
        self.link(directory, name, inode)
    }

    /// Removes what lower layers have put at `name` in a directory, or with no name, anywhere in
    /// that directory. The files of the current layer stay, whichever came first.
    pub(super) fn white_out(&mut self, parents: &[&[u8]], name: Option<&[u8]>) -> io::Result<()> {
        let Some(directory) = self.walk(parents, Missing::GiveUp)? else { return Ok(()) };
        let layer = self.layer;
        let mut pending = Vec::new();
        match (name, &mut self.inodes[directory].content) {
            (Some(name), Content::Directory(entries)) => match entries.get(name) {
                Some(link) if link.layer == layer => pending.push(link.inode),
                _ => _ = entries.remove(name),
            },
            _ => pending.push(directory),
        }
        while let Some(inode) = pending.pop() {
            if let Content::Directory(entries) = &mut self.inodes[inode].content {
                self.lookups.spend(entries.len())?;
                entries.retain(|_, link| link.layer == layer);
                pending.extend(entries.values().map(|link| link.inode));
            }
        }
        Ok(())
    }

    fn is_directory(&self, inode: usize) -> bool {
        matches!(self.inodes[inode].content, Content::Directory(_))
    }

    fn child(&self, directory: usize, name: &[u8]) -> Option<usize> {
        let Content::Directory(entries) = &self.inodes[directory].content else { return None };
        Some(entries.get(name)?.inode)
    }

    /// Makes `name` in `directory` refer to `inode`, as a part of the current layer.
    fn link(&mut self, directory: usize, name: &[u8], inode: usize) -> io::Result<()> {
        let link = Link { inode, layer: self.layer };
        let Content::Directory(entries) = &mut self.inodes[directory].content else {
            return Err(not_a_directory());
        };
        if let Some(known) = entries.get_mut(name) {
            *known = link;
        } else if name.len() > NAME_MAX || name.contains(&0) {
            return Err(error_message("a file name is longer than 255 bytes, or contains a NUL"));
        } else {
            self.name_bytes.spend(name.len())?;
            entries.insert(name.into(), link);
        }
        Ok(())
    }

    fn create_parents(&mut self, parents: &[&[u8]]) -> io::Result<usize> {
        self.walk(parents, Missing::Create)?.ok_or_else(not_a_directory)
    }

    /// Returns the directory at `path`. Symbolic links are followed as they would be in the guest,
    /// where `..` stops at the root.
    fn walk(&mut self, path: &[&[u8]], missing: Missing) -> io::Result<Option<usize>> {
        let mut path = path.join(&b'/');
        let mut position = 0;
        let mut current = ROOT;
        let mut ancestors = Vec::new();
        let mut followed = 0;
        while position < path.len() {
            self.lookups.spend(1)?;
            let name = path[position..].split(|byte| *byte == b'/').next().unwrap_or_default();
            position += name.len() + 1;
            let child = match name {
                b"" | b"." => continue,
                b".." => {
                    current = ancestors.pop().unwrap_or(ROOT);
                    continue;
                }
                _ => match self.child(current, name) {
                    Some(child) => child,
                    None if missing == Missing::GiveUp => return Ok(None),
                    None => {
                        self.count_entry()?;
                        self.inodes.push(implied_directory());
                        self.inodes.len() - 1
                    }
                },
            };
            match &self.inodes[child].content {
                Content::Directory(_) => {
                    if missing == Missing::Create {
                        self.link(current, name, child)?;
                    }
                    ancestors.push(std::mem::replace(&mut current, child));
                }
                Content::Symlink(_) if followed == MAXSYMLINKS => {
                    return Err(error_message("too many levels of symbolic links"));
                }
                Content::Symlink(target) => {
                    followed += 1;
                    // Copying a long target takes as long as several lookups.
                    self.lookups.spend((target.len() + path.len()) / 64)?;
                    if target.starts_with(b"/") {
                        current = ROOT;
                        ancestors.clear();
                    }
                    path = [target, &b"/"[..], path.get(position..).unwrap_or_default()].concat();
                    position = 0;
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(current))
    }
}

fn not_a_directory() -> io::Error {
    error_message("a component of its path is not a directory")
}
