//! The inode table: the files that the guest has looked up, by node ID.
//!
//! A node ID stands for a file, whereas a [`Node`] is a file under one of its names. Hard links must
//! share a node ID, or the guest would cache their contents apart. The guest counts the replies
//! that gave it an ID, and returns that count with FORGET. No ID is ever given out twice.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};
use smallvec::SmallVec;

use super::dormant::{Dormant, SavedInodes, Saver};
use super::wire::FUSE_ROOT_ID;
use crate::host::{EntryRef, HostDirectory, Node, OpenFile};

/// The most names that are kept of one file. If all of them go, the guest gets `ESTALE`, and looks
/// up the name that it wants again.
const MAX_NAMES: usize = 8;

type Names = SmallVec<[Arc<Node>; 1]>;

/// What makes two nodes the same inode for the guest.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    File {
        device: u64,
        inode: u64,
    },
    /// The address of a directory's node. Linux allows a directory only one name, but a bind mount
    /// on the host can give it several.
    Directory(usize),
}

impl Key {
    fn of(node: &Arc<Node>) -> Self {
        match node.kind() {
            FileType::Directory => Self::Directory(Arc::as_ptr(node).addr()),
            _ => Self::File { device: node.device(), inode: node.fingerprint().inode },
        }
    }
}

struct Inode {
    lookups: u64,
    /// The file's nodes, of which there is at least one. Requests and snapshots use the first.
    names: Names,
    /// The open file that serves a guest which reads without opening.
    reader: Option<Arc<OpenFile>>,
    /// The file's change time in nanoseconds when the guest last opened it, or zero.
    opened_at_change: i64,
}

impl Inode {
    /// Makes `node` the first of the names, and leaves out the others that have been removed.
    /// Returns the old list, which must be dropped after the table is unlocked.
    fn put_first(&mut self, node: &Arc<Node>) -> Names {
        let others = self.names.iter().filter(|old| old.has_name() && !Arc::ptr_eq(old, node));
        let names = std::iter::once(node).chain(others).take(MAX_NAMES).cloned().collect();
        std::mem::replace(&mut self.names, names)
    }
}

struct Inodes {
    by_id: HashMap<u64, Inode>,
    by_key: HashMap<Key, u64>,
    last_id: u64,
    /// The inodes of a restored snapshot that the guest has not used since.
    dormant: Dormant,
    /// The table as it was last saved, unless it has changed since.
    last_save: Option<LastSave>,
}

struct LastSave {
    inodes: Arc<SavedInodes>,
    /// The [`HostDirectory::tree_version`] that the names and fingerprints are from.
    tree_version: u64,
}

impl Default for Inodes {
    fn default() -> Self {
        Self {
            by_id: HashMap::default(),
            by_key: HashMap::default(),
            last_id: FUSE_ROOT_ID,
            dormant: Dormant::default(),
            last_save: None,
        }
    }
}

impl Inodes {
    fn insert(&mut self, id: u64, lookups: u64, node: &Arc<Node>) {
        let names = Names::from_buf([Arc::clone(node)]);
        self.by_key.insert(Key::of(node), id);
        self.by_id.insert(id, Inode { lookups, names, reader: None, opened_at_change: 0 });
    }

    fn find(&mut self, node: &Arc<Node>) -> Option<(u64, &mut Inode)> {
        let id = *self.by_key.get(&Key::of(node))?;
        let inode = self.by_id.get_mut(&id)?;
        // The host may have given a deleted file's inode number to a new one.
        let is_same = inode.names.iter().any(|name| name.fingerprint() == node.fingerprint());
        is_same.then_some((id, inode))
    }
}

/// Dropping a node can close a file, which can be slow, so none is dropped under the table's lock.
#[derive(Default)]
pub(super) struct InodeTable(Mutex<Inodes>);

impl InodeTable {
    /// Locks the table in order to change something that a snapshot stores.
    fn lock_for_change(&self) -> MutexGuard<'_, Inodes> {
        let mut inodes = self.0.lock();
        inodes.last_save = None;
        inodes
    }

    /// Returns a node of the file with this ID.
    pub(super) fn node(&self, host: &HostDirectory, id: u64) -> Result<Arc<Node>> {
        if id == FUSE_ROOT_ID {
            return Ok(Arc::clone(&host.root));
        }
        let known =
            |inodes: &Inodes| inodes.by_id.get(&id).map(|inode| Arc::clone(&inode.names[0]));
        let mut inodes = self.0.lock();
        if let Some(node) = known(&inodes) {
            return Ok(node);
        }
        let number = inodes.dormant.find_id(id).ok_or(Errno::STALE)?;
        drop(inodes);
        let woken = self.wake(host, number);
        // Another request may have woken the file first, and then renamed it.
        known(&self.0.lock()).map_or(woken, Ok)
    }

    /// Counts one lookup of `node`, and returns its ID.
    pub(super) fn remember(&self, host: &HostDirectory, node: &Arc<Node>) -> Result<u64> {
        self.wake_links(host, node);
        let mut inodes = self.lock_for_change();
        let Some((id, inode)) = inodes.find(node) else {
            let id = inodes.last_id.checked_add(1).ok_or(Errno::NFILE)?;
            inodes.last_id = id;
            inodes.insert(id, 1, node);
            return Ok(id);
        };
        inode.lookups = inode.lookups.saturating_add(1);
        if Arc::ptr_eq(&inode.names[0], node) {
            return Ok(id);
        }
        let old_names = inode.put_first(node);
        drop(inodes);
        // An open file must not depend on another name, which the host may remove.
        let previous = &old_names[0];
        if previous.is_open() && host.locate(previous).is_ok() {
            self.put_first(previous);
        }
        Ok(id)
    }

    fn put_first(&self, node: &Arc<Node>) {
        let _dropped_after_unlocking =
            self.lock_for_change().find(node).map(|(_, inode)| inode.put_first(node));
    }

    pub(super) fn forget(&self, id: u64, count: u64) {
        let mut inodes = self.lock_for_change();
        let Some(inode) = inodes.by_id.get_mut(&id) else {
            return inodes.dormant.forget(id, count);
        };
        inode.lookups = inode.lookups.saturating_sub(count);
        if inode.lookups == 0
            && let Some(forgotten) = inodes.by_id.remove(&id)
        {
            let key = Key::of(&forgotten.names[0]);
            if inodes.by_key.get(&key) == Some(&id) {
                inodes.by_key.remove(&key);
            }
            drop(inodes);
        }
    }

    /// Lets go of a node that has lost its name, if its file has another on the host. Otherwise each
    /// file that is published by `link` and `unlink` would keep a descriptor pinned.
    pub(super) fn drop_removed_name(&self, host: &HostDirectory, node: &Arc<Node>) {
        let names = self.0.lock().find(node).map(|(_, inode)| inode.names.clone());
        if let Some(names) = names
            && names.len() > 1
            && !node.has_name()
        {
            let remaining = names.iter().find(|name| host.locate(name).is_ok());
            self.put_first(remaining.unwrap_or(node));
        }
    }

    /// Returns the file with this ID, opened for reading.
    pub(super) fn reader(&self, host: &HostDirectory, id: u64) -> Result<Arc<OpenFile>> {
        if let Some(file) = self.0.lock().by_id.get(&id).and_then(|inode| inode.reader.clone()) {
            return Ok(file);
        }
        let (file, _) = host.open(&self.node(host, id)?, OFlags::RDONLY)?;
        if let Some(inode) = self.0.lock().by_id.get_mut(&id) {
            inode.reader.get_or_insert_with(|| Arc::clone(&file));
        }
        Ok(file)
    }

    /// Records the change time that a file has as it is opened, and returns that of the last time.
    pub(super) fn note_opening(&self, id: u64, changed: i64) -> Option<i64> {
        Some(std::mem::replace(&mut self.0.lock().by_id.get_mut(&id)?.opened_at_change, changed))
    }

    /// Wakes the file of an entry that is about to be renamed or removed, since its record would
    /// not follow the change.
    pub(super) fn wake_entry(&self, host: &HostDirectory, entry_ref: &EntryRef) {
        let has_dormant = !self.0.lock().dormant.is_empty();
        if has_dormant && let Ok((node, _)) = host.describe(&entry_ref.directory, &entry_ref.name) {
            self.wake_links(host, &node);
        }
    }

    /// Wakes the dormant records that may be of the same file as `node`, under any name.
    fn wake_links(&self, host: &HostDirectory, node: &Node) {
        let numbers = self.0.lock().dormant.find_inode(node.fingerprint().inode);
        for number in numbers {
            // A record whose file is gone is not that of `node`.
            _ = self.wake(host, number);
        }
    }

    /// Finds the file of a dormant record and its ancestors on the host, and moves them into the
    /// table.
    fn wake(&self, host: &HostDirectory, number: u32) -> Result<Arc<Node>> {
        let (ancestor, steps) = self.0.lock().dormant.path_to(number).ok_or(Errno::STALE)?;
        let mut node = ancestor.unwrap_or_else(|| Arc::clone(&host.root));
        for step in steps.iter().rev() {
            let found = match host.describe(&node, &step.name) {
                Ok((found, _)) if step.fits(found.fingerprint()) => Ok(found),
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => Err(Errno::STALE),
                Err(error) => Err(error),
            };
            // Another request may have woken this step meanwhile, and then renamed it.
            node = found.or_else(|error| self.0.lock().dormant.woken(step.number).ok_or(error))?;
            let mut inodes = self.lock_for_change();
            if let Some((id, lookups)) = inodes.dormant.take(step.number, &node)
                && !inodes.by_id.contains_key(&id)
            {
                inodes.insert(id, lookups, &node);
            }
        }
        Ok(node)
    }

    pub(super) fn clear(&self) {
        let _dropped_after_unlocking = std::mem::take(&mut *self.0.lock());
    }

    /// Returns the table as a snapshot stores it, without any call on the host. The guest is paused
    /// meanwhile, so a table that has not changed is not encoded again.
    pub(super) fn save(&self, host: &HostDirectory) -> Arc<SavedInodes> {
        let mut inodes = self.0.lock();
        let tree_version = host.tree_version();
        if let Some(last) = &inodes.last_save
            && last.tree_version == tree_version
        {
            return Arc::clone(&last.inodes);
        }
        let mut saver = Saver::new(&host.root, inodes.last_id, inodes.by_id.len());
        for (&id, inode) in &inodes.by_id {
            saver.add(id, inode.lookups, &inode.names[0]);
        }
        inodes.dormant.save(&mut saver);
        let saved = Arc::new(saver.finish());
        inodes.last_save = Some(LastSave { inodes: Arc::clone(&saved), tree_version });
        saved
    }

    /// Replaces the table. Files are looked up only when the guest uses them.
    pub(super) fn restore(&self, host: &HostDirectory, saved: SavedInodes) {
        let last_id = saved.last_id.max(FUSE_ROOT_ID);
        let dormant = Dormant::new(saved, host.root.fingerprint());
        let is_of_copy = dormant.is_of_copy();
        let numbers = dormant.numbers();
        *self.0.lock() = Inodes { last_id, dormant, ..Inodes::default() };
        // In a copy of the directory, the files have other inode numbers, so a lookup could not find
        // their records later.
        if is_of_copy {
            for number in numbers {
                if self.wake(host, number).is_err() {
                    self.0.lock().dormant.discard(number);
                }
            }
            self.0.lock().dormant = Dormant::default();
        }
    }
}
