//! Deciding whether the reader of ext4 may replay a volume's journal.

use std::io;

use super::reader::{ENTRY, SUPERBLOCK, block_len};
use crate::disk::window::{Window, number};

const NEEDS_RECOVERY: u8 = 4;
const WIDE_NUMBERS: u8 = 0x80;
const JOURNAL_INODE: u64 = 8;
const HAS_EXTENTS: u64 = 0x8_0000;
/// The most that `mke2fs` chooses.
const MOST_JOURNAL_BYTES: u64 = 1 << 30;

fn inode(window: &Window, head: &[u8; 1024]) -> io::Result<[u8; 128]> {
    let block = block_len(head) as u64;
    let group = window.array::<64>(block.max(2 * SUPERBLOCK))?;
    let high = if head[0x60] & WIDE_NUMBERS != 0 { number(&group, 0x28, 4) } else { 0 };
    let table = (high << 32 | number(&group, 8, 4)).saturating_mul(block);
    window.array(table.saturating_add((JOURNAL_INODE - 1) * number(head, 0x58, 2)))
}

/// The start and length of each extent under a node, which may have `levels` more below it.
fn extents(window: &Window, block: usize, node: &[u8], levels: u64) -> Option<Vec<(u64, u64)>> {
    let (depth, mut all) = (Some(number(node, 6, 2)).filter(|it| *it <= levels)?, Vec::new());
    for (entry, _) in node.chunks_exact(ENTRY).skip(1).zip(0..number(node, 2, 2)) {
        if depth == 0 {
            all.push((number(entry, 6, 2) << 32 | number(entry, 8, 4), number(entry, 4, 2)));
        } else {
            let mut child = vec![0; block];
            window.read(&mut child, number(entry, 4, 6) * block as u64).ok()?;
            all.extend(extents(window, block, &child, depth - 1)?);
        }
    }
    Some(all)
}

/// Whether there is a journal to replay, and one that a real volume could have: not too large, and
/// with no block twice, which would come from the reader's cache unseen.
pub(super) fn is_replayable(window: &Window, head: &[u8; 1024]) -> bool {
    let is_plain = |inode: [u8; 128]| {
        number(&inode, 0x6c, 4) << 32 | number(&inode, 4, 4) <= MOST_JOURNAL_BYTES
            && number(&inode, 0x20, 4) & HAS_EXTENTS != 0
            && extents(window, block_len(head), &inode[0x28..0x64], 1).is_some_and(|mut all| {
                all.sort_unstable();
                all.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0)
            })
    };
    head[0x60] & NEEDS_RECOVERY != 0
        && number(head, 0xe0, 4) == JOURNAL_INODE
        && number(head, 0x28, 4) >= JOURNAL_INODE
        && inode(window, head).is_ok_and(is_plain)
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
