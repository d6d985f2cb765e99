//! Working on stretches in several threads, and finishing them in order.

use std::ops::ControlFlow;
use std::thread;

use parking_lot::{Condvar, Mutex};

use super::plan::Stretch;
use crate::{Buffer, Error, Image};

/// Large enough that calls cost little, and small enough to stay in a processor's cache.
const CHUNK: u64 = 1 << 20;

type Flow = Result<ControlFlow<()>, Error>;

/// How work on some images is spread.
pub(crate) struct Pipeline {
    pub(crate) threads: usize,
    /// The most bytes that are read at once. It is whole clusters of each image.
    pub(crate) chunk: u64,
}

struct Turns<F> {
    finish: F,
    next: usize,
    /// Set to end early.
    outcome: Option<Result<(), Error>>,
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
        let (least, chunk) = if direct { (8, 2 * CHUNK) } else { (2, CHUNK) };
        let chunk = images.iter().filter_map(|image| image.cluster_size()).fold(chunk, u64::max);
        Self { threads: processors.clamp(least, 16), chunk }
    }

    /// Gives each stretch to `prepare` in any order, and then to `finish` in the order of `plan`,
    /// with the same memory. The first error in that order ends it.
    pub(crate) fn run<T>(
        &self,
        plan: impl Iterator<Item = Result<Stretch, Error>> + Send,
        prepare: impl Fn(Stretch, &mut Memory) -> Result<T, Error> + Sync,
        finish: impl FnMut(Stretch, T, &mut Memory) -> Flow + Send,
    ) -> Result<(), Error> {
        let (plan, turned) = (Mutex::new(plan.enumerate()), Condvar::new());
        let turns = Mutex::new(Turns { finish, next: 0, outcome: None });
        let take = || plan.lock().next();
        let work = || {
            // The caller's closures may panic, and nobody must wait for that turn.
            let _release = Finally(|| {
                if thread::panicking() {
                    turns.lock().outcome.get_or_insert(Ok(()));
                }
                turned.notify_all();
            });
            let mut memory = Memory::default();
            while let Some((number, stretch)) = take() {
                let prepared = stretch.and_then(|it| Ok((it, prepare(it, &mut memory)?)));
                let mut turns = turns.lock();
                turned.wait_while(&mut turns, |it| it.next != number && it.outcome.is_none());
                if turns.outcome.is_some() {
                    return;
                }
                match prepared.and_then(|(it, made)| (turns.finish)(it, made, &mut memory)) {
                    Ok(ControlFlow::Continue(())) => turns.next += 1,
                    end => return turns.outcome = Some(end.map(drop)),
                }
                drop(turns);
                turned.notify_all();
            }
        };
        thread::scope(|scope| {
            for _ in 1..self.threads {
                // Fewer threads do the same work.
                _ = thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
        turns.into_inner().outcome.unwrap_or(Ok(()))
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
