//! Deciding where a write goes, and recording that it is there.

use std::ops::Range;

use smallvec::SmallVec;

use super::commit::{Epoch, Use};
use super::entry::{Content, Entry, Host, Space};
use super::geometry::Geometry;
use super::metadata::Metadata;
use crate::error::Result;

/// What to do for the first bytes of a write.
pub(super) enum Placement {
    /// Write `len` bytes at `host`.
    InPlace { host: u64, len: u64, epoch: Epoch },
    /// Write them with the bytes around them, to space that does not hold that part of the disk yet.
    Elsewhere(Box<Allocation>),
}

/// Adjacent clusters of the disk whose entries must change.
pub(super) struct Allocation {
    /// The offset on the disk of the first.
    start: u64,
    old: SmallVec<[Entry; 4]>,
    /// Where the first entry is.
    entry_offset: u64,
    geometry: Geometry,
    /// The bytes of the disk that the request brings.
    pub(super) payload: Range<u64>,
    /// Where the first cluster is in the file, once the allocation has begun.
    host: u64,
    /// That space was never written, so it holds zeros.
    pub(super) pristine: bool,
}

impl Allocation {
    fn clusters(&self) -> Range<u64> {
        self.start..self.start + self.old.len() as u64 * self.geometry.cluster_size()
    }

    fn is_in_own_space(&self) -> bool {
        self.old[0].own_space().is_some()
    }

    /// The bytes before and after the payload that must be written with it. Each is in one cluster.
    pub(super) fn gaps(&self) -> [Range<u64>; 2] {
        let grain = |entry: Entry, offset: u64| match (entry.space, entry.own_space()) {
            (Space::None, _) => self.geometry.unit_size(),
            (_, None) => self.geometry.cluster_size(),
            _ => match entry.content(self.geometry.within(offset), self.geometry).0 {
                Content::Data(_) => 1,
                _ => self.geometry.unit_size(),
            },
        };
        let Range { start, end } = self.payload;
        let (first, last) =
            (grain(self.old[0], start), grain(self.old[self.old.len() - 1], end - 1));
        [start - start % first..start, end..end.next_multiple_of(last)]
    }

    /// What the disk has in all of the gap with this index, unless that is of several kinds.
    pub(super) fn gap_content(&self, index: usize) -> Option<Content> {
        let (gap, entry) = (&self.gaps()[index], self.old[index * (self.old.len() - 1)]);
        let (content, len) = entry.content(self.geometry.within(gap.start), self.geometry);
        (gap.start + len >= gap.end).then_some(content)
    }

    /// Where the byte at `offset` of the disk goes.
    pub(super) fn host(&self, offset: u64) -> u64 {
        self.host + (offset - self.start)
    }

    /// Each cluster's old entry, with the units that get data.
    fn changes(&self) -> impl Iterator<Item = (u64, Entry, u32)> {
        let [head, tail] = self.gaps();
        let starts = self.clusters().step_by(1 << self.geometry.cluster_bits);
        starts.zip(&self.old).map(move |(start, old)| {
            (start, *old, self.geometry.units(start, &(head.start..tail.end)))
        })
    }
}

impl Metadata {
    /// Plans for at most `len` bytes, where no other allocation is under way. An allocation is
    /// only proposed; [`begin_allocation`](Self::begin_allocation) gets its space.
    pub(super) fn place(&mut self, offset: u64, len: u64) -> Result<Placement> {
        let (geometry, entry_offset) = (self.geometry, self.own_entry(offset)?);
        if let (Content::Data(Host { offset: host, exclusive: true }), len) =
            self.look_up_at(entry_offset, offset, len)?
        {
            self.check_outside_tables("a data cluster", geometry.clusters(&(host..host + len)))?;
            return Ok(Placement::InPlace { host, len, epoch: self.epoch() });
        }

        let start = offset - geometry.within(offset);
        let mut old = SmallVec::<[Entry; 4]>::new();
        let distances = (0..offset + len - start).step_by(1 << geometry.cluster_bits);
        for (distance, entry) in distances.zip(self.entries(entry_offset)?) {
            let entry = entry?;
            let expected = |first: &Entry| first.own_space().map(|host| host + distance);
            if old.first().is_some_and(|first| expected(first) != entry.own_space()) {
                break;
            }
            old.push(entry);
        }
        for entry in &old {
            self.check_outside_tables("a data cluster", entry.references(geometry))?;
        }
        let payload =
            offset..(offset + len).min(start + old.len() as u64 * geometry.cluster_size());
        let (host, pristine) = (old[0].own_space().unwrap_or_default(), false);
        let allocation = Allocation { start, old, entry_offset, geometry, payload, host, pristine };
        Ok(Placement::Elsewhere(Box::new(allocation)))
    }

    /// Gets space for the first clusters of `allocation`, or all. If it is still needed after
    /// that, [`end_allocation`](Self::end_allocation) must follow.
    pub(super) fn begin_allocation(
        &mut self,
        mut allocation: Box<Allocation>,
    ) -> Result<Placement> {
        if !allocation.is_in_own_space() {
            let new = self.allocate(allocation.old.len())?;
            allocation.old.truncate(new.count);
            allocation.payload.end = allocation.payload.end.min(allocation.clusters().end);
            (allocation.host, allocation.pristine) = (new.offset, new.pristine);
        }
        // Zeros for zeros changes nothing that a reader or a crash could see, so it need not wait
        // for the data, and neither need other writes to these clusters.
        if allocation.pristine && self.was_zeros(&allocation) && self.map(&allocation).is_ok() {
            let Range { start, end } = allocation.payload;
            let (host, len) = (allocation.host(start), end - start);
            return Ok(Placement::InPlace { host, len, epoch: self.epoch() });
        }
        self.allocating.push(allocation.clusters());
        Ok(Placement::Elsewhere(allocation))
    }

    /// Whether the clusters have no space, and read as zeros where they are to get data.
    pub(super) fn was_zeros(&self, allocation: &Allocation) -> bool {
        allocation.changes().all(|(start, old, units)| {
            old.space == Space::None && (start >= self.backing_size || old.zero & units == units)
        })
    }

    /// Maps the clusters if they were `filled`, or else gives them back.
    pub(super) fn end_allocation(&mut self, allocation: &Allocation, filled: bool) -> Result<()> {
        let guest = allocation.clusters();
        self.allocating.retain(|busy| *busy != guest);
        let result = if filled { self.map(allocation) } else { Ok(()) };
        if !(filled && result.is_ok() || allocation.is_in_own_space()) {
            let bytes = allocation.host(guest.start)..allocation.host(guest.end);
            self.releases.add(self.geometry.clusters(&bytes), Use::Data);
        }
        result
    }

    fn map(&mut self, allocation: &Allocation) -> Result<()> {
        let entries = allocation.changes().map(|(start, old, units)| Entry {
            space: Space::Cluster(Host { offset: allocation.host(start), exclusive: true }),
            data: old.data | units,
            zero: old.zero & !units,
        });
        self.set_entries(allocation.entry_offset, entries)?;
        if !allocation.is_in_own_space() {
            for old in &allocation.old {
                self.releases.add(old.references(self.geometry), Use::Data);
            }
        }
        Ok(())
    }
}
