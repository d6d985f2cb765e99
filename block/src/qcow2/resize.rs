//! Changing the size of the disk, and setting up its clusters ahead.

use std::ops::Range;

use super::Qcow2;
use super::clear::Clearing;
use super::commit::Use;
use super::geometry::Geometry;
use super::header::MAX_L1_BYTES;
use super::placement::Placement;
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::layer::Layer;
use crate::{Buffer, Preallocation};

/// The most that one step of a preallocation covers.
const STEP: usize = 8 << 20;

pub(super) fn check_size(geometry: Geometry, size: u64) -> Result<()> {
    if geometry.l1_len(size) > MAX_L1_BYTES {
        let remedy = "use larger clusters, as with `-o cluster_size=2M`";
        return Err(ErrorKind::unsupported("a disk this large for its cluster size", remedy));
    }
    Ok(())
}

impl Qcow2 {
    /// The new size is one write to the header, so a crash leaves the old disk or the new.
    pub(super) fn resize_to(&mut self, size: u64, preallocation: Preallocation) -> Result<()> {
        check_size(self.geometry, size)?;
        // Only version 3 records the size that each snapshot had.
        if self.metadata.get_mut().header.snapshots.count > 0 && !self.geometry.has_zero_clusters {
            let what = "resizing a version 2 image with snapshots";
            return Err(ErrorKind::unsupported(what, "run `qemu-img amend -o compat=1.1`"));
        }
        self.begin_restructuring()?;
        let old = self.size;
        if size != old {
            self.metadata.get_mut().header.bitmaps.invalidate(&self.store, |_| true)?;
        }
        if size > old {
            self.lengthen_l1(size)?;
            // A larger backing file would show there, or what a shrink has left in its last cluster.
            self.size = size;
            let prepared = (self.clear(old..size, Clearing::Unmap))
                .and_then(|()| self.preallocate(old..size, preallocation));
            self.size = old;
            prepared?;
        }
        let l1 = self.metadata.get_mut().header.l1.clone();
        self.set_size(size, l1)?;
        let kept = size.next_multiple_of(self.cluster_size());
        self.clear(kept..old, Clearing::Forget).and_then(|()| self.settle())
    }

    pub(crate) fn make_empty(&mut self) -> Result<()> {
        self.clear(0..self.size, Clearing::Forget).and_then(|()| self.settle())
    }

    /// Brings the file up to date, for a change that reads its tables from there.
    pub(super) fn begin_restructuring(&mut self) -> Result<()> {
        self.settle()?;
        self.metadata.get_mut().begin_change()
    }

    /// Switches to a size and an L1 table that the file is ready for, and frees the old table.
    pub(super) fn set_size(&mut self, size: u64, l1: Range<u64>) -> Result<()> {
        self.commit()?;
        let metadata = self.metadata.get_mut();
        let old = metadata.header.l1.clone();
        let result = metadata.header.set_size(&self.store, size, l1);
        self.size = metadata.header.size;
        if metadata.header.l1 != old {
            metadata.releases.add(self.geometry.clusters(&old), Use::Table);
        }
        result
    }

    pub(super) fn lengthen_l1(&mut self, size: u64) -> Result<()> {
        let mut table = self.store.read_range(&self.metadata.get_mut().header.l1)?;
        let needed = at_most(usize::MAX, self.geometry.l1_len(size));
        if needed > table.len() {
            table.resize(needed, 0);
            self.set_size(self.size, self.write_table(&table)?)?;
        }
        Ok(())
    }

    /// `bytes` read as zeros, and go on doing so.
    pub(crate) fn preallocate(&self, bytes: Range<u64>, how: Preallocation) -> Result<()> {
        let (mut offset, mut zeros) = (bytes.start, None);
        while offset < bytes.end && how != Preallocation::Off {
            offset += match self.plan(offset, (bytes.end - offset).min(STEP as u64))? {
                Placement::InPlace { host, len, .. } => {
                    match how {
                        Preallocation::Falloc => self.store.allocate(host..host + len)?,
                        Preallocation::Full => self.store.fill_with_zeros(host..host + len)?,
                        _ => {}
                    }
                    len
                }
                Placement::Elsewhere(allocation) => {
                    let zeros: &[u8] = zeros.get_or_insert_with(|| Buffer::new(STEP));
                    self.fill(allocation, &zeros.into())? as u64
                }
            };
        }
        Ok(())
    }
}
