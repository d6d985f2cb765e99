//! Writing changed metadata, so that a crash at any point at worst leaks clusters.
//!
//! 1. Refcount blocks. The contents of new clusters and new tables are in the file already.
//! 2. After a sync, the refcount table, and the header if the table has moved.
//! 3. After a sync, the L1 and L2 tables.
//! 4. After a sync, the clusters that those tables gave up lose their references, in memory. A
//!    discarded one keeps its last until its hole is punched, so that nothing new is in it then.

use std::collections::VecDeque;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use super::Qcow2;
use super::cache::{Change, Stage};
use super::header;
use super::metadata::Metadata;
use crate::IoVec;
use crate::error::Result;

/// How many releases may wait for a commit before one is forced.
const MAX_WAITING: usize = 4096;
/// The same for discarded bytes, which a guest need not follow with a flush.
const MAX_DISCARDED: u64 = 64 << 20;

/// Held by a request while it uses clusters outside the metadata lock.
pub(crate) type Epoch = Arc<()>;

/// What released clusters were for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Table,
    Data,
    /// Data whose space goes back to the host.
    Discarded,
}

/// A reference to each of some clusters, to be dropped.
struct Release {
    clusters: Range<u64>,
    was: Use,
}

/// References that the tables in memory have given up.
///
/// Each must outlast the tables in the file that still hold it, and the requests that saw it.
#[derive(Default)]
pub(super) struct Releases {
    /// Waiting for a commit.
    waiting: Vec<Release>,
    /// The discarded clusters among those.
    discarded: u64,
    epoch: Epoch,
    /// Committed, and waiting for the requests of their epoch and of all before it.
    committed: VecDeque<(Epoch, Vec<Release>)>,
}

impl Releases {
    pub(super) fn epoch(&self) -> Epoch {
        self.epoch.clone()
    }

    pub(super) fn add(&mut self, clusters: Range<u64>, was: Use) {
        if was == Use::Discarded {
            self.discarded += clusters.end - clusters.start;
        }
        match self.waiting.last_mut() {
            _ if clusters.is_empty() => {}
            Some(last) if last.was == was && last.clusters.end == clusters.start => {
                last.clusters.end = clusters.end;
            }
            _ => self.waiting.push(Release { clusters, was }),
        }
    }

    /// The next cluster that can lose a reference.
    fn pop(&mut self) -> Option<(u64, Use)> {
        loop {
            let (epoch, releases) = self.committed.front_mut()?;
            // Succeeds once no request holds the epoch.
            Arc::get_mut(epoch)?;
            match releases.last_mut().map(|release| (release.clusters.next(), release.was)) {
                Some((Some(cluster), was)) => return Some((cluster, was)),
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

    /// Whether more changes should wait for a commit.
    pub(super) fn is_crowded(&self) -> bool {
        self.cache.is_crowded() || self.releases.waiting.len() >= MAX_WAITING
    }

    /// Whether so much has been discarded that it should go back to the host without a flush.
    pub(super) fn holds_much_space(&self) -> bool {
        self.releases.discarded >= MAX_DISCARDED >> self.geometry.cluster_bits
    }

    fn begin_commit(&mut self) -> Commit {
        self.releases.discarded = 0;
        Commit {
            pages: self.cache.begin_commit(),
            refcount_table: take(&mut self.refcount_table_moved)
                .then(|| self.geometry.clusters(&self.header.refcount_table)),
            releases: take(&mut self.releases.waiting),
        }
    }

    fn end_commit(&mut self, commit: Commit, written: bool) {
        self.cache.end_commit(&commit.pages, written);
        if !written {
            self.refcount_table_moved |= commit.refcount_table.is_some();
            self.releases.waiting.extend(commit.releases);
        } else if !commit.releases.is_empty() {
            self.releases.committed.push_back((take(&mut self.releases.epoch), commit.releases));
        }
    }

    /// Drops the references that may go, but returns the clusters that need a hole first.
    fn release(&mut self) -> Result<Vec<Range<u64>>> {
        let mut holes: Vec<Range<u64>> = Vec::new();
        while !self.cache.is_crowded()
            && let Some((cluster, was)) = self.releases.pop()
        {
            let left = self.refcount_in_use(cluster)? - 1;
            let needs_hole = left == 0 && was == Use::Discarded;
            // Even if it stays, so that the cache counts its page as changed.
            self.set_refcount(cluster, left + u64::from(needs_hole))?;
            if left > 0 {
                continue;
            }
            self.packing.take_if(|next| *next >> self.geometry.cluster_bits == cluster);
            if was == Use::Table {
                self.cache.forget(self.geometry.bytes(&(cluster..cluster + 1)));
                self.tables.remove(cluster);
            }
            match holes.last_mut() {
                _ if !needs_hole => {}
                Some(last) if last.end == cluster => last.end += 1,
                _ => holes.push(cluster..cluster + 1),
            }
        }
        Ok(holes)
    }
}

impl Qcow2 {
    /// Makes all finished writes durable. Other requests go on meanwhile.
    pub(super) fn commit(&self) -> Result<()> {
        let _alone = self.committing.lock();
        let commit = self.metadata.lock().begin_commit();
        let written = self.write_commit(&commit);
        let mut metadata = self.metadata.lock();
        metadata.end_commit(commit, written.is_ok());
        let holes = written.and_then(|()| metadata.release())?;
        drop(metadata);

        for clusters in holes {
            // If this fails, the space merely stays with the file.
            _ = self.store.discard(self.geometry.bytes(&clusters));
            let mut metadata = self.metadata.lock();
            clusters.into_iter().try_for_each(|cluster| metadata.set_refcount(cluster, 0))?;
        }
        Ok(())
    }

    fn write_commit(&self, commit: &Commit) -> Result<()> {
        for stage in [Stage::Refcounts, Stage::RefcountTable, Stage::Mapping] {
            let pages: Vec<_> = commit.pages.iter().filter(|page| page.stage == stage).collect();
            let moved = commit.refcount_table.as_ref().filter(|_| stage == Stage::RefcountTable);
            if stage != Stage::Refcounts && (!pages.is_empty() || moved.is_some()) {
                self.store.sync()?;
            }
            for run in
                pages.chunk_by(|one, next| one.offset + one.bytes.len() as u64 == next.offset)
            {
                let mut bytes = IoVec::default();
                run.iter().for_each(|page| bytes.push(&page.bytes));
                self.store.write(&bytes, run[0].offset)?;
            }
            if let Some(table) = moved {
                let offset = table.start << self.geometry.cluster_bits;
                header::set_refcount_table(&self.store, offset, table.end - table.start)?;
            }
        }
        self.store.sync()
    }
}
