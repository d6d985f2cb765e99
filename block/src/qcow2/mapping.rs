//! From offsets on the disk to offsets in the file, through the L1 and L2 tables.
//!
//! A step never goes beyond the cache page of its first L2 entry.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::cache::{Stage, entries};
use super::entry::{Cluster, EXCLUSIVE, Host};
use super::metadata::{Geometry, Metadata};
use crate::error::Result;
use crate::iovec::at_most;

/// What to do for the first bytes of a write.
pub(super) enum WriteStep {
    /// Write `len` bytes at `host`.
    InPlace { host: u64, len: usize },
    /// Fill the clusters, and then call [`Metadata::end_allocation`].
    Allocate(Allocation),
    /// Another write is allocating this cluster. Ask again when an allocation has ended.
    Wait,
    /// Too many changes are in memory. Ask again after a commit.
    Commit,
}

/// Clusters that are reserved for a part of the disk, and not yet mapped.
pub(super) struct Allocation {
    /// Whole clusters of the disk.
    pub(super) guest: Range<u64>,
    pub(super) host: u64,
    /// The clusters were never written, so they hold zeros.
    pub(super) pristine: bool,
    /// Where the first L2 entry is.
    entry_offset: u64,
    old: Run,
}

impl Allocation {
    /// What the disk has at `offset` until this allocation ends.
    pub(super) fn old_cluster(&self, offset: u64, geometry: Geometry) -> Option<Cluster> {
        let index = at_most(usize::MAX, (offset - self.guest.start) >> geometry.cluster_bits);
        self.old.get(index).copied()
    }
}

type Run = SmallVec<[Cluster; 4]>;

impl Metadata {
    /// The cluster at `offset`, and how many of `len` bytes one transfer from it covers.
    pub(super) fn plan_read(&mut self, offset: u64, len: usize) -> Result<(Cluster, usize)> {
        let Some(table) = self.l2_table(offset)? else {
            let span = self.geometry.l2_span();
            return Ok((Cluster::Absent, at_most(len, span - offset % span)));
        };
        let run = self.run(table.offset, offset, len, Cluster::runs_into)?;
        Ok((run[0], at_most(len, self.span(offset, &run).end - offset)))
    }

    pub(super) fn plan_write(&mut self, offset: u64, len: usize) -> Result<WriteStep> {
        self.clear_autoclear_bits()?;
        if self.allocating.iter().any(|busy| busy.contains(&offset)) {
            return Ok(WriteStep::Wait);
        }
        if self.cache.is_crowded() || self.releases.is_crowded() {
            return Ok(WriteStep::Commit);
        }
        let next_busy = self.allocating.iter().filter_map(|busy| busy.start.checked_sub(offset));
        let len = next_busy.fold(len, at_most);

        let table = self.own_l2_table(offset)?;
        let old =
            self.run(table, offset, len, |first, later, distance| match first.own_space() {
                None => later.own_space().is_none(),
                Some(_) => matches!(first, Cluster::Data(_)) && first.runs_into(later, distance),
            })?;
        for cluster in &old {
            self.tables.check_outside("a data cluster", cluster.references(self.geometry))?;
        }
        match old[0] {
            Cluster::Data(host) if host.exclusive => Ok(WriteStep::InPlace {
                host: host.offset + self.geometry.within(offset),
                len: at_most(len, self.span(offset, &old).end - offset),
            }),
            _ => self.begin_allocation(table, offset, old).map(WriteStep::Allocate),
        }
    }

    fn begin_allocation(&mut self, table: u64, offset: u64, mut old: Run) -> Result<Allocation> {
        let (host, pristine) = match old[0].own_space() {
            Some(host) => (host, false),
            None => {
                let new = self.allocate(old.len())?;
                old.truncate(new.count);
                (new.offset, new.pristine)
            }
        };
        let guest = self.span(offset, &old);
        self.allocating.push(guest.clone());
        Ok(Allocation { guest, host, pristine, entry_offset: self.l2_entry(table, offset), old })
    }

    /// Maps the clusters if they were `filled`, or else gives them back.
    pub(super) fn end_allocation(&mut self, allocation: Allocation, filled: bool) -> Result<()> {
        let Allocation { guest, host, entry_offset, old, .. } = allocation;
        self.allocating.retain(|busy| *busy != guest);
        let geometry = self.geometry;
        let reused = old[0].own_space().is_some();
        let bytes = host..host + (guest.end - guest.start);
        if !filled {
            if !reused {
                self.releases.add_data(geometry.clusters(&bytes));
            }
            return Ok(());
        }

        let entries = self.cache.bytes_mut(entry_offset, Stage::Mapping)?.as_chunks_mut().0;
        for (entry, offset) in entries.iter_mut().zip(bytes.step_by(1 << geometry.cluster_bits)) {
            *entry = (offset | EXCLUSIVE).to_be_bytes();
        }
        if !reused {
            old.iter().for_each(|cluster| self.releases.add_data(cluster.references(geometry)));
        }
        Ok(())
    }

    /// The cluster at `offset`, and those of the next `len` bytes for as long as each `joins` it.
    fn run(
        &mut self,
        table: u64,
        offset: u64,
        len: usize,
        joins: impl Fn(Cluster, Cluster, u64) -> bool,
    ) -> Result<Run> {
        let (geometry, file_end) = (self.geometry, self.file_end);
        let clusters = geometry.clusters(&(offset..offset + len as u64));
        let page = self.cache.bytes(self.l2_entry(table, offset))?;
        let mut run: Run = smallvec![];
        for (index, entry) in (0..clusters.end - clusters.start).zip(entries(page)) {
            let cluster = Cluster::decode(entry, geometry, file_end)?;
            if index > 0 && !joins(run[0], cluster, index << geometry.cluster_bits) {
                break;
            }
            run.push(cluster);
        }
        Ok(run)
    }

    /// The bytes of the disk in `run`, whose first cluster holds `offset`.
    fn span(&self, offset: u64, run: &Run) -> Range<u64> {
        let start = offset - self.geometry.within(offset);
        start..start + run.len() as u64 * self.geometry.cluster_size()
    }

    fn l1_entry(&self, offset: u64) -> u64 {
        self.l1.start + offset / self.geometry.l2_span() * 8
    }

    fn l2_entry(&self, table: u64, offset: u64) -> u64 {
        table + ((offset % self.geometry.l2_span()) >> self.geometry.cluster_bits) * 8
    }

    fn l2_table(&mut self, offset: u64) -> Result<Option<Host>> {
        let entry = self.cache.entry(self.l1_entry(offset))?;
        Host::decode("an L2 table", entry, self.geometry, self.file_end)
    }

    /// The L2 table for `offset`: a new one if there was none, or a copy if a snapshot shares it.
    fn own_l2_table(&mut self, offset: u64) -> Result<u64> {
        let size = self.geometry.cluster_size();
        let shared = match self.l2_table(offset)? {
            Some(table) if table.exclusive => return Ok(table.offset),
            table => table.map(|table| table.offset..table.offset + size),
        };
        let table = self.allocate(1)?.offset;
        let clusters = self.geometry.clusters(&(table..table + size));
        // Data clusters count a reference for each L1 table that reaches them, which a copy keeps.
        match &shared {
            Some(shared) => self.cache.copy_table(shared.clone(), table),
            None => self.store.write_zeros(table, size),
        }
        .and_then(|()| {
            self.cache.set_entry(self.l1_entry(offset), table | EXCLUSIVE, Stage::Mapping)
        })
        .inspect_err(|_| self.releases.add_data(clusters.clone()))?;
        self.tables.insert(clusters);
        if let Some(shared) = shared {
            self.releases.add_table(self.geometry.clusters(&shared));
        }
        Ok(table)
    }
}
