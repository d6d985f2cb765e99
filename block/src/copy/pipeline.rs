//! Working on stretches in several threads, and finishing them in order.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::thread;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::plan::Stretch;
use crate::{Buffer, Error, Image};

/// Large enough that calls cost little, and small enough to stay in a processor's cache.
const CHUNK: u64 = 256 << 10;
/// With direct I/O, each call waits for the disk.
const DIRECT_CHUNK: u64 = 2 << 20;

type Prepared<T> = (Result<(Stretch, T), Error>, Memory);
type Flow = Result<ControlFlow<()>, Error>;

/// How work on some images is spread.
pub(crate) struct Pipeline {
    pub(crate) threads: usize,
    /// The most bytes that are read at once. It is whole clusters of each image.
    pub(crate) chunk: u64,
}

/// What the threads share. None waits for its turn: it leaves its result here, and whoever finds
/// the next one in order finishes that.
struct Board<T> {
    prepared: BTreeMap<usize, Prepared<T>>,
    /// The number of the stretch to finish next.
    next: usize,
    /// Buffers that are not in use. Their number bounds how far the threads get ahead.
    spare: Vec<Memory>,
    /// Set to end early.
    outcome: Option<Result<(), Error>>,
}

impl<T> Board<T> {
    fn take_next(&mut self) -> Option<Prepared<T>> {
        self.prepared.remove(&self.next)
    }
}

/// Runs when dropped.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl Pipeline {
    pub(crate) fn new(images: &[&Image]) -> Self {
        let processors = thread::available_parallelism().map_or(1, usize::from);
        // Without the page cache's read-ahead, only requests in flight keep the disk busy.
        let direct = images.iter().any(|image| image.options.direct);
        let (least, chunk) = if direct { (8, DIRECT_CHUNK) } else { (2, CHUNK) };
        let chunk = images.iter().filter_map(|image| image.cluster_size()).fold(chunk, u64::max);
        Self { threads: processors.clamp(least, 16), chunk }
    }

    /// Gives each stretch to `prepare` in any order, and then to `finish` in the order of `plan`,
    /// with the same memory. The first error in that order ends it.
    pub(crate) fn run<T: Send>(
        &self,
        plan: impl Iterator<Item = Result<Stretch, Error>> + Send,
        prepare: impl Fn(Stretch, &mut Memory) -> Result<T, Error> + Sync,
        finish: impl FnMut(Stretch, T, &mut Memory) -> Flow + Send,
    ) -> Result<(), Error> {
        let (plan, finish) = (Mutex::new(plan.enumerate()), Mutex::new(finish));
        let spare = std::iter::repeat_with(Memory::default).take(2 * self.threads).collect();
        let board = Mutex::new(Board { prepared: BTreeMap::new(), next: 0, spare, outcome: None });
        let freed = Condvar::new();
        let take = || {
            let mut board = board.lock();
            freed.wait_while(&mut board, |it| it.spare.is_empty() && it.outcome.is_none());
            let memory = board.spare.pop().filter(|_| board.outcome.is_none())?;
            drop(board);
            let next = plan.lock().next();
            Some((next?, memory))
        };
        let work = || {
            // The caller's closures may panic, and nobody must wait for that result.
            let _release = Finally(|| {
                if thread::panicking() {
                    board.lock().outcome.get_or_insert(Ok(()));
                }
                freed.notify_all();
            });
            while let Some(((number, stretch), mut memory)) = take() {
                let result = stretch.and_then(|it| Ok((it, prepare(it, &mut memory)?)));
                let mut board = board.lock();
                board.prepared.insert(number, (result, memory));
                while let Some((result, mut memory)) = board.take_next() {
                    let flow = MutexGuard::unlocked(&mut board, || {
                        result.and_then(|(it, made)| finish.lock()(it, made, &mut memory))
                    });
                    match flow {
                        Ok(ControlFlow::Continue(())) => board.next += 1,
                        end => return board.outcome = Some(end.map(drop)),
                    }
                    board.spare.push(memory);
                    freed.notify_one();
                }
            }
        };
        thread::scope(|scope| {
            for _ in 1..self.threads {
                // Fewer threads do the same work.
                _ = thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
        board.into_inner().outcome.unwrap_or(Ok(()))
    }
}

/// A thread's buffer, which is taken when first needed.
#[derive(Default)]
pub(crate) struct Memory(Buffer);

impl Memory {
    /// The same bytes each time, unless more are asked for.
    pub(crate) fn bytes(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() < len {
            self.0 = Buffer::new(len.next_power_of_two());
        }
        &mut self.0[..len]
    }
}
