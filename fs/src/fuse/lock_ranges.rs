//! The byte ranges that one owner has locked in one file, which split and merge as in fcntl(2).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::host::{Lock, LockKind};

/// The last offset of a file, which is Linux's `OFFSET_MAX`.
pub(super) const OFFSET_MAX: u64 = i64::MAX.cast_unsigned();

/// A lock on the bytes from `start` to `end`, inclusive.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct LockedRange {
    pub(super) kind: LockKind,
    pub(super) start: u64,
    pub(super) end: u64,
}

impl LockedRange {
    pub(super) fn whole_file(kind: LockKind) -> Self {
        Self { kind, start: 0, end: OFFSET_MAX }
    }

    pub(super) fn is_valid(self) -> bool {
        self.start <= self.end && self.end <= OFFSET_MAX
    }

    pub(super) fn from_host(lock: Lock) -> Self {
        let end = if lock.len == 0 { OFFSET_MAX } else { lock.start + lock.len - 1 };
        Self { kind: lock.kind, start: lock.start, end }
    }

    pub(super) fn for_host(self) -> Lock {
        let len = if self.end == OFFSET_MAX { 0 } else { self.end - self.start + 1 };
        Lock { kind: self.kind, start: self.start, len, process: 0 }
    }
}

/// Ranges that do not overlap, by their start.
#[derive(Default)]
pub(super) struct LockedRanges(BTreeMap<u64, LockedRange>);

impl LockedRanges {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = LockedRange> {
        self.0.values().copied()
    }

    /// Returns the ranges that have a byte from `start` to `end`, from the last to the first.
    fn within(&self, start: u64, end: u64) -> impl Iterator<Item = LockedRange> {
        self.0.range(..=end).rev().map(|(_, held)| *held).take_while(move |held| held.end >= start)
    }

    /// Returns a range that keeps another owner from taking `wanted`.
    pub(super) fn conflict(&self, wanted: LockedRange) -> Option<LockedRange> {
        self.within(wanted.start, wanted.end)
            .find(|held| held.kind == LockKind::Write || wanted.kind == LockKind::Write)
    }

    /// Returns the most ranges that setting `new` can add.
    pub(super) fn growth(&self, new: LockedRange) -> usize {
        let splits = |held: LockedRange| held.start < new.start && new.end < held.end;
        let first = self.within(new.start, new.end).next();
        usize::from(first.is_some_and(splits)) + usize::from(new.kind != LockKind::Unlock)
    }

    /// Locks or unlocks the valid range `new`.
    pub(super) fn set(&mut self, new: LockedRange) {
        let mut merged = new;
        let touching = Vec::from_iter(self.within(new.start.saturating_sub(1), new.end + 1));
        for held in touching {
            self.0.remove(&held.start);
            if held.kind == new.kind {
                merged.start = merged.start.min(held.start);
                merged.end = merged.end.max(held.end);
                continue;
            }
            if held.start < new.start {
                self.0.insert(held.start, LockedRange { end: new.start - 1, ..held });
            }
            if held.end > new.end {
                self.0.insert(new.end + 1, LockedRange { start: new.end + 1, ..held });
            }
        }
        if new.kind != LockKind::Unlock {
            self.0.insert(merged.start, merged);
        }
    }
}
