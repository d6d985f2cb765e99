//! The arithmetic of clusters and tables.

use std::ops::Range;

use super::refcount::Width;
use crate::error::{Result, ensure};

/// The sizes that follow from the header.
#[derive(Clone, Copy)]
pub(super) struct Geometry {
    pub(super) cluster_bits: u32,
    /// A refcount has two to the power of this many bits.
    pub(super) refcount_order: u32,
    pub(super) has_zero_clusters: bool,
    /// Each L2 entry tells apart 32 subclusters.
    pub(super) extended: bool,
}

impl Geometry {
    pub(super) fn cluster_size(self) -> u64 {
        1 << self.cluster_bits
    }

    /// How far into its cluster `offset` is.
    pub(super) fn within(self, offset: u64) -> u64 {
        offset & (self.cluster_size() - 1)
    }

    /// The size of a unit: a subcluster, or without those a cluster.
    pub(super) fn unit_size(self) -> u64 {
        self.cluster_size() >> if self.extended { 5 } else { 0 }
    }

    /// A bit for each unit of a cluster.
    pub(super) fn all_units(self) -> u32 {
        if self.extended { u32::MAX } else { 1 }
    }

    /// A bit for each unit that `bytes` touch in the cluster at `start`. They touch at least one.
    pub(super) fn units(self, start: u64, bytes: &Range<u64>) -> u32 {
        let index = |offset: u64| (offset - start) >> self.unit_size().ilog2();
        let last = index(bytes.end.min(start + self.cluster_size()) - 1);
        u32::MAX << index(bytes.start.max(start)) & u32::MAX >> (31 - last)
    }

    /// The bytes of an L2 entry.
    pub(super) fn entry_len(self) -> usize {
        if self.extended { 16 } else { 8 }
    }

    /// The bytes of the disk that one L2 table maps.
    pub(super) fn l2_span(self) -> u64 {
        1 << (2 * self.cluster_bits - self.entry_len().ilog2())
    }

    /// The bytes of an L1 table for a disk of `size`.
    pub(super) fn l1_len(self, size: u64) -> u64 {
        size.div_ceil(self.l2_span()) * 8
    }

    /// The refcounts in one block.
    pub(super) fn clusters_per_block(self) -> u64 {
        (self.cluster_size() * 8) >> self.refcount_order
    }

    pub(super) fn width(self) -> Width {
        Width(self.refcount_order)
    }

    /// The bytes of `clusters`.
    pub(super) fn bytes(self, clusters: &Range<u64>) -> Range<u64> {
        clusters.start << self.cluster_bits..clusters.end << self.cluster_bits
    }

    /// The numbers of the clusters that `bytes` touch.
    pub(super) fn clusters(self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start >> self.cluster_bits..bytes.end.div_ceil(self.cluster_size())
    }

    /// Passes `bytes` if they start a cluster and each of their clusters has begun before
    /// `file_end`.
    pub(super) fn place(self, name: &str, bytes: &Range<u64>, file_end: u64) -> Result<Range<u64>> {
        let Range { start, end } = *bytes;
        if start == end {
            return Ok(0..0);
        }
        ensure!(self.within(start) == 0, "{name} at {start:#x} does not start a cluster");
        let last = end - 1;
        ensure!(
            last - self.within(last) < file_end,
            "{name} at {start:#x} is past the end of the file"
        );
        Ok(start..end)
    }
}

/// The `len` bytes at an offset that an image gives. One too large to add to stays past any end.
pub(super) fn span(offset: u64, len: u64) -> Range<u64> {
    let start = offset.min(1 << 63);
    start..start.saturating_add(len)
}
