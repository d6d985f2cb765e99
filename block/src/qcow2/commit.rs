//! Writing changed metadata, so that a crash at any point at worst leaks clusters.
//!
//! 1. Refcount blocks. The contents of new clusters and new tables are in the file already.
//! 2. After a sync, the refcount table, and the header if the table has moved.
//! 3. After a sync, the L1 and L2 tables.
//! 4. After a sync, the clusters that those tables gave up lose their references, in memory.

use std::collections::VecDeque;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use super::Qcow2;
use super::cache::{Change, Stage};
use super::header;
use super::metadata::Metadata;
use crate::error::Result;

/// How many releases may wait for a commit before one is forced.
const MAX_WAITING: usize = 4096;

/// Held by a request while it uses clusters outside the metadata lock.
pub(super) type Epoch = Arc<()>;

/// A reference to each of some clusters, to be dropped.
struct Release {
    clusters: Range<u64>,
    is_table: bool,
}

/// References that the tables in memory have given up.
///
/// Each must outlast the tables in the file that still hold it, and the requests that saw it.
#[derive(Default)]
pub(super) struct Releases {
    /// Waiting for a commit.
    waiting: Vec<Release>,
    epoch: Epoch,
    /// Committed, and waiting for the requests of their epoch and of all before it.
    committed: VecDeque<(Epoch, Vec<Release>)>,
}

impl Releases {
    pub(super) fn epoch(&self) -> Epoch {
        self.epoch.clone()
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.waiting.len() >= MAX_WAITING
    }

    pub(super) fn add_data(&mut self, clusters: Range<u64>) {
        if !clusters.is_empty() {
            self.waiting.push(Release { clusters, is_table: false });
        }
    }

    pub(super) fn add_table(&mut self, clusters: Range<u64>) {
        self.waiting.push(Release { clusters, is_table: true });
    }

    /// The next cluster that can lose a reference, and whether it held a table.
    fn pop(&mut self) -> Option<(u64, bool)> {
        loop {
            let (epoch, releases) = self.committed.front_mut()?;
            // Succeeds once no request holds the epoch.
            Arc::get_mut(epoch)?;
            match releases.last_mut().map(|release| (release.clusters.next(), release.is_table)) {
                Some((Some(cluster), is_table)) => return Some((cluster, is_table)),
                Some((None, _)) => drop(releases.pop()),
                None => drop(self.committed.pop_front()),
            }
        }
    }
}

/// The changes up to one moment.
struct Commit {
    pages: Vec<Change>,
    /// The clusters of the refcount table, if it has moved.
    refcount_table: Option<Range<u64>>,
    releases: Vec<Release>,
}

impl Metadata {
    /// Whether the file is exact, with no cluster leaked.
    pub(super) fn is_clean(&self) -> bool {
        let Releases { waiting, committed, .. } = &self.releases;
        self.cache.is_clean() && waiting.is_empty() && committed.is_empty()
    }

    fn begin_commit(&mut self) -> Commit {
        Commit {
            pages: self.cache.begin_commit(),
            refcount_table: take(&mut self.refcount_table_moved)
                .then(|| self.geometry.clusters(&self.refcount_table)),
            releases: take(&mut self.releases.waiting),
        }
    }

    fn end_commit(&mut self, commit: Commit, written: bool) -> Result<()> {
        self.cache.end_commit(&commit.pages, written);
        if !written {
            self.refcount_table_moved |= commit.refcount_table.is_some();
            self.releases.waiting.extend(commit.releases);
            return Ok(());
        }
        if !commit.releases.is_empty() {
            self.releases.committed.push_back((take(&mut self.releases.epoch), commit.releases));
        }
        while !self.cache.is_crowded()
            && let Some((cluster, is_table)) = self.releases.pop()
        {
            if self.release(cluster)? && is_table {
                let bits = self.geometry.cluster_bits;
                self.cache.forget(cluster << bits..(cluster + 1) << bits);
                self.tables.remove(cluster);
            }
        }
        Ok(())
    }
}

impl Qcow2 {
    /// Makes all finished writes durable. Other requests go on meanwhile.
    pub(super) fn commit(&self) -> Result<()> {
        let _alone = self.committing.lock();
        let commit = self.metadata.lock().begin_commit();
        let written = self.write_commit(&commit);
        self.metadata.lock().end_commit(commit, written.is_ok()).and(written)
    }

    fn write_commit(&self, commit: &Commit) -> Result<()> {
        for stage in [Stage::Refcounts, Stage::RefcountTable, Stage::Mapping] {
            let mut pages = commit.pages.iter().filter(|page| page.stage == stage).peekable();
            let moved = commit.refcount_table.as_ref().filter(|_| stage == Stage::RefcountTable);
            if stage != Stage::Refcounts && (pages.peek().is_some() || moved.is_some()) {
                self.store.sync()?;
            }
            pages.try_for_each(|page| self.store.write_bytes(&page.bytes, page.offset))?;
            if let Some(table) = moved {
                let offset = table.start << self.geometry.cluster_bits;
                header::set_refcount_table(&self.store, offset, table.end - table.start)?;
            }
        }
        self.store.sync()
    }
}
