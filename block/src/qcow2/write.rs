//! Carrying out the steps of a write.

use std::ops::Range;

use parking_lot::MutexGuard;

use super::Qcow2;
use super::entry::Content;
use super::metadata::Metadata;
use super::placement::{Allocation, Placement};
use crate::error::Result;
use crate::iovec::at_most;
use crate::layer::Layer;
use crate::step::{Place, Source, Target};
use crate::{Buffer, IoVec};

/// An allocation that has begun. Other changes to its clusters wait until this is gone.
pub(crate) struct Pending<'a> {
    image: &'a Qcow2,
    allocation: Option<Box<Allocation>>,
}

impl Pending<'_> {
    /// To be called when the payload and the gaps are written.
    pub(crate) fn map(mut self) -> Result<()> {
        self.end(true)
    }

    fn end(&mut self, filled: bool) -> Result<()> {
        let Some(allocation) = self.allocation.take() else { return Ok(()) };
        let result = self.image.metadata.lock().end_allocation(&allocation, filled);
        self.image.allocated.notify_all();
        result
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        // Giving space back cannot fail.
        _ = self.end(false);
    }
}

fn len_of(bytes: &Range<u64>) -> usize {
    at_most(usize::MAX, bytes.end - bytes.start)
}

impl Qcow2 {
    /// Waits until the disk may be changed at `offset`, and tells for how many of `len` bytes.
    pub(super) fn lock_for_change(
        &self,
        offset: u64,
        len: u64,
    ) -> Result<(MutexGuard<'_, Metadata>, u64)> {
        let mut metadata = self.metadata.lock();
        loop {
            metadata.begin_change()?;
            match metadata.undisturbed(offset, len) {
                0 => self.allocated.wait(&mut metadata),
                _ if metadata.is_crowded() => {
                    MutexGuard::unlocked(&mut metadata, || self.commit())?
                }
                len => return Ok((metadata, len)),
            }
        }
    }

    /// Gets the place for the first of `len` bytes. An allocation must go to [`fill`](Self::fill).
    pub(super) fn plan(&self, offset: u64, len: u64) -> Result<Placement> {
        let (mut metadata, len) = self.lock_for_change(offset, len)?;
        match metadata.place(offset, len)? {
            Placement::Elsewhere(allocation) => metadata.begin_allocation(allocation),
            in_place => Ok(in_place),
        }
    }

    /// Writes the first bytes of `source`, and returns how many.
    pub(super) fn write_step(&self, source: &IoVec<'_>, offset: u64) -> Result<usize> {
        match self.plan(offset, source.len() as u64)? {
            Placement::InPlace { host, len, epoch: _held } => {
                let part = source.slice(0..at_most(source.len(), len));
                self.store.write(&part, host).map(|()| part.len())
            }
            Placement::Elsewhere(allocation) => self.fill(allocation, source),
        }
    }

    /// Writes the first bytes of `source` between those that the disk had around them, and returns
    /// how many.
    pub(super) fn fill(&self, allocation: Box<Allocation>, source: &IoVec<'_>) -> Result<usize> {
        let gaps = [0, 1].map(|index| self.gap_to_copy(&allocation, index));
        let (host, len) = (allocation.host(gaps[0].start), len_of(&allocation.payload));
        let pending = Pending { image: self, allocation: Some(allocation) };

        // The old mapping stands until the allocation ends, and other writers wait for that.
        let [head, tail] = gaps.map(|gap| {
            let mut bytes = Buffer::new(len_of(&gap));
            self.read(&mut (&mut *bytes).into(), gap.start).map(|()| bytes)
        });
        let (head, tail) = (head?, tail?);
        let mut all = IoVec::from(&*head);
        all.extend(source, 0..len);
        all.push(&tail);
        self.store.write(&all, host)?;
        pending.map().map(|()| len)
    }

    /// A gap of `allocation`, or an empty one beside the payload if the new space has it already.
    fn gap_to_copy(&self, allocation: &Allocation, index: usize) -> Range<u64> {
        let gap = allocation.gaps()[index].clone();
        let zeros = match allocation.gap_content(index) {
            Some(Content::Absent) => self.backing.as_ref().is_none_or(|it| it.size() <= gap.start),
            content => matches!(content, Some(Content::Zero { .. })),
        };
        let edge = [gap.end, gap.start][index];
        if zeros && allocation.pristine { edge..edge } else { gap }
    }

    pub(super) fn plan_without_waiting(
        &self,
        offset: u64,
        len: usize,
        pending: bool,
    ) -> Option<Target<'_>> {
        self.store.file()?;
        let (placement, mut gaps) = self.metadata.try_lock()?.without_waiting(|metadata| {
            metadata.begin_change().ok().filter(|()| !metadata.is_crowded())?;
            let len = Some(metadata.undisturbed(offset, len as u64)).filter(|len| *len > 0)?;
            match metadata.place(offset, len).ok()? {
                Placement::Elsewhere(it) if !pending && !metadata.was_zeros(&it) => None,
                Placement::Elsewhere(allocation) => {
                    // Before any space is taken, which would be wasted if this fails.
                    let [head, tail] = [0, 1].map(|it| self.gap_source(metadata, &allocation, it));
                    let gaps = Some(Box::new([head?, tail?]));
                    Some((metadata.begin_allocation(allocation).ok()?, gaps))
                }
                in_place => Some((in_place, None)),
            }
        })?;
        match placement {
            Placement::InPlace { host, len: room, epoch } => Some(Target::in_place(
                Place::new(&self.store, host, Some(epoch))?,
                at_most(len, room),
            )),
            Placement::Elsewhere(allocation) => {
                for (index, source) in gaps.as_mut()?.iter_mut().enumerate() {
                    if self.gap_to_copy(&allocation, index).is_empty() {
                        *source = Source::zeros(0);
                    }
                }
                let host = allocation.host(offset) - gaps.as_ref()?[0].len as u64;
                let len = len_of(&allocation.payload);
                let pending = Some(Pending { image: self, allocation: Some(allocation) });
                Some(Target { place: Place::new(&self.store, host, None)?, len, gaps, pending })
            }
        }
    }

    /// Where all of a gap can be read in one go.
    fn gap_source(
        &self,
        metadata: &Metadata,
        allocation: &Allocation,
        index: usize,
    ) -> Option<Source<'_>> {
        let gap = allocation.gaps()[index].clone();
        if gap.is_empty() {
            return Some(Source::zeros(0));
        }
        self.source(allocation.gap_content(index)?, gap.start, len_of(&gap), metadata.epoch())
            .filter(|source| source.len == len_of(&gap))
    }
}
