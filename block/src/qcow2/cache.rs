//! A bounded write-back cache for all tables.
//!
//! It holds pages of at most 4 KiB, so that memory follows use and not the cluster size. Only a
//! commit writes pages, and until it has, they stay.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::geometry::Geometry;
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::storage::Store;

/// A disk gives this much about as quickly as one page.
const NEIGHBOURHOOD: usize = 64 << 10;

/// What a changed page holds. A commit writes in this order, since each refers to those before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    Refcounts,
    RefcountTable,
    /// L1 and L2 tables.
    Mapping,
}

/// A copy of a changed page, on its way to the file.
pub(super) struct Change {
    pub(super) stage: Stage,
    pub(super) offset: u64,
    pub(super) bytes: Box<[u8]>,
}

struct Page {
    offset: u64,
    bytes: Box<[u8]>,
    dirty: Option<Stage>,
    /// A commit is writing a copy, so the file may still have older bytes.
    committing: bool,
    /// Used since the hand last came by.
    used: bool,
}

pub(super) struct Cache {
    store: Arc<Store>,
    page_len: usize,
    capacity: usize,
    pages: Vec<Page>,
    slots: HashMap<u64, usize>,
    /// The offsets of the changed pages.
    dirty: Vec<u64>,
    /// While this is set, a page that neither this nor the host's page cache has is an error.
    pub(super) must_not_wait: bool,
    /// Where the search for a page to evict goes on.
    hand: usize,
}

impl Cache {
    pub(super) fn new(store: Arc<Store>, geometry: Geometry, bytes: usize) -> Self {
        let page_len = at_most(4096, geometry.cluster_size());
        let (pages, slots, dirty, must_not_wait, hand) = Default::default();
        let capacity = bytes / page_len;
        Self { store, page_len, capacity, pages, slots, dirty, must_not_wait, hand }
    }

    /// To be asked before any use of the file.
    pub(super) fn may_wait(&self) -> Result<()> {
        let refusal = || ErrorKind::io("wait")(io::ErrorKind::WouldBlock);
        if self.must_not_wait { Err(refusal()) } else { Ok(()) }
    }

    pub(super) fn page_len(&self) -> usize {
        self.page_len
    }

    pub(super) fn is_clean(&self) -> bool {
        self.dirty.is_empty()
    }

    /// Whether more changes should wait for a commit.
    pub(super) fn is_crowded(&self) -> bool {
        self.dirty.len() > self.capacity / 2
    }

    /// The bytes from `offset` to the end of its page.
    pub(super) fn bytes(&mut self, offset: u64) -> Result<&[u8]> {
        let (slot, within) = self.find(offset)?;
        Ok(&self.pages[slot].bytes[within..])
    }

    /// The bytes from `offset` to the end of its page, which the next commit will write.
    pub(super) fn bytes_mut(&mut self, offset: u64, stage: Stage) -> Result<&mut [u8]> {
        let (slot, within) = self.find(offset)?;
        let page = &mut self.pages[slot];
        if page.dirty.replace(stage).is_none() {
            self.dirty.push(page.offset);
        }
        Ok(&mut page.bytes[within..])
    }

    pub(super) fn entry(&mut self, offset: u64) -> Result<u64> {
        Ok(entries(self.bytes(offset)?).next().unwrap_or_default())
    }

    pub(super) fn set_entry(&mut self, offset: u64, entry: u64, stage: Stage) -> Result<()> {
        self.bytes_mut(offset, stage)?[..8].copy_from_slice(&entry.to_be_bytes());
        Ok(())
    }

    /// Copies a table, with its changes, to a place in the file that nothing refers to yet.
    pub(super) fn copy_table(&mut self, table: Range<u64>, target: u64) -> Result<()> {
        let store = self.store.clone();
        table.clone().step_by(self.page_len).try_for_each(|offset| {
            store.write_bytes(self.bytes(offset)?, target + (offset - table.start))
        })
    }

    /// Drops the pages in `bytes`, which hold a table no longer.
    pub(super) fn forget(&mut self, bytes: Range<u64>) {
        for offset in bytes.step_by(self.page_len) {
            if let Some(&slot) = self.slots.get(&offset) {
                self.remove(slot);
            }
        }
    }

    /// Copies the changed pages, in the order of the file, and counts them as clean.
    pub(super) fn begin_commit(&mut self) -> Vec<Change> {
        let mut changes = Vec::with_capacity(self.dirty.len());
        for offset in self.dirty.drain(..) {
            let Some(page) = self.slots.get(&offset).map(|slot| &mut self.pages[*slot]) else {
                continue;
            };
            if let Some(stage) = page.dirty.take() {
                page.committing = true;
                changes.push(Change { stage, offset: page.offset, bytes: page.bytes.clone() });
            }
        }
        changes.sort_unstable_by_key(|change| change.offset);
        changes
    }

    /// Lets the pages of a commit go, or keeps them for the next if they were not `written`.
    pub(super) fn end_commit(&mut self, changes: &[Change], written: bool) {
        for change in changes {
            let Some(&slot) = self.slots.get(&change.offset) else { continue };
            let page = &mut self.pages[slot];
            page.committing = false;
            if !written && page.dirty.replace(change.stage).is_none() {
                self.dirty.push(page.offset);
            }
        }
    }

    /// The slot of the page with `offset`, and the place in that page.
    fn find(&mut self, offset: u64) -> Result<(usize, usize)> {
        let within = offset & (self.page_len as u64 - 1);
        let slot = match self.slots.get(&(offset - within)) {
            Some(&slot) => slot,
            None => self.load(offset - within)?,
        };
        self.pages[slot].used = true;
        Ok((slot, at_most(self.page_len, within)))
    }

    fn load(&mut self, offset: u64) -> Result<usize> {
        let mut bytes = vec![0; self.page_len].into_boxed_slice();
        if !(self.must_not_wait && self.store.read_at_once(&mut bytes, offset)) {
            self.may_wait()?;
            self.store.read_bytes(&mut bytes, offset)?;
        }
        // If no page can go, the cache overdraws: writers add few pages before they must commit.
        while self.pages.len() >= self.capacity
            && let Some(slot) = self.victim()
        {
            self.remove(slot);
        }
        Ok(self.insert(offset, bytes))
    }

    fn insert(&mut self, offset: u64, bytes: Box<[u8]>) -> usize {
        self.slots.insert(offset, self.pages.len());
        self.pages.push(Page { offset, bytes, dirty: None, committing: false, used: false });
        self.pages.len() - 1
    }

    /// If the page with `offset` has to come from the disk, its neighbours in a table of `table_len`
    /// bytes come along, for as long as the cache is half empty.
    pub(super) fn read_around(&mut self, offset: u64, table_len: u64) -> Result<()> {
        let (len, page_len) = (at_most(NEIGHBOURHOOD, table_len), self.page_len);
        if self.must_not_wait
            || self.pages.len() + len / page_len > self.capacity / 2
            || self.slots.contains_key(&(offset & !(page_len as u64 - 1)))
        {
            return Ok(());
        }
        let (start, mut bytes) = (offset & !(len as u64 - 1), vec![0; len]);
        self.store.read_bytes(&mut bytes, start)?;
        for (page, offset) in bytes.chunks(page_len).zip((start..).step_by(page_len)) {
            if !self.slots.contains_key(&offset) {
                self.insert(offset, page.into());
            }
        }
        Ok(())
    }

    /// A page that the file has, and that was not used lately.
    fn victim(&mut self) -> Option<usize> {
        (0..2 * self.pages.len()).find_map(|_| {
            self.hand = (self.hand + 1) % self.pages.len();
            let page = &mut self.pages[self.hand];
            let keep = std::mem::take(&mut page.used) || page.dirty.is_some() || page.committing;
            (!keep).then_some(self.hand)
        })
    }

    fn remove(&mut self, slot: usize) {
        let page = self.pages.swap_remove(slot);
        if page.dirty.is_some() {
            self.dirty.retain(|offset| *offset != page.offset);
        }
        self.slots.remove(&page.offset);
        if let Some(moved) = self.pages.get(slot) {
            self.slots.insert(moved.offset, slot);
        }
    }
}

/// The 64-bit entries in a part of a table.
pub(super) fn entries(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|entry| u64::from_be_bytes(*entry))
}
