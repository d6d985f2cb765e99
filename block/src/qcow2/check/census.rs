//! Counting every reference in a file. Each table is read once or twice, however many share it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::CheckReport;
use super::counts::{Counts, EMPTY, GROUP, GROUP_LEN};
use crate::error::{ErrorKind, Result};
use crate::qcow2::allocate::BLOCK_MASK;
use crate::qcow2::cache::entries;
use crate::qcow2::entry::{Entry, Host, Space};
use crate::qcow2::geometry::{Geometry, span};
use crate::qcow2::header::Header;
use crate::qcow2::overlap::MAX_CLUSTERS;
use crate::storage::Store;

pub(super) struct Census<'a> {
    pub(super) store: &'a Store,
    pub(super) geometry: Geometry,
    pub(super) file_end: u64,
    pub(super) l1: Range<u64>,
    pub(super) counts: Counts,
    /// The refcount table and blocks, which are among the counts.
    pub(super) refcount_clusters: Vec<u64>,
    pub(super) report: CheckReport,
    /// Something is wrong that new refcounts would not mend.
    pub(super) is_hopeless: bool,
    /// How many of the errors are flags that disagree with a refcount.
    pub(super) wrong_flags: u64,
}

/// The L1 tables that point to an L2 table.
#[derive(Default)]
struct Parents {
    count: u32,
    active: bool,
    /// The offset of the latest.
    last: Option<u64>,
}

impl<'a> Census<'a> {
    pub(super) fn take(store: &'a Store, header: &Header) -> Result<Self> {
        let geometry = header.geometry;
        let mut this = Self {
            store,
            geometry,
            file_end: store.len()?.next_multiple_of(geometry.cluster_size()),
            l1: header.l1.clone(),
            counts: Counts::default(),
            refcount_clusters: Vec::new(),
            report: CheckReport::default(),
            is_hopeless: false,
            wrong_flags: 0,
        };
        this.report.total_clusters = header.size.div_ceil(geometry.cluster_size());
        this.add_table("the header", &(0..1), 1)?;
        this.add_bitmaps(header)?;
        this.add_trees(header)?;
        let max = geometry.width().max();
        let too_many = |count: &u32| u64::from(*count) > max || *count == u32::MAX;
        if this.counts.groups.iter().any(|(_, group)| group.references.iter().any(too_many)) {
            this.fail(format_args!("a cluster has more references than a refcount can hold"));
        }
        this.compare_refcounts(header)?;
        if !this.is_hopeless {
            this.visit_flags(|census, name, host| {
                if host.exclusive != census.refcount_is_one(host.offset) {
                    let (offset, flag) = (host.offset, u8::from(host.exclusive));
                    census.wrong_flags += 1;
                    census
                        .report
                        .error(format_args!("OFLAG_COPIED={flag} on {name} at {offset:#x}"));
                }
                host.exclusive
            })?;
        }
        Ok(this)
    }

    fn refcount_is_one(&self, offset: u64) -> bool {
        let cluster = offset >> self.geometry.cluster_bits;
        self.counts.group(cluster).ones >> (cluster % GROUP) & 1 != 0
    }

    fn fail(&mut self, finding: std::fmt::Arguments<'_>) {
        self.is_hopeless = true;
        self.report.error(finding);
    }

    /// Turns damage into a finding.
    fn sound<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(ErrorKind::Damaged(why)) => {
                self.fail(format_args!("{why}"));
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn add(
        &mut self,
        name: &str,
        clusters: Range<u64>,
        times: u32,
        is_table: bool,
    ) -> Result<bool> {
        for cluster in clusters {
            if !self.counts.add(cluster, times, is_table)? {
                self.fail(format_args!("{name} overlaps a table in cluster {cluster}"));
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns whether the table is worth reading.
    fn add_table(&mut self, name: &str, bytes: &Range<u64>, times: u32) -> Result<bool> {
        match self.sound(self.geometry.place(name, bytes, self.file_end))? {
            Some(bytes) => self.add(name, self.geometry.clusters(&bytes), times, true),
            None => Ok(false),
        }
    }

    /// A table that is a hole in the file comes back empty, so that a sparse file costs no time.
    pub(super) fn read_table(&self, bytes: &Range<u64>) -> Result<Vec<u8>> {
        let is_hole = |extent: crate::Extent| extent.zero && extent.len == bytes.end - bytes.start;
        if bytes.is_empty() || is_hole(self.store.extent(bytes.clone())?) {
            return Ok(Vec::new());
        }
        self.store.read_range(bytes)
    }

    /// Adds a table, and shows `found` the offset of each cluster that it points to.
    fn add_pointers(
        &mut self,
        [name, target]: [&str; 2],
        table: &Range<u64>,
        mut found: impl FnMut(&mut Self, u64) -> Result<()>,
    ) -> Result<()> {
        if self.add_table(name, table, 1)? {
            for entry in entries(&self.read_table(table)?) {
                let host = Host::decode(target, entry, self.geometry, self.file_end);
                self.sound(host)?.flatten().map_or(Ok(()), |host| found(self, host.offset))?;
            }
        }
        Ok(())
    }

    fn add_bitmaps(&mut self, header: &Header) -> Result<()> {
        if self.add_table("the bitmap directory", &header.bitmaps.bytes, 1)? {
            for bitmap in self.sound(header.bitmaps.read(self.store))?.unwrap_or_default() {
                self.add_pointers(
                    ["a bitmap's table", "a bitmap"],
                    &bitmap.table,
                    |this, offset| this.add_table("a bitmap", &span(offset, 1), 1).map(drop),
                )?;
            }
        }
        Ok(())
    }

    fn add_trees(&mut self, header: &Header) -> Result<()> {
        let snapshots = self.sound(header.snapshots.read(self.store))?.unwrap_or_default();
        self.add_table("the snapshot table", &header.snapshots.bytes(&snapshots), 1)?;
        let mut l2_tables = BTreeMap::<u64, Parents>::new();
        let inactive = snapshots.iter().map(|snapshot| (&snapshot.l1, false));
        for (l1, active) in [(&header.l1, true)].into_iter().chain(inactive) {
            self.add_pointers(["an L1 table", "an L2 table"], l1, |this, offset| {
                if l2_tables.len() > MAX_CLUSTERS {
                    let what = format!("checking over {MAX_CLUSTERS} L2 tables");
                    return Err(ErrorKind::unsupported(what, "use `qemu-img check`"));
                }
                let parents = l2_tables.entry(offset).or_default();
                if parents.last.replace(l1.start) == Some(l1.start) {
                    this.fail(format_args!("the L2 table at {offset:#x} is used twice"));
                }
                parents.count += 1;
                parents.active |= active;
                Ok(())
            })?;
        }
        for (offset, parents) in l2_tables {
            let table = span(offset, self.geometry.cluster_size());
            if self.add_table("an L2 table", &table, parents.count)? {
                self.add_data(&self.read_table(&table)?, &parents)?;
            }
        }
        Ok(())
    }

    fn add_data(&mut self, table: &[u8], parents: &Parents) -> Result<()> {
        let (geometry, mut next) = (self.geometry, None);
        for bytes in table.chunks_exact(geometry.entry_len()) {
            let entry = self.sound(Entry::decode(bytes, geometry, self.file_end))?;
            let Some(entry) = entry.filter(|entry| entry.space != Space::None) else { continue };
            let clusters = entry.references(geometry);
            self.add("a data cluster", clusters.clone(), parents.count, false)?;
            if parents.active {
                let packed = matches!(entry.space, Space::Compressed(_));
                let apart =
                    packed || next.replace(clusters.end).is_some_and(|it| it != clusters.start);
                self.report.allocated_clusters += 1;
                self.report.compressed_clusters += u64::from(packed);
                self.report.fragmented_clusters += u64::from(apart);
            }
        }
        Ok(())
    }

    /// Adds the refcount table or a block, unless it cannot be there. That can be mended.
    fn add_refcounts(
        &mut self,
        name: &str,
        bytes: Result<Range<u64>>,
    ) -> Result<Option<Range<u64>>> {
        let bytes = match bytes.and_then(|it| self.geometry.place(name, &it, self.file_end)) {
            Ok(bytes) => bytes,
            Err(ErrorKind::Damaged(why)) => {
                self.report.error(format_args!("{why}"));
                return Ok(None);
            }
            Err(other) => return Err(other),
        };
        let clusters = self.geometry.clusters(&bytes);
        if let Some(cluster) = clusters.clone().find(|cluster| self.counts.get(*cluster) > 0) {
            self.report.error(format_args!("{name} overlaps cluster {cluster}, which is in use"));
            return Ok(None);
        }
        self.refcount_clusters.extend(clusters.clone());
        self.add(name, clusters, 1, true).map(|_| Some(bytes))
    }

    fn compare_refcounts(&mut self, header: &Header) -> Result<()> {
        let (geometry, per_block) = (self.geometry, self.geometry.clusters_per_block());
        let table = self.add_refcounts("the refcount table", header.checked_refcount_table())?;
        let mut blocks = Vec::new();
        for (entry, index) in entries(&self.read_table(&table.unwrap_or_default())?).zip(0..) {
            if entry & BLOCK_MASK != 0 {
                let block = Ok(span(entry & BLOCK_MASK, geometry.cluster_size()));
                let block = self.add_refcounts("a refcount block", block)?;
                blocks.extend(block.map(|block| (index * per_block, block)));
            }
        }

        let (width, file_clusters) = (geometry.width(), self.file_end >> geometry.cluster_bits);
        let group_len = 8 << geometry.refcount_order;
        for (first, block) in blocks.into_iter().filter(|(first, _)| *first < file_clusters) {
            let block = self.read_table(&block)?;
            for (bytes, first) in block.chunks(group_len).zip((first..).step_by(GROUP_LEN)) {
                let mut empty = EMPTY.clone();
                let group = match self.counts.existing_group(first) {
                    Some(group) => group,
                    None if bytes.iter().all(|byte| *byte == 0) => continue,
                    None => &mut empty,
                };
                group.covered = true;
                for (index, references) in group.references.into_iter().enumerate() {
                    let (cluster, refcount) = (first + index as u64, width.get(bytes, index));
                    group.ones |= u64::from(refcount == 1) << index;
                    // As for QEMU, a refcount past the end of the file is no leak.
                    if cluster < file_clusters || references > 0 {
                        judge(&mut self.report, geometry, cluster, refcount, references);
                    }
                }
            }
        }
        for (first, group) in self.counts.groups.iter().filter(|(_, group)| !group.covered) {
            for (cluster, references) in (*first..).zip(group.references) {
                judge(&mut self.report, geometry, cluster, 0, references);
            }
        }
        Ok(())
    }
}

fn judge(
    report: &mut CheckReport,
    geometry: Geometry,
    cluster: u64,
    refcount: u64,
    references: u32,
) {
    if refcount > 0 || references > 0 {
        report.end_offset = report.end_offset.max((cluster + 1) << geometry.cluster_bits);
    }
    if refcount < references.into() {
        report.error(format_args!("cluster {cluster} refcount={refcount} reference={references}"));
    } else if refcount > references.into() {
        report.leaks += 1;
        report.note(format_args!(
            "Leaked cluster {cluster} refcount={refcount} reference={references}"
        ));
    }
}
