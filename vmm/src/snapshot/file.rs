//! Reading a snapshot file in the mapped layout, whose RAM a restore maps instead of reading it.
//!
//! Verifying the checksum of all RAM would cost more than the rest of a restore. So the file is
//! given a modification time that its Seal record holds, and the RAM is verified only if the file's
//! time differs.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use quoll_base::snapshot::bounded_list;
use quoll_block::{ExtentMap, MappedExtent};
use serde::{Deserialize, Serialize};
use zerocopy::FromBytes;
use zerocopy::little_endian::U64;

use super::chain::MergedContent;
use super::records::decode;
use super::{
    Description, FileStamp, Kind, Layout, MachineState, Reader, corrupt, overlays, state_error,
};
use crate::accel::Translations;
use crate::error::{Context, ErrorKind, Result};
use crate::memory::{PAGE, PAGE_LEN, data_extents, is_zero};

/// The file offset of the RAM. It is aligned to a huge page, so that the host can cache the RAM in
/// huge pages.
pub(super) const RAM_START: u64 = 2 << 20;
/// The offsets of the Spec and Label records, in the gap before the RAM. A reader that does not
/// know these records never looks there, and a file without them has zeros.
pub(super) const SPEC_START: u64 = 4096;
pub(super) const LABEL_START: u64 = (1 << 20) + 8192;
pub(super) const CHUNK: usize = 1 << 20;
/// The largest extent that is read without looking for its holes first.
const MAX_SMALL_EXTENT: u64 = 128 << 10;
const CANNOT_READ: &str = "cannot read the snapshot";

/// The record by which a restore notices that the RAM in the file has changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Seal {
    /// The CRC-32 of the file offset and the content of each page that is not zeros.
    pub(super) checksum: u32,
    /// The modification time that the file was given, in seconds since the Unix epoch.
    pub(super) modified: u64,
}

/// The record that identifies a snapshot, and stays the same when it is copied or flattened.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(crate) id: u64,
    /// The settings of the guest agent's commands as JSON, for a snapshot of a `run::Guest`.
    pub(crate) guest_settings: Option<String>,
}

/// The record that makes a snapshot incremental.
#[derive(Serialize, Deserialize)]
pub(super) struct ParentLink {
    /// The ID in the parent's label.
    pub(super) id: u64,
    /// The parent's path, which starts from this file's directory if it is relative.
    pub(super) path: Vec<u8>,
    /// The indices of the disks whose Overlay records hold only changes. Any other overlay is whole.
    #[serde(deserialize_with = "bounded_list")]
    pub(super) incremental_overlays: Vec<usize>,
}

/// Adds the non-zero pages of `bytes`, which lie at the file offset `offset`, to the checksum.
/// Calls `keep` with each run of such pages and its offset.
pub(super) fn checksum_pages(
    hasher: &mut crc32fast::Hasher,
    bytes: &[u8],
    mut offset: u64,
    mut keep: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut pages = bytes.as_chunks::<PAGE_LEN>().0;
    while !pages.is_empty() {
        let zeros = is_zero(&pages[0]);
        let run_len = pages.iter().take_while(|page| is_zero(*page) == zeros).count();
        let (run, rest) = pages.split_at(run_len);
        pages = rest;
        if !zeros {
            for (page, offset) in run.iter().zip((offset..).step_by(PAGE_LEN)) {
                hasher.update(&offset.to_le_bytes());
                hasher.update(page);
            }
            keep(run.as_flattened(), offset)?;
        }
        offset += run.as_flattened().len() as u64;
    }
    Ok(())
}

/// Calls `visit` with the bytes and the file offset of the RAM in `extents`, apart from large holes.
pub(super) fn for_each_ram_chunk(
    extents: &ExtentMap,
    mut visit: impl FnMut(&[u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK];
    for MappedExtent { bytes, data } in extents.iter() {
        let Some((file, start)) = data else { continue };
        let in_file = start..start + (bytes.end - bytes.start);
        // To find the next hole, tmpfs walks all pages up to it, even far beyond a small extent.
        let is_small = in_file.end - in_file.start <= MAX_SMALL_EXTENT;
        let parts = if is_small { vec![in_file] } else { data_extents(file, in_file).collect() };
        for data in parts {
            for offset in data.clone().step_by(CHUNK) {
                let len = usize::try_from(data.end - offset).map_or(CHUNK, |len| len.min(CHUNK));
                file.read_exact_at(&mut buffer[..len], offset)?;
                visit(&buffer[..len], offset)?;
            }
        }
    }
    Ok(())
}

/// Reads a file from an offset of its own, since other threads read the same descriptor.
struct Cursor<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(target, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

fn reader_at(file: &File, offset: u64) -> Reader<Cursor<'_>> {
    Reader::new(Cursor { file, offset })
}

/// Adds the ranges in a Changes record to `ram`, whose size is `ram_size`.
fn parse_changes(
    record: &[u8],
    file: &Arc<File>,
    ram_size: u64,
    ram: &mut ExtentMap,
) -> Option<()> {
    for [start, end] in <[[U64; 2]]>::ref_from_bytes(record).ok()? {
        let bytes = start.get()..end.get();
        let is_aligned = (bytes.start | bytes.end).is_multiple_of(PAGE);
        if bytes.is_empty() || !is_aligned || bytes.start < ram.end() || bytes.end > ram_size {
            return None;
        }
        ram.insert(MappedExtent { data: Some((file, RAM_START + bytes.start)), bytes });
    }
    Some(())
}

/// An open snapshot file in the mapped layout, whose records have been checked.
pub(crate) struct SnapshotFile {
    pub(super) file: Arc<File>,
    /// The canonical path at which the file was opened, unless it has none.
    pub(crate) path: Option<PathBuf>,
    /// The file's stamp when it was opened.
    pub(super) stamp: Option<FileStamp>,
    pub(crate) label: Label,
    pub(crate) description: Description,
    pub(crate) state: MachineState,
    pub(super) link: Option<ParentLink>,
    /// The snapshot that `link` names, once that is open.
    pub(crate) parent: Option<Arc<Self>>,
    /// The RAM that this file holds, by its offset: all of it, or what has changed.
    pub(super) own_ram: ExtentMap,
    /// The Overlay records of each disk.
    pub(super) own_overlays: Vec<ExtentMap>,
    pub(super) merged: MergedContent,
    /// What each software vCPU had translated, for a checkpoint that this process has taken.
    pub(crate) translations: OnceLock<Vec<Option<Translations>>>,
    pub(super) checksum: u32,
}

impl SnapshotFile {
    /// Reads and checks the records, without opening a parent. Returns `None` if the file holds a
    /// migration stream.
    pub(super) fn read(file: Arc<File>, path: Option<&Path>) -> Result<Option<Self>> {
        let (records, is_incremental) = match reader_at(&file, 0).preamble()? {
            Layout::Stream => return Ok(None),
            Layout::Mapped(records) => (records, false),
            Layout::Incremental(records) => (records, true),
        };
        let metadata = file.metadata().context(ErrorKind::State, CANNOT_READ)?;
        if records >= metadata.len() {
            return Err(state_error("the snapshot is truncated"));
        }
        let mut reader = reader_at(&file, records);
        let description: Description = reader.expect(Kind::Description)?;
        if records.checked_sub(RAM_START) != Some(description.ram) || records % PAGE != 0 {
            return Err(corrupt("its RAM is at the wrong offset"));
        }
        let mut own_ram = ExtentMap::default();
        let mut link = None;
        if is_incremental {
            link = Some(reader.expect(Kind::Parent)?);
        } else {
            own_ram
                .insert(MappedExtent { bytes: 0..description.ram, data: Some((&file, RAM_START)) });
        }
        let mut own_overlays = vec![ExtentMap::default(); description.disks.len()];
        let mut order = overlays::OrderCheck::default();
        let (state, state_checksum) = loop {
            match reader.next()? {
                (Kind::Changes, record) if is_incremental => {
                    parse_changes(record, &file, description.ram, &mut own_ram)
                        .ok_or_else(|| corrupt("its list of changed pages is malformed"))?;
                }
                (Kind::Overlay, record) => {
                    let (disk, offset, len, data) = overlays::parse(&description, record)?;
                    order.check(record)?;
                    // The data ends the record.
                    let has_data = !data.is_empty();
                    let data = has_data.then(|| (&file, reader.input().offset - len));
                    own_overlays[disk].insert(MappedExtent { bytes: offset..offset + len, data });
                }
                (Kind::Machine, record) => break (decode(record)?, crc32fast::hash(record)),
                _ => return Err(corrupt("its records are out of order")),
            }
        };
        let Seal { checksum, modified } = reader.expect(Kind::Seal)?;
        reader.expect::<()>(Kind::End)?;
        // The first release wrote no label, so its snapshots are identified by their content.
        let label = reader_at(&file, LABEL_START).expect(Kind::Label).unwrap_or(Label {
            id: u64::from(checksum) << 32 | u64::from(state_checksum),
            guest_settings: None,
        });
        let this = Self {
            file,
            path: path.map(|path| path.canonicalize().unwrap_or_else(|_| path.to_owned())),
            stamp: FileStamp::from_metadata(&metadata),
            label,
            description,
            state,
            link,
            parent: None,
            own_ram,
            own_overlays,
            merged: MergedContent::default(),
            translations: OnceLock::new(),
            checksum,
        };
        let sealed = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(modified));
        if sealed.is_none() || metadata.modified().ok() != sealed {
            this.verify_own_ram()?;
        }
        Ok(Some(this))
    }

    /// Returns the JSON of the VM's spec.
    pub(crate) fn spec(&self) -> Result<String> {
        let mut kind = [0; 4];
        self.file.read_exact_at(&mut kind, SPEC_START).context(ErrorKind::State, CANNOT_READ)?;
        if kind == [0; 4] {
            return Err(state_error(
                "the snapshot does not hold its VM's spec; describe the machine when restoring it",
            ));
        }
        reader_at(&self.file, SPEC_START).expect(Kind::Spec)
    }

    /// Verifies the checksum of the RAM in this file.
    pub(super) fn verify_own_ram(&self) -> Result<()> {
        let mut hasher = crc32fast::Hasher::new();
        let add = |bytes: &[u8], offset| checksum_pages(&mut hasher, bytes, offset, |_, _| Ok(()));
        for_each_ram_chunk(&self.own_ram, add).context(ErrorKind::State, CANNOT_READ)?;
        if hasher.finalize() == self.checksum {
            Ok(())
        } else {
            Err(corrupt("its RAM fails its checksum"))
        }
    }
}
