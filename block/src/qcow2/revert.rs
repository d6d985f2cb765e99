//! Reverts the disk to an internal snapshot (`loadvm`, or `qemu-img snapshot -a`).
//!
//! A revert has three steps, so that a VM can revert all of its disks or none. Preparing does
//! everything that needs space, and does not change the disk. Switching takes one write, and can be
//! undone. Finishing frees the tables and clusters of the version that is not in use.
//!
//! See the qcow2 specification, "Snapshots".

use std::ops::Range;

use super::Qcow2;
use super::header::QCOW2_INCOMPAT_DIRTY;
use super::snapshot::{RefcountAction, without_copied_flags};
use super::writeback::ClusterUse;
use crate::error::Result;
use crate::iovec::at_most;
use crate::layer::Layer;

/// One of the two versions of a disk that exist during a [`Revert`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskVersion {
    /// The disk as it was before the revert.
    Current,
    /// The disk as the snapshot has it.
    Snapshot,
}

/// An L1 table that holds a reference to every cluster below it.
#[derive(Debug)]
struct L1Version {
    l1: Vec<u8>,
    l1_range: Range<u64>,
    disk_size: u64,
}

/// A prepared revert. If it is dropped unfinished, clusters leak until the image is next opened.
#[derive(Debug)]
#[must_use]
pub struct Revert {
    current: L1Version,
    snapshot: L1Version,
    active: Option<DiskVersion>,
    was_dirty: bool,
}

impl Revert {
    /// Returns the active version, or `None` if a failed write may have left a mix of both.
    pub fn active(&self) -> Option<DiskVersion> {
        self.active
    }

    /// Returns whether there was no room for a second L1 table, so that the active one is
    /// overwritten.
    fn is_in_place(&self) -> bool {
        self.current.l1_range == self.snapshot.l1_range
    }
}

impl Qcow2 {
    /// Runs every check that can refuse to apply a snapshot. Returns the L1 table and the size that
    /// the disk would have.
    pub(crate) fn plan_to_apply(&mut self, name: &str) -> Result<(Vec<u8>, u64)> {
        let (l1_range, size) = self.find_disk(name)?;
        self.begin_releasing()?;
        // The entries past the end of the disk hold the VM state, and are dropped.
        let mut l1 = without_copied_flags(&self.store.read_range(&l1_range)?);
        l1.resize(at_most(usize::MAX, self.geometry.l1_len(size)), 0);
        self.walk(&l1, RefcountAction::CheckOverflow, None)?;
        Ok((l1, size))
    }

    pub(crate) fn apply_snapshot(&mut self, name: &str) -> Result<()> {
        let mut revert = self.prepare_revert(name)?;
        let switched = self.switch_version(&mut revert, DiskVersion::Snapshot);
        if switched.is_err() {
            // The first error is the one to report.
            _ = self.switch_version(&mut revert, DiskVersion::Current);
        }
        switched.and(self.finish_revert(revert))
    }

    /// Takes the references and the space that reverting to a snapshot needs, without changing the
    /// disk.
    pub(crate) fn prepare_revert(&mut self, name: &str) -> Result<Revert> {
        let (l1, disk_size) = self.plan_to_apply(name)?;
        let header = &mut self.metadata.get_mut().header;
        if disk_size != self.size {
            header.bitmaps.invalidate(&self.store, |_| true)?;
        }
        let l1_range = header.l1.clone();
        let was_dirty = header.is_dirty();
        let current = L1Version {
            l1: self.store.read_range(&l1_range)?,
            l1_range: l1_range.clone(),
            disk_size: self.size,
        };
        header.set_feature_bits(&self.store, QCOW2_INCOMPAT_DIRTY, true)?;
        self.walk(&l1, RefcountAction::Increment, None)?;

        let snapshot = L1Version { l1, l1_range, disk_size };
        let mut revert =
            Revert { current, snapshot, active: Some(DiskVersion::Current), was_dirty };
        match self.write_snapshot_l1(&mut revert).and_then(|()| self.flush_clean()) {
            Ok(()) => Ok(revert),
            Err(error) => {
                // If this fails too, the dirty bit stays set, and the next open repairs the leak.
                _ = self.finish_revert(revert);
                Err(error)
            }
        }
    }

    /// Writes the snapshot's L1 table to new clusters, so that the switch is atomic. On a full disk
    /// it settles for overwriting the active table, as QEMU always does.
    fn write_snapshot_l1(&mut self, revert: &mut Revert) -> Result<()> {
        let Revert { current, snapshot, .. } = revert;
        match self.write_table(&snapshot.l1) {
            Ok(l1_range) => snapshot.l1_range = l1_range,
            Err(error) if error.is_out_of_space() && snapshot.l1.len() <= current.l1.len() => {
                snapshot.l1.resize(current.l1.len(), 0);
                // This fails now, and not half-way through the switch, if the table is sparse or
                // the file system copies on write.
                self.store.write_bytes(&current.l1, current.l1_range.start)?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Makes `version` the active one. After an error, [`Revert::active`] says which version is
    /// active.
    pub(crate) fn switch_version(
        &mut self,
        revert: &mut Revert,
        version: DiskVersion,
    ) -> Result<()> {
        if revert.active == Some(version) {
            return Ok(());
        }
        if revert.active == Some(DiskVersion::Current) {
            // The disk may have been written to since the revert was prepared.
            self.flush_clean()?;
            revert.current.l1 = self.store.read_range(&revert.current.l1_range)?;
        }
        let tree = match version {
            DiskVersion::Current => &revert.current,
            DiskVersion::Snapshot => &revert.snapshot,
        };
        let metadata = self.metadata.get_mut();
        if revert.is_in_place() {
            revert.active = None;
            metadata.cache.forget(tree.l1_range.clone());
            self.store.write_bytes(&tree.l1, tree.l1_range.start)?;
        }
        let result = metadata.header.set_size(&self.store, tree.disk_size, tree.l1_range.clone());
        self.size = metadata.header.size;
        if self.size == tree.disk_size && metadata.header.l1 == tree.l1_range {
            revert.active = Some(version);
        }
        result
    }

    /// Frees the version that is not active. A failure only leaks clusters.
    pub(crate) fn finish_revert(&mut self, revert: Revert) -> Result<()> {
        let unused = match revert.active {
            Some(DiskVersion::Current) => &revert.snapshot,
            Some(DiskVersion::Snapshot) => &revert.current,
            // Parts of both versions are in use. The next open rebuilds the refcounts.
            None => return Ok(()),
        };
        self.walk(&unused.l1, RefcountAction::Decrement, None)?;
        if !revert.is_in_place() {
            self.metadata
                .get_mut()
                .releases
                .add(self.geometry.clusters(&unused.l1_range), ClusterUse::Table);
        }
        self.flush_clean()?;
        let metadata = self.metadata.get_mut();
        metadata.find_tables()?;
        metadata.header.set_feature_bits(&self.store, QCOW2_INCOMPAT_DIRTY, revert.was_dirty)
    }
}
