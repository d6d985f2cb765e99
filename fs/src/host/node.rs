//! The files that the guest knows, as a tree of nodes.
//!
//! A node remembers its directory, its name and its inode. That is enough to find the file again
//! after its descriptor was closed, and to notice when the name has passed to another file.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Statx, StatxFlags, makedev};
use rustix::io::{Errno, Result};

use super::fd_cache::{FdCaches, FdSlot, SharedFd};
use super::lock::LockOwners;
use super::mapped::{MappedAttrs, supports_user_xattrs};
use super::snapshot::Fingerprint;
use super::{HostDirectory, Name, OpenFile, kind_of};
use crate::limits::{Permit, Quota};

/// The maximum number of directories that one request goes through.
const MAX_DEPTH: usize = 1 << 14;

/// The state that all nodes of a share have in common.
pub(super) struct Tree {
    nodes: Quota,
    /// A lock that is held for reading while a name changes, on the host and then in the tree.
    /// Whoever holds it for writing sees the two agree. Readers overtake a waiting writer, so that
    /// one slow change holds up no other.
    pub(super) changing: RwLock<()>,
    /// A lock that lets one node move at a time, so that two moves cannot form a cycle between
    /// them.
    moving: Mutex<()>,
    /// The number of times that a node has moved or has got a new birth time.
    version: Arc<AtomicU64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId {
    device: u64,
    pub(super) inode: u64,
    kind: FileType,
}

/// A directory entry: a directory's node, and a name in it.
#[derive(Clone)]
pub(crate) struct EntryRef {
    pub(crate) directory: Arc<Node>,
    pub(crate) name: Name,
}

/// A file under one of its names. A node lives while the guest or a child refers to it.
///
/// Dropping a node locks its directory's `children`, so no node is dropped under that lock.
pub(crate) struct Node {
    pub(super) id: FileId,
    /// The birth time, which distinguishes this file from a later one with the same inode number.
    birth: AtomicI64,
    tree_version: Arc<AtomicU64>,
    /// The node's directory and name, or `None` for the root and for a file that the guest has
    /// removed.
    entry_ref: Mutex<Option<EntryRef>>,
    children: Mutex<BTreeMap<Name, Weak<Node>>>,
    pub(super) opens: Mutex<BTreeMap<u64, Weak<OpenFile>>>,
    /// The owners of the file's locks. The mutex is held while those locks change.
    pub(super) lock_owners: Mutex<LockOwners>,
    slot: FdSlot,
    _permit: Permit,
}

pub(super) fn stat(fd: &OwnedFd) -> Result<Statx> {
    stat_at(fd, c"")
}

/// Returns the attributes of the entry `name`, or those of `fd` itself if the name is empty.
fn stat_at(fd: &OwnedFd, name: &CStr) -> Result<Statx> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    rustix::fs::statx(fd, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

/// Returns an `O_PATH` descriptor and the attributes of an entry, without opening or following it.
fn open_path(directory: &OwnedFd, name: &Name) -> Result<(OwnedFd, Statx)> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let fd = rustix::fs::openat(directory, name.as_c_str(), flags, Mode::empty())?;
    let stat = stat(&fd)?;
    Ok((fd, stat))
}

fn birth(stat: &Statx) -> i64 {
    stat.stx_btime.tv_sec.wrapping_mul(1_000_000_000).wrapping_add(stat.stx_btime.tv_nsec.into())
}

impl FileId {
    fn of(stat: &Statx) -> Self {
        Self {
            device: makedev(stat.stx_dev_major, stat.stx_dev_minor),
            inode: stat.stx_ino,
            kind: kind_of(stat),
        }
    }
}

impl Tree {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            nodes: Quota::new(nodes),
            changing: RwLock::new(()),
            moving: Mutex::new(()),
            version: Arc::default(),
        }
    }

    pub(super) fn root(&self, fd: OwnedFd, descriptors: &FdCaches) -> Result<Arc<Node>> {
        let root = self.node(&stat(&fd)?, descriptors)?;
        root.slot.pin(Arc::new(fd), &descriptors.pins);
        Ok(root)
    }

    fn node(&self, stat: &Statx, descriptors: &FdCaches) -> Result<Arc<Node>> {
        Ok(Arc::new(Node {
            id: FileId::of(stat),
            birth: birth(stat).into(),
            tree_version: Arc::clone(&self.version),
            entry_ref: Mutex::default(),
            children: Mutex::default(),
            opens: Mutex::default(),
            lock_owners: Mutex::default(),
            slot: descriptors.paths.slot(),
            _permit: self.nodes.take(1).ok_or(Errno::NFILE)?,
        }))
    }

    /// Moves a node after a rename on the host. With no `entry_ref`, the node has lost its name.
    pub(super) fn relocate(&self, node: &Arc<Node>, entry_ref: Option<EntryRef>) {
        let moving = self.moving.lock();
        self.version.fetch_add(1, Ordering::Relaxed);
        // The tree may be out of date with the host, which may then allow a move that would form a
        // cycle here.
        let entry_ref = entry_ref.filter(|entry_ref| {
            let mut above = entry_ref.directory.ancestors();
            !above.by_ref().take(MAX_DEPTH).any(|up| Arc::ptr_eq(&up, node))
                && above.next().is_none()
        });
        let old = std::mem::replace(&mut *node.entry_ref.lock(), entry_ref.clone());
        if let Some(old) = &old {
            old.remove_child(node);
        }
        if let Some(EntryRef { directory, name }) = entry_ref {
            directory.children.lock().insert(name, Arc::downgrade(node));
        }
        drop(moving);
    }
}

impl EntryRef {
    fn remove_child(&self, node: &Node) {
        let mut children = self.directory.children.lock();
        if children.get(&self.name).is_some_and(|child| std::ptr::eq(child.as_ptr(), node)) {
            children.remove(&self.name);
        }
    }
}

impl Node {
    /// Returns the file's type on the host. On a mapped share, a regular file may be a placeholder
    /// for another type.
    pub(crate) fn kind(&self) -> FileType {
        self.id.kind
    }

    pub(crate) fn device(&self) -> u64 {
        self.id.device
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        let birth = self.birth.load(Ordering::Relaxed);
        Fingerprint { kind: self.id.kind.as_raw_mode(), inode: self.id.inode, birth }
    }

    pub(crate) fn entry_ref(&self) -> Option<EntryRef> {
        self.entry_ref.lock().clone()
    }

    /// Returns whether the node has a directory and a name, which the root and a removed file lack.
    pub(crate) fn has_name(&self) -> bool {
        self.entry_ref.lock().is_some()
    }

    /// Returns the node that the guest knows by `name` in this directory.
    pub(crate) fn child(&self, name: &Name) -> Option<Arc<Self>> {
        self.children.lock().get(name)?.upgrade()
    }

    /// Returns this node and then its ancestors, from the innermost outwards.
    fn ancestors(self: &Arc<Self>) -> impl Iterator<Item = Arc<Self>> {
        std::iter::successors(Some(Arc::clone(self)), |node| Some(node.entry_ref()?.directory))
    }

    fn is_same_file(&self, stat: &Statx) -> bool {
        // While a descriptor holds the inode, no other file can get its number.
        self.id == FileId::of(stat)
            && (self.birth.load(Ordering::Relaxed) == birth(stat) || self.slot.get().is_some())
    }

    /// Returns the attributes of this file, of which `fd` must be a descriptor.
    pub(super) fn stat(&self, fd: &OwnedFd) -> Result<Statx> {
        // On overlayfs, a file gets a new birth time when it is first changed.
        let stat = stat(fd)?;
        self.update_birth(&stat);
        Ok(stat)
    }

    fn update_birth(&self, stat: &Statx) {
        if self.birth.swap(birth(stat), Ordering::Relaxed) != birth(stat) {
            self.tree_version.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Keeps a descriptor of the file, which can no longer be found by name.
    pub(super) fn pin(&self, fd: SharedFd, descriptors: &FdCaches) {
        self.slot.pin(fd, &descriptors.pins);
    }

    /// Returns the node's `O_PATH` descriptor. If that was evicted, this walks down from the
    /// nearest ancestor that has one, and checks each step.
    pub(super) fn resolve(self: &Arc<Self>) -> Result<SharedFd> {
        let mut steps = Vec::new();
        let mut node = Arc::clone(self);
        let mut fd = loop {
            if let Some(fd) = node.slot.get() {
                break fd;
            }
            if steps.len() == MAX_DEPTH {
                return Err(Errno::NAMETOOLONG);
            }
            let EntryRef { directory, name } = node.entry_ref().ok_or(Errno::STALE)?;
            steps.push((std::mem::replace(&mut node, directory), name));
        };
        while let Some((node, name)) = steps.pop() {
            fd = match open_path(&fd, &name) {
                Ok((found, stat)) if node.is_same_file(&stat) => node.slot.fill(found),
                Ok(_) | Err(Errno::NOENT) => return Err(Errno::STALE),
                Err(error) => return Err(error),
            };
        }
        Ok(fd)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // This is a loop, since the guest chooses the depth and recursion would overflow the stack.
        let mut entry_ref = self.entry_ref.get_mut().take();
        while let Some(EntryRef { directory, name }) = entry_ref {
            let mut children = directory.children.lock();
            if children.get(&name).is_some_and(|child| child.strong_count() == 0) {
                children.remove(&name);
            }
            drop(children);
            entry_ref =
                Arc::into_inner(directory).and_then(|mut last| last.entry_ref.get_mut().take());
        }
    }
}

impl HostDirectory {
    /// Returns a number that changes whenever the path or the fingerprint of a node does.
    pub(crate) fn tree_version(&self) -> u64 {
        self.tree.version.load(Ordering::Relaxed)
    }

    /// Returns the `O_PATH` descriptor of `node`. The caller must not hold [`Tree::changing`].
    pub(super) fn path_fd(&self, node: &Arc<Node>) -> Result<SharedFd> {
        let by_name = node.resolve().or_else(|_| {
            let _settled = self.tree.changing.write();
            node.resolve()
        });
        // An open file outlasts whatever the host does to the name.
        by_name.or_else(|error| node.open_fd().ok_or(error))
    }

    /// Looks up an entry like [`lookup`](Self::lookup), but returns all attributes as the guest sees
    /// them. No descriptor is kept, since most files that a guest looks up are never opened.
    pub(crate) fn describe(
        &self,
        directory: &Arc<Node>,
        name: &Name,
    ) -> Result<(Arc<Node>, Statx)> {
        let directory_fd = self.path_fd(directory)?;
        let (fd, mut stat) = if self.is_mapped() {
            open_path(&directory_fd, name).map(|(fd, stat)| (Some(fd), stat))?
        } else {
            (None, stat_at(&directory_fd, name.as_c_str())?)
        };
        let node = self.adopt(directory, name, &stat)?;
        self.map_ids_to_guest(&mut stat);
        if let Some(fd) = fd.filter(|_| supports_user_xattrs(node.kind())) {
            MappedAttrs::by_path(&fd).load(&mut stat)?;
        }
        Ok((node, stat))
    }

    /// Looks up the entry `name` of `directory`, without following a symbolic link. Of the
    /// attributes, only the file type and mode are sure to be the guest's.
    pub(crate) fn lookup(&self, directory: &Arc<Node>, name: &Name) -> Result<(Arc<Node>, Statx)> {
        let (fd, mut stat) = open_path(&*self.path_fd(directory)?, name)?;
        let node = self.adopt(directory, name, &stat)?;
        if self.may_be_placeholder(node.kind()) {
            MappedAttrs::by_path(&fd).load_mode(&mut stat)?;
        }
        node.slot.fill(fd);
        Ok((node, stat))
    }

    /// Returns the node for the file that was just seen as `name` in `directory`, and creates it if
    /// necessary.
    pub(super) fn adopt(
        &self,
        directory: &Arc<Node>,
        name: &Name,
        stat: &Statx,
    ) -> Result<Arc<Node>> {
        if self.options.one_file_system && FileId::of(stat).device != self.root.device() {
            return Err(Errno::NODEV);
        }
        let mut children = directory.children.lock();
        let known = children.get(name).and_then(Weak::upgrade);
        let node = match &known {
            Some(known) if known.is_same_file(stat) => {
                // On overlayfs, a change to a file also gives its ancestors new birth times.
                known.update_birth(stat);
                Ok(Arc::clone(known))
            }
            _ => self.tree.node(stat, &self.descriptors).inspect(|node| {
                *node.entry_ref.lock() =
                    Some(EntryRef { directory: Arc::clone(directory), name: name.clone() });
                children.insert(name.clone(), Arc::downgrade(node));
            }),
        };
        drop(children);
        node
    }

    /// Returns the node for `..` in `directory`. The host is not asked, so this never leads above
    /// the root.
    pub(crate) fn parent(&self, directory: &Arc<Node>) -> Result<Arc<Node>> {
        if Arc::ptr_eq(directory, &self.root) {
            return Ok(Arc::clone(directory));
        }
        directory.entry_ref().map(|entry_ref| entry_ref.directory).ok_or(Errno::NOENT)
    }

    /// Returns the directory and name of `node`, if that name still refers to it.
    pub(crate) fn locate(&self, node: &Arc<Node>) -> Result<EntryRef> {
        if Arc::ptr_eq(node, &self.root) {
            return Err(Errno::BUSY);
        }
        let entry_ref = node.entry_ref().ok_or(Errno::NOENT)?;
        let (found, _) = self.lookup(&entry_ref.directory, &entry_ref.name)?;
        if Arc::ptr_eq(&found, node) { Ok(entry_ref) } else { Err(Errno::STALE) }
    }
}
