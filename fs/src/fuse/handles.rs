//! The table of file handles, which are the server's numbers for the guest's open files.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::io::{Errno, Result};

use crate::host::OpenFile;

/// The handle that a guest sends when it opens files without asking the server.
pub(super) const NO_HANDLE: u64 = 0;

#[derive(Clone)]
pub(super) struct Handle {
    pub(super) nodeid: u64,
    pub(super) file: Arc<OpenFile>,
}

#[derive(Default)]
struct Handles {
    open: HashMap<u64, Handle>,
    /// The last handle that was given out. None is ever given out twice.
    last: u64,
}

/// Closing a file can be slow, so none is dropped under the table's lock.
pub(super) struct HandleTable {
    handles: Mutex<Handles>,
    pub(super) limit: usize,
}

impl HandleTable {
    pub(super) fn new(limit: usize) -> Self {
        Self { handles: Mutex::default(), limit }
    }

    pub(super) fn add(&self, handle: Handle) -> Result<u64> {
        let mut handles = self.handles.lock();
        if handles.open.len() >= self.limit {
            return Err(Errno::NFILE);
        }
        let fh = handles.last.checked_add(1).ok_or(Errno::NFILE)?;
        handles.last = fh;
        handles.open.insert(fh, handle);
        Ok(fh)
    }

    /// Returns an open file. A handle that was given out but is unknown has lost its file in a
    /// restore, and fails with `EIO`.
    pub(super) fn get(&self, fh: u64) -> Result<Arc<OpenFile>> {
        let handles = self.handles.lock();
        match handles.open.get(&fh) {
            Some(handle) => Ok(Arc::clone(&handle.file)),
            None if (1..=handles.last).contains(&fh) => Err(Errno::IO),
            None => Err(Errno::BADF),
        }
    }

    pub(super) fn remove(&self, fh: u64) -> Option<Handle> {
        self.handles.lock().open.remove(&fh)
    }

    /// Returns the last handle that was given out, and all that are open.
    pub(super) fn all(&self) -> (u64, HashMap<u64, Handle>) {
        let handles = self.handles.lock();
        (handles.last, handles.open.clone())
    }

    pub(super) fn replace(&self, last: u64, open: HashMap<u64, Handle>) {
        let _dropped_after_unlocking =
            std::mem::replace(&mut *self.handles.lock(), Handles { open, last });
    }

    pub(super) fn clear(&self) {
        self.replace(NO_HANDLE, HashMap::default());
    }
}
