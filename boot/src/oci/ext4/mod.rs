//! Writes a new ext4 file system into a qcow2 image, in one pass.
//!
//! The data of each file is appended as it arrives, while names and attributes stay in memory as
//! [`Inode`]s. [`Writer::finish`] then appends the metadata of whatever the root still leads to. The
//! features `flex_bg` and `sparse_super2` allow that order, since with them only the superblock and
//! the group descriptors have a fixed place:
//!
//! ```text
//! superblock, descriptors | file data | directories, extent trees | bitmaps | inode tables | free
//! ```
//!
//! There is no journal, because a guest's writes are discarded with its overlay. The same input
//! always gives the same file system, so a snapshot of a guest also fits a second unpacking.
//!
//! The format is that of "ext4 Data Structures and Algorithms" in Linux's
//! `Documentation/filesystems/ext4`.

mod blocks;
mod directory;
mod groups;
mod inode;
mod xattr;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use self::blocks::{Blocks, Extent};
use self::groups::Layout;
use super::tar::{Timestamp, Xattr};
use crate::error_message;

const BLOCK_SIZE: usize = 4096;
type Block = [u8; BLOCK_SIZE];

/// The most data that a file system can be given.
pub(super) const MAX_DATA: u64 = 1 << 40;
/// The size of the largest file, whose last block has a 32-bit number.
const MAX_FILE_SIZE: u64 = (u32::MAX as u64) * BLOCK_SIZE as u64;

const EXT4_ROOT_INO: u32 = 2;
const EXT4_GOOD_OLD_FIRST_INO: u32 = 11;
const EXT4_LINK_MAX: u32 = 65_000;

/// The index of the root directory in a list of [`Inode`]s.
pub(super) const ROOT: usize = 0;

/// A file of any type.
pub(super) struct Inode {
    pub(super) attributes: Attributes,
    pub(super) content: Content,
}

#[derive(Clone, Copy)]
pub(super) struct Attributes {
    /// The permissions, with the set-ID and sticky bits.
    pub(super) mode: u16,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) mtime: Timestamp,
    /// The result of [`Writer::write_xattrs`].
    pub(super) xattr_block: Option<u32>,
}

pub(super) enum Content {
    File(FileData),
    Directory(BTreeMap<Box<[u8]>, Link>),
    Symlink(Box<[u8]>),
    CharacterDevice(DeviceNumber),
    BlockDevice(DeviceNumber),
    Fifo,
}

/// The result of [`Writer::write_file`].
pub(super) struct FileData {
    size: u64,
    extents: Box<[Extent]>,
}

/// A directory entry.
#[derive(Clone, Copy)]
pub(super) struct Link {
    /// An index into the list of [`Inode`]s.
    pub(super) inode: usize,
    /// The last layer that has named this entry or a file below it.
    pub(super) layer: usize,
}

/// A major and a minor number that Linux can represent.
#[derive(Clone, Copy)]
pub(super) struct DeviceNumber {
    major: u32,
    minor: u32,
}

impl DeviceNumber {
    pub(super) fn new(major: u32, minor: u32) -> io::Result<Self> {
        if major >= 1 << 12 || minor >= 1 << 20 {
            return Err(error_message(format!("device number {major}:{minor} is out of range")));
        }
        Ok(Self { major, minor })
    }
}

/// A file system that is being written.
pub(super) struct Writer {
    blocks: Blocks,
}

/// An inode that the root leads to.
struct Reachable {
    index: usize,
    /// The inode number of the directory in which it was first found.
    parent: u32,
}

impl Writer {
    /// Creates the image at `path`. It refuses to store more than `max_size` bytes.
    pub(super) fn create(path: &Path, max_size: u64) -> io::Result<Self> {
        Ok(Self { blocks: Blocks::create(path, groups::FIRST_FREE_BLOCK, max_size)? })
    }

    /// Stores a file of `size` bytes. `data` supplies the bytes of `segments`, which are in order.
    /// The rest of the file, and any block of zeros, becomes a hole.
    pub(super) fn write_file(
        &mut self,
        size: u64,
        segments: &[Range<u64>],
        data: &mut impl Read,
    ) -> io::Result<FileData> {
        if size > MAX_FILE_SIZE {
            return Err(error_message("the file is larger than 16 TiB"));
        }
        Ok(FileData { size, extents: self.blocks.append_segments(segments, data)?.into() })
    }

    /// Stores the extended attributes of one file, and returns their block if there are any.
    pub(super) fn write_xattrs(&mut self, xattrs: &[Xattr]) -> io::Result<Option<u32>> {
        xattr::encode(xattrs)?.map(|block| self.blocks.append(&block)).transpose()
    }

    /// Writes the metadata of the tree under `inodes[ROOT]`, and makes the image durable.
    pub(super) fn finish(mut self, inodes: &[Inode], uuid: [u8; 16]) -> io::Result<()> {
        let (reachable, numbers, links) = number_inodes(inodes);
        let mut table = Vec::new();
        // For each inode number, starting with 1, whether it is a directory.
        let mut is_directory = Vec::new();
        for Reachable { index, parent } in reachable {
            let inode = &inodes[index];
            let number = numbers[index];
            let data = match &inode.content {
                Content::Directory(entries) => {
                    let entries = entries.iter().map(|(name, link)| directory::Entry {
                        name,
                        inode: numbers[link.inode],
                        file_type: inode::file_type(&inodes[link.inode].content),
                    });
                    directory::encode(number, parent, entries.collect())
                }
                _ => Vec::new(),
            };
            let links = match (links[index], &inode.content) {
                (count @ ..=EXT4_LINK_MAX, _) => count,
                // With the feature `dir_nlink`, 1 stands for too many subdirectories to count.
                (_, Content::Directory(_)) => 1,
                _ => return Err(error_message("a file has more than 65,000 hard links")),
            };
            is_directory.resize(number as usize - 1, false);
            is_directory.push(matches!(inode.content, Content::Directory(_)));
            table.resize((number as usize - 1) * inode::INODE_SIZE, 0);
            table.extend(inode::encode(inode, links, &data, &mut self.blocks)?);
        }
        is_directory.resize(is_directory.len().max(EXT4_GOOD_OLD_FIRST_INO as usize - 1), false);
        Layout::new(self.blocks.end()).write(self.blocks, &table, &is_directory, uuid)
    }
}

/// Walks the tree breadth first. Returns its inodes in that order, and then the inode number and
/// the link count for each index of `inodes`.
fn number_inodes(inodes: &[Inode]) -> (Vec<Reachable>, Vec<u32>, Vec<u32>) {
    let mut reachable = vec![Reachable { index: ROOT, parent: EXT4_ROOT_INO }];
    let mut numbers = vec![0; inodes.len()];
    let mut links = vec![0; inodes.len()];
    numbers[ROOT] = EXT4_ROOT_INO;
    links[ROOT] = 2;
    let mut next_number = EXT4_GOOD_OLD_FIRST_INO;
    let mut visited = 0;
    while let Some(&Reachable { index, .. }) = reachable.get(visited) {
        visited += 1;
        let Content::Directory(entries) = &inodes[index].content else { continue };
        for link in entries.values() {
            links[link.inode] += 1;
            if matches!(inodes[link.inode].content, Content::Directory(_)) {
                // These are the subdirectory's `.` and `..`.
                links[link.inode] += 1;
                links[index] += 1;
            }
            if numbers[link.inode] == 0 {
                numbers[link.inode] = next_number;
                next_number += 1;
                reachable.push(Reachable { index: link.inode, parent: numbers[index] });
            }
        }
    }
    (reachable, numbers, links)
}

/// Stores the low 16 bits of `value` at `offset`.
fn put_le16(bytes: &mut [u8], offset: usize, value: impl Into<u64>) {
    bytes[offset..offset + 2].copy_from_slice(&value.into().to_le_bytes()[..2]);
}

/// Stores the low 32 bits of `value` at `offset`.
fn put_le32(bytes: &mut [u8], offset: usize, value: impl Into<u64>) {
    bytes[offset..offset + 4].copy_from_slice(&value.into().to_le_bytes()[..4]);
}
