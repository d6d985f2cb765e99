//! The state behind the metadata lock.

use std::ops::Range;
use std::sync::Arc;

use super::cache::{Cache, entries};
use super::commit::{Epoch, Releases};
use super::entry::OFFSET_MASK;
use super::geometry::Geometry;
use super::header::{CORRUPT, Header};
use super::overlap::Tables;
use crate::error::{ErrorKind, Result, ensure};
use crate::storage::Store;

/// The tables of an image, as they will be after the next commit.
pub(super) struct Metadata {
    pub(super) store: Arc<Store>,
    pub(super) geometry: Geometry,
    pub(super) header: Header,
    pub(super) cache: Cache,
    /// Whether the header in the file names an older refcount table.
    pub(super) refcount_table_moved: bool,
    /// From here on, what is absent reads as zeros.
    pub(super) backing_size: u64,
    /// The end of the last cluster that was ever in use. Beyond it the file reads as zeros.
    pub(super) file_end: u64,
    pub(super) file_len: u64,
    /// No cluster with a lower number is free.
    pub(super) first_free: u64,
    /// Where the next compressed cluster can start, in a cluster that is in use.
    pub(super) packing: Option<u64>,
    /// Empty unless the image is writable.
    pub(super) tables: Tables,
    /// The parts of the disk that are getting new clusters just now.
    pub(super) allocating: Vec<Range<u64>>,
    pub(super) releases: Releases,
    /// The L1 table is known to name no more tables than the file can hold.
    pub(super) is_walkable: bool,
    /// Whether the file says that it is being changed.
    changing: bool,
}

impl Metadata {
    pub(super) fn open(
        store: Arc<Store>,
        header: Header,
        writable: bool,
        cache_bytes: usize,
    ) -> Result<Self> {
        let (geometry, file_len) = (header.geometry, store.len()?);
        let mut this = Self {
            cache: Cache::new(store.clone(), geometry, cache_bytes),
            store,
            geometry,
            header,
            refcount_table_moved: false,
            backing_size: 0,
            file_end: file_len.next_multiple_of(geometry.cluster_size()),
            file_len,
            first_free: 0,
            packing: None,
            tables: Tables::default(),
            allocating: Vec::new(),
            releases: Releases::default(),
            is_walkable: writable,
            changing: false,
        };
        if writable {
            this.check_not_corrupt()?;
            this.find_tables()?;
        }
        Ok(this)
    }

    pub(super) fn find_tables(&mut self) -> Result<()> {
        Tables::find(&self.store, &self.header, self.file_end).map(|tables| self.tables = tables)
    }

    /// For whoever may go over the whole disk: with one table named again and again, a small file
    /// would take hours. [`Tables::find`] has seen to a writable one.
    pub(super) fn check_walkable(&mut self) -> Result<()> {
        if !self.is_walkable {
            let l1 = self.store.read_range(&self.header.l1)?;
            let named = entries(&l1).filter(|entry| entry & OFFSET_MASK != 0).count() as u64;
            let room = self.file_end >> self.geometry.cluster_bits;
            ensure!(named <= room, "it names {named} L2 tables in a file of {room} clusters");
            self.is_walkable = true;
        }
        Ok(())
    }

    fn check_not_corrupt(&self) -> Result<()> {
        let refusal = || ErrorKind::NeedsRepair("the image is marked corrupt");
        if self.header.is_corrupt() { Err(refusal()) } else { Ok(()) }
    }

    /// To be called before any change. It gives up what this crate does not keep up to date.
    pub(super) fn begin_change(&mut self) -> Result<()> {
        self.check_not_corrupt()?;
        if !self.changing {
            self.cache.may_wait()?;
            self.header.clear_autoclear_bits(&self.store)?;
            self.header.bitmaps.invalidate(&self.store, |bitmap| bitmap.auto)?;
            self.changing = true;
        }
        Ok(())
    }

    /// Runs `work`, in which whatever needs the file fails.
    pub(super) fn without_waiting<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.cache.must_not_wait = true;
        let result = work(self);
        self.cache.must_not_wait = false;
        result
    }

    /// For damage after which no change is safe: marks the image, and returns the error.
    pub(super) fn corrupt(&mut self, why: String) -> ErrorKind {
        if self.cache.may_wait().is_ok() {
            // Even if this fails, no further change is let in.
            _ = self.header.mark(&self.store, CORRUPT, true);
        }
        ErrorKind::Damaged(why)
    }

    /// Fails if a table is among `clusters`, which the image takes for `name`.
    pub(super) fn check_outside_tables(&mut self, name: &str, clusters: Range<u64>) -> Result<()> {
        match self.tables.among(&clusters) {
            Some(table) => Err(self.corrupt(format!("{name} overlaps a table in cluster {table}"))),
            None => Ok(()),
        }
    }

    /// While the result lives, no cluster that is mapped now is put to another use.
    pub(super) fn epoch(&self) -> Epoch {
        self.releases.epoch()
    }

    /// How many of `len` bytes at `offset` come before any that are getting new clusters.
    pub(super) fn undisturbed(&self, offset: u64, len: u64) -> u64 {
        let ahead = self.allocating.iter().filter(|busy| busy.end > offset);
        ahead.map(|busy| busy.start.saturating_sub(offset)).fold(len, u64::min)
    }
}
