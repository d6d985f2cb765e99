//! The fid table. A fid is the client's number for a file that it refers to.
//!
//! See intro(5) in the Plan 9 manual.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use super::xattr::Xattr;
use crate::host::{Node, OpenFile};

/// What a fid refers to. This never changes: a request replaces it, so requests in flight keep what
/// they began with.
pub(super) struct Fid {
    pub(super) node: Arc<Node>,
    /// The guest's user who attached, and who should own what is created through this fid.
    pub(super) uid: u32,
    pub(super) state: FidState,
}

pub(super) enum FidState {
    Walked,
    Open(Arc<OpenFile>),
    Xattr(Box<Xattr>),
    /// The file was not found again after a restore. The fid can only be clunked.
    Stale,
}

impl Fid {
    pub(super) fn file(&self) -> Result<&OpenFile> {
        match &self.state {
            FidState::Open(file) => Ok(file),
            _ => Err(Errno::BADF),
        }
    }

    /// Creates a fid of the same user for `node`.
    pub(super) fn derive(&self, node: &Arc<Node>, state: FidState) -> Self {
        Self { node: Arc::clone(node), uid: self.uid, state }
    }
}

/// The fids of a session. Dropping a fid can close a file, which can be slow, so none is dropped
/// under the lock.
pub(super) struct FidTable {
    table: Mutex<HashMap<u32, Arc<Fid>>>,
    pub(super) limit: usize,
}

impl FidTable {
    pub(super) fn new(limit: usize) -> Self {
        Self { table: Mutex::default(), limit }
    }

    pub(super) fn get(&self, number: u32) -> Result<Arc<Fid>> {
        let fid = self.table.lock().get(&number).cloned().ok_or(Errno::BADF)?;
        if matches!(fid.state, FidState::Stale) { Err(Errno::IO) } else { Ok(fid) }
    }

    pub(super) fn all(&self) -> Vec<(u32, Arc<Fid>)> {
        self.table.lock().iter().map(|(number, fid)| (*number, Arc::clone(fid))).collect()
    }

    /// Returns a fid that is not open yet, and fails with `EBADF` for any other.
    pub(super) fn get_walked(&self, number: u32) -> Result<Arc<Fid>> {
        let fid = self.get(number)?;
        if matches!(fid.state, FidState::Walked) { Ok(fid) } else { Err(Errno::BADF) }
    }

    pub(super) fn add(&self, number: u32, fid: Fid) -> Result<()> {
        let mut table = self.table.lock();
        let full = table.len() >= self.limit;
        match table.entry(number) {
            Entry::Occupied(_) => Err(Errno::BADF),
            Entry::Vacant(_) if full => Err(Errno::NFILE),
            Entry::Vacant(entry) => {
                entry.insert(Arc::new(fid));
                Ok(())
            }
        }
    }

    pub(super) fn replace(&self, number: u32, fid: Fid) -> Result<()> {
        let mut fid = Arc::new(fid);
        std::mem::swap(self.table.lock().get_mut(&number).ok_or(Errno::BADF)?, &mut fid);
        Ok(())
    }

    /// Stores the result of a walk from `old`, which the client may name as its target too.
    pub(super) fn store_walk(&self, old: u32, new: u32, fid: Fid) -> Result<()> {
        if old == new { self.replace(new, fid) } else { self.add(new, fid) }
    }

    pub(super) fn remove(&self, number: u32) -> Result<Arc<Fid>> {
        self.table.lock().remove(&number).ok_or(Errno::BADF)
    }

    pub(super) fn clear(&self) {
        let _dropped_after_unlocking = std::mem::take(&mut *self.table.lock());
    }
}
