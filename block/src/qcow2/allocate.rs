//! Finding and freeing clusters of the file, through the refcount table and its blocks.
//!
//! During a write, new refcount blocks and tables always count themselves, so each is valid on its
//! own once it is in the file, and no order is needed among them.

use std::ops::Range;

use super::Qcow2;
use super::cache::Stage;
use super::commit::Use;
use super::header::MAX_REFCOUNT_TABLE_BYTES;
use super::metadata::Metadata;
use crate::error::{ErrorKind, Result};
use crate::iovec::at_most;
use crate::storage::HostFile;

/// The bits of a refcount table entry that hold the offset of a block.
pub(super) const BLOCK_MASK: u64 = !0x1ff;

/// Within this, the entry of a compressed cluster can point anywhere.
const MAX_FILE_LEN: u64 = 1 << 49;
/// The most that the file grows ahead.
const MAX_RESERVE: u64 = 64 << 20;
const MIN_DIRECT_RESERVE: u64 = 16 << 20;

/// Adjacent clusters, each with a refcount of one.
pub(super) struct NewClusters {
    pub(super) offset: u64,
    pub(super) count: usize,
    /// They were never written, so they hold zeros.
    pub(super) pristine: bool,
}

impl Qcow2 {
    /// Writes `table` to adjacent clusters, to which nothing refers yet, and returns its place.
    pub(super) fn write_table(&self, table: &[u8]) -> Result<Range<u64>> {
        let count = (table.len() as u64).div_ceil(self.cluster_size());
        if count == 0 {
            return Ok(0..0);
        }
        let clusters = loop {
            let found = self.metadata.lock().allocate_table(count)?;
            match found {
                Some(clusters) => break clusters,
                // The next block may be counted by this one, so this must be in the file first.
                None => self.commit()?,
            }
        };
        let bytes = self.geometry.bytes(&clusters);
        let end = bytes.start + table.len() as u64;
        (self.store.write_bytes(table, bytes.start))
            .and_then(|()| self.store.fill_with_zeros(end..bytes.end))
            .inspect_err(|_| self.metadata.lock().releases.add(clusters, Use::Table))?;
        Ok(bytes.start..end)
    }
}

impl Metadata {
    /// Takes the first free cluster and those free right after it, at most `wanted` in all.
    pub(super) fn allocate(&mut self, wanted: usize) -> Result<NewClusters> {
        let width = self.geometry.width();
        loop {
            let first = self.first_free;
            let Some((byte, skip)) = self.locate(first)? else {
                self.add_block(first)?;
                continue;
            };
            let page = self.cache.bytes(byte)?;
            let indices = skip..width.count(page.len());
            let is_free = |index: &usize| width.get(page, *index) == 0;
            let count = indices.clone().take(wanted).take_while(is_free).count();
            if count == 0 {
                self.first_free += indices.take_while(|index| !is_free(index)).count() as u64;
                continue;
            }

            let pristine = self.claim(first..first + count as u64)?;
            let page = self.cache.bytes_mut(byte, Stage::Refcounts)?;
            (skip..skip + count).for_each(|index| width.set(page, index, 1));
            self.first_free += count as u64;
            return Ok(NewClusters {
                offset: first << self.geometry.cluster_bits,
                count,
                pristine,
            });
        }
    }

    /// Takes `count` adjacent clusters, or else adds a refcount block on the way to them.
    fn allocate_table(&mut self, count: u64) -> Result<Option<Range<u64>>> {
        let mut free = self.first_free..self.first_free;
        while free.end - free.start < count {
            if self.locate(free.end)?.is_none() {
                return self.add_block_at(free.end, free.start).map(|()| None);
            }
            let used = self.refcount(free.end)? > 0;
            free = if used { free.end + 1 } else { free.start }..free.end + 1;
        }
        self.claim(free.clone())?;
        free.clone().try_for_each(|cluster| self.set_refcount(cluster, 1))?;
        self.tables.insert(free.clone());
        Ok(Some(free))
    }

    /// Gives `cluster` a block in the free cluster `place`, where it splits no free space.
    fn add_block_at(&mut self, cluster: u64, place: u64) -> Result<()> {
        let Some(entry) = self.table_entry(cluster).filter(|_| place != cluster) else {
            return self.add_block(cluster);
        };
        let offset = place << self.geometry.cluster_bits;
        self.claim(place..place + 1)?;
        self.write_block(offset, 0..0)?;
        self.set_refcount(place, 1)?;
        self.cache.set_entry(entry, offset, Stage::RefcountTable)?;
        self.tables.insert(place..place + 1);
        Ok(())
    }

    pub(super) fn refcount(&mut self, cluster: u64) -> Result<u64> {
        let Some((byte, index)) = self.locate(cluster)? else { return Ok(0) };
        Ok(self.geometry.width().get(self.cache.bytes(byte)?, index))
    }

    /// The refcount of a cluster that something refers to.
    pub(super) fn refcount_in_use(&mut self, cluster: u64) -> Result<u64> {
        match self.refcount(cluster)? {
            0 => Err(self.corrupt(format!("cluster {cluster} is in use with a refcount of 0"))),
            count => Ok(count),
        }
    }

    /// `count` fits the width, and a block covers `cluster`.
    pub(super) fn set_refcount(&mut self, cluster: u64, count: u64) -> Result<()> {
        let place = self.locate(cluster)?;
        let missing = || ErrorKind::Damaged(format!("no refcount block covers cluster {cluster}"));
        let (byte, index) = place.ok_or_else(missing)?;
        self.geometry.width().set(self.cache.bytes_mut(byte, Stage::Refcounts)?, index, count);
        if count == 0 {
            self.first_free = self.first_free.min(cluster);
        }
        Ok(())
    }

    /// Where the refcount table has the entry for `cluster`, if it is long enough.
    fn table_entry(&self, cluster: u64) -> Option<u64> {
        let offset =
            self.header.refcount_table.start + cluster / self.geometry.clusters_per_block() * 8;
        self.header.refcount_table.contains(&offset).then_some(offset)
    }

    /// The offset of the byte where the refcount of `cluster` starts, and its index from there.
    fn locate(&mut self, cluster: u64) -> Result<Option<(u64, usize)>> {
        let Some(entry) = self.table_entry(cluster) else { return Ok(None) };
        let block = self.cache.entry(entry)? & BLOCK_MASK;
        let order = self.geometry.refcount_order;
        let bit = (cluster % self.geometry.clusters_per_block()) << order;
        Ok((block != 0).then_some((block + bit / 8, (bit % 8) as usize >> order)))
    }

    /// Makes sure that clusters which the refcounts call free can be written, and returns whether
    /// they are pristine.
    fn claim(&mut self, clusters: Range<u64>) -> Result<bool> {
        if clusters.end > MAX_FILE_LEN >> self.geometry.cluster_bits {
            return Err(cannot_grow());
        }
        self.check_outside_tables("free space", clusters.clone())?;
        let bytes = self.geometry.bytes(&clusters);
        if bytes.end > self.file_len {
            self.extend_file(bytes.end)?;
        }
        let pristine = bytes.start >= self.file_end;
        self.file_end = self.file_end.max(bytes.end);
        Ok(pristine)
    }

    /// The file grows ahead of its use and in large steps. No write extends it then, which lets
    /// the host run writes in parallel, and a cluster can be mapped before it is written.
    fn extend_file(&mut self, needed: u64) -> Result<()> {
        self.cache.may_wait()?;
        if self.store.is_fixed() {
            self.store.set_len(needed)?;
            self.file_len = self.store.len()?;
            self.file_end = self.file_len.next_multiple_of(self.geometry.cluster_size());
            return Ok(());
        }
        // Past the page cache, each step waits for the writes in flight and holds up the next.
        let is_direct = self.store.file().is_some_and(HostFile::is_direct);
        let reserve = if is_direct { needed.max(MIN_DIRECT_RESERVE) } else { needed / 4 };
        let ample = (needed + reserve.min(MAX_RESERVE)).next_multiple_of(2 << 20);
        let set = |len| self.store.set_len(len).map(|()| len);
        let (old, new) = (self.file_len, set(ample).or_else(|_| set(needed))?);
        self.file_len = new;
        if is_direct {
            // Direct writes into holes take turns. If there is no space, they will say so.
            _ = self.store.allocate(old..new);
        }
        Ok(())
    }

    /// Cuts off what the file has grown ahead.
    pub(super) fn trim_file(&mut self) -> Result<()> {
        if self.file_len > self.file_end {
            self.store.set_len(self.file_end)?;
            self.file_len = self.file_end;
        }
        Ok(())
    }

    /// Makes `cluster`, which no block counts and so is free, the block for its neighbourhood.
    fn add_block(&mut self, cluster: u64) -> Result<()> {
        self.cache.may_wait()?;
        let Some(entry) = self.table_entry(cluster) else { return self.grow_table() };
        let offset = cluster << self.geometry.cluster_bits;
        self.claim(cluster..cluster + 1)?;
        let index = cluster % self.geometry.clusters_per_block();
        self.write_block(offset, index..index + 1)?;
        self.cache.set_entry(entry, offset, Stage::RefcountTable)?;
        self.tables.insert(cluster..cluster + 1);
        Ok(())
    }

    /// Writes a block whose refcounts are one at the indices `used`, and zero elsewhere.
    fn write_block(&self, offset: u64, used: Range<u64>) -> Result<()> {
        let mut block = vec![0; 1 << self.geometry.cluster_bits];
        used.for_each(|index| self.geometry.width().set(&mut block, at_most(usize::MAX, index), 1));
        self.store.write_bytes(&block, offset)
    }

    /// Moves the refcount table to one of twice the size, just past what the old one can count.
    fn grow_table(&mut self) -> Result<()> {
        let (bits, per_block) = (self.geometry.cluster_bits, self.geometry.clusters_per_block());
        let old = self.header.refcount_table.clone();
        let old_len = old.end - old.start;
        let len = (2 * old_len).min(MAX_REFCOUNT_TABLE_BYTES);
        // The blocks come first, and count themselves and the table.
        let blocks = (len >> bits).div_ceil(per_block - 1);
        if old_len + blocks * 8 > len {
            return Err(cannot_grow());
        }
        let first = old_len / 8 * per_block;
        let area = first..first + blocks + (len >> bits);
        self.claim(area.clone())?;

        let table = (first + blocks) << bits;
        self.cache.copy_table(old.clone(), table)?;
        self.store.fill_with_zeros(table + old_len..table + len)?;
        for index in 0..blocks {
            let block = (first + index) << bits;
            self.write_block(block, 0..per_block.min(area.end - first - index * per_block))?;
            self.store.write_bytes(&block.to_be_bytes(), table + old_len + index * 8)?;
        }

        self.tables.insert(area);
        self.header.refcount_table = table..table + len;
        self.refcount_table_moved = true;
        self.releases.add(self.geometry.clusters(&old), Use::Table);
        Ok(())
    }
}

pub(super) fn cannot_grow() -> ErrorKind {
    ErrorKind::unsupported(
        "a file this large for its cluster size",
        "convert the image with `quoll img convert -O qcow2 -o cluster_size=2M OLD NEW`",
    )
}
