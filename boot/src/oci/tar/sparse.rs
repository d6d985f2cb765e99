//! The maps of sparse files, in GNU's old format and in the pax formats 0.0, 0.1 and 1.0.
//!
//! See "Storing Sparse Files" in the manual of GNU tar. Each format is a list of numbers, in which
//! offsets and lengths alternate.

use std::io::{self, Read};
use std::ops::Range;

use super::header::{BLOCK_SIZE, Header, number};
use super::pax::{Records, decimal};
use super::{Kind, MAX_EXTENSION, Reader, malformed, truncated};
use crate::error_message;

const MAX_MAP_BLOCKS: u64 = MAX_EXTENSION / BLOCK_SIZE as u64;

/// Moves `reader` to the data of a regular file, which has `stored` bytes in the archive.
pub(super) fn start_file<R: Read>(
    reader: &mut Reader<R>,
    header: &Header,
    records: &Records,
    stored: u64,
) -> io::Result<Kind> {
    reader.start_data(stored);
    let (size, map) = if header.typeflag() == b'S' {
        (number(&header.0[483..495])?, read_old_map(reader, header)?)
    } else if let Some(size) = records.number("GNU.sparse.realsize")? {
        (size, read_map_from_data(reader)?)
    } else if let Some(size) = records.number("GNU.sparse.size")? {
        (size, map_from_records(records)?)
    } else {
        (stored, vec![0, stored])
    };
    let segments = segments(&map, size, reader.unread()).ok_or_else(|| malformed("sparse map"))?;
    Ok(Kind::File { size, segments })
}

/// Checks that the segments are in order, lie within `size` bytes, and add up to `stored` bytes.
fn segments(map: &[u64], size: u64, stored: u64) -> Option<Vec<Range<u64>>> {
    let (pairs, []) = map.as_chunks() else { return None };
    let mut segments = Vec::new();
    let mut end = 0;
    for &[offset, len] in pairs {
        if offset < end {
            return None;
        }
        end = offset.checked_add(len).filter(|end| *end <= size)?;
        segments.push(offset..end);
    }
    let total: u64 = segments.iter().map(|segment| segment.end - segment.start).sum();
    (total == stored).then_some(segments)
}

fn map_too_large() -> io::Error {
    error_message("the tar archive has a sparse map of over 1 MiB")
}

/// Reads the old format, whose map starts in the header and goes on in blocks before the data.
fn read_old_map<R: Read>(reader: &mut Reader<R>, header: &Header) -> io::Result<Vec<u64>> {
    let mut map = Vec::new();
    let mut block = header.0;
    let mut fields = 386..482;
    for _ in 0..MAX_MAP_BLOCKS {
        for pair in block[fields.clone()].chunks(24).take_while(|pair| pair[0] != 0) {
            map.extend([number::<u64>(&pair[..12])?, number(&pair[12..])?]);
        }
        let is_extended = block[fields.end] != 0;
        if !is_extended {
            return Ok(map);
        }
        block = reader.read_block()?.ok_or_else(truncated)?;
        fields = 0..504;
    }
    Err(map_too_large())
}

/// Reads format 1.0, whose first blocks of data have the number of segments and then the map, with
/// one number on each line.
fn read_map_from_data<R: Read>(reader: &mut Reader<R>) -> io::Result<Vec<u64>> {
    let mut numbers: Vec<u64> = Vec::new();
    let mut line = Vec::new();
    for _ in 0..MAX_MAP_BLOCKS {
        let mut block = [0; BLOCK_SIZE];
        reader.read_exact(&mut block)?;
        for byte in block {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            numbers.push(decimal(&line)?);
            line.clear();
            if numbers[0].checked_mul(2) == Some(numbers.len() as u64 - 1) {
                return Ok(numbers.split_off(1));
            }
        }
    }
    Err(map_too_large())
}

/// Parses format 0.1, which has the map in one record, or 0.0, which has a record for each number.
fn map_from_records(records: &Records) -> io::Result<Vec<u64>> {
    if let Some(map) = records.get("GNU.sparse.map") {
        return map.split(|byte| *byte == b',').map(decimal).collect();
    }
    let numbers = records
        .iter()
        .filter(|(keyword, _)| matches!(*keyword, b"GNU.sparse.offset" | b"GNU.sparse.numbytes"));
    numbers.map(|(_, value)| decimal(value)).collect()
}
