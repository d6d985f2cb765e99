//! The bytes below a format.

mod file;
mod lock;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub(crate) use self::file::{FileId, HostFile};
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::{IoVec, IoVecMut};

/// Something that holds bytes as a file does. Until a sync, a crash may keep any part of a write.
pub(crate) trait Storage: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    /// Fills all of `target`, with zeros past the end.
    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()>;
    /// Writes all of `source`. A gap between the end and `offset` reads as zeros.
    fn write(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()>;
    /// Makes the writes that have returned durable.
    fn sync(&self) -> io::Result<()>;
}

/// A [`Storage`] with the rules for syncing that hold for every format.
pub(crate) struct Store {
    storage: Box<dyn Storage>,
    ignore_syncs: bool,
    /// Whether a write has ended since the last sync began.
    written: AtomicBool,
    /// Linux reports a lost write to one `fsync` alone, so syncs take turns and remember it here.
    sync_failed: Mutex<bool>,
}

impl Store {
    pub(crate) fn new(storage: Box<dyn Storage>, ignore_syncs: bool) -> Self {
        Self { storage, ignore_syncs, written: false.into(), sync_failed: false.into() }
    }

    pub(crate) fn len(&self) -> Result<u64> {
        self.storage.len().map_err(ErrorKind::io("find the size"))
    }

    pub(crate) fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<()> {
        self.storage.read(target, offset).map_err(ErrorKind::io("read"))
    }

    pub(crate) fn write(&self, source: &IoVec<'_>, offset: u64) -> Result<()> {
        let result = self.storage.write(source, offset);
        self.written.store(true, Ordering::Release);
        result.map_err(ErrorKind::io("write"))
    }

    pub(crate) fn read_bytes(&self, target: &mut [u8], offset: u64) -> Result<()> {
        self.read(&mut target.into(), offset)
    }

    pub(crate) fn write_bytes(&self, source: &[u8], offset: u64) -> Result<()> {
        self.write(&source.into(), offset)
    }

    pub(crate) fn write_zeros(&self, offset: u64, len: u64) -> Result<()> {
        let page = [0; 4096];
        let mut zeros = IoVec::default();
        while (zeros.len() as u64) < len {
            zeros.push(&page[..at_most(page.len(), len - zeros.len() as u64)]);
        }
        self.write(&zeros, offset)
    }

    /// Makes the storage at least `len` bytes long.
    pub(crate) fn extend(&self, len: u64) -> Result<()> {
        if self.len()? < len { self.write_bytes(&[0], len - 1) } else { Ok(()) }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let mut failed = self.sync_failed.lock();
        if *failed {
            return Err(ErrorKind::FlushFailed);
        }
        if self.ignore_syncs || !self.written.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        self.storage.sync().inspect_err(|_| *failed = true).map_err(ErrorKind::io("flush"))
    }
}
