//! Writing a snapshot file in the mapped layout, from a paused machine or from other snapshots.

use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use quoll_base::memory::Memory;
use vm_memory::{Bytes, GuestAddress};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U64;

use super::file::{
    CHUNK, LABEL_START, Label, ParentLink, RAM_START, SPEC_START, Seal, checksum_pages,
};
use super::{Description, Kind, Layout, MachineState, Writer, overlays, state_error};
use crate::Drive;
use crate::error::{Context, ErrorKind, Result};
use crate::memory::{PAGE_LEN, PageSet, ram_offset};

/// The longest spec, and the longest settings in a label, that fit into the gap before the RAM.
const MAX_SPEC_BYTES: usize = 1 << 20;
const MAX_SETTINGS_BYTES: usize = 1000 << 10;
const RANGES_PER_RECORD: usize = 1 << 16;
pub(super) const CANNOT_WRITE: &str = "cannot write the snapshot";

/// Fills an empty file: first with the RAM, and then with the records.
pub(super) struct FileWriter<'a> {
    file: &'a File,
    hasher: crc32fast::Hasher,
    ram_bytes: u64,
}

/// The writer of a file's records.
pub(super) type RecordWriter<'a> = Writer<&'a mut dyn Write>;

impl<'a> FileWriter<'a> {
    pub(super) fn new(file: &'a File) -> Self {
        Self { file, hasher: crc32fast::Hasher::new(), ram_bytes: 0 }
    }

    /// Writes pages of RAM at a file offset, which must ascend from call to call. Zero pages stay
    /// holes.
    pub(super) fn write_ram(&mut self, pages: &[u8], offset: u64) -> io::Result<()> {
        checksum_pages(&mut self.hasher, pages, offset, |bytes, offset| {
            self.ram_bytes += bytes.len() as u64;
            self.file.write_all_at(bytes, offset)
        })
    }

    /// Writes the records. An incremental snapshot has a `parent`, with the offsets of the RAM that
    /// has changed since. Returns the number of bytes of RAM, and that of the records.
    pub(super) fn finish(
        self,
        description: &Description,
        parent: Option<(ParentLink, &[Range<u64>])>,
        write_overlays: impl FnOnce(&mut RecordWriter<'_>) -> Result<()>,
        state: &MachineState,
    ) -> Result<[u64; 2]> {
        let mut file = self.file;
        let records = RAM_START + description.ram;
        let layout =
            if parent.is_some() { Layout::Incremental(records) } else { Layout::Mapped(records) };
        Writer::new(file).preamble(layout)?;
        file.seek(SeekFrom::Start(records)).context(ErrorKind::State, CANNOT_WRITE)?;
        let mut buffered = BufWriter::new(file);
        let mut writer = RecordWriter::new(&mut buffered);
        writer.send(Kind::Description, description)?;
        if let Some((link, changed)) = parent {
            writer.send(Kind::Parent, &link)?;
            for ranges in changed.chunks(RANGES_PER_RECORD) {
                let pairs = ranges.iter().map(|range| [range.start, range.end].map(U64::new));
                writer.record(Kind::Changes, &[Vec::from_iter(pairs).as_bytes()])?;
            }
        }
        write_overlays(&mut writer)?;
        writer.send(Kind::Machine, state)?;
        // The time is an even second in the past: every file system can store that, and no later
        // write produces it.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let modified = now.saturating_sub(2) & !1;
        writer.send(Kind::Seal, &Seal { checksum: self.hasher.finalize(), modified })?;
        writer.send(Kind::End, &())?;
        let record_bytes = writer.bytes;
        buffered.flush().context(ErrorKind::State, CANNOT_WRITE)?;
        // If the time cannot be set, each restore verifies the RAM.
        _ = file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(modified));
        Ok([self.ram_bytes, record_bytes])
    }
}

/// Starts an empty file with a snapshot's label, and with its VM's spec, which is JSON.
pub(crate) fn write_header(file: &File, label: &Label, spec: Option<&str>) -> Result<()> {
    if label.guest_settings.as_ref().is_some_and(|json| json.len() > MAX_SETTINGS_BYTES) {
        return Err(state_error("the guest's environment variables are larger than 1,000 KiB"));
    }
    let mut record = Vec::new();
    Writer::new(&mut record).send(Kind::Label, label)?;
    file.write_all_at(&record, LABEL_START).context(ErrorKind::State, CANNOT_WRITE)?;
    let Some(spec) = spec else { return Ok(()) };
    if spec.len() > MAX_SPEC_BYTES {
        log::warn!("the snapshot will not hold its VM's spec, which is larger than 1 MiB");
        return Ok(());
    }
    record.clear();
    Writer::new(&mut record).send(Kind::Spec, &spec)?;
    file.write_all_at(&record, SPEC_START).context(ErrorKind::State, CANNOT_WRITE)
}

/// What an incremental snapshot needs to know of the time since its parent, apart from the dirty
/// pages.
pub(crate) struct Changes {
    pub(crate) parent_id: u64,
    /// The changed ranges of each disk, or `None` if they are not known.
    pub(crate) disks: Vec<Option<Vec<Range<u64>>>>,
}

/// Writes the snapshot of a paused machine after the file's header. With `changes` the snapshot is
/// incremental, and `pages` are the dirty ones; otherwise they are all that are in use.
///
/// Returns the number of bytes of RAM that were written, and that of the records.
pub(crate) fn write_machine(
    file: &File,
    (memory, pages): (&Memory, &PageSet),
    drives: &[Drive],
    changes: Option<&Changes>,
    description: &Description,
    state: &MachineState,
) -> Result<[u64; 2]> {
    let mut writer = FileWriter::new(file);
    let mut buffer = Vec::new();
    let mut written = Vec::new();
    for run in pages.runs((CHUNK / PAGE_LEN) as u64) {
        buffer.resize(usize::try_from(run.end - run.start).unwrap_or(CHUNK), 0);
        let read = memory.read_slice(&mut buffer, GuestAddress(run.start));
        read.context(ErrorKind::State, CANNOT_WRITE)?;
        let offset = ram_offset(memory, run.start);
        writer.write_ram(&buffer, RAM_START + offset).context(ErrorKind::State, CANNOT_WRITE)?;
        written.push(offset..offset + buffer.len() as u64);
    }
    let changed_ranges = |disk: usize| changes?.disks[disk].as_deref();
    let link = changes.map(|changes| ParentLink {
        id: changes.parent_id,
        path: Vec::new(),
        incremental_overlays: (0..drives.len())
            .filter(|&disk| changed_ranges(disk).is_some())
            .collect(),
    });
    let write_overlays = |writer: &mut RecordWriter<'_>| {
        for (disk, drive) in drives.iter().enumerate().filter(|(_, drive)| drive.is_temporary()) {
            let changed = changed_ranges(disk);
            drive.with_image(|image| overlays::write_overlay(writer, disk, image, changed))??;
        }
        Ok(())
    };
    writer.finish(description, link.map(|link| (link, &written[..])), write_overlays, state)
}
