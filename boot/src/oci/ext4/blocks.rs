//! The blocks of the new file system: appending them to the image, and tracking which are in use.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use quoll_block::{CreateOptions, Format, Image, OpenOptions, Preallocation};

use super::{BLOCK_SIZE, Block};
use crate::oci::limits;

/// The most blocks in an initialized extent.
const EXT_INIT_MAX_LEN: u32 = 1 << 15;
const BUFFER_SIZE: usize = 1 << 20;
const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// Consecutive blocks of a file that are consecutive on the disk too.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    /// The number of the first block within the file.
    pub(super) logical: u32,
    pub(super) start: u32,
    pub(super) len: u32,
}

pub(super) struct Blocks {
    image: Image,
    /// The last blocks before `end`, which have yet to be written.
    buffer: Vec<u8>,
    first: u32,
    end: u32,
    max_size: u64,
    /// A bit for each block that is in use. The blocks of a file that a later layer has deleted
    /// never get theirs.
    bitmap: Vec<u8>,
}

fn offset_of(block: u32) -> u64 {
    u64::from(block) * BLOCK_BYTES
}

impl Blocks {
    /// Creates the image. Blocks are appended from block `first` on.
    pub(super) fn create(path: &Path, first: u32, max_size: u64) -> io::Result<Self> {
        // Nobody opens the image before it is complete, so one sync at the end is enough.
        let options = OpenOptions::new().ignore_flushes(true);
        let image = CreateOptions::new(Format::Qcow2).size(0).open_with(options).create(path);
        let image = image.map_err(io::Error::other)?;
        Ok(Self { image, buffer: Vec::new(), first, end: first, max_size, bitmap: Vec::new() })
    }

    /// Returns the number of the next block to be appended.
    pub(super) fn end(&self) -> u32 {
        self.end
    }

    /// Appends a block, and returns its number.
    pub(super) fn append(&mut self, block: &Block) -> io::Result<u32> {
        if offset_of(self.end - self.first) >= self.max_size {
            return Err(limits::too_large(self.max_size));
        }
        self.buffer.extend_from_slice(block);
        self.end += 1;
        if offset_of(self.end).is_multiple_of(BUFFER_SIZE as u64) {
            self.flush()?;
        }
        Ok(self.end - 1)
    }

    /// Appends the block that has the number `logical` in a file, and adds it to `extents`.
    pub(super) fn append_to(
        &mut self,
        extents: &mut Vec<Extent>,
        logical: u32,
        block: &Block,
    ) -> io::Result<()> {
        let start = self.append(block)?;
        match extents.last_mut() {
            Some(last) if last.logical + last.len == logical && last.len < EXT_INIT_MAX_LEN => {
                last.len += 1;
            }
            _ => extents.push(Extent { logical, start, len: 1 }),
        }
        Ok(())
    }

    /// Appends the blocks of a file that are not all zeros.
    pub(super) fn append_segments(
        &mut self,
        segments: &[Range<u64>],
        data: &mut impl Read,
    ) -> io::Result<Vec<Extent>> {
        const ZEROS: Block = [0; BLOCK_SIZE];
        let mut extents = Vec::new();
        let mut block = ZEROS;
        let mut logical = 0;
        for segment in segments {
            let mut offset = segment.start;
            while offset < segment.end {
                let next = u32::try_from(offset / BLOCK_BYTES).map_err(io::Error::other)?;
                if next != logical && block != ZEROS {
                    self.append_to(&mut extents, logical, &block)?;
                    block = ZEROS;
                }
                logical = next;
                let start = (offset % BLOCK_BYTES) as usize;
                let left = usize::try_from(segment.end - offset).unwrap_or(usize::MAX);
                let len = left.min(BLOCK_SIZE - start);
                data.read_exact(&mut block[start..start + len])?;
                offset += len as u64;
            }
        }
        if block != ZEROS {
            self.append_to(&mut extents, logical, &block)?;
        }
        Ok(extents)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.grow(self.end)?;
        let offset = offset_of(self.end) - self.buffer.len() as u64;
        self.image.write_at(&self.buffer, offset).map_err(io::Error::other)?;
        self.buffer.clear();
        Ok(())
    }

    fn grow(&mut self, blocks: u32) -> io::Result<()> {
        self.image.resize(offset_of(blocks), Preallocation::Off).map_err(io::Error::other)
    }

    pub(super) fn mark_used(&mut self, blocks: Range<u32>) {
        self.bitmap.resize(self.bitmap.len().max(blocks.end.div_ceil(8) as usize), 0);
        for block in blocks {
            self.bitmap[block as usize / 8] |= 1 << (block % 8);
        }
    }

    pub(super) fn bitmap(&self) -> &[u8] {
        &self.bitmap
    }

    /// Ends the appending, gives the disk its final size of `total` blocks, and returns the space
    /// of deleted files to the host.
    pub(super) fn stop_appending(&mut self, total: u32) -> io::Result<()> {
        self.flush()?;
        self.grow(total)?;
        let is_used = |block: u32| {
            self.bitmap.get(block as usize / 8).is_some_and(|byte| byte & (1 << (block % 8)) != 0)
        };
        let mut unused_from = self.first;
        for used in (self.first..self.end).filter(|block| is_used(*block)).chain([self.end]) {
            if unused_from < used {
                let len = offset_of(used - unused_from);
                self.image.discard(offset_of(unused_from), len).map_err(io::Error::other)?;
            }
            unused_from = used + 1;
        }
        Ok(())
    }

    /// Writes `bytes` from the start of `block` on.
    pub(super) fn write_at(&self, block: u32, bytes: &[u8]) -> io::Result<()> {
        self.image.write_at(bytes, offset_of(block)).map_err(io::Error::other)
    }

    /// Closes the image, and makes it durable.
    pub(super) fn close(self) -> io::Result<()> {
        let file = File::open(self.image.path())?;
        self.image.close().map_err(io::Error::other)?;
        file.sync_all()
    }
}
