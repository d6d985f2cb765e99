//! `O_DIRECT`, which takes only whole blocks at aligned addresses. Other requests go through a copy.

use std::fs::File;
use std::io;
use std::ops::Range;

use parking_lot::{Condvar, Mutex};
use rustix::fs::{AtFlags, StatxFlags};

use super::file::{HostFile, Route};
use crate::iovec::at_most;
use crate::{Buffer, IoVec, IoVecMut};

/// The most that is copied at a time.
const COPY_LEN: usize = 1 << 20;

/// A write under way.
#[derive(Clone, PartialEq)]
struct Write {
    bytes: Range<u64>,
    /// It reads blocks and writes them back, and would undo another write to them.
    patches: bool,
}

pub(super) struct Direct {
    /// The alignment of addresses.
    memory: usize,
    /// The alignment of offsets and lengths.
    block: u64,
    writes: Mutex<Vec<Write>>,
    ended: Condvar,
}

/// Keeps a write apart from those that would undo it, or that it would undo.
pub(crate) struct Claim<'a>(Option<(&'a Direct, Write)>);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let Some((direct, write)) = &self.0 else { return };
        let mut writes = direct.writes.lock();
        if let Some(index) = writes.iter().position(|other| other == write) {
            writes.swap_remove(index);
        }
        direct.ended.notify_all();
    }
}

impl Write {
    fn clashes(&self, others: &[Self]) -> bool {
        others.iter().any(|other| {
            (self.patches || other.patches)
                && self.bytes.start < other.bytes.end
                && other.bytes.start < self.bytes.end
        })
    }
}

impl Direct {
    pub(super) fn new(file: &File, is_device: bool) -> Self {
        let told = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
            .map(|it| (it.stx_dio_mem_align, it.stx_dio_offset_align));
        let (memory, block) = match told {
            Ok(both @ (1.., 1..)) => both,
            // Linux tells from 6.1 on. A page suits every disk.
            _ if is_device => rustix::fs::ioctl_blksszget(file).map_or((4096, 4096), |n| (n, n)),
            _ => (4096, 4096),
        };
        let (writes, ended) = Default::default();
        Self { memory: memory as usize, block: block.into(), writes, ended }
    }

    fn suits(&self, memory: &IoVec<'_>, offset: u64) -> bool {
        offset.is_multiple_of(self.block)
            && memory.pieces().iter().all(|piece| {
                piece.iov_base.addr().is_multiple_of(self.memory)
                    && (piece.iov_len as u64).is_multiple_of(self.block)
            })
    }

    /// With `wait`, this always succeeds.
    fn claim(&self, bytes: Range<u64>, patches: bool, wait: bool) -> Option<Claim<'_>> {
        let (write, mut writes) = (Write { bytes, patches }, self.writes.lock());
        while write.clashes(&writes) {
            wait.then(|| self.ended.wait(&mut writes))?;
        }
        writes.push(write.clone());
        Some(Claim(Some((self, write))))
    }

    /// Shows `step` a buffer for each part of a request, with the offset of the buffer's blocks,
    /// where in them the part lies, and where in the request.
    fn in_parts(
        &self,
        offset: u64,
        len: usize,
        mut step: impl FnMut(&mut [u8], u64, Range<usize>, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let block = at_most(COPY_LEN, self.block);
        let mut skip = at_most(block, offset % self.block);
        let mut buffer = Buffer::new((skip + len).next_multiple_of(block).min(COPY_LEN));
        let mut done = 0;
        while done < len {
            let end = buffer.len().min(skip + len - done);
            let blocks = &mut buffer[..end.next_multiple_of(block)];
            step(blocks, offset + done as u64 - skip as u64, skip..end, done..done + end - skip)?;
            done += end - std::mem::take(&mut skip);
        }
        Ok(())
    }

    pub(super) fn read(
        &self,
        file: &HostFile,
        target: &mut IoVecMut<'_>,
        offset: u64,
    ) -> io::Result<()> {
        let len = target.len();
        if self.suits(&target.slice(0..len).into_inner(), offset) {
            return file.read_all(target, offset);
        }
        self.in_parts(offset, len, |blocks, at, inside, part| {
            file.read_all(&mut (&mut *blocks).into(), at)?;
            target.slice(part).fill_from(&blocks[inside]);
            Ok(())
        })
    }

    pub(super) fn write(&self, file: &HostFile, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        if self.suits(source, offset) {
            let _claim = self.claim(offset..offset + source.len() as u64, false, true);
            return file.write_all(source, offset);
        }
        self.in_parts(offset, source.len(), |blocks, at, inside, part| {
            let (len, block) = (blocks.len(), at_most(COPY_LEN, self.block));
            let _claim = self.claim(at..at + len as u64, inside.len() < len, true);
            if inside.start > 0 {
                file.read_all(&mut (&mut blocks[..block]).into(), at)?;
            }
            if inside.end < len && (inside.start == 0 || len > block) {
                let last = len - block;
                file.read_all(&mut (&mut blocks[last..]).into(), at + last as u64)?;
            }
            source.slice(part).copy_to(&mut blocks[inside]);
            file.write_all(&(&*blocks).into(), at)
        })
    }
}

impl HostFile {
    /// Whether the host takes `memory` as it is, in one call.
    pub(crate) fn takes(&self, memory: &IoVec<'_>, offset: u64) -> bool {
        i32::try_from(memory.pieces().len()).is_ok_and(|count| count <= libc::UIO_MAXIOV)
            && match &self.route {
                Route::Cached(_) => true,
                Route::Direct(direct) => direct.suits(memory, offset),
            }
    }

    /// Lets a write of whole blocks go straight to the descriptor, unless it would have to wait.
    pub(crate) fn try_claim(&self, bytes: Range<u64>) -> Option<Claim<'_>> {
        match &self.route {
            Route::Cached(_) => Some(Claim(None)),
            Route::Direct(direct) => direct.claim(bytes, false, false),
        }
    }

    /// Waits until `bytes` can be changed by other means than a write.
    pub(super) fn claim(&self, bytes: Range<u64>) -> Option<Claim<'_>> {
        let Route::Direct(direct) = &self.route else { return None };
        direct.claim(bytes, false, true)
    }
}
