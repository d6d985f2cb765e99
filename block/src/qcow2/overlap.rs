//! Which clusters hold metadata, so that a damaged table cannot steer a write onto another.

use std::collections::BTreeSet;
use std::ops::Range;

use super::allocate::BLOCK_MASK;
use super::cache::entries;
use super::entry::OFFSET_MASK;
use super::geometry::span;
use super::header::Header;
use crate::error::{Result, ensure};
use crate::iovec::at_most;
use crate::storage::Store;

/// Room for the largest L1 and refcount tables with all that they point to, and for snapshots.
pub(super) const MAX_CLUSTERS: usize = 6 << 20;

/// The numbers of the clusters with the header, the refcounts, the active L1 and L2 tables,
/// the snapshots' list and L1 tables, and the list of bitmaps.
#[derive(Default)]
pub(super) struct Tables(BTreeSet<u64>);

impl Tables {
    /// Finds the tables, and checks that they are inside the file and apart from each other.
    pub(super) fn find(store: &Store, header: &Header, file_end: u64) -> Result<Self> {
        let mut search = Search { store, header, file_end, clusters: vec![0] };
        search.add_tree("an L2 table", &header.l1, OFFSET_MASK)?;
        search.add_tree("a refcount block", &header.checked_refcount_table()?, BLOCK_MASK)?;
        let snapshots = header.snapshots.read(store)?;
        search.add("the snapshot table", &header.snapshots.bytes(&snapshots))?;
        snapshots.iter().try_for_each(|it| search.add("a snapshot's L1 table", &it.l1))?;
        search.add("the bitmap directory", &header.bitmaps.bytes)?;

        let mut clusters = search.clusters;
        clusters.sort_unstable();
        for pair in clusters.windows(2) {
            ensure!(pair[0] != pair[1], "two tables overlap in cluster {}", pair[0]);
        }
        Ok(Self(clusters.into_iter().collect()))
    }

    /// The first table among `clusters`.
    pub(super) fn among(&self, clusters: &Range<u64>) -> Option<u64> {
        self.0.range(clusters.start..).next().copied().filter(|it| clusters.contains(it))
    }

    /// Adds clusters that are outside all tables.
    pub(super) fn insert(&mut self, clusters: Range<u64>) {
        self.0.extend(clusters);
    }

    pub(super) fn remove(&mut self, cluster: u64) {
        self.0.remove(&cluster);
    }
}

struct Search<'a> {
    store: &'a Store,
    header: &'a Header,
    file_end: u64,
    clusters: Vec<u64>,
}

impl Search<'_> {
    fn add(&mut self, name: &str, bytes: &Range<u64>) -> Result<()> {
        let geometry = self.header.geometry;
        self.clusters.extend(geometry.clusters(&geometry.place(name, bytes, self.file_end)?));
        ensure!(
            self.clusters.len() <= MAX_CLUSTERS,
            "its tables fill over {MAX_CLUSTERS} clusters"
        );
        Ok(())
    }

    /// Adds `table`, and the clusters that its entries point to.
    fn add_tree(&mut self, name: &str, table: &Range<u64>, mask: u64) -> Result<()> {
        self.add("a table", table)?;
        let mut buffer = vec![0; 16 << 10];
        for offset in table.clone().step_by(buffer.len()) {
            let len = at_most(buffer.len(), table.end - offset);
            self.store.read_bytes(&mut buffer[..len], offset)?;
            for target in entries(&buffer[..len]).map(|entry| entry & mask).filter(|it| *it != 0) {
                self.add(name, &span(target, 1))?;
            }
        }
        Ok(())
    }
}
