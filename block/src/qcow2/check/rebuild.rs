//! Rebuilds the refcount table, its blocks and the QCOW_OFLAG_COPIED flags from the result of a
//! scan.
//!
//! See the qcow2 specification, "Host cluster management" and "Cluster mapping".

use std::collections::BTreeSet;

use super::counts::{GROUP, GROUP_LEN};
use super::scan::RefcountScan;
use crate::error::Result;
use crate::iovec::at_most;
use crate::qcow2::allocate::cannot_grow;
use crate::qcow2::cache::entries;
use crate::qcow2::entry::{HostCluster, HostSpace, L2Entry};
use crate::qcow2::geometry::span;
use crate::qcow2::header::{self, MAX_REFCOUNT_TABLE_BYTES};

impl RefcountScan<'_> {
    /// Writes new refcounts after all clusters that are in use, and switches to them with one write
    /// to the header.
    pub(super) fn rebuild(&mut self) -> Result<()> {
        let geometry = self.geometry;
        let per_block = self.geometry.clusters_per_block();
        let last = self.counts.groups.iter().filter_map(|(first, group)| {
            group.references.iter().rposition(|count| *count > 0).map(|index| first + index as u64)
        });
        let start = last.max().unwrap_or(0) + 1;
        for cluster in std::mem::take(&mut self.refcount_clusters) {
            if let Some(group) = self.counts.existing_group(cluster) {
                group.references[(cluster % GROUP) as usize] = 0;
            }
        }

        // The new refcount blocks and the table must count themselves.
        let mut blocks: BTreeSet<u64> =
            self.counts.groups.iter().map(|(first, _)| first / per_block).collect();
        let mut end = start;
        let table_clusters = loop {
            let table = (end.div_ceil(per_block) * 8).div_ceil(geometry.cluster_size());
            if end == start + blocks.len() as u64 + table {
                break table;
            }
            end = start + blocks.len() as u64 + table;
            blocks.extend(start / per_block..end.div_ceil(per_block));
        };
        if table_clusters << geometry.cluster_bits > MAX_REFCOUNT_TABLE_BYTES {
            return Err(cannot_grow());
        }
        for cluster in start..end {
            self.counts.add(cluster, 1, false)?;
        }

        let mut table = vec![0; at_most(usize::MAX, table_clusters << geometry.cluster_bits)];
        for (index, cluster) in blocks.into_iter().zip(start..) {
            let offset = cluster << geometry.cluster_bits;
            self.store.write_bytes(&self.refcount_block(index * per_block), offset)?;
            table.as_chunks_mut().0[at_most(usize::MAX, index)] = offset.to_be_bytes();
        }
        let table_offset = (end - table_clusters) << geometry.cluster_bits;
        self.store.write_bytes(&table, table_offset)?;
        self.store.sync()?;
        header::set_refcount_table(self.store, table_offset, table_clusters)?;
        self.store.sync()?;
        self.visit_copied_flags(|scan, _, host| {
            scan.counts.get(host.offset >> geometry.cluster_bits) == 1
        })?;
        self.store.sync()
    }

    /// Discards all clusters that nothing refers to. A writer that is killed leaves data in
    /// clusters that it had not yet recorded, which for a VM state can be gigabytes.
    pub(super) fn discard_unused(&self) {
        if self.store.is_fixed() {
            return;
        }
        let mut groups: Vec<_> = self.counts.groups.iter().collect();
        groups.sort_unstable_by_key(|(first, _)| *first);
        let mut next = 0;
        // After any failure here, the space merely stays allocated.
        for (first, group) in groups {
            for (cluster, _) in (*first..).zip(group.references).filter(|(_, count)| *count > 0) {
                if cluster > next {
                    _ = self.store.discard(self.geometry.bytes(&(next..cluster)));
                }
                next = cluster + 1;
            }
        }
        let end = next << self.geometry.cluster_bits;
        if end < self.file_end {
            _ = self.store.set_len(end);
        }
    }

    /// Builds the refcount block for the clusters from `first` on.
    fn refcount_block(&self, first: u64) -> Vec<u8> {
        let mut block = vec![0; 1 << self.geometry.cluster_bits];
        let groups = block.chunks_mut(8 << self.geometry.refcount_order);
        for (bytes, first) in groups.zip((first..).step_by(GROUP_LEN)) {
            for (index, count) in self.counts.group(first).references.into_iter().enumerate() {
                self.geometry.width().set(bytes, index, count.into());
            }
        }
        block
    }

    /// Asks `flag` for the QCOW_OFLAG_COPIED flag of each active L2 table and data cluster, and
    /// writes the flags that differ from the file's.
    pub(super) fn visit_copied_flags(
        &mut self,
        mut flag: impl FnMut(&mut Self, &str, HostCluster) -> bool,
    ) -> Result<()> {
        let geometry = self.geometry;
        let file_end = self.file_end;
        let l1 = self.read_table(&self.l1)?;
        for (entry, at) in entries(&l1).zip((self.l1.start..).step_by(8)) {
            let Some(host) = HostCluster::decode("an L2 table", entry, geometry, file_end)? else {
                continue;
            };
            let new = HostCluster { copied: flag(self, "the L2 table", host), ..host };
            if new != host {
                self.store.write_bytes(&new.encode().to_be_bytes(), at)?;
            }
            let mut table = self.read_table(&span(host.offset, geometry.cluster_size()))?;
            let mut changed = false;
            for bytes in table.chunks_exact_mut(geometry.entry_len()) {
                let entry = L2Entry::decode(bytes, geometry, file_end)?;
                let HostSpace::Cluster(old) = entry.space else { continue };
                let new = HostCluster { copied: flag(self, "the data cluster", old), ..old };
                if new != old {
                    L2Entry { space: HostSpace::Cluster(new), ..entry }.encode(bytes, geometry);
                    changed = true;
                }
            }
            if changed {
                self.store.write_bytes(&table, host.offset)?;
            }
        }
        Ok(())
    }
}
