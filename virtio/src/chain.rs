//! One request: a descriptor chain, checked and resolved to host addresses.

use quoll_devices::state::{MALFORMED, ensure, short_list};
use quoll_devices::trace::TracePoint;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use virtio_queue::DescriptorChain;
use vm_memory::{GuestAddress, GuestMemoryBackend};

use crate::buffers::Segment;
use crate::{Buffers, Fault, Memory, Queue};

/// The most buffers in one request, which is also what one vectored system call takes.
pub const MAX_SEGMENTS: usize = 1024;

/// Where a request's bytes are: the readable segments, then the writable ones.
#[derive(Default)]
pub(crate) struct Layout {
    head: u16,
    segments: SmallVec<[Segment; 4]>,
    readable: usize,
}

/// The same in the guest's addresses.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedRequest {
    head: u16,
    #[serde(deserialize_with = "short_list")]
    segments: Vec<(u64, usize)>,
    readable: usize,
}

impl Layout {
    pub(crate) fn save(&self, memory: &Memory) -> SavedRequest {
        let segments = self.segments.iter().map(|it| (it.address(memory), it.len)).collect();
        SavedRequest { head: self.head, segments, readable: self.readable }
    }

    pub(crate) fn restore(saved: &SavedRequest, memory: &Memory) -> Result<Self, String> {
        let SavedRequest { head, ref segments, readable } = *saved;
        let total =
            segments.iter().try_fold(0_u32, |sum, it| sum.checked_add(it.1.try_into().ok()?));
        ensure(readable <= segments.len() && segments.len() <= MAX_SEGMENTS && total.is_some())?;
        let resolve = |&(address, len): &(u64, usize)| {
            let slice = memory.get_slice(GuestAddress(address), len).ok().filter(|_| len > 0)?;
            Some(Segment { start: slice.ptr_guard_mut().as_ptr(), len })
        };
        let segments = segments.iter().map(resolve).collect::<Option<_>>().ok_or(MALFORMED)?;
        Ok(Self { head, segments, readable })
    }

    pub(crate) fn resolve(chain: DescriptorChain<&Memory>, memory: &Memory) -> Result<Self, Fault> {
        let mut layout = Self { head: chain.head_index(), segments: SmallVec::new(), readable: 0 };
        let (mut writing, mut ended) = (false, false);
        for descriptor in chain.take(MAX_SEGMENTS) {
            if writing && !descriptor.is_write_only() {
                return Err(Fault::new("a readable buffer follows a writable one"));
            }
            writing = descriptor.is_write_only();
            ended = !descriptor.has_next();
            let len = descriptor.len() as usize;
            if len == 0 {
                continue;
            }
            // RAM regions are never adjacent, so a buffer in RAM is in one of them.
            let slice = memory.get_slice(descriptor.addr(), len).map_err(|_| {
                Fault::new(format!("the buffer at {:#x} is not in RAM", descriptor.addr().0))
            })?;
            layout.segments.push(Segment { start: slice.ptr_guard_mut().as_ptr(), len });
            layout.readable += usize::from(!writing);
        }
        // The iterator just stops at a loop, a bad index or a bad indirect table.
        if !ended {
            return Err(Fault::new("a descriptor chain is broken or too long"));
        }
        Ok(layout)
    }
}

/// A request in flight. Any thread may complete it.
///
/// Pausing and resetting the device wait for it. If it is dropped, the driver gets no answer.
pub struct Chain {
    /// `None` once the queue has been told how the request ended.
    queue: Option<Queue>,
    layout: Layout,
}

impl Chain {
    pub(crate) fn new(queue: Queue, layout: Layout) -> Self {
        Self { queue: Some(queue), layout }
    }

    /// What the driver sent, from its first byte.
    pub fn readable(&self) -> Buffers<'_> {
        // SAFETY: the segments lie in guest memory, which `self.queue` keeps mapped.
        unsafe { Buffers::new(&self.layout.segments[..self.layout.readable]) }
    }

    /// The room for the answer, from its first byte.
    pub fn writable(&self) -> Buffers<'_> {
        // SAFETY: the segments lie in guest memory, which `self.queue` keeps mapped.
        unsafe { Buffers::new(self.writable_segments()) }
    }

    /// Answers the request; `written` bytes of [`writable`](Self::writable) are valid.
    pub fn complete(mut self, written: usize) {
        if let Some(queue) = self.leave() {
            queue.complete([self.answer(written)]);
        }
    }

    /// Answers requests of `queue` that hold `written` bytes between them, so that the driver sees
    /// all of them or none.
    pub(crate) fn complete_all(queue: &Queue, all: impl Iterator<Item = Self>, mut written: usize) {
        queue.complete(all.map(|mut chain| {
            let part = chain.writable().len().min(written);
            chain.leave();
            written -= part;
            chain.answer(part)
        }));
    }

    /// The device has done with the request's memory.
    #[inline]
    fn leave(&mut self) -> Option<Queue> {
        self.queue.take().inspect(|queue| queue.mark_written(self.writable_segments()))
    }

    fn answer(&self, written: usize) -> (u16, u32) {
        (self.layout.head, u32::try_from(written).unwrap_or(u32::MAX))
    }

    /// The pieces of [`writable`](Self::writable), which are mapped while the request lives.
    pub(crate) fn writable_segments(&self) -> &[Segment] {
        &self.layout.segments[self.layout.readable..]
    }

    /// Makes this the next request that its queue gives out.
    pub(crate) fn put_back(mut self) {
        if let Some(queue) = self.leave() {
            queue.put_back(std::mem::take(&mut self.layout));
        }
    }

    /// Sets the request aside, so that it holds up no pause. The queue gives it out again after the
    /// next resume.
    pub fn postpone(mut self) {
        if let Some(queue) = self.leave() {
            queue.abandon(Some(std::mem::take(&mut self.layout)));
        }
    }

    /// Writes a trace line about this request's device, if `point` is on.
    #[inline]
    pub fn trace(&self, point: TracePoint, details: std::fmt::Arguments<'_>) {
        self.queue.as_ref().inspect(|queue| queue.trace(point, details));
    }

    /// Gives up on a request that cannot even be answered with an error.
    pub fn fail(self, fault: &Fault) {
        if let Some(queue) = &self.queue {
            queue.fail(fault);
        }
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        if let Some(queue) = self.leave() {
            queue.abandon(None);
        }
    }
}
