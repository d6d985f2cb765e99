//! The buffer of the simulated program that reads and writes files, and its way to the device.

use core::ops::Range;

use crate::machine::allocate;
use crate::pattern::{self, Random, SECTOR};
use crate::virtio::Queue;

pub(super) const BUFFER_SIZE: usize = 1 << 20;
pub(super) const PAGE: usize = 4096;

pub(super) struct ProgramBuffer {
    /// The pages are used last first, because a real process's pages are scattered too.
    pages: &'static mut [[u8; PAGE]],
    /// Whether files are written with a pattern that depends on the offset, and reads are compared
    /// with it.
    verify: bool,
}

impl ProgramBuffer {
    pub(super) fn new(verify: bool) -> Self {
        let data = allocate::<u8>(BUFFER_SIZE);
        // The data is neither zeros nor compressible, so that no layer below can take a short cut.
        let mut random = Random(1);
        data.as_chunks_mut().0.fill_with(|| random.next().to_le_bytes());
        Self { pages: data.as_chunks_mut().0, verify }
    }

    /// Iterates over the bytes in `range`, page by page.
    pub(super) fn pieces(&mut self, range: Range<usize>) -> impl Iterator<Item = &mut [u8]> {
        let starts = (range.start / PAGE * PAGE..range.end).step_by(PAGE);
        starts.zip(self.pages.iter_mut().rev().skip(range.start / PAGE)).map(
            move |(start, page)| {
                &mut page[range.start.saturating_sub(start)..PAGE.min(range.end - start)]
            },
        )
    }

    /// Iterates over the first `len` bytes as sectors, numbered as in a file from `offset` on.
    fn sectors(
        &mut self,
        offset: usize,
        len: usize,
    ) -> impl Iterator<Item = (usize, &mut [u8; SECTOR])> {
        (offset / SECTOR..).zip(self.pieces(0..len).flat_map(|piece| piece.as_chunks_mut().0))
    }

    /// Fills in the pattern for a write, if the job verifies its data.
    pub(super) fn prepare(&mut self, offset: usize, len: usize, tag: u32) {
        if self.verify {
            for (sector, data) in self.sectors(offset, len) {
                *data = pattern::contents(sector, tag);
            }
        }
    }

    /// Compares what has been read with the pattern, if the job verifies its data.
    pub(super) fn check(&mut self, offset: usize, len: usize, tag: u32) {
        if self.verify {
            for (sector, data) in self.sectors(offset, len) {
                assert!(
                    *data == pattern::contents(sector, tag),
                    "sector {sector} of {tag} is wrong"
                );
                data.fill(0);
            }
        }
    }
}

/// Sends one request, and polls until it has ended.
pub(super) fn transfer<'a, const SIZE: usize>(
    queue: &mut Queue<SIZE>,
    out: &'a [&'a [u8]],
    back: &'a mut [&'a mut [u8]],
) {
    // SAFETY: the buffers are not touched until they are popped, and the same buffers are popped.
    unsafe {
        let token = queue.ring.add(out, back).expect("the queue is empty");
        queue.kick();
        while !queue.ring.can_pop() {}
        queue.ring.pop_used(token, out, back).expect("the one request has ended");
    }
}
