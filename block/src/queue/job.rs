//! A request on its way, one transfer at a time.

use std::ptr::NonNull;

use super::{Finished, Operation, Request};
use crate::step::{Place, Source, Target};
use crate::storage::{Claim, Direction, HostFile};
use crate::{Buffer, Error, Image, IoVec, IoVecMut};

/// One call's worth of bytes between memory and a file.
pub(super) struct Transfer {
    pub(super) direction: Direction,
    pub(super) file: &'static HostFile,
    pub(super) offset: u64,
    /// Writable, for a read.
    pub(super) memory: IoVec<'static>,
    _place: Option<Place<'static>>,
    _claim: Option<Claim<'static>>,
}

impl Transfer {
    /// # Safety
    ///
    /// `target` must stay valid, with no Rust reference to it in use, for as long as the result lives.
    unsafe fn read(place: Place<'static>, target: IoVecMut<'_>) -> Option<Self> {
        // SAFETY: the caller vouches for it.
        let memory = unsafe { target.into_inner().detach() };
        let (direction, file, offset) = (Direction::Read, place.file, place.offset);
        (file.takes(&memory, offset)).then_some(Self {
            direction,
            file,
            offset,
            memory,
            _place: Some(place),
            _claim: None,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.memory.len()
    }

    pub(super) fn is_cached_read(&self) -> bool {
        self.direction == Direction::Read && !self.file.is_direct()
    }

    pub(super) fn try_at_once(&self) -> bool {
        // SAFETY: the memory of a read is writable.
        unsafe { self.file.try_at_once(self.direction, &self.memory, self.offset) }
    }
}

pub(super) enum Next<'a> {
    /// Carry it out, and if that went well call [`Job::transferred`].
    Transfer(&'a Transfer),
    /// Call [`Job::finish`] where it may block.
    Blocking,
    Done,
}

/// A step of a write, with the memory for its two gaps.
struct Writing {
    target: Target<'static>,
    gaps: Vec<Buffer>,
}

/// All that borrows from the request, which is what `'static` stands for in this file. A field
/// borrows only from those after it, and so is dropped first.
struct Progress {
    transfer: Option<Transfer>,
    writing: Option<Writing>,
    operation: Operation<'static>,
    image: &'static Image,
    /// The bytes of a read or a write that have been moved.
    done: usize,
    durable: bool,
}

/// A box whose contents others borrow, even while it moves.
struct Lender<R>(NonNull<R>);

// SAFETY: it owns the `R`, as a box does.
unsafe impl<R: Send> Send for Lender<R> {}

impl<R> Lender<R> {
    fn into_inner(self) -> R {
        // SAFETY: the pointer came from a box, and is not used again.
        *unsafe { Box::from_raw(std::mem::ManuallyDrop::new(self).0.as_ptr()) }
    }
}

impl<R> Drop for Lender<R> {
    fn drop(&mut self) {
        drop(Self(self.0).into_inner());
    }
}

pub(super) struct Job<R> {
    /// Boxed, so that the host can be told of its insides, and moves are cheap.
    progress: Box<Progress>,
    request: Lender<R>,
}

impl<R: Request> Job<R> {
    pub(super) fn new(request: R) -> Self {
        let durable = request.is_durable();
        let mut request = Lender(NonNull::from(Box::leak(Box::new(request))));
        // SAFETY: the request stays in its place, and untouched, until `progress` is dropped.
        let (image, operation) = unsafe { request.0.as_mut() }.operation();
        let writes = !matches!(operation, Operation::Read(..));
        let durable = durable || writes && image.options.write_through;
        let progress =
            Progress { transfer: None, writing: None, operation, image, done: 0, durable };
        Self { progress: Box::new(progress), request }
    }

    pub(super) fn into_request(self) -> R {
        drop(self.progress);
        self.request.into_inner()
    }

    pub(super) fn transfer(&self) -> Option<&Transfer> {
        self.progress.transfer.as_ref()
    }

    /// Without a ring, no step is begun that would most likely have to be given up. `may_zero`
    /// says whether so many zeros are the only long work at hand.
    pub(super) fn next(&mut self, has_ring: bool, may_zero: impl FnMut(usize) -> bool) -> Next<'_> {
        match self.progress.plan(has_ring, may_zero) {
            Some(Some(transfer)) => Next::Transfer(self.progress.transfer.insert(transfer)),
            Some(None) if !self.progress.durable => Next::Done,
            _ => Next::Blocking,
        }
    }

    /// Takes note that the last transfer has moved all its bytes, and returns false on trouble.
    pub(super) fn transferred(&mut self) -> bool {
        let progress = &mut self.progress;
        let Some(transfer) = progress.transfer.take() else { return false };
        match progress.writing.take_if(|_| transfer.direction == Direction::Write) {
            Some(Writing { target, .. }) => {
                let len = target.len;
                drop(transfer);
                target.finish().map(|()| progress.done += len).is_ok()
            }
            None if progress.writing.is_some() => true,
            None => {
                progress.done += transfer.len();
                true
            }
        }
    }

    /// Whether its next step is held up by the image's tables.
    pub(super) fn is_cold(&self) -> bool {
        let Progress { operation, image, done, .. } = &*self.progress;
        let (offset, len) = match operation {
            Operation::Read(target, offset) => (*offset, target.len()),
            Operation::Write(source, offset) => (*offset, source.len()),
            _ => return false,
        };
        *done < len
            && image.range(offset, len as u64).is_ok()
            && image.layer.is_cold(offset + *done as u64)
    }

    /// Gives up the step that is under way. A job must not wait for a thread while it holds what
    /// the threads may be waiting for.
    pub(super) fn abandon_step(&mut self) {
        (self.progress.transfer, self.progress.writing) = (None, None);
    }

    /// Does the rest with blocking calls.
    pub(super) fn finish(mut self) -> Finished<R> {
        let result = self.progress.finish();
        (self.into_request(), result)
    }
}

/// A longer read of zeros goes to a thread, unless it is alone.
const MOST_ZEROS: usize = 4 << 20;

impl Progress {
    /// The next transfer, `Some(None)` at the end, or `None` if a thread must go on.
    fn plan(
        &mut self,
        has_ring: bool,
        mut may_zero: impl FnMut(usize) -> bool,
    ) -> Option<Option<Transfer>> {
        let (image, layer) = (self.image, &*self.image.layer);
        match &mut self.operation {
            Operation::Read(target, offset) => {
                image.range(*offset, target.len() as u64).ok()?;
                let is_modest = target.len() <= MOST_ZEROS;
                while self.done < target.len() {
                    let (offset, left) = (*offset + self.done as u64, target.len() - self.done);
                    let Source { place, len } = layer.find_source(offset, left)?;
                    let mut part = target.slice(self.done..self.done + len);
                    match place {
                        // SAFETY: the operation outlives the transfer, and waits for it.
                        Some(place) => return unsafe { Transfer::read(place, part) }.map(Some),
                        None if may_zero(len) => part.zero(),
                        // Requests that come in numbers are more than the cache holds.
                        None => is_modest.then(|| part.zero_uncached())?,
                    }
                    self.done += len;
                }
                Some(None)
            }
            Operation::Write(source, offset) => {
                image
                    .range(*offset, source.len() as u64)
                    .and_then(|_| image.check_writable())
                    .ok()?;
                if self.done == source.len() {
                    return Some(None);
                }
                let (rest, offset) =
                    (source.slice(self.done..source.len()), *offset + self.done as u64);
                let writing = match &mut self.writing {
                    Some(writing) => writing,
                    _ if self.done == 0 && image.detects_zeros(source) => return None,
                    _ if !layer.store().file()?.takes(&rest, offset) => return None,
                    none => {
                        let target = layer.find_target(offset, rest.len(), has_ring)?;
                        let gaps = target.gaps.as_deref().map_or_else(Vec::new, |gaps| {
                            gaps.iter().map(|gap| Buffer::new(gap.len)).collect()
                        });
                        none.insert(Writing { target, gaps })
                    }
                };
                writing.plan(&rest).map(Some)
            }
            _ => None,
        }
    }

    fn finish(&mut self) -> Result<(), Error> {
        let (image, done) = (self.image, self.done);
        match &mut self.operation {
            Operation::Read(target, offset) => {
                image.read_vectored_at(&mut target.slice(done..target.len()), *offset + done as u64)
            }
            Operation::Write(source, offset) => {
                image.write_vectored_at(&source.slice(done..source.len()), *offset + done as u64)
            }
            Operation::WriteZeros { offset, len, unmap } => {
                image.write_zeros(*offset, *len, *unmap)
            }
            Operation::Discard { offset, len } => image.discard(*offset, *len),
            Operation::Flush => image.flush(),
        }?;
        if self.durable { image.flush() } else { Ok(()) }
    }
}

impl Writing {
    /// First the reads of the gaps, then one write of them and the first bytes of `source`.
    fn plan(&mut self, source: &IoVec<'static>) -> Option<Transfer> {
        let gaps = self.target.gaps.as_deref_mut().into_iter().flatten();
        for (gap, buffer) in gaps.zip(&mut self.gaps) {
            if let Some(place) = gap.place.take() {
                // SAFETY: the buffer is on the heap, outlives the transfer, and waits for it.
                return unsafe { Transfer::read(place, (&mut **buffer).into()) };
            }
        }
        let mut memory = IoVec::default();
        self.gaps.first().inspect(|head| memory.push(head));
        memory.extend(source, 0..self.target.len);
        self.gaps.last().inspect(|tail| memory.push(tail));
        let Place { file, offset, .. } = self.target.place;
        let claim = file.try_claim(offset..offset + memory.len() as u64)?;
        // SAFETY: as above, and the operation outlives the transfer too.
        let (memory, direction) = (unsafe { memory.detach() }, Direction::Write);
        (file.takes(&memory, offset)).then_some(Transfer {
            direction,
            file,
            offset,
            memory,
            _place: None,
            _claim: Some(claim),
        })
    }
}
