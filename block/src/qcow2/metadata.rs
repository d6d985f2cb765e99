//! The state behind the metadata lock.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Cache;
use super::commit::{Epoch, Releases};
use super::header::{self, Header};
use super::overlap::Tables;
use crate::error::{Result, ensure};
use crate::storage::Store;

/// The sizes that follow from the header.
#[derive(Clone, Copy)]
pub(super) struct Geometry {
    pub(super) cluster_bits: u32,
    /// A refcount has two to the power of this many bits.
    pub(super) refcount_order: u32,
    pub(super) has_zero_clusters: bool,
}

impl Geometry {
    pub(super) fn cluster_size(self) -> u64 {
        1 << self.cluster_bits
    }

    /// How far into its cluster `offset` is.
    pub(super) fn within(self, offset: u64) -> u64 {
        offset & (self.cluster_size() - 1)
    }

    /// The bytes of the disk that one L2 table maps.
    pub(super) fn l2_span(self) -> u64 {
        1 << (2 * self.cluster_bits - 3)
    }

    /// The numbers of the clusters that `bytes` touch.
    pub(super) fn clusters(self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start >> self.cluster_bits..bytes.end.div_ceil(self.cluster_size())
    }

    /// The `len` bytes at `offset`, if they start a cluster and each of their clusters has begun
    /// before `file_end`.
    pub(super) fn place(
        self,
        name: &str,
        offset: u64,
        len: u64,
        file_end: u64,
    ) -> Result<Range<u64>> {
        if len == 0 {
            return Ok(0..0);
        }
        ensure!(self.within(offset) == 0, "{name} at {offset:#x} does not start a cluster");
        let last = offset.saturating_add(len - 1);
        ensure!(
            last - self.within(last) < file_end,
            "{name} at {offset:#x} is past the end of the file"
        );
        Ok(offset..offset + len)
    }
}

/// The tables of an image, as they will be after the next commit.
pub(super) struct Metadata {
    pub(super) store: Arc<Store>,
    pub(super) geometry: Geometry,
    pub(super) cache: Cache,
    pub(super) l1: Range<u64>,
    pub(super) refcount_table: Range<u64>,
    /// Whether the header in the file names an older refcount table.
    pub(super) refcount_table_moved: bool,
    pub(super) has_autoclear_bits: bool,
    /// The end of the last cluster that was ever in use. Beyond it the file reads as zeros.
    pub(super) file_end: u64,
    /// No cluster with a lower number is free.
    pub(super) first_free: u64,
    /// Empty unless the image is writable.
    pub(super) tables: Tables,
    /// The parts of the disk that are getting new clusters just now.
    pub(super) allocating: Vec<Range<u64>>,
    pub(super) releases: Releases,
}

impl Metadata {
    pub(super) fn open(
        store: Arc<Store>,
        header: &Header,
        writable: bool,
        cache_bytes: usize,
    ) -> Result<Self> {
        let geometry = header.geometry;
        let file_end = store.len()?.next_multiple_of(geometry.cluster_size());
        let tables = if writable {
            header.check_writable()?;
            Tables::find(&store, header, file_end)?
        } else {
            Tables::default()
        };
        Ok(Self {
            cache: Cache::new(store.clone(), geometry, cache_bytes),
            store,
            geometry,
            l1: header.l1.clone(),
            refcount_table: header.refcount_table.clone(),
            refcount_table_moved: false,
            has_autoclear_bits: header.has_autoclear_bits,
            file_end,
            first_free: 0,
            tables,
            allocating: Vec::new(),
            releases: Releases::default(),
        })
    }

    /// To be called before any change.
    pub(super) fn clear_autoclear_bits(&mut self) -> Result<()> {
        if self.has_autoclear_bits {
            header::clear_autoclear_bits(&self.store)?;
            self.store.sync()?;
            self.has_autoclear_bits = false;
        }
        Ok(())
    }

    /// While the result lives, no cluster that is mapped now is put to another use.
    pub(super) fn epoch(&self) -> Epoch {
        self.releases.epoch()
    }
}
