//! A stretch of a disk, with a bound on how much of it is ever read.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Medium;
use crate::refusal;

/// For tables, folders and journals, beside the files that are wanted.
const MOST_METADATA: u64 = 512 << 20;
/// What even the smallest read counts for.
const LEAST_COST: u64 = 512;
/// Of the processor's, for work that no count of reads bounds. A real disk takes milliseconds.
const MOST_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Window {
    medium: Rc<dyn Medium>,
    /// All windows on a disk share it, so that no loop in a file system runs for long.
    budget: Rc<Cell<u64>>,
    time: Rc<Cell<Duration>>,
    start: u64,
    pub(super) len: u64,
}

impl Window {
    pub(super) fn whole(medium: impl Medium) -> Self {
        let (budget, time) = (Rc::new(Cell::new(MOST_METADATA)), Rc::default());
        Self { len: medium.size(), medium: Rc::new(medium), budget, time, start: 0 }
    }

    /// Makes room to read `bytes` of files, which may be scattered.
    pub(super) fn allow(&self, bytes: u64) {
        self.budget.set(bytes.saturating_mul(4).saturating_add(self.budget.get()));
    }

    /// Does `work`, unless such work has used up the disk's time.
    pub(super) fn timed<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        if self.time.get() > MOST_TIME {
            return Err(refusal("its structures are too large, or loop"));
        }
        let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        let (start, result) = (now(), work());
        self.time.set(self.time.get() + now().saturating_sub(start));
        Ok(result)
    }

    /// Cut to what there is.
    pub(super) fn part(&self, start: u64, len: u64) -> Self {
        let start = start.min(self.len);
        Self { start: self.start + start, len: len.min(self.len - start), ..self.clone() }
    }

    pub(super) fn read(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let len = target.len() as u64;
        if offset.checked_add(len).is_none_or(|end| end > self.len) {
            return Err(refusal("it points past the end of its disk or partition"));
        }
        let left = self.budget.get().checked_sub(len.max(LEAST_COST));
        self.budget.set(left.ok_or_else(|| refusal("its structures are too large, or loop"))?);
        self.medium.read_at(target, self.start + offset)
    }

    pub(super) fn array<const N: usize>(&self, offset: u64) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read(&mut bytes, offset).map(|()| bytes)
    }

    pub(super) fn has(&self, offset: u64, magic: &[u8]) -> bool {
        let mut found = vec![0; magic.len()];
        self.read(&mut found, offset).is_ok() && found == magic
    }
}

/// A little-endian number.
pub(super) fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes.iter().skip(at).take(len).rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
}
