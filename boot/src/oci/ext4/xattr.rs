//! Encodes the extended attributes of a file as one block.
//!
//! See "Extended Attributes" in the ext4 documentation.

use std::collections::BTreeMap;
use std::io;

use super::{BLOCK_SIZE, Block, put_le16, put_le32};
use crate::error_message;
use crate::oci::tar::Xattr;

const EXT4_XATTR_MAGIC: u32 = 0xea02_0000;
const HEADER_SIZE: usize = 32;
const ENTRY_SIZE: usize = 16;
const XATTR_NAME_MAX: usize = 255;

const EXT4_XATTR_INDEX_POSIX_ACL_ACCESS: u8 = 2;
const EXT4_XATTR_INDEX_POSIX_ACL_DEFAULT: u8 = 3;
const ACL_USER: u16 = 0x2;
const ACL_GROUP: u16 = 0x8;

/// Splits a name into `e_name_index` and the rest. Returns `None` for a name that Linux does not
/// allow, such as those that macOS adds to its archives.
fn split_name(name: &[u8]) -> Option<(u8, &[u8])> {
    match name {
        b"system.posix_acl_access" => Some((EXT4_XATTR_INDEX_POSIX_ACL_ACCESS, b"")),
        b"system.posix_acl_default" => Some((EXT4_XATTR_INDEX_POSIX_ACL_DEFAULT, b"")),
        _ if name.len() > XATTR_NAME_MAX || name.contains(&0) => None,
        _ => [(1, "user."), (4, "trusted."), (6, "security.")]
            .into_iter()
            .find_map(|(index, prefix)| Some((index, name.strip_prefix(prefix.as_bytes())?)))
            .filter(|(_, rest)| !rest.is_empty()),
    }
}

/// Converts an ACL from the format of `setxattr` to that of ext4, in which only the entries of
/// named users and groups have an ID.
fn encode_acl(value: &[u8]) -> io::Result<Vec<u8>> {
    let entries = value.strip_prefix(&2_u32.to_le_bytes()).map(<[u8]>::as_chunks::<8>);
    let Some((entries, [])) = entries else { return Err(error_message("its ACL is malformed")) };
    let mut acl = 1_u32.to_le_bytes().to_vec();
    for entry in entries {
        let has_id = matches!(u16::from_le_bytes([entry[0], entry[1]]), ACL_USER | ACL_GROUP);
        acl.extend(if has_id { &entry[..] } else { &entry[..4] });
    }
    Ok(acl)
}

/// Returns `e_hash`. The length of `value` is a multiple of four.
fn entry_hash(name: &[u8], value: &[u8]) -> u32 {
    let hash = name.iter().fold(0, |hash: u32, byte| hash.rotate_left(5) ^ u32::from(*byte));
    let words = value.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
    words.fold(hash, |hash, word| hash.rotate_left(16) ^ word)
}

/// Returns the block for `xattrs`, or `None` if none of them needs to be stored.
pub(super) fn encode(xattrs: &[Xattr]) -> io::Result<Option<Block>> {
    // Linux expects the entries in the order of this key.
    let mut sorted = BTreeMap::new();
    for Xattr { name, value } in xattrs {
        let Some((index, name)) = split_name(name) else { continue };
        let value = match index {
            EXT4_XATTR_INDEX_POSIX_ACL_ACCESS | EXT4_XATTR_INDEX_POSIX_ACL_DEFAULT => {
                encode_acl(value)?
            }
            _ => value.clone(),
        };
        sorted.insert((index, name.len(), name), value);
    }
    if sorted.is_empty() {
        return Ok(None);
    }

    let mut block = [0; BLOCK_SIZE];
    put_le32(&mut block, 0x0, EXT4_XATTR_MAGIC); // h_magic
    put_le32(&mut block, 0x4, 1_u32); // h_refcount
    put_le32(&mut block, 0x8, 1_u32); // h_blocks
    // Entries grow from the start, and values from the end. Four zeros end the entries.
    let mut entries_end = HEADER_SIZE;
    let mut values_start = BLOCK_SIZE;
    for ((index, name_len, name), value) in sorted {
        let entry_len = ENTRY_SIZE + name_len.next_multiple_of(4);
        let value_len = value.len().next_multiple_of(4);
        if entries_end + entry_len + 4 + value_len > values_start {
            return Err(error_message("its extended attributes take more than ext4's 4 KiB"));
        }
        values_start -= value_len;
        block[values_start..][..value.len()].copy_from_slice(&value);
        let hash = entry_hash(name, &block[values_start..][..value_len]);
        let entry = &mut block[entries_end..][..entry_len];
        entry[0] = name_len.to_le_bytes()[0]; // e_name_len
        entry[1] = index; // e_name_index
        put_le16(entry, 0x2, if value.is_empty() { 0 } else { values_start as u64 }); // e_value_offs
        put_le32(entry, 0x8, value.len() as u64); // e_value_size
        put_le32(entry, 0xc, hash); // e_hash
        entry[ENTRY_SIZE..][..name_len].copy_from_slice(name);
        entries_end += entry_len;
    }
    Ok(Some(block))
}
