//! Overlay records, which save what a guest has written to temporary overlays (`snapshot=on`). That
//! data would otherwise be lost when the VM ends.

use std::io::Write;
use std::ops::Range;

use quoll_block::{ExtentMap, Image, MappedExtent};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Description, Kind, Writer, corrupt};
use crate::Drive;
use crate::error::{Context, ErrorKind, Result};

const CHUNK: usize = 1 << 20;
const CANNOT_SAVE: &str = "cannot save an overlay";

/// The header of an Overlay record. The extent's data follows, unless it is all zeros.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ExtentHeader {
    /// The disk's index in the description.
    disk: U64,
    offset: U64,
    len: U64,
}

/// Writes the records for one extent, which is zeros unless there is a way to `read` it.
fn write_extent(
    writer: &mut Writer<impl Write>,
    disk: usize,
    bytes: Range<u64>,
    read: Option<&impl Fn(&mut [u8], u64) -> Result<()>>,
) -> Result<()> {
    let mut data = Vec::new();
    let mut offset = bytes.start;
    while offset < bytes.end {
        let mut len = bytes.end - offset;
        if let Some(read) = read {
            data.resize(usize::try_from(len).map_or(CHUNK, |len| len.min(CHUNK)), 0);
            read(&mut data, offset)?;
            len = data.len() as u64;
        }
        let header =
            ExtentHeader { disk: (disk as u64).into(), offset: offset.into(), len: len.into() };
        writer.record(Kind::Overlay, &[header.as_bytes(), &data])?;
        offset += len;
    }
    Ok(())
}

/// Saves a temporary overlay: the `changed` ranges of its disk, or without those all that is
/// allocated in the overlay itself.
pub(super) fn write_overlay(
    writer: &mut Writer<impl Write>,
    disk: usize,
    image: &Image,
    changed: Option<&[Range<u64>]>,
) -> Result<()> {
    let read =
        |data: &mut [u8], offset| image.read_at(data, offset).context(ErrorKind::Disk, CANNOT_SAVE);
    let whole_disk = 0..image.size();
    for range in changed.unwrap_or(std::slice::from_ref(&whole_disk)) {
        let mut offset = range.start;
        while offset < range.end {
            let extent = image.extent(offset, range.end - offset);
            let extent = extent.context(ErrorKind::Disk, CANNOT_SAVE)?;
            if extent.depth == Some(0) || changed.is_some() {
                let bytes = offset..offset + extent.len;
                write_extent(writer, disk, bytes, if extent.zero { None } else { Some(&read) })?;
            }
            offset += extent.len;
        }
    }
    Ok(())
}

/// Saves an overlay from other snapshots, in which `extents` locates its content.
pub(super) fn copy_overlay(
    writer: &mut Writer<impl Write>,
    disk: usize,
    extents: &ExtentMap,
) -> Result<()> {
    let read = |data: &mut [u8], offset| {
        extents.read_over(data, offset).context(ErrorKind::State, CANNOT_SAVE)
    };
    for MappedExtent { bytes, data } in extents.iter() {
        write_extent(writer, disk, bytes, if data.is_none() { None } else { Some(&read) })?;
    }
    Ok(())
}

/// Saves the temporary overlays among `drives`, which are in the order of the description's disks.
pub(crate) fn write_overlays(writer: &mut Writer<impl Write>, drives: &[Drive]) -> Result<()> {
    for (disk, drive) in drives.iter().enumerate() {
        if drive.is_temporary() {
            drive.with_image(|image| write_overlay(writer, disk, image, None))??;
        }
    }
    Ok(())
}

/// Checks that Overlay records ascend by disk and offset. Otherwise a small snapshot could have a
/// whole disk zeroed over and over.
#[derive(Default)]
pub(super) struct OrderCheck {
    /// The disk and the offset at which the previous record has ended.
    previous_end: (u64, u64),
}

impl OrderCheck {
    pub(super) fn check(&mut self, record: &[u8]) -> Result<()> {
        let out_of_order = || corrupt("an overlay record is out of order");
        let (header, _) = ExtentHeader::read_from_prefix(record).map_err(|_| out_of_order())?;
        let (disk, offset) = (header.disk.get(), header.offset.get());
        if (disk, offset) < self.previous_end {
            return Err(out_of_order());
        }
        self.previous_end = (disk, offset.saturating_add(header.len.get()));
        Ok(())
    }
}

/// Checks an Overlay record, and returns its disk's index, its offset, its length and its data.
pub(super) fn parse<'a>(
    description: &Description,
    record: &'a [u8],
) -> Result<(usize, u64, u64, &'a [u8])> {
    let parse = || {
        let (ExtentHeader { disk, offset, len }, data) =
            ExtentHeader::read_from_prefix(record).ok()?;
        let disk = usize::try_from(disk.get()).ok()?;
        let offset = offset.get();
        let len = len.get();
        let saved_disk =
            description.disks.get(disk).filter(|saved_disk| saved_disk.is_temporary)?;
        let fits =
            offset.checked_add(len)? <= saved_disk.size && [0, len].contains(&(data.len() as u64));
        fits.then_some((disk, offset, len, data))
    };
    parse().ok_or_else(|| corrupt("an overlay record is malformed"))
}

/// Writes an Overlay record to its drive.
pub(crate) fn restore_overlay(
    description: &Description,
    drives: &[Drive],
    record: &[u8],
) -> Result<()> {
    let (disk, offset, len, data) = parse(description, record)?;
    let Some(drive) = drives.get(disk) else { return Ok(()) };
    let written = drive.with_image(|image| match data {
        [] => image.write_zeros(offset, len, true),
        _ => image.write_at(data, offset),
    });
    written?.context(ErrorKind::Disk, "cannot restore an overlay")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_ascend_and_do_not_overlap() {
        let accepts = |records: &[[u64; 3]]| {
            let mut order = OrderCheck::default();
            records.iter().all(|record| order.check(record.map(U64::new).as_bytes()).is_ok())
        };
        assert!(accepts(&[[0, 0, 9], [0, 9, 1], [1, 0, 9]]));
        assert!(!accepts(&[[0, 0, 9], [0, 8, 1]]) && !accepts(&[[1, 0, 9], [0, 9, 1]]));
    }
}
