//! The files that the guest knows, as a tree of names.
//!
//! A node remembers its folder, its name and which file it is. That is enough to find the file again
//! after its descriptor was closed, and to notice when the name has passed to another file.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Statx, StatxFlags, makedev};
use rustix::io::{Errno, Result};

use super::descriptors::{Descriptors, Fd, Slot};
use super::lock::Holders;
use super::mapped::Record;
use super::saved::Mark;
use super::{Host, Name, OpenFile, kind_of};
use crate::p9::limits::{Permit, Quota};

/// The most folders that one request goes through.
const DEEPEST: usize = 1 << 14;

/// What all the nodes of a share have in common.
pub(super) struct Tree {
    nodes: Quota,
    /// Held for reading while a name changes, on the host and then here. Whoever holds it for
    /// writing sees the two agree. Readers pass a waiting writer, so that one slow change holds up
    /// no other.
    pub(super) changing: RwLock<()>,
    /// Lets one node move at a time, so that two moves cannot close a loop between them.
    moving: Mutex<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FileId {
    device: u64,
    pub(super) inode: u64,
    kind: FileType,
}

#[derive(Clone)]
pub(in crate::p9) struct Place {
    pub(in crate::p9) folder: Arc<Node>,
    pub(in crate::p9) name: Name,
}

/// A file under one of its names. It lives while a fid or a child refers to it.
///
/// Dropping a node locks its folder's `children`, so none is dropped under that lock.
pub(in crate::p9) struct Node {
    pub(super) id: FileId,
    /// Tells this file from a later one with its inode number.
    birth: AtomicI64,
    /// `None` for the root, and for a file that the guest has removed.
    place: Mutex<Option<Place>>,
    children: Mutex<BTreeMap<Name, Weak<Node>>>,
    pub(super) opens: Mutex<BTreeMap<u64, Weak<OpenFile>>>,
    /// Held while the file's locks change.
    pub(super) holders: Mutex<Holders>,
    slot: Slot,
    _permit: Permit,
}

pub(super) fn stat(fd: &OwnedFd) -> Result<Statx> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    rustix::fs::statx(fd, c"", AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW, wanted)
}

/// Takes hold of an entry without opening or following it.
fn hold(folder: &OwnedFd, name: &Name) -> Result<(OwnedFd, Statx)> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let fd = rustix::fs::openat(folder, name.as_c_str(), flags, Mode::empty())?;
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
        Self { nodes: Quota::new(nodes), changing: RwLock::new(()), moving: Mutex::new(()) }
    }

    pub(super) fn root(&self, fd: OwnedFd, descriptors: &Descriptors) -> Result<Arc<Node>> {
        let root = self.node(&stat(&fd)?, descriptors)?;
        root.slot.pin(Arc::new(fd), &descriptors.pins);
        Ok(root)
    }

    fn node(&self, stat: &Statx, descriptors: &Descriptors) -> Result<Arc<Node>> {
        Ok(Arc::new(Node {
            id: FileId::of(stat),
            birth: birth(stat).into(),
            place: Mutex::default(),
            children: Mutex::default(),
            opens: Mutex::default(),
            holders: Mutex::default(),
            slot: descriptors.paths.slot(),
            _permit: self.nodes.take(1).ok_or(Errno::NFILE)?,
        }))
    }

    /// Follows a rename on the host. With no `place`, the node has lost its name.
    pub(super) fn relocate(&self, node: &Arc<Node>, place: Option<Place>) {
        let moving = self.moving.lock();
        // The tree may be out of date with the host, and so allow a move that would be a loop here.
        let place = place.filter(|place| {
            let mut above = place.folder.lineage();
            !above.by_ref().take(DEEPEST).any(|up| Arc::ptr_eq(&up, node)) && above.next().is_none()
        });
        let old = std::mem::replace(&mut *node.place.lock(), place.clone());
        if let Some(old) = &old {
            old.vacate(node);
        }
        if let Some(Place { folder, name }) = place {
            folder.children.lock().insert(name, Arc::downgrade(node));
        }
        drop(moving);
    }
}

impl Place {
    fn vacate(&self, node: &Node) {
        let mut children = self.folder.children.lock();
        if children.get(&self.name).is_some_and(|child| std::ptr::eq(child.as_ptr(), node)) {
            children.remove(&self.name);
        }
    }
}

impl Node {
    /// On the host, where a regular file of a mapped share may stand for something else.
    pub(in crate::p9) fn kind(&self) -> FileType {
        self.id.kind
    }

    pub(super) fn device(&self) -> u64 {
        self.id.device
    }

    pub(super) fn mark(&self) -> Mark {
        let birth = self.birth.load(Ordering::Relaxed);
        Mark { kind: self.id.kind.as_raw_mode(), inode: self.id.inode, birth }
    }

    pub(super) fn place(&self) -> Option<Place> {
        self.place.lock().clone()
    }

    /// The node that the guest knows by `name` in this folder.
    pub(super) fn child(&self, name: &Name) -> Option<Arc<Self>> {
        self.children.lock().get(name)?.upgrade()
    }

    /// This node, then its folders from the inside out.
    fn lineage(self: &Arc<Self>) -> impl Iterator<Item = Arc<Self>> {
        std::iter::successors(Some(Arc::clone(self)), |node| Some(node.place()?.folder))
    }

    fn is(&self, stat: &Statx) -> bool {
        // While a descriptor holds the inode, no other file can get its number.
        self.id == FileId::of(stat)
            && (self.birth.load(Ordering::Relaxed) == birth(stat) || self.slot.get().is_some())
    }

    /// The attributes of this file, which `fd` must be a descriptor of.
    pub(super) fn stat(&self, fd: &OwnedFd) -> Result<Statx> {
        // On overlayfs, a file is born again when it is first changed.
        stat(fd).inspect(|stat| self.birth.store(birth(stat), Ordering::Relaxed))
    }

    /// Holds on to the file, which can no longer be found by name.
    pub(super) fn pin(&self, fd: Fd, descriptors: &Descriptors) {
        self.slot.pin(fd, &descriptors.pins);
    }

    /// Walks down from the nearest folder that has a descriptor, checking each step.
    pub(super) fn find_again(self: &Arc<Self>) -> Result<Fd> {
        let (mut steps, mut node) = (Vec::new(), Arc::clone(self));
        let mut fd = loop {
            if let Some(fd) = node.slot.get() {
                break fd;
            }
            if steps.len() == DEEPEST {
                return Err(Errno::NAMETOOLONG);
            }
            let Place { folder, name } = node.place().ok_or(Errno::STALE)?;
            steps.push((std::mem::replace(&mut node, folder), name));
        };
        while let Some((node, name)) = steps.pop() {
            fd = match hold(&fd, &name) {
                Ok((found, stat)) if node.is(&stat) => node.slot.fill(found),
                Ok(_) | Err(Errno::NOENT) => return Err(Errno::STALE),
                Err(error) => return Err(error),
            };
        }
        Ok(fd)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // A loop, since the guest chooses the depth and recursion would overflow the stack.
        let mut place = self.place.get_mut().take();
        while let Some(Place { folder, name }) = place {
            let mut children = folder.children.lock();
            if children.get(&name).is_some_and(|child| child.strong_count() == 0) {
                children.remove(&name);
            }
            drop(children);
            place = Arc::into_inner(folder).and_then(|mut last| last.place.get_mut().take());
        }
    }
}

impl Host {
    /// The `O_PATH` descriptor of `node`. The caller must not hold [`Tree::changing`].
    pub(super) fn path_fd(&self, node: &Arc<Node>) -> Result<Fd> {
        node.find_again().or_else(|_| {
            let _settled = self.tree.changing.write();
            node.find_again()
        })
    }

    /// The entry `name` of `folder`. A symbolic link is itself the result. Of the attributes, only
    /// the kind and mode are sure to be the guest's.
    pub(in crate::p9) fn lookup(
        &self,
        folder: &Arc<Node>,
        name: &Name,
    ) -> Result<(Arc<Node>, Statx)> {
        let (fd, mut stat) = hold(&*self.path_fd(folder)?, name)?;
        let node = self.adopt(folder, name, &stat)?;
        if self.may_stand_in(node.kind()) {
            Record::held(&fd).load_mode(&mut stat)?;
        }
        node.slot.fill(fd);
        Ok((node, stat))
    }

    /// The node for the file that was just seen as `name` in `folder`.
    pub(super) fn adopt(&self, folder: &Arc<Node>, name: &Name, stat: &Statx) -> Result<Arc<Node>> {
        if self.options.one_file_system && FileId::of(stat).device != self.root.device() {
            return Err(Errno::NODEV);
        }
        let mut children = folder.children.lock();
        let known = children.get(name).and_then(Weak::upgrade);
        let node = match &known {
            Some(known) if known.is(stat) => Ok(Arc::clone(known)),
            _ => self.tree.node(stat, &self.descriptors).inspect(|node| {
                *node.place.lock() = Some(Place { folder: Arc::clone(folder), name: name.clone() });
                children.insert(name.clone(), Arc::downgrade(node));
            }),
        };
        drop(children);
        node
    }

    /// What `..` means in `folder`. The host is not asked, so it never leads above the root.
    pub(in crate::p9) fn parent(&self, folder: &Arc<Node>) -> Result<Arc<Node>> {
        if Arc::ptr_eq(folder, &self.root) {
            return Ok(Arc::clone(folder));
        }
        folder.place().map(|place| place.folder).ok_or(Errno::NOENT)
    }

    /// The folder and name of `node`, if that name is still its own.
    pub(in crate::p9) fn locate(&self, node: &Arc<Node>) -> Result<Place> {
        if Arc::ptr_eq(node, &self.root) {
            return Err(Errno::BUSY);
        }
        let place = node.place().ok_or(Errno::NOENT)?;
        let (found, _) = self.lookup(&place.folder, &place.name)?;
        if Arc::ptr_eq(&found, node) { Ok(place) } else { Err(Errno::STALE) }
    }
}
