//! Transfers that the host's page cache serves at once, which is cheaper than any hand-over.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::file::{Direction, HostFile, Route};
use crate::IoVec;

/// A write that takes this long did more than copy.
const STALL: Duration = Duration::from_millis(5);
/// After a stall, writes go the long way for this many times its length.
const RESPITE: u32 = 8;

pub(super) struct PageCache {
    /// The file is in memory. Such file systems never wait for a disk, and lack `RWF_NOWAIT`.
    in_memory: bool,
    opened: Instant,
    /// Microseconds from `opened` until writes are tried at once again.
    stalled_until: AtomicU64,
}

impl PageCache {
    pub(super) fn new(file: &File, is_device: bool) -> Self {
        let is_tmpfs = rustix::fs::fstatfs(file).is_ok_and(|it| it.f_type == libc::TMPFS_MAGIC);
        Self { in_memory: is_tmpfs && !is_device, opened: Instant::now(), stalled_until: 0.into() }
    }

    /// Most file systems cannot promise that a write will not wait, so this goes by the last ones.
    fn write(&self, attempt: impl FnOnce() -> bool) -> bool {
        let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        let start = self.opened.elapsed();
        if micros(start) < self.stalled_until.load(Ordering::Relaxed) {
            return false;
        }
        let done = attempt();
        let taken = self.opened.elapsed() - start;
        if taken > STALL {
            self.stalled_until.store(micros(start + taken * RESPITE), Ordering::Relaxed);
        }
        done
    }
}

impl HostFile {
    /// Whether io_uring tries a read in the caller's thread before it asks one of its own.
    pub(crate) fn tries_first(&self) -> bool {
        matches!(&self.route, Route::Cached(cache) if !cache.in_memory)
    }

    /// Moves all of `memory` and returns true, if that needs no wait for the disk.
    ///
    /// # Safety
    ///
    /// For a read, the pieces must be writable.
    pub(crate) unsafe fn try_at_once(
        &self,
        direction: Direction,
        memory: &IoVec<'_>,
        offset: u64,
    ) -> bool {
        let Route::Cached(cache) = &self.route else { return false };
        let attempt = |flags| {
            // SAFETY: the caller vouches for the pieces.
            let result = unsafe { self.transfer(direction, memory, offset, flags) };
            result.is_ok_and(|count| count == memory.len())
        };
        match direction {
            _ if cache.in_memory => attempt(0),
            Direction::Read => attempt(libc::RWF_NOWAIT),
            Direction::Write => cache.write(|| attempt(0)),
        }
    }
}
