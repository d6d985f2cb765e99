//! What the reader of ext4 gets to see of a volume.
//!
//! It has a cache, so the bound on reads does not end its loops. Whatever could keep it in one for
//! long is hidden from it.

use std::collections::HashSet;

use ext4_view::Ext4Read;

use crate::disk::window::{Window, number};

pub(super) const SUPERBLOCK: u64 = 1024;
/// How a journal's list of revoked blocks starts.
const REVOCATIONS: [u8; 8] = [0xc0, 0x3b, 0x39, 0x98, 0, 0, 0, 5];
/// They are all kept in memory. That is two million blocks.
const MOST_REVOCATION_BYTES: usize = 16 << 20;
const NODE_MAGIC: u64 = 0xf30a;
/// The length of a node's head, and of each of its entries.
pub(super) const ENTRY: usize = 12;

/// A volume, with what stands for its superblock.
pub(super) struct Reader {
    window: Window,
    head: [u8; 1024],
    revocation_bytes: usize,
}

impl Reader {
    pub(super) fn new(window: &Window, head: [u8; 1024]) -> Self {
        Self { window: window.clone(), head, revocation_bytes: 0 }
    }
}

impl Ext4Read for Reader {
    fn read(
        &mut self,
        offset: u64,
        target: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.window.read(target, offset)?;
        if offset == SUPERBLOCK && target.len() == self.head.len() {
            target.copy_from_slice(&self.head);
        }
        let len = block_len(&self.head);
        let lists = target.chunks_exact(len).filter(|block| block.starts_with(&REVOCATIONS));
        self.revocation_bytes += lists.count() * len;
        if self.revocation_bytes > MOST_REVOCATION_BYTES {
            return Err("its journal revokes too many blocks".into());
        }
        let blocks = target.chunks_exact_mut(len);
        // No error, since it reads ahead into what it may never use.
        blocks.filter(|block| is_tangled(block)).for_each(|block| block[..2].fill(0));
        Ok(())
    }
}

/// The superblock has been checked for it.
pub(super) fn block_len(head: &[u8; 1024]) -> usize {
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
