//! Encodes inodes and their extent trees.
//!
//! See "Index Nodes" and "The Contents of inode.i_block" in the ext4 documentation.

use std::io;

use super::blocks::{Blocks, Extent};
use super::{BLOCK_SIZE, Block, Content, DeviceNumber, Inode, put_le16, put_le32};
use crate::oci::tar::Timestamp;

pub(super) const INODE_SIZE: usize = 256;
/// The size of the fields after the first 128 bytes, which hold the nanoseconds.
pub(super) const EXTRA_ISIZE: u16 = 32;

const EXT4_INDEX_FL: u32 = 0x1000;
const EXT4_EXTENTS_FL: u32 = 0x8_0000;
const EXT4_EXT_MAGIC: u16 = 0xf30a;

const I_BLOCK_SIZE: usize = 60;
/// The size of an extent tree's header, and of each of its entries.
const RECORD_SIZE: usize = 12;
type Record = [u8; RECORD_SIZE];

/// Returns the `file_type` of a directory entry.
pub(super) fn file_type(content: &Content) -> u8 {
    match content {
        Content::File(_) => 1,
        Content::Directory(_) => 2,
        Content::CharacterDevice(_) => 3,
        Content::BlockDevice(_) => 4,
        Content::Fifo => 5,
        Content::Symlink(_) => 7,
    }
}

/// Returns the file type bits of `i_mode`.
fn mode_bits(content: &Content) -> u16 {
    match content {
        Content::Fifo => 0x1000,
        Content::CharacterDevice(_) => 0x2000,
        Content::Directory(_) => 0x4000,
        Content::BlockDevice(_) => 0x6000,
        Content::File(_) => 0x8000,
        Content::Symlink(_) => 0xa000,
    }
}

/// The fields of an inode that describe its data.
struct Data {
    i_block: [u8; I_BLOCK_SIZE],
    size: u64,
    blocks: u64,
    flags: u32,
}

impl Data {
    /// Describes a file that has no blocks, and keeps `bytes` in `i_block`.
    fn inline(bytes: &[u8], size: usize) -> Self {
        let mut i_block = [0; I_BLOCK_SIZE];
        i_block[..bytes.len()].copy_from_slice(bytes);
        Self { i_block, size: size as u64, blocks: 0, flags: 0 }
    }

    fn device(DeviceNumber { major, minor }: DeviceNumber) -> Self {
        // Small numbers go in the first word, and others in the second.
        let words = if major < 256 && minor < 256 {
            [major << 8 | minor, 0]
        } else {
            [0, (minor & !0xff) << 12 | major << 8 | minor & 0xff]
        };
        Self::inline(words.map(u32::to_le_bytes).as_flattened(), 0)
    }

    /// Appends `data`, and describes a file of `size` bytes that consists of it.
    fn append(data: &[Block], size: usize, blocks: &mut Blocks) -> io::Result<Self> {
        let mut extents = Vec::new();
        for (logical, block) in (0..).zip(data) {
            blocks.append_to(&mut extents, logical, block)?;
        }
        Self::from_extents(&extents, size as u64, blocks)
    }

    /// Builds the extent tree from its leaves up, until the top level fits in `i_block`.
    fn from_extents(extents: &[Extent], size: u64, blocks: &mut Blocks) -> io::Result<Self> {
        let mut count = 0;
        let mut level = Vec::new();
        for extent in extents {
            blocks.mark_used(extent.start..extent.start + extent.len);
            count += u64::from(extent.len);
            let mut record = Record::default();
            put_le32(&mut record, 0, extent.logical); // ee_block
            put_le16(&mut record, 4, extent.len); // ee_len
            put_le32(&mut record, 8, extent.start); // ee_start_lo
            level.push(record);
        }
        let mut depth = 0;
        while level.len() > capacity(I_BLOCK_SIZE) {
            let mut parents = Vec::new();
            for records in level.chunks(capacity(BLOCK_SIZE)) {
                let block = blocks.append(&extent_node(records, depth))?;
                blocks.mark_used(block..block + 1);
                count += 1;
                let mut index = Record::default();
                index[..4].copy_from_slice(&records[0][..4]); // ei_block
                put_le32(&mut index, 4, block); // ei_leaf_lo
                parents.push(index);
            }
            level = parents;
            depth += 1;
        }
        let i_block = extent_node(&level, depth);
        Ok(Self { i_block, size, blocks: count, flags: EXT4_EXTENTS_FL })
    }
}

/// Returns how many entries a node of the extent tree holds in `size` bytes.
fn capacity(size: usize) -> usize {
    size / RECORD_SIZE - 1
}

fn extent_node<const SIZE: usize>(records: &[Record], depth: u16) -> [u8; SIZE] {
    let mut node = [0; SIZE];
    put_le16(&mut node, 0, EXT4_EXT_MAGIC); // eh_magic
    put_le16(&mut node, 2, records.len() as u64); // eh_entries
    put_le16(&mut node, 4, capacity(SIZE) as u64); // eh_max
    put_le16(&mut node, 6, depth); // eh_depth
    let records = records.as_flattened();
    node[RECORD_SIZE..][..records.len()].copy_from_slice(records);
    node
}

/// Returns the two fields of a time. The first is signed, and the second has two more bits for the
/// seconds below its nanoseconds. A time outside the years 1901 to 2446 is clamped, as Linux does.
fn encode_time(time: Timestamp) -> (u64, u64) {
    let earliest = i64::from(i32::MIN);
    let seconds = time.seconds.clamp(earliest, earliest + (1 << 34) - 1);
    let epoch = (seconds - earliest).cast_unsigned() >> 32;
    (seconds.cast_unsigned(), u64::from(time.nanoseconds) << 2 | epoch)
}

/// Encodes `inode`, appends the blocks that it still needs, and marks all of its blocks as used.
/// `directory` has the blocks of a directory.
pub(super) fn encode(
    inode: &Inode,
    links: u32,
    directory: &[Block],
    blocks: &mut Blocks,
) -> io::Result<[u8; INODE_SIZE]> {
    let mut data = match &inode.content {
        Content::File(file) => Data::from_extents(&file.extents, file.size, blocks)?,
        Content::Directory(_) => Data::append(directory, directory.len() * BLOCK_SIZE, blocks)?,
        Content::Symlink(target) if target.len() < I_BLOCK_SIZE => {
            Data::inline(target, target.len())
        }
        Content::Symlink(target) => {
            let mut block = [0; BLOCK_SIZE];
            block[..target.len()].copy_from_slice(target);
            Data::append(&[block], target.len(), blocks)?
        }
        Content::CharacterDevice(number) | Content::BlockDevice(number) => Data::device(*number),
        Content::Fifo => Data::inline(&[], 0),
    };
    if directory.len() > 1 {
        data.flags |= EXT4_INDEX_FL;
    }
    let attributes = inode.attributes;
    if let Some(block) = attributes.xattr_block {
        blocks.mark_used(block..block + 1);
        data.blocks += 1;
    }
    let sectors = data.blocks * (BLOCK_SIZE as u64 / 512);

    let mut bytes = [0; INODE_SIZE];
    put_le16(&mut bytes, 0x0, mode_bits(&inode.content) | attributes.mode); // i_mode
    put_le16(&mut bytes, 0x2, attributes.uid); // i_uid
    put_le32(&mut bytes, 0x4, data.size); // i_size_lo
    put_le16(&mut bytes, 0x18, attributes.gid); // i_gid
    put_le16(&mut bytes, 0x1a, links); // i_links_count
    put_le32(&mut bytes, 0x1c, sectors); // i_blocks_lo
    put_le32(&mut bytes, 0x20, data.flags); // i_flags
    bytes[0x28..][..I_BLOCK_SIZE].copy_from_slice(&data.i_block);
    put_le32(&mut bytes, 0x68, attributes.xattr_block.unwrap_or(0)); // i_file_acl_lo
    put_le32(&mut bytes, 0x6c, data.size >> 32); // i_size_high
    put_le16(&mut bytes, 0x74, sectors >> 32); // l_i_blocks_high
    put_le16(&mut bytes, 0x78, attributes.uid >> 16); // l_i_uid_high
    put_le16(&mut bytes, 0x7a, attributes.gid >> 16); // l_i_gid_high
    put_le16(&mut bytes, 0x80, EXTRA_ISIZE); // i_extra_isize
    // These are i_atime, i_ctime, i_mtime and i_crtime, each with its `_extra` field.
    let (seconds, extra) = encode_time(attributes.mtime);
    for (offset, extra_offset) in [(0x8, 0x8c), (0xc, 0x84), (0x10, 0x88), (0x90, 0x94)] {
        put_le32(&mut bytes, offset, seconds);
        put_le32(&mut bytes, extra_offset, extra);
    }
    Ok(bytes)
}
