//! Many requests in flight, from one thread.
//!
//! Each step of a request takes the cheapest way that does not wait: the page cache at once, else
//! io_uring, which also takes a burst of short reads in one call. What is no plain transfer, or
//! meets any trouble, goes on as blocking calls in a thread.

mod job;
mod ring;
#[cfg(test)]
mod tests;
mod workers;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::{EventfdFlags, PollFd, PollFlags};

use self::job::{Job, Next};
use self::ring::Ring;
use self::workers::Workers;
use crate::{Error, Image, IoVec, IoVecMut};

/// A copy this long is worth a thread, if other requests can go on meanwhile.
const LONG_COPY: usize = 256 << 10;
/// Past this many reads in a round, one call for all of them is cheaper than one for each.
const LONE_READS: usize = 2;

/// Tables are read one at a time, so more threads for that would only get in each other's way.
const SCOUTS: usize = 2;

/// What to do to an image. Each has its namesake among the methods of [`Image`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Operation<'a> {
    /// Fills the memory with the bytes at the offset.
    Read(IoVecMut<'a>, u64),
    /// Writes the memory at the offset.
    Write(IoVec<'a>, u64),
    /// Makes bytes zeros.
    WriteZeros {
        /// The first.
        offset: u64,
        /// How many.
        len: u64,
        /// Whether their space is given back.
        unmap: bool,
    },
    /// Gives back the space of bytes.
    Discard {
        /// The first.
        offset: u64,
        /// How many.
        len: u64,
    },
    /// Makes the writes that have finished durable.
    Flush,
}

/// Something that holds an image and the memory for one operation on it.
pub trait Request: Send + 'static {
    /// Asked once. The queue leaves the request alone until the operation has ended.
    fn operation(&mut self) -> (&Image, Operation<'_>);

    /// Whether a flush must follow the operation.
    fn is_durable(&self) -> bool {
        false
    }
}

/// How requests wait for the host's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aio {
    /// Through io_uring, or in threads where the host forbids that.
    #[default]
    IoUring,
    /// In threads.
    Threads,
}

/// Requests in flight. They end in any order, and dropping the queue waits for them.
///
/// ```
/// # let folder = tempfile::tempdir()?;
/// # std::env::set_current_dir(&folder)?;
/// # std::fs::write("disk.raw", vec![7; 32 << 12])?;
/// use std::sync::Arc;
/// use quoll_block::{Aio, Buffer, Image, Operation, Queue, Request};
///
/// struct Read(Arc<Image>, Buffer, u64);
///
/// impl Request for Read {
///     fn operation(&mut self) -> (&Image, Operation<'_>) {
///         (&self.0, Operation::Read((&mut *self.1).into(), self.2))
///     }
/// }
///
/// let (image, mut queue) = (Arc::new(Image::open("disk.raw")?), Queue::new(Aio::default())?);
/// for index in 0..32 {
///     queue.start(Read(image.clone(), Buffer::new(4096), index * 4096));
/// }
/// while let Some((Read(_, bytes, _), result)) = queue.wait() {
///     result?;
///     assert_eq!(*bytes, [7; 4096]);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Queue<R: Request> {
    aio: Aio,
    /// Made when first needed.
    ring: Option<Ring<R>>,
    workers: Workers<R>,
    finished: std::collections::VecDeque<Finished<R>>,
    /// How many of those go out before the next look at the ring. That batches submissions, and
    /// keeps requests that end at once from starving the others.
    round: usize,
    /// Those that are not yet in `finished`.
    in_flight: usize,
    /// Whether a long copy has been made at once in this round.
    copied: bool,
    /// The short reads from the page cache in this round.
    reads: usize,
    /// Those that have gone to a thread for want of a table, and those that try again after them.
    scouts: usize,
    parked: Vec<Job<R>>,
    signal: Arc<OwnedFd>,
}

type Finished<R> = (R, Result<(), Error>);

impl<R: Request> Queue<R> {
    /// An empty queue. It takes threads and a ring only when it needs them.
    pub fn new(aio: Aio) -> io::Result<Self> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let signal = Arc::new(rustix::event::eventfd(0, flags)?);
        let (ring, finished, round, in_flight, copied, reads) = Default::default();
        let workers = Workers::new(signal.clone());
        let (scouts, parked) = Default::default();
        Ok(Self {
            aio,
            ring,
            workers,
            finished,
            round,
            in_flight,
            copied,
            reads,
            scouts,
            parked,
            signal,
        })
    }

    /// How many requests have been started and not handed back.
    pub fn len(&self) -> usize {
        self.in_flight + self.finished.len()
    }

    /// Whether all have been handed back.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes a request in. After a batch of them, [`poll`](Self::poll) until it gives nothing.
    pub fn start(&mut self, request: R) {
        self.in_flight += 1;
        self.advance(Job::new(request));
    }

    /// Hands back a request that is known to have ended, such as one that `start` served at once.
    pub fn pop(&mut self) -> Option<Finished<R>> {
        self.round = self.round.saturating_sub(1);
        self.finished.pop_front()
    }

    /// Sends what has been started on its way, and hands back a request that has ended.
    ///
    /// After `None`, the queue's descriptor gives an edge-triggered event when there may be more.
    pub fn poll(&mut self) -> Option<Finished<R>> {
        if self.round == 0 {
            while self.in_flight > 0 && self.collect() && self.finished.is_empty() {}
            (self.round, self.copied, self.reads) = (self.finished.len(), false, 0);
        }
        self.pop()
    }

    /// Like [`poll`](Self::poll), but `None` only if the queue is empty.
    pub fn wait(&mut self) -> Option<Finished<R>> {
        loop {
            let finished = self.poll();
            if finished.is_some() || self.is_empty() {
                return finished;
            }
            // Either may be interrupted, or find nothing, and then the loop comes back.
            _ = rustix::event::poll(&mut [PollFd::new(&self.signal, PollFlags::IN)], None);
            _ = rustix::io::read(&self.signal, &mut [0; 8]);
        }
    }

    /// Returns whether anything has happened.
    fn collect(&mut self) -> bool {
        let transfers = self.ring.as_mut().map(Ring::exchange).unwrap_or_default();
        let busy = !transfers.is_empty();
        for (mut job, whole) in transfers {
            match whole && job.transferred() {
                true => self.advance(job),
                false => self.workers.run(job),
            }
        }
        let idle = self.ring.as_ref().is_none_or(Ring::is_idle);
        let ended = self.workers.take_finished(&mut self.finished, idle);
        self.in_flight -= ended;
        if ended > 0 {
            self.scouts = self.scouts.saturating_sub(ended);
            std::mem::take(&mut self.parked).into_iter().for_each(|job| self.advance(job));
        }
        busy || ended > 0
    }

    fn advance(&mut self, mut job: Job<R>) {
        loop {
            let is_alone = self.in_flight == 1;
            let mut may_copy =
                |len| len < LONG_COPY || !std::mem::replace(&mut self.copied, true) && is_alone;
            let transfer = match job.next(self.aio == Aio::IoUring, &mut may_copy) {
                Next::Transfer(transfer) => transfer,
                Next::Blocking => return self.block(job),
                Next::Done => {
                    self.in_flight -= 1;
                    return self.finished.push_back((job.into_request(), Ok(())));
                }
            };
            if transfer.is_cached_read() && !may_copy(transfer.len()) {
                return self.workers.run(job);
            }
            let can_share_call = transfer.is_cached_read() && transfer.file.tries_first();
            self.reads += usize::from(can_share_call);
            let is_batched = can_share_call && self.reads > LONE_READS && self.aio == Aio::IoUring;
            if is_batched || !transfer.try_at_once() {
                return self.send(job);
            }
            if !job.transferred() {
                return self.workers.run(job);
            }
        }
    }

    fn block(&mut self, mut job: Job<R>) {
        job.abandon_step();
        match job.is_cold() {
            true if self.scouts == SCOUTS => return self.parked.push(job),
            is_cold => self.scouts += usize::from(is_cold),
        }
        self.workers.run(job);
    }

    /// Makes the ring now, for a thread that will not be allowed to.
    #[doc(hidden)]
    pub fn prepare(&mut self) {
        if self.ring.is_none() && self.aio == Aio::IoUring {
            self.ring = Ring::new(self.signal.as_fd())
                .inspect_err(|error| {
                    log::debug!("no io_uring ({error}), so threads wait for disks")
                })
                .ok();
            self.aio = if self.ring.is_some() { Aio::IoUring } else { Aio::Threads };
        }
    }

    fn send(&mut self, job: Job<R>) {
        self.prepare();
        let refused = match &mut self.ring {
            Some(ring) => ring.push(job),
            None => Some(job),
        };
        refused.into_iter().for_each(|job| self.workers.run(job));
    }
}

impl<R: Request> AsFd for Queue<R> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.as_fd()
    }
}

impl<R: Request> Drop for Queue<R> {
    fn drop(&mut self) {
        while self.wait().is_some() {}
    }
}

impl<R: Request> std::fmt::Debug for Queue<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Queue").field("aio", &self.aio).field("len", &self.len()).finish()
    }
}
