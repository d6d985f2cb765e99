//! What the reader of ext4 gets to see of a volume.
//!
//! It has a cache, so the bound on reads does not end its loops. Whatever could keep it in one for
//! long is hidden from it.

use std::collections::HashSet;
use std::io;

use ext4_view::Ext4Read;

use crate::disk::window::{Window, number};

pub(super) const SUPERBLOCK: u64 = 1024;
const NEEDS_RECOVERY: u8 = 4;
const WIDE_NUMBERS: u8 = 0x80;
const JOURNAL_INODE: u64 = 8;
/// The most that `mke2fs` chooses.
const MOST_JOURNAL_BYTES: u64 = 1 << 30;
const NODE_MAGIC: u64 = 0xf30a;
/// The length of a node's head, and of each of its entries.
const ENTRY: usize = 12;

/// A volume, with what stands for its superblock.
pub(super) struct Reader(pub(super) Window, pub(super) [u8; 1024]);

impl Ext4Read for Reader {
    fn read(
        &mut self,
        offset: u64,
        target: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0.read(target, offset)?;
        if offset == SUPERBLOCK && target.len() == self.1.len() {
            target.copy_from_slice(&self.1);
        }
        let blocks = target.chunks_exact_mut(block_len(&self.1));
        // No error, since it reads ahead into what it may never use.
        blocks.filter(|block| is_tangled(block)).for_each(|block| block[..2].fill(0));
        Ok(())
    }
}

/// The superblock has been checked for it.
fn block_len(head: &[u8; 1024]) -> usize {
    1024 << head[0x18]
}

/// Whether it is a node of a tree of extents that has a child twice, or more than one level below
/// it. Even with the smallest blocks, a file needs that only for over 28,000 fragments.
fn is_tangled(block: &[u8]) -> bool {
    let [magic, count, room, depth] = [0, 2, 4, 6].map(|at| number(block, at, 2));
    if magic != NODE_MAGIC || count > room || room >= (block.len() / ENTRY) as u64 {
        return false;
    }
    let children = block.chunks(ENTRY).skip(1).zip(0..count).map(|it| number(it.0, 4, 6));
    match depth {
        1 => (children.collect::<HashSet<_>>().len() as u64) < count,
        depth => (2..5).contains(&depth),
    }
}

/// Whether there is a journal to replay, and no larger one than a real volume has.
pub(super) fn is_replayable(window: &Window, head: &[u8; 1024]) -> bool {
    let len = || -> io::Result<u64> {
        let block = block_len(head) as u64;
        let group = window.array::<64>(block.max(2 * SUPERBLOCK))?;
        let high = if head[0x60] & WIDE_NUMBERS != 0 { number(&group, 0x28, 4) } else { 0 };
        let table = (high << 32 | number(&group, 8, 4)).saturating_mul(block);
        let place = table.saturating_add((JOURNAL_INODE - 1) * number(head, 0x58, 2));
        window.array::<128>(place).map(|it| number(&it, 0x6c, 4) << 32 | number(&it, 4, 4))
    };
    head[0x60] & NEEDS_RECOVERY != 0
        && number(head, 0xe0, 4) == JOURNAL_INODE
        && number(head, 0x28, 4) >= JOURNAL_INODE
        && len().is_ok_and(|len| len <= MOST_JOURNAL_BYTES)
}

pub(super) fn without_journal(mut head: [u8; 1024]) -> [u8; 1024] {
    head[0x60] &= !NEEDS_RECOVERY;
    let crc32c = |sum: u32, byte: &u8| {
        (0..8).fold(sum ^ u32::from(*byte), |sum, _| sum >> 1 ^ ((sum & 1) * 0x82f6_3b78))
    };
    let sum = head[..1020].iter().fold(!0, crc32c);
    head[1020..].copy_from_slice(&sum.to_le_bytes());
    head
}
