//! What a guest has written to temporary overlays, which would otherwise end with its VM.

use std::io::Write;

use quoll_block::Image;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Description, Kind, Writer, damaged};
use crate::Drive;
use crate::error::{Context, ErrorKind, Result};

const CHUNK: u64 = 1 << 20;

/// The bytes follow, or none if they are zeros.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Stretch {
    /// Its place among the description's disks.
    disk: U64,
    offset: U64,
    len: U64,
}

fn write_overlay(writer: &mut Writer<impl Write>, image: &Image, disk: u64) -> Result<()> {
    let (mut offset, mut data, what) = (0, Vec::new(), "cannot save an overlay");
    while offset < image.size() {
        let extent = image.extent(offset, image.size() - offset).context(ErrorKind::Disk, what)?;
        let len =
            if extent.zero || extent.depth != Some(0) { extent.len } else { extent.len.min(CHUNK) };
        if extent.depth == Some(0) {
            data.resize(usize::try_from(len).ok().filter(|_| !extent.zero).unwrap_or(0), 0);
            image.read_at(&mut data, offset).context(ErrorKind::Disk, what)?;
            let stretch = Stretch { disk: disk.into(), offset: offset.into(), len: len.into() };
            writer.record(Kind::Overlay, &[stretch.as_bytes(), &data])?;
        }
        offset += len;
    }
    Ok(())
}

/// `drives` are in the order of the description's disks.
pub(crate) fn write_overlays(writer: &mut Writer<impl Write>, drives: &[Drive]) -> Result<()> {
    let mut temporary = (0..).zip(drives).filter(|(_, drive)| drive.is_temporary());
    temporary
        .try_for_each(|(disk, it)| it.with_image(|image| write_overlay(writer, image, disk))?)
}

/// Holds records to ascending order, or a small state could have a whole disk cleared without end.
#[derive(Default)]
pub(super) struct Order((u64, u64));

impl Order {
    pub(super) fn check(&mut self, record: &[u8]) -> Result<()> {
        let mut follows = |(Stretch { disk, offset, len }, _)| {
            let end = (disk.get(), offset.get().saturating_add(len.get()));
            std::mem::replace(&mut self.0, end) <= (disk.get(), offset.get())
        };
        match Stretch::read_from_prefix(record).is_ok_and(&mut follows) {
            true => Ok(()),
            false => Err(damaged("a record of a disk is out of order")),
        }
    }
}

/// Checks a record, and returns its disk's place, its bytes of that disk, and its data.
pub(super) fn parse<'a>(
    description: &Description,
    record: &'a [u8],
) -> Result<(usize, u64, u64, &'a [u8])> {
    let parse = || {
        let (Stretch { disk, offset, len }, data) = Stretch::read_from_prefix(record).ok()?;
        let (disk, offset, len) = (usize::try_from(disk.get()).ok()?, offset.get(), len.get());
        let note = description.disks.get(disk).filter(|note| note.is_temporary)?;
        let fits = offset.checked_add(len)? <= note.size && [0, len].contains(&(data.len() as u64));
        fits.then_some((disk, offset, len, data))
    };
    parse().ok_or_else(|| damaged("a record of a disk is malformed"))
}

/// Writes a record to its drive, unless that is `None`.
pub(crate) fn put_overlay(
    description: &Description,
    drives: &[Option<Drive>],
    record: &[u8],
) -> Result<()> {
    let (disk, offset, len, data) = parse(description, record)?;
    let Some(Some(drive)) = drives.get(disk) else { return Ok(()) };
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
            let mut order = Order::default();
            records.iter().all(|it| order.check(it.map(U64::new).as_bytes()).is_ok())
        };
        assert!(accepts(&[[0, 0, 9], [0, 9, 1], [1, 0, 9]]));
        assert!(!accepts(&[[0, 0, 9], [0, 8, 1]]) && !accepts(&[[1, 0, 9], [0, 9, 1]]));
    }
}
