//! Encodes directories: as a list if that fits in one block, and otherwise as a hash tree.
//!
//! See "Directory Entries" in the ext4 documentation.

use super::{BLOCK_SIZE, Block, put_le16, put_le32};

pub(super) const DX_HASH_HALF_MD4: u8 = 1;
const EXT4_FT_DIR: u8 = 2;

/// Where the index entries start in a `dx_root` and in a `dx_node`.
const DX_ROOT_ENTRIES: usize = 0x20;
const DX_NODE_ENTRIES: usize = 0x8;
const DX_ENTRY_SIZE: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) name: &'a [u8],
    pub(super) inode: u32,
    pub(super) file_type: u8,
}

impl Entry<'_> {
    fn len(&self) -> usize {
        8 + self.name.len().next_multiple_of(4)
    }
}

/// The lowest hash under a block of the directory, and the number of that block.
type DxEntry = (u32, usize);

/// Returns the blocks of the directory with the inode number `own`.
pub(super) fn encode(own: u32, parent: u32, entries: Vec<Entry<'_>>) -> Vec<Block> {
    let dots = [
        Entry { name: b".", inode: own, file_type: EXT4_FT_DIR },
        Entry { name: b"..", inode: parent, file_type: EXT4_FT_DIR },
    ];
    if dots.iter().chain(&entries).map(Entry::len).sum::<usize>() <= BLOCK_SIZE {
        return vec![list(&[&dots[..], &entries].concat())];
    }

    let mut blocks = vec![list(&dots)];
    let mut index = append_leaves(&mut blocks, entries);
    // One level of nodes is enough for 3.8 million names, which is more than an image may have.
    let is_indirect = index.len() > index_capacity(DX_ROOT_ENTRIES);
    if is_indirect {
        let leaves = std::mem::take(&mut index);
        for leaves in leaves.chunks(index_capacity(DX_NODE_ENTRIES)) {
            // To a reader of lists, a node is one unused entry.
            let mut node = list(&[Entry { name: b"", inode: 0, file_type: 0 }]);
            put_index(&mut node, DX_NODE_ENTRIES, leaves);
            index.push((leaves[0].0, blocks.len()));
            blocks.push(node);
        }
    }
    let root = &mut blocks[0];
    root[0x1c] = DX_HASH_HALF_MD4; // hash_version
    root[0x1d] = 8; // info_length
    root[0x1e] = is_indirect.into(); // indirect_levels
    put_index(root, DX_ROOT_ENTRIES, &index);
    blocks
}

/// Packs `entries` into blocks in the order of their hashes, and returns the index of those blocks.
fn append_leaves(blocks: &mut Vec<Block>, entries: Vec<Entry<'_>>) -> Vec<DxEntry> {
    let mut hashed = Vec::from_iter(entries.into_iter().map(|entry| (hash(entry.name), entry)));
    hashed.sort_by_key(|(hash, _)| *hash);
    let mut index = vec![(0, blocks.len())];
    let mut leaf = Vec::new();
    let mut used = 0;
    let mut previous_hash = 0;
    for (hash, entry) in hashed {
        if used + entry.len() > BLOCK_SIZE {
            blocks.push(list(&leaf));
            leaf.clear();
            used = 0;
            // The lowest bit says that names with this hash start in the block before.
            index.push((hash | u32::from(hash == previous_hash), blocks.len()));
        }
        leaf.push(entry);
        used += entry.len();
        previous_hash = hash;
    }
    blocks.push(list(&leaf));
    index
}

/// Returns a block of `ext4_dir_entry_2`s, of which the last reaches to the end.
fn list(entries: &[Entry<'_>]) -> Block {
    let mut block = [0; BLOCK_SIZE];
    let mut offset = 0;
    for (position, entry) in entries.iter().enumerate() {
        let len = if position + 1 == entries.len() { BLOCK_SIZE - offset } else { entry.len() };
        let record = &mut block[offset..offset + len];
        put_le32(record, 0, entry.inode); // inode
        put_le16(record, 4, len as u64); // rec_len
        record[6] = entry.name.len().to_le_bytes()[0]; // name_len
        record[7] = entry.file_type;
        record[8..8 + entry.name.len()].copy_from_slice(entry.name);
        offset += len;
    }
    block
}

fn index_capacity(offset: usize) -> usize {
    (BLOCK_SIZE - offset) / DX_ENTRY_SIZE
}

fn put_index(block: &mut Block, offset: usize, index: &[DxEntry]) {
    for (record, (hash, child)) in block[offset..].chunks_mut(DX_ENTRY_SIZE).zip(index) {
        put_le32(record, 0, *hash);
        put_le32(record, 4, *child as u64);
    }
    // The first entry needs no hash, and has these fields in its place.
    put_le16(block, offset, index_capacity(offset) as u64); // limit
    put_le16(block, offset + 2, index.len() as u64); // count
}

/// Returns the major hash of a name: half MD4 with no seed, and with signed bytes as on any x86 host.
fn hash(name: &[u8]) -> u32 {
    let mut state = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
    for start in (0..name.len()).step_by(32) {
        let rest = &name[start..];
        let padding = u32::from_le_bytes([rest.len().to_le_bytes()[0]; 4]);
        let mut words = [padding; 8];
        for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
            *word = bytes.iter().fold(padding, |word, byte| {
                (word << 8).wrapping_add_signed(byte.cast_signed().into())
            });
        }
        half_md4(&mut state, words);
    }
    match state[1] & !1 {
        // This value marks the end of a directory.
        0xffff_fffe => 0xffff_fffc,
        hash => hash,
    }
}

/// The rounds of MD4 (RFC 1320, section 3.4), with eight words of input instead of sixteen.
fn half_md4(state: &mut [u32; 4], words: [u32; 8]) {
    type Round = (fn(u32, u32, u32) -> u32, u32, [usize; 8], [u32; 4]);
    let rounds: [Round; 3] = [
        (|x, y, z| x & y | !x & z, 0, [0, 1, 2, 3, 4, 5, 6, 7], [3, 7, 11, 19]),
        (|x, y, z| x & y | x & z | y & z, 0x5a82_7999, [1, 3, 5, 7, 0, 2, 4, 6], [3, 5, 9, 13]),
        (|x, y, z| x ^ y ^ z, 0x6ed9_eba1, [3, 7, 2, 6, 1, 5, 0, 4], [3, 9, 11, 15]),
    ];
    let [mut a, mut b, mut c, mut d] = *state;
    for (function, constant, order, shifts) in rounds {
        for (step, word) in order.into_iter().enumerate() {
            let sum = a.wrapping_add(function(b, c, d)).wrapping_add(words[word]);
            [a, b, c, d] = [d, sum.wrapping_add(constant).rotate_left(shifts[step % 4]), b, c];
        }
    }
    for (word, result) in state.iter_mut().zip([a, b, c, d]) {
        *word = word.wrapping_add(result);
    }
}
