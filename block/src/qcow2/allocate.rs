//! Finding and freeing clusters of the file, through the refcount table and its blocks.
//!
//! During a write, new refcount blocks and tables always count themselves, so each is valid on its
//! own once it is in the file, and no order is needed among them.

use std::ops::Range;

use super::cache::Stage;
use super::entry::OFFSET_MASK;
use super::header::MAX_REFCOUNT_TABLE_BYTES;
use super::metadata::Metadata;
use super::refcount::Width;
use crate::error::{ErrorKind, Result, ensure};
use crate::iovec::at_most;

/// The bits of a refcount table entry that hold the offset of a block.
pub(super) const BLOCK_MASK: u64 = !0x1ff;

/// Adjacent clusters, each with a refcount of one.
pub(super) struct NewClusters {
    pub(super) offset: u64,
    pub(super) count: usize,
    /// They were never written, so they hold zeros.
    pub(super) pristine: bool,
}

impl Metadata {
    /// Takes the first free cluster and those free right after it, at most `wanted` in all.
    pub(super) fn allocate(&mut self, wanted: usize) -> Result<NewClusters> {
        let width = self.width();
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

            let offset = first << self.geometry.cluster_bits;
            let pristine = offset >= self.file_end;
            self.claim(first..first + count as u64)?;
            let page = self.cache.bytes_mut(byte, Stage::Refcounts)?;
            (skip..skip + count).for_each(|index| width.set(page, index, 1));
            self.first_free += count as u64;
            return Ok(NewClusters { offset, count, pristine });
        }
    }

    /// Takes `count` adjacent clusters at the end of the file, for a table.
    pub(super) fn allocate_table(&mut self, count: u64) -> Result<Range<u64>> {
        'search: loop {
            let first = self.file_end >> self.geometry.cluster_bits;
            let mut places = Vec::new();
            for cluster in first..first + count {
                match self.locate(cluster)? {
                    Some(place) => places.push(place),
                    None => {
                        self.add_block_before(cluster, first)?;
                        continue 'search;
                    }
                }
            }
            self.claim(first..first + count)?;
            for (byte, index) in places {
                self.width().set(self.cache.bytes_mut(byte, Stage::Refcounts)?, index, 1);
            }
            self.tables.insert(first..first + count);
            return Ok(first..first + count);
        }
    }

    /// Gives `cluster` a block at `end`, the end of the file, where it splits no free space.
    fn add_block_before(&mut self, cluster: u64, end: u64) -> Result<()> {
        let Some((byte, index)) = self.locate(end)? else { return self.add_block(end) };
        let Some(entry) = self.table_entry(cluster) else { return self.grow_table() };
        let offset = end << self.geometry.cluster_bits;
        self.claim(end..end + 1)?;
        self.write_block(offset, 0..0)?;
        self.width().set(self.cache.bytes_mut(byte, Stage::Refcounts)?, index, 1);
        self.cache.set_entry(entry, offset, Stage::RefcountTable)?;
        self.tables.insert(end..end + 1);
        Ok(())
    }

    /// Drops one reference to `cluster`, and returns whether it is free now.
    pub(super) fn release(&mut self, cluster: u64) -> Result<bool> {
        let width = self.width();
        let (byte, index) = self.locate(cluster)?.unwrap_or_default();
        let count = if byte == 0 { 0 } else { width.get(self.cache.bytes(byte)?, index) };
        ensure!(count > 0, "cluster {cluster} was in use with a refcount of 0");
        width.set(self.cache.bytes_mut(byte, Stage::Refcounts)?, index, count - 1);
        if count == 1 {
            self.first_free = self.first_free.min(cluster);
        }
        Ok(count == 1)
    }

    fn width(&self) -> Width {
        Width(self.geometry.refcount_order)
    }

    fn clusters_per_block(&self) -> u64 {
        (self.geometry.cluster_size() * 8) >> self.geometry.refcount_order
    }

    /// Where the refcount table has the entry for `cluster`, if it is long enough.
    fn table_entry(&self, cluster: u64) -> Option<u64> {
        let offset = self.refcount_table.start + cluster / self.clusters_per_block() * 8;
        self.refcount_table.contains(&offset).then_some(offset)
    }

    /// The offset of the byte where the refcount of `cluster` starts, and its index from there.
    fn locate(&mut self, cluster: u64) -> Result<Option<(u64, usize)>> {
        let Some(entry) = self.table_entry(cluster) else { return Ok(None) };
        let block = self.cache.entry(entry)? & BLOCK_MASK;
        let order = self.geometry.refcount_order;
        let bit = (cluster % self.clusters_per_block()) << order;
        Ok((block != 0).then_some((block + bit / 8, (bit % 8) as usize >> order)))
    }

    /// Checks that clusters which the refcounts call free can be written.
    fn claim(&mut self, clusters: Range<u64>) -> Result<()> {
        if clusters.end > OFFSET_MASK >> self.geometry.cluster_bits {
            return Err(cannot_grow());
        }
        self.tables.check_outside("free space", clusters.clone())?;
        self.file_end = self.file_end.max(clusters.end << self.geometry.cluster_bits);
        Ok(())
    }

    /// Makes `cluster`, which no block counts and so is free, the block for its neighbourhood.
    fn add_block(&mut self, cluster: u64) -> Result<()> {
        let Some(entry) = self.table_entry(cluster) else { return self.grow_table() };
        let offset = cluster << self.geometry.cluster_bits;
        self.claim(cluster..cluster + 1)?;
        let index = cluster % self.clusters_per_block();
        self.write_block(offset, index..index + 1)?;
        self.cache.set_entry(entry, offset, Stage::RefcountTable)?;
        self.tables.insert(cluster..cluster + 1);
        Ok(())
    }

    /// Writes a block whose refcounts are one at the indices `used`, and zero elsewhere.
    fn write_block(&self, offset: u64, used: Range<u64>) -> Result<()> {
        let mut block = vec![0; 1 << self.geometry.cluster_bits];
        used.for_each(|index| self.width().set(&mut block, at_most(usize::MAX, index), 1));
        self.store.write_bytes(&block, offset)
    }

    /// Moves the refcount table to one of twice the size, just past what the old one can count.
    fn grow_table(&mut self) -> Result<()> {
        let (bits, per_block) = (self.geometry.cluster_bits, self.clusters_per_block());
        let old = self.refcount_table.clone();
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
        self.store.write_zeros(table + old_len, len - old_len)?;
        for index in 0..blocks {
            let block = (first + index) << bits;
            self.write_block(block, 0..per_block.min(area.end - first - index * per_block))?;
            self.store.write_bytes(&block.to_be_bytes(), table + old_len + index * 8)?;
        }

        self.tables.insert(area);
        self.refcount_table = table..table + len;
        self.refcount_table_moved = true;
        self.releases.add_table(self.geometry.clusters(&old));
        Ok(())
    }
}

fn cannot_grow() -> ErrorKind {
    ErrorKind::unsupported(
        "a file this large for its cluster size",
        "convert the image with `qemu-img convert -O qcow2 -o cluster_size=2M OLD NEW`",
    )
}
