//! Zeroing and discarding, by changing entries where they can say it.

use std::ops::Range;

use super::Qcow2;
use super::commit::Use;
use super::entry::{Content, Entry, Space};
use super::geometry::Geometry;
use super::metadata::Metadata;
use crate::Buffer;
use crate::error::Result;
use crate::iovec::at_most;
use crate::layer::Layer;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clearing {
    /// Zeros, in the space that they have.
    Zero,
    /// Zeros, with the space given back.
    Unmap,
    /// The same, but what entries cannot say is left as it is.
    Discard,
    /// Whole clusters show the backing file again.
    Forget,
}

impl Clearing {
    /// `old` with `units` cleared, unless no entry can say that.
    fn apply(self, old: Entry, units: u32, backed: bool, geometry: Geometry) -> Option<Entry> {
        let zero = if self == Self::Forget { old.zero & !units } else { old.zero | units };
        let mut new = Entry { space: old.space, data: old.data & !units, zero };
        if new.data == 0 && (self != Self::Zero || old.own_space().is_none()) {
            new = Entry { zero: if backed { zero } else { 0 }, ..Entry::default() };
        }
        let splits = matches!(new.space, Space::Compressed(_));
        (!splits && (new.zero == 0 || geometry.has_zero_clusters)).then_some(new)
    }
}

impl Metadata {
    /// Clears the first of `bytes`, which are whole units, and returns how many. That may be none.
    fn clear(&mut self, bytes: Range<u64>, how: Clearing) -> Result<u64> {
        let (geometry, backing_size) = (self.geometry, self.backing_size);
        let backed = |offset| how != Clearing::Forget && offset < backing_size;
        if self.l2_table(bytes.start)?.is_none() {
            if !backed(bytes.start) {
                return Ok(self.rest_of_table(bytes.start).min(bytes.end - bytes.start));
            } else if !geometry.has_zero_clusters {
                return Ok(0);
            }
        }

        let (at, first) =
            (self.own_entry(bytes.start)?, bytes.start - geometry.within(bytes.start));
        let mut changes = Vec::new();
        let starts = (first..bytes.end).step_by(1 << geometry.cluster_bits);
        for (start, old) in starts.zip(self.entries(at)?) {
            let (old, units) = (old?, geometry.units(start, &bytes));
            let Some(new) = how.apply(old, units, backed(start), geometry) else { break };
            changes.push((old, new));
        }
        let dropped = changes.iter().filter(|(old, new)| old.space != new.space);
        let dropped: Vec<_> = dropped.map(|(old, _)| old.references(geometry)).collect();
        for clusters in &dropped {
            self.check_outside_tables("a data cluster", clusters.clone())?;
        }
        if changes.iter().any(|(old, new)| old != new) {
            self.set_entries(at, changes.iter().map(|(_, new)| *new))?;
        }
        dropped.into_iter().for_each(|clusters| self.releases.add(clusters, Use::Discarded));
        let end = first + changes.len() as u64 * geometry.cluster_size();
        Ok(end.min(bytes.end).saturating_sub(bytes.start))
    }
}

impl Qcow2 {
    pub(super) fn clear(&self, bytes: Range<u64>, how: Clearing) -> Result<()> {
        let unit = self.geometry.unit_size();
        // Nobody sees what the last cluster has past the end of the disk.
        let units_end = match bytes.end >= self.size {
            true => bytes.end.next_multiple_of(self.cluster_size()),
            false => bytes.end - bytes.end % unit,
        };
        let mut offset = bytes.start;
        while offset < bytes.end {
            let mut done = 0;
            if offset.is_multiple_of(unit) && offset < units_end {
                let (mut metadata, len) = self.lock_for_change(offset, units_end - offset)?;
                done = metadata.clear(offset..offset + len, how)?;
            }
            if done == 0 {
                done = (unit - offset % unit).min(bytes.end - offset);
                if how != Clearing::Discard {
                    self.write_zeros_as_data(offset, done)?;
                }
            }
            offset += done;
        }
        let due = self.metadata.lock().holds_much_space();
        if due { self.commit() } else { Ok(()) }
    }

    /// The bytes are in one unit.
    fn write_zeros_as_data(&self, offset: u64, len: u64) -> Result<()> {
        match self.look_up(offset, len)?.0 {
            Content::Zero { .. } => Ok(()),
            Content::Absent if self.backing.as_ref().is_none_or(|it| it.size() <= offset) => Ok(()),
            _ => self.write(&(&*Buffer::new(at_most(usize::MAX, len))).into(), offset),
        }
    }
}
