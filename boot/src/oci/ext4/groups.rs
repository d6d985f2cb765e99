//! Writes the bitmaps, the inode tables, the group descriptors and the superblock.
//!
//! See "Super Block" and "Block Group Descriptors" in the ext4 documentation. Most groups are free
//! space for the guest. Those are flagged as uninitialized, and take no room in the image.

use std::io;

use super::blocks::Blocks;
use super::directory::DX_HASH_HALF_MD4;
use super::inode::{EXTRA_ISIZE, INODE_SIZE};
use super::{BLOCK_SIZE, EXT4_GOOD_OLD_FIRST_INO, put_le16, put_le32};
use crate::crc16;

/// The blocks before this one have room for the descriptors of the largest file system.
pub(super) const FIRST_FREE_BLOCK: u32 = 128;

const BLOCKS_PER_GROUP: u32 = 32_768;
const INODES_PER_GROUP: u32 = 8192;
const INODE_TABLE_BLOCKS: u32 = 512;
/// The groups that are left empty for the guest's writes, which make 64 GiB.
const FREE_GROUPS: u32 = 512;

const SUPERBLOCK_OFFSET: usize = 1024;
const DESCRIPTOR_SIZE: usize = 32;

const EXT4_BG_INODE_UNINIT: u16 = 0x1;
const EXT4_BG_BLOCK_UNINIT: u16 = 0x2;
const EXT4_BG_INODE_ZEROED: u16 = 0x4;

/// `ext_attr`, `dir_index` and `sparse_super2`.
const FEATURE_COMPAT: u32 = 0x8 | 0x20 | 0x200;
/// `filetype`, `extent` and `flex_bg`.
const FEATURE_INCOMPAT: u32 = 0x2 | 0x40 | 0x200;
/// `sparse_super`, `large_file`, `huge_file`, `uninit_bg`, `dir_nlink` and `extra_isize`.
const FEATURE_RO_COMPAT: u32 = 0x1 | 0x2 | 0x8 | 0x10 | 0x20 | 0x40;
const EXT2_FLAGS_SIGNED_HASH: u32 = 0x1;
/// `user_xattr` and `acl`.
const DEFAULT_MOUNT_OPTIONS: u32 = 0x4 | 0x8;

/// The number of groups, and the first block of each kind of their metadata.
pub(super) struct Layout {
    groups: u32,
    block_bitmaps: u32,
    inode_bitmaps: u32,
    inode_tables: u32,
    end: u32,
}

impl Layout {
    /// Places the metadata of the groups at block `start`, which follows the files.
    pub(super) fn new(start: u32) -> Self {
        let usable = BLOCKS_PER_GROUP - INODE_TABLE_BLOCKS - 2;
        let groups = (start + FREE_GROUPS * BLOCKS_PER_GROUP).div_ceil(usable);
        let inode_tables = start + 2 * groups;
        let end = inode_tables + groups * INODE_TABLE_BLOCKS;
        Self { groups, block_bitmaps: start, inode_bitmaps: start + groups, inode_tables, end }
    }

    /// Completes the file system. `is_directory` has an element for each inode in use.
    pub(super) fn write(
        &self,
        mut blocks: Blocks,
        inode_table: &[u8],
        is_directory: &[bool],
        uuid: [u8; 16],
    ) -> io::Result<()> {
        let descriptors_len = self.groups as usize * DESCRIPTOR_SIZE;
        let descriptor_blocks = u32::try_from(descriptors_len.div_ceil(BLOCK_SIZE));
        blocks.mark_used(0..1 + descriptor_blocks.map_err(io::Error::other)?);
        blocks.mark_used(self.block_bitmaps..self.end);
        blocks.stop_appending(self.groups * BLOCKS_PER_GROUP)?;
        blocks.write_at(self.block_bitmaps, blocks.bitmap())?;
        blocks.write_at(self.inode_tables, inode_table)?;

        let mut head = vec![0; BLOCK_SIZE];
        let mut bitmaps = blocks.bitmap().chunks(BLOCK_SIZE);
        let mut inodes = is_directory.chunks(INODES_PER_GROUP as usize);
        let mut free_blocks = 0;
        for group in 0..self.groups {
            let bitmap = bitmaps.next().unwrap_or_default();
            let inodes = inodes.next().unwrap_or_default();
            if !inodes.is_empty() {
                blocks.write_at(self.inode_bitmaps + group, &inode_bitmap(inodes.len()))?;
            }
            let free = BLOCKS_PER_GROUP - bitmap.iter().map(|byte| byte.count_ones()).sum::<u32>();
            free_blocks += free;
            head.extend(self.descriptor(group, free, inodes, uuid));
        }
        self.put_superblock(&mut head[SUPERBLOCK_OFFSET..], free_blocks, is_directory.len(), uuid);
        blocks.write_at(0, &head)?;
        blocks.close()
    }

    fn descriptor(
        &self,
        group: u32,
        free_blocks: u32,
        is_directory: &[bool],
        uuid: [u8; 16],
    ) -> [u8; DESCRIPTOR_SIZE] {
        // What was never written reads as zeros, so the guest need not clear the inode tables.
        let mut flags = EXT4_BG_INODE_ZEROED;
        if is_directory.is_empty() {
            flags |= EXT4_BG_INODE_UNINIT;
        }
        // e2fsck wants the bitmap of the last group initialized.
        if free_blocks == BLOCKS_PER_GROUP && group + 1 < self.groups {
            flags |= EXT4_BG_BLOCK_UNINIT;
        }
        let free_inodes = u64::from(INODES_PER_GROUP) - is_directory.len() as u64;
        let directories = is_directory.iter().filter(|is_directory| **is_directory).count();

        let mut bytes = [0; DESCRIPTOR_SIZE];
        put_le32(&mut bytes, 0x0, self.block_bitmaps + group); // bg_block_bitmap_lo
        put_le32(&mut bytes, 0x4, self.inode_bitmaps + group); // bg_inode_bitmap_lo
        put_le32(&mut bytes, 0x8, self.inode_tables + group * INODE_TABLE_BLOCKS); // bg_inode_table_lo
        put_le16(&mut bytes, 0xc, free_blocks); // bg_free_blocks_count_lo
        put_le16(&mut bytes, 0xe, free_inodes); // bg_free_inodes_count_lo
        put_le16(&mut bytes, 0x10, directories as u64); // bg_used_dirs_count_lo
        put_le16(&mut bytes, 0x12, flags); // bg_flags
        put_le16(&mut bytes, 0x1c, free_inodes); // bg_itable_unused_lo
        let checksum = crc16(&[&uuid[..], &group.to_le_bytes(), &bytes[..0x1e]].concat());
        put_le16(&mut bytes, 0x1e, checksum); // bg_checksum
        bytes
    }

    fn put_superblock(&self, bytes: &mut [u8], free_blocks: u32, inodes: usize, uuid: [u8; 16]) {
        let total_inodes = u64::from(self.groups * INODES_PER_GROUP);
        let log_block_size = (BLOCK_SIZE / 1024).ilog2();
        put_le32(bytes, 0x0, total_inodes); // s_inodes_count
        put_le32(bytes, 0x4, self.groups * BLOCKS_PER_GROUP); // s_blocks_count_lo
        put_le32(bytes, 0xc, free_blocks); // s_free_blocks_count_lo
        put_le32(bytes, 0x10, total_inodes - inodes as u64); // s_free_inodes_count
        put_le32(bytes, 0x18, log_block_size); // s_log_block_size
        put_le32(bytes, 0x1c, log_block_size); // s_log_cluster_size
        put_le32(bytes, 0x20, BLOCKS_PER_GROUP); // s_blocks_per_group
        put_le32(bytes, 0x24, BLOCKS_PER_GROUP); // s_clusters_per_group
        put_le32(bytes, 0x28, INODES_PER_GROUP); // s_inodes_per_group
        put_le16(bytes, 0x36, u16::MAX); // s_max_mnt_count: no check is ever due
        put_le16(bytes, 0x38, 0xef53_u16); // s_magic
        put_le16(bytes, 0x3a, 1_u16); // s_state: cleanly unmounted
        put_le16(bytes, 0x3c, 2_u16); // s_errors: remount read-only
        put_le32(bytes, 0x4c, 1_u32); // s_rev_level: dynamic
        put_le32(bytes, 0x54, EXT4_GOOD_OLD_FIRST_INO); // s_first_ino
        put_le16(bytes, 0x58, INODE_SIZE as u64); // s_inode_size
        put_le32(bytes, 0x5c, FEATURE_COMPAT); // s_feature_compat
        put_le32(bytes, 0x60, FEATURE_INCOMPAT); // s_feature_incompat
        put_le32(bytes, 0x64, FEATURE_RO_COMPAT); // s_feature_ro_compat
        bytes[0x68..0x78].copy_from_slice(&uuid); // s_uuid
        bytes[0xfc] = DX_HASH_HALF_MD4; // s_def_hash_version
        put_le32(bytes, 0x100, DEFAULT_MOUNT_OPTIONS); // s_default_mount_opts
        put_le16(bytes, 0x15c, EXTRA_ISIZE); // s_min_extra_isize
        put_le16(bytes, 0x15e, EXTRA_ISIZE); // s_want_extra_isize
        put_le32(bytes, 0x160, EXT2_FLAGS_SIGNED_HASH); // s_flags
        bytes[0x174] = 4; // s_log_groups_per_flex
    }
}

/// Returns the bitmap of a group whose first `used` inodes are in use. The bits beyond the group's
/// inodes are set.
fn inode_bitmap(used: usize) -> Vec<u8> {
    let mut bitmap = vec![0; INODES_PER_GROUP as usize / 8];
    for inode in 0..used {
        bitmap[inode / 8] |= 1 << (inode % 8);
    }
    bitmap.resize(BLOCK_SIZE, 0xff);
    bitmap
}
