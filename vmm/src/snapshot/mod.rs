//! The snapshot format, which files, qcow2 internal snapshots and live migration share.
//!
//! A snapshot is a preamble and a sequence of checksummed records. Each device has a named section
//! in the Machine record. The RAM is either among the records, or at a fixed offset from which it
//! can be mapped. An incremental snapshot holds only what has changed since its parent.
//! `docs/internals/snapshot-format.md` specifies the format.

mod atomic_file;
mod chain;
mod description;
mod file;
mod file_writer;
mod overlays;
mod pages;
mod records;

use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use quoll_base::snapshot::{SavedState, bounded_list};
use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};

pub(crate) use self::atomic_file::AtomicFile;
pub(crate) use self::description::{Description, DiskDescription, FileStamp, Origin};
pub(crate) use self::file::{Label, SnapshotFile};
pub(crate) use self::file_writer::{Changes, write_header, write_machine};
pub(crate) use self::overlays::{restore_overlay, write_overlays};
pub(crate) use self::pages::{MAX_PAGES_PER_RECORD, PageEncoder, write_pages};
pub(crate) use self::records::{Kind, Layout, MAGIC, MAX_MACHINE_RECORD_BYTES, Reader, Writer};
pub(crate) use crate::error::state_error;
use crate::error::{Context, Error, ErrorKind, Result};

/// The Machine record: the state of everything but the RAM and the disks.
#[derive(Serialize, Deserialize)]
pub(crate) struct MachineState {
    pub(crate) was_running: bool,
    /// Whether the machine had loaded a kernel, or restored a snapshot that had one.
    pub(crate) has_guest: bool,
    pub(crate) accelerator: SavedState,
    #[serde(deserialize_with = "bounded_list")]
    pub(crate) vcpus: Vec<SavedState>,
    /// Each device's section, under the name that the description lists.
    #[serde(deserialize_with = "bounded_list")]
    pub(crate) sections: Vec<(String, SavedState)>,
}

/// Creates an empty file for a snapshot in memory.
pub(crate) fn create_in_memory() -> Result<Arc<File>> {
    let memfd = memfd_create("quoll-snapshot", MemfdFlags::CLOEXEC);
    Ok(Arc::new(memfd.context(ErrorKind::Host, "cannot create a snapshot")?.into()))
}

/// Makes the error for a snapshot that fails a checksum or is malformed.
fn corrupt(what: &str) -> Error {
    state_error(format_args!("the snapshot is damaged: {what}"))
}

/// Reads the records that follow the description in a stream. Calls `place_page` with each page and
/// its GPA, for a RAM that starts as zeros, and `overlay` with each Overlay record.
pub(crate) fn read_body(
    reader: &mut Reader<impl Read>,
    mut place_page: impl FnMut(u64, Option<&[u8]>) -> Option<()>,
    mut overlay: impl FnMut(&[u8]) -> Result<()>,
) -> Result<MachineState> {
    let mut order = overlays::OrderCheck::default();
    loop {
        match reader.next()? {
            (Kind::Pages, bytes) => pages::parse(bytes, &mut place_page)?,
            (Kind::Overlay, bytes) => order.check(bytes).and_then(|()| overlay(bytes))?,
            (Kind::Machine, bytes) => {
                let state = records::decode(bytes)?;
                return reader.expect(Kind::End).map(|()| state);
            }
            _ => return Err(corrupt("its records are out of order")),
        }
    }
}
