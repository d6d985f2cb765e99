//! [`ExtentMap`], which describes a disk's or a RAM's content by where it lies in other files.
//!
//! A VM's snapshot stores what the guest has written to a temporary overlay. With a map of that
//! data, any number of clones read it from the snapshot, and none has to copy it first.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rangemap::RangeMap;

use crate::iovec::at_most;

/// A file, and the amount to add to a mapped offset to get the offset in that file. Unlike a file
/// offset, the amount stays the same when an extent is split.
#[derive(Clone, Debug)]
struct Source {
    file: Arc<File>,
    shift: u64,
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.file, &other.file) && self.shift == other.shift
    }
}

impl Eq for Source {}

/// A range of an [`ExtentMap`].
#[derive(Debug)]
#[expect(clippy::exhaustive_structs, reason = "it is for Quoll's own crates")]
pub struct MappedExtent<'a> {
    /// The mapped bytes.
    pub bytes: Range<u64>,
    /// The file and the offset at which they lie, or `None` if they are zeros.
    pub data: Option<(&'a Arc<File>, u64)>,
}

/// A map from ranges of bytes to their places in files, which must not change. This is for
/// `quoll-vmm`, and promises no stability.
#[derive(Clone, Debug, Default)]
pub struct ExtentMap(RangeMap<u64, Option<Source>>);

impl ExtentMap {
    /// Maps an extent, in place of whatever its bytes were mapped to.
    pub fn insert(&mut self, MappedExtent { bytes, data }: MappedExtent<'_>) {
        let source = data.map(|(file, offset)| Source {
            file: Arc::clone(file),
            shift: offset.wrapping_sub(bytes.start),
        });
        if !bytes.is_empty() {
            self.0.insert(bytes, source);
        }
    }

    /// Maps all extents of `newer`, in place of whatever their bytes were mapped to.
    pub fn update(&mut self, newer: &Self) {
        for extent in newer.iter() {
            self.insert(extent);
        }
    }

    /// Returns the offset after the last mapped byte.
    pub fn end(&self) -> u64 {
        self.0.last_range_value().map_or(0, |(bytes, _)| bytes.end)
    }

    /// Returns all extents in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = MappedExtent<'_>> {
        self.within(0..u64::MAX)
    }

    /// Returns the extents within `range` in ascending order, cut to that range.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = MappedExtent<'_>> {
        self.0.overlapping(range.clone()).map(move |(whole, source)| {
            let bytes = whole.start.max(range.start)..whole.end.min(range.end);
            let data = source.as_ref().map(|at| (&at.file, bytes.start.wrapping_add(at.shift)));
            MappedExtent { bytes, data }
        })
    }

    /// Reads the mapped bytes at `offset` into `target`, and leaves the rest of `target` as it is.
    pub fn read_over(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let len = target.len();
        for MappedExtent { bytes, data } in self.within(offset..offset + len as u64) {
            let part =
                &mut target[at_most(len, bytes.start - offset)..at_most(len, bytes.end - offset)];
            match data {
                Some((file, file_offset)) => file.read_exact_at(part, file_offset)?,
                None => part.fill(0),
            }
        }
        Ok(())
    }
}
