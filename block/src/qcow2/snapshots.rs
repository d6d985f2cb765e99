//! Reading the table of internal snapshots.

use std::time::Duration;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::SnapshotInfo;
use crate::error::{Result, ensure};
use crate::storage::Store;

/// QEMU's limit.
const MAX_TABLE_BYTES: u64 = 64 << 20;
const MAX_NAME: u16 = 256;

/// The fixed part of an entry. Extra data, the ID and the name follow.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Entry {
    pub(super) l1_offset: U64,
    pub(super) l1_entries: U32,
    id_len: U16,
    name_len: U16,
    date_seconds: U32,
    date_nanoseconds: U32,
    vm_clock_nanoseconds: U64,
    vm_state_len: U32,
    extra_len: U32,
}

/// Where the header says that the table is.
#[derive(Clone, Copy)]
pub(super) struct SnapshotTable {
    pub(super) offset: u64,
    pub(super) count: u32,
}

impl SnapshotTable {
    /// Shows `visit` each entry and where its extra data is, and returns the table's length.
    pub(super) fn walk(
        self,
        store: &Store,
        mut visit: impl FnMut(&Entry, u64) -> Result<()>,
    ) -> Result<u64> {
        let (file_end, mut len) = (store.len()?, 0_u64);
        for _ in 0..self.count {
            let offset = self.offset.saturating_add(len.next_multiple_of(8));
            ensure!(offset < file_end, "the snapshot table is past the end of the file");
            let mut entry = Entry::new_zeroed();
            store.read_bytes(entry.as_mut_bytes(), offset)?;
            let extra = offset + size_of::<Entry>() as u64;
            let names = u64::from(entry.id_len) + u64::from(entry.name_len);
            len = extra - self.offset + u64::from(entry.extra_len) + names;
            ensure!(len <= MAX_TABLE_BYTES, "the snapshot table is larger than 64 MiB");
            visit(&entry, extra)?;
        }
        Ok(len)
    }

    pub(super) fn list(self, store: &Store) -> Result<Vec<SnapshotInfo>> {
        let text = |offset, len: U16| {
            let mut bytes = vec![0; len.get().min(MAX_NAME).into()];
            store.read_bytes(&mut bytes, offset).map(|()| String::from_utf8_lossy(&bytes).into())
        };
        let mut list = Vec::new();
        self.walk(store, |entry, extra| {
            let mut vm_state_size = U64::new(entry.vm_state_len.into());
            if entry.extra_len >= 8 {
                store.read_bytes(vm_state_size.as_mut_bytes(), extra)?;
            }
            let id = extra + u64::from(entry.extra_len);
            list.push(SnapshotInfo {
                id: text(id, entry.id_len)?,
                name: text(id + u64::from(entry.id_len), entry.name_len)?,
                date: Duration::new(entry.date_seconds.into(), entry.date_nanoseconds.get()),
                vm_clock: Duration::from_nanos(entry.vm_clock_nanoseconds.get()),
                vm_state_size: vm_state_size.get(),
            });
            Ok(())
        })?;
        Ok(list)
    }
}
