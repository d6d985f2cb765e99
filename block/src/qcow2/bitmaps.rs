//! Persistent bitmaps. This crate does not update them, and says so in those that it outdates.

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::geometry::span;
use crate::BitmapInfo;
use crate::error::{ErrorKind, Result, ensure};
use crate::storage::Store;

// QEMU's limits.
const MAX_BITMAPS: u32 = 65535;
const MAX_DIRECTORY_BYTES: u64 = 64 << 20;
const MAX_NAME: u16 = 1023;
/// Ours, for the tables of all bitmaps, which a check must read.
const MAX_ALL_TABLE_BYTES: u64 = 64 << 20;

const IN_USE: u32 = 1 << 0;
const AUTO: u32 = 1 << 1;

/// The fixed part of an entry of the directory. Extra data and the name follow.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Entry {
    table_offset: U64,
    table_entries: U32,
    flags: U32,
    kind: u8,
    granularity_bits: u8,
    name_len: U16,
    extra_len: U32,
}

pub(super) struct Bitmap {
    pub(super) info: BitmapInfo,
    /// Its place is not checked.
    pub(super) table: Range<u64>,
    offset: u64,
    flags: u32,
}

/// Where the header says that the bitmaps are listed.
#[derive(Clone, Default)]
pub(super) struct Directory {
    pub(super) bytes: Range<u64>,
    count: u32,
}

impl Directory {
    pub(super) fn parse(extension: &[u8]) -> Result<Self> {
        let [count, len, offset] = <[U64; 3]>::read_from_bytes(extension)
            .map_err(|_| ErrorKind::Damaged("the bitmaps extension has a wrong length".into()))?
            .map(U64::get);
        let count = (count >> 32) as u32;
        ensure!(count <= MAX_BITMAPS && len <= MAX_DIRECTORY_BYTES, "it claims too many bitmaps");
        Ok(Self { bytes: span(offset, len), count })
    }

    pub(super) fn read(&self, store: &Store) -> Result<Vec<Bitmap>> {
        let (mut list, mut offset, mut all_tables) = (Vec::new(), self.bytes.start, 0);
        for _ in 0..self.count {
            let mut entry = Entry::new_zeroed();
            store.read_bytes(entry.as_mut_bytes(), offset)?;
            let name = offset + size_of::<Entry>() as u64 + u64::from(entry.extra_len);
            let end = name + u64::from(entry.name_len);
            ensure!(end <= self.bytes.end, "a bitmap's entry is outside the directory");
            let (flags, table_len) = (entry.flags.get(), u64::from(entry.table_entries) * 8);
            all_tables += table_len;
            ensure!(all_tables <= MAX_ALL_TABLE_BYTES, "the bitmaps' tables are over 64 MiB");
            let name = store.read_range(&span(name, entry.name_len.get().min(MAX_NAME).into()))?;
            let info = BitmapInfo {
                name: String::from_utf8_lossy(&name).into_owned(),
                granularity: 1 << (entry.granularity_bits & 63),
                auto: flags & AUTO != 0,
                in_use: flags & IN_USE != 0,
            };
            list.push(Bitmap {
                info,
                table: span(entry.table_offset.get(), table_len),
                offset,
                flags,
            });
            offset = end.next_multiple_of(8);
        }
        Ok(list)
    }

    /// Durably marks the `outdated` bitmaps as having missed changes.
    pub(super) fn invalidate(
        &self,
        store: &Store,
        outdated: fn(&BitmapInfo) -> bool,
    ) -> Result<()> {
        for bitmap in self.read(store)?.iter().filter(|it| outdated(&it.info) && !it.info.in_use) {
            let flags = (bitmap.flags | IN_USE).to_be_bytes();
            store.write_bytes(&flags, bitmap.offset + offset_of!(Entry, flags) as u64)?;
        }
        store.sync()
    }
}
