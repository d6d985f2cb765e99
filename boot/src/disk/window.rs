//! A stretch of a disk, with a bound on how much of it is ever read.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use super::Medium;
use crate::refusal;

/// For tables, folders and journals, beside the files that are wanted.
const MOST_METADATA: u64 = 512 << 20;
/// What even the smallest read counts for.
const LEAST_COST: u64 = 512;

#[derive(Clone)]
pub(super) struct Window {
    medium: Rc<dyn Medium>,
    /// All windows on a disk share it, so that no loop in a file system runs for long.
    budget: Rc<Cell<u64>>,
    start: u64,
    pub(super) len: u64,
}

impl Window {
    /// With room to read `bytes` of files, which may be scattered.
    pub(super) fn whole(medium: impl Medium, bytes: u64) -> Self {
        let budget = Rc::new(Cell::new(bytes.saturating_mul(4).saturating_add(MOST_METADATA)));
        Self { len: medium.size(), medium: Rc::new(medium), budget, start: 0 }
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
