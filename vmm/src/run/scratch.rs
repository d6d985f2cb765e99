//! The scratch disk, which holds what a guest writes to a root that is a directory.
//!
//! The disk is a temporary overlay on an empty ext4 file system, which this module computes. It has
//! no journal, and its block groups are uninitialized, so only a few blocks are not zero. See "ext4
//! Data Structures and Algorithms" in Linux's `Documentation/filesystems/ext4`.
//!
//! A saved snapshot holds only the overlay, so the bytes of this file system must never change.

use std::io;

use quoll_boot::crc16;

use crate::error::Result;
use crate::{Cache, DiskBackend, Drive, Format};

/// The ID of the scratch disk, and of its drive.
pub(super) const SCRATCH_ID: &str = "quoll-scratch";

const BLOCK_BYTES: usize = 4096;
const BLOCKS_PER_GROUP: usize = 8 * BLOCK_BYTES;
/// The number of block groups, which makes 64 GiB.
const GROUPS: usize = 512;
const INODE_BYTES: usize = 256;
const INODES_PER_GROUP: usize = 8192;
const INODE_TABLE_BLOCKS: usize = INODES_PER_GROUP * INODE_BYTES / BLOCK_BYTES;
const DESCRIPTOR_BYTES: usize = 32;
const SUPERBLOCK_OFFSET: usize = 1024;
const UUID: [u8; 16] = *b"quoll scratch fs";

const ROOT_INODE: usize = 2;
/// The inode of `lost+found`, which is the first that is not reserved.
const FIRST_INODE: usize = 11;

/// `ext_attr`, `dir_index` and `sparse_super2`, with which the superblock needs no backups.
const FEATURE_COMPAT: usize = 0x8 | 0x20 | 0x200;
/// `filetype` and `extent`.
const FEATURE_INCOMPAT: usize = 0x2 | 0x40;
/// `sparse_super`, `large_file`, `huge_file`, `uninit_bg`, `dir_nlink` and `extra_isize`.
const FEATURE_RO_COMPAT: usize = 0x1 | 0x2 | 0x8 | 0x10 | 0x20 | 0x40;

const EXT4_BG_INODE_UNINIT: usize = 0x1;
const EXT4_BG_BLOCK_UNINIT: usize = 0x2;
const EXT4_BG_INODE_ZEROED: usize = 0x4;

/// A little-endian field of a structure: its offset, its size and its value.
type Field = (usize, usize, usize);

fn structure(len: usize, fields: &[Field]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for &(offset, size, value) in fields {
        bytes[offset..][..size].copy_from_slice(&value.to_le_bytes()[..size]);
    }
    bytes
}

/// Returns the block of a group's block bitmap. The inode bitmap and the inode table follow it.
fn block_bitmap(group: usize) -> usize {
    if group == 0 { 1 + GROUPS * DESCRIPTOR_BYTES / BLOCK_BYTES } else { group * BLOCKS_PER_GROUP }
}

/// Returns the number of blocks in use at the start of a group. Group 0 has two directories.
fn used_blocks(group: usize) -> usize {
    block_bitmap(group) % BLOCKS_PER_GROUP + 2 + INODE_TABLE_BLOCKS + if group == 0 { 2 } else { 0 }
}

fn superblock() -> Vec<u8> {
    let used: usize = (0..GROUPS).map(used_blocks).sum();
    let fields = [
        (0x00, 4, GROUPS * INODES_PER_GROUP),        // s_inodes_count
        (0x04, 4, GROUPS * BLOCKS_PER_GROUP),        // s_blocks_count_lo
        (0x0c, 4, GROUPS * BLOCKS_PER_GROUP - used), // s_free_blocks_count_lo
        (0x10, 4, GROUPS * INODES_PER_GROUP - FIRST_INODE), // s_free_inodes_count
        (0x18, 4, 2),                                // s_log_block_size
        (0x1c, 4, 2),                                // s_log_cluster_size
        (0x20, 4, BLOCKS_PER_GROUP),                 // s_blocks_per_group
        (0x24, 4, BLOCKS_PER_GROUP),                 // s_clusters_per_group
        (0x28, 4, INODES_PER_GROUP),                 // s_inodes_per_group
        (0x36, 2, 0xffff),                           // s_max_mnt_count: none
        (0x38, 2, 0xef53),                           // s_magic
        (0x3a, 2, 1),                                // s_state: clean
        (0x3c, 2, 1),                                // s_errors: continue
        (0x4c, 4, 1),                                // s_rev_level
        (0x54, 4, FIRST_INODE),                      // s_first_ino
        (0x58, 2, INODE_BYTES),                      // s_inode_size
        (0x5c, 4, FEATURE_COMPAT),                   // s_feature_compat
        (0x60, 4, FEATURE_INCOMPAT),                 // s_feature_incompat
        (0x64, 4, FEATURE_RO_COMPAT),                // s_feature_ro_compat
        (0xfc, 1, 1),                                // s_def_hash_version: half MD4
        (0x15c, 2, 32),                              // s_min_extra_isize
        (0x15e, 2, 32),                              // s_want_extra_isize
        (0x160, 4, 1),                               // s_flags: signed hash
    ];
    let mut bytes = structure(1024, &fields);
    bytes[0x68..][..UUID.len()].copy_from_slice(&UUID);
    bytes
}

fn group_descriptor(group: usize) -> Vec<u8> {
    let (used_inodes, directories) = if group == 0 { (FIRST_INODE, 2) } else { (0, 0) };
    let uninitialized = match group {
        0 => 0,
        // e2fsck expects the last group to have a block bitmap.
        _ if group == GROUPS - 1 => EXT4_BG_INODE_UNINIT,
        _ => EXT4_BG_INODE_UNINIT | EXT4_BG_BLOCK_UNINIT,
    };
    let fields = [
        (0x00, 4, block_bitmap(group)),                   // bg_block_bitmap_lo
        (0x04, 4, block_bitmap(group) + 1),               // bg_inode_bitmap_lo
        (0x08, 4, block_bitmap(group) + 2),               // bg_inode_table_lo
        (0x0c, 2, BLOCKS_PER_GROUP - used_blocks(group)), // bg_free_blocks_count_lo
        (0x0e, 2, INODES_PER_GROUP - used_inodes),        // bg_free_inodes_count_lo
        (0x10, 2, directories),                           // bg_used_dirs_count_lo
        (0x12, 2, uninitialized | EXT4_BG_INODE_ZEROED),  // bg_flags
        (0x1c, 2, INODES_PER_GROUP - used_inodes),        // bg_itable_unused_lo
    ];
    let bytes = structure(DESCRIPTOR_BYTES - 2, &fields);
    let checksum = crc16(&[&UUID[..], &group.to_le_bytes()[..4], &bytes].concat());
    [&bytes[..], &checksum.to_le_bytes()].concat()
}

/// Returns the start of a bitmap in which the first `count` bits are set.
fn bitmap(count: usize) -> Vec<u8> {
    [vec![0xff; count / 8], vec![(1 << (count % 8)) - 1]].concat()
}

/// Returns the inode of a directory that has the one block `block`, and that block.
fn directory(block: usize, entries: &[(usize, &str)]) -> [Vec<u8>; 2] {
    let fields = [
        (0x00, 2, 0o40_755),          // i_mode
        (0x04, 4, BLOCK_BYTES),       // i_size_lo
        (0x1a, 2, entries.len()),     // i_links_count, since all entries are directories
        (0x1c, 4, BLOCK_BYTES / 512), // i_blocks_lo
        (0x28, 4, block),             // i_block[0]
    ];
    let mut records = Vec::new();
    for (index, (inode, name)) in entries.iter().enumerate() {
        // The last record takes the rest of the block.
        let len = if index + 1 == entries.len() { BLOCK_BYTES - records.len() } else { 12 };
        // These are inode, rec_len, name_len and file_type.
        let header = [(0, 4, *inode), (4, 2, len), (6, 1, name.len()), (7, 1, 2)];
        let mut record = structure(len, &header);
        record[8..][..name.len()].copy_from_slice(name.as_bytes());
        records.extend(record);
    }
    [structure(INODE_BYTES, &fields), records]
}

/// The parts of the file system that are not zero, each with its offset.
fn contents() -> Vec<(usize, Vec<u8>)> {
    let at = |block: usize| block * BLOCK_BYTES;
    let inode_at = |inode: usize| at(block_bitmap(0) + 2) + (inode - 1) * INODE_BYTES;
    let [root_block, lost_block] = [used_blocks(0) - 2, used_blocks(0) - 1];
    let root_entries = [(ROOT_INODE, "."), (ROOT_INODE, ".."), (FIRST_INODE, "lost+found")];
    let [root_inode, root_records] = directory(root_block, &root_entries);
    let [lost_inode, lost_records] =
        directory(lost_block, &[(FIRST_INODE, "."), (ROOT_INODE, "..")]);
    let inode_bitmap = at(block_bitmap(0) + 1);
    vec![
        (SUPERBLOCK_OFFSET, superblock()),
        (at(1), (0..GROUPS).flat_map(group_descriptor).collect()),
        (at(block_bitmap(0)), bitmap(used_blocks(0))),
        (at(block_bitmap(GROUPS - 1)), bitmap(used_blocks(GROUPS - 1))),
        (inode_bitmap, bitmap(FIRST_INODE)),
        // The bits beyond the group's last inode are set.
        (inode_bitmap + INODES_PER_GROUP / 8, vec![0xff; BLOCK_BYTES - INODES_PER_GROUP / 8]),
        (inode_at(ROOT_INODE), root_inode),
        (inode_at(FIRST_INODE), lost_inode),
        (at(root_block), root_records),
        (at(lost_block), lost_records),
    ]
}

/// The empty file system. Its contents are computed at the first read, which a fork may never make.
#[derive(Default)]
struct EmptyExt4(std::sync::OnceLock<Vec<(usize, Vec<u8>)>>);

impl DiskBackend for EmptyExt4 {
    fn size(&self) -> u64 {
        (GROUPS * BLOCKS_PER_GROUP * BLOCK_BYTES) as u64
    }

    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let offset = usize::try_from(offset).map_err(io::Error::other)?;
        target.fill(0);
        for (part_offset, part) in self.0.get_or_init(contents) {
            let start = offset.max(*part_offset);
            let end = (offset + target.len()).min(part_offset + part.len());
            if start < end {
                target[start - offset..end - offset]
                    .copy_from_slice(&part[start - part_offset..end - part_offset]);
            }
        }
        Ok(())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Opens an empty scratch drive. A VM that is built from a guest's spec needs one attached under
/// [`SCRATCH_ID`], if the spec has that drive.
pub(super) fn open_drive() -> Result<Drive> {
    let options = Drive::options().format(Format::Raw).snapshot(true).cache(Cache::Unsafe);
    options.open_backend("the guest's scratch disk", EmptyExt4::default())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn e2fsck_accepts_the_file_system_and_its_bytes_are_stable() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(EmptyExt4::default().size()).unwrap();
        let mut checksum = crc32fast::Hasher::new();
        for (offset, part) in contents() {
            file.as_file().write_all_at(&part, offset as u64).unwrap();
            checksum.update(&[&offset.to_le_bytes()[..], &part].concat());
        }
        let mut e2fsck = Command::new("e2fsck");
        let output =
            e2fsck.env("PATH", "/usr/sbin:/sbin").arg("-fn").arg(file.path()).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && !report.contains('?'), "{report}");
        assert_eq!(checksum.finalize(), 1_490_367_599, "saved snapshots depend on these bytes");
    }
}
