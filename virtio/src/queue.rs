//! A running virtqueue, and the one loop that drains it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use quoll_devices::log_limit::LogLimit;
use quoll_devices::trace::{TracePoint, Tracer};
use vmm_sys_util::eventfd::EventFd;

use self::ring::Ring;
use crate::buffers::Segment;
use crate::chain::{Layout, SavedRequest};
use crate::{Chain, DirtyLog, Fault, Memory};

mod ring;
#[cfg(test)]
mod tests;

/// Requests taken in one go, so that a busy queue starves neither its siblings nor a command.
pub(crate) const BUDGET: usize = 256;
/// Within a batch, a driver that polls sees answers once there are this many.
const MOST_HIDDEN: u16 = 8;

/// The transport's way to the driver.
pub(crate) trait Interrupt: Send + Sync {
    fn queue_used(&self, index: usize);
    fn config_changed(&self);
}

/// What all the queues of a device share, for the device's whole life.
pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) memory: Memory,
    pub(crate) dirty: Arc<DirtyLog>,
    pub(crate) interrupt: Arc<dyn Interrupt>,
    pub(crate) kicks: Vec<EventFd>,
    pub(crate) broken: AtomicBool,
    pub(crate) log: LogLimit,
    pub(crate) tracer: Tracer,
}

impl Link {
    pub(crate) fn kick(&self, index: usize) {
        if let Some(kick) = self.kicks.get(index) {
            // Only a counter at 2^64 - 1 refuses a write.
            let _ = kick.write(1);
        }
    }

    pub(crate) fn fail(&self, fault: &Fault) {
        if !self.broken.swap(true, Ordering::SeqCst) {
            self.log.warn(format_args!("{}: {fault}; the device needs a reset", self.name));
            self.interrupt.config_changed();
        }
    }
}

/// Whether a queue gives out requests, and whether it still has a driver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Running,
    Paused,
    Retired,
}

struct State {
    ring: Ring,
    mode: Mode,
    in_flight: usize,
    /// The batches under way. The last to end signals all completions.
    batches: u8,
    /// Requests that wait for the next resume.
    postponed: Vec<Layout>,
}

struct Shared {
    link: Arc<Link>,
    index: usize,
    state: Mutex<State>,
    idle: Condvar,
}

/// A virtqueue, from the driver's `DRIVER_OK` to its reset.
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

impl Queue {
    pub(crate) fn new(
        link: Arc<Link>,
        index: usize,
        queue: virtio_queue::Queue,
        mode: Mode,
    ) -> Self {
        let (ring, postponed) = (Ring::new(queue), Vec::new());
        let state = State { ring, mode, in_flight: 0, batches: 0, postponed };
        Self(Arc::new(Shared { link, index, state: Mutex::new(state), idle: Condvar::new() }))
    }

    /// The guest's RAM, for a device whose requests name pages.
    pub fn memory(&self) -> &Memory {
        &self.0.link.memory
    }

    /// Writes a trace line about this device, if `point` is on.
    #[inline]
    pub fn trace(&self, point: TracePoint, details: std::fmt::Arguments<'_>) {
        self.0.link.tracer.emit(point, format_args!("{} {details}", self.0.link.name));
    }

    /// Hands every waiting request to `serve`, and signals those completed meanwhile as one batch.
    pub fn drain(&self, mut serve: impl FnMut(Chain)) {
        self.drain_while(|chain| {
            serve(chain);
            None
        });
    }

    /// Like [`drain`](Self::drain), for a device that can run out of work before the queue does.
    ///
    /// When `serve` returns the request, it goes back to the head of the queue. The driver's kicks
    /// then stay off, so the device must drain again when its own source is ready.
    pub fn drain_while(&self, serve: impl FnMut(Chain) -> Option<Chain>) {
        self.take(true, serve);
    }

    /// Like [`drain`](Self::drain), but the driver's kicks stay off, so a `drain` must follow.
    pub(crate) fn drain_quietly(&self, mut serve: impl FnMut(Chain)) {
        self.take(false, |chain| {
            serve(chain);
            None
        });
    }

    /// Has the device woken for this queue again, after whatever else it has to do.
    pub(crate) fn kick(&self) {
        self.0.link.kick(self.0.index);
    }

    pub(crate) fn is_running(&self) -> bool {
        self.0.state.lock().mode == Mode::Running
    }

    /// To be called after a device has changed these bytes, unless they are a request's own.
    #[inline]
    pub(crate) fn mark_written(&self, segments: &[Segment]) {
        let Link { dirty, memory, .. } = &*self.0.link;
        if dirty.is_on() {
            segments.iter().for_each(|it| dirty.mark(it.address(memory), it.len as u64));
        }
    }

    /// The next index of each ring, and the requests that wait. None is in flight.
    pub(crate) fn save(&self) -> ([u16; 2], Vec<SavedRequest>) {
        let state = self.0.state.lock();
        let waiting = state.postponed.iter().chain(&state.ring.waiting);
        (state.ring.indices(), waiting.map(|layout| layout.save(self.memory())).collect())
    }

    pub(crate) fn restore(&self, waiting: Vec<Layout>) {
        self.0.state.lock().ring.waiting = waiting.into();
    }

    /// The most requests that the driver can offer at once.
    pub(crate) fn size(&self) -> usize {
        self.0.state.lock().ring.size()
    }

    fn take(&self, ask_for_kicks: bool, mut serve: impl FnMut(Chain) -> Option<Chain>) {
        let step = |_| {
            self.pop(ask_for_kicks).is_some_and(|chain| serve(chain).map(Chain::put_back).is_none())
        };
        if self.batch(|| (0..BUDGET).all(step)) && ask_for_kicks {
            self.kick();
        }
    }

    /// Signals all that is completed during `work` at its end.
    pub(crate) fn batch<T>(&self, work: impl FnOnce() -> T) -> T {
        Self::batch_all(std::slice::from_ref(self), work)
    }

    /// The same for several queues.
    pub(crate) fn batch_all<T>(queues: &[Self], work: impl FnOnce() -> T) -> T {
        queues.iter().for_each(|queue| queue.0.state.lock().batches += 1);
        let result = work();
        for queue in queues {
            let mut state = queue.0.state.lock();
            state.batches -= 1;
            queue.settle(&mut state);
        }
        result
    }

    /// The next request. If there is none, the driver's kicks can be asked for.
    pub(crate) fn pop(&self, ask_for_kicks: bool) -> Option<Chain> {
        let (mut state, link) = (self.0.state.lock(), &self.0.link);
        if state.mode != Mode::Running
            || !state.ring.is_enabled()
            || link.broken.load(Ordering::Relaxed)
        {
            return None;
        }
        if state.ring.waiting.is_empty() {
            state.refill(&link.memory, ask_for_kicks).inspect_err(|fault| link.fail(fault)).ok()?;
        }
        let layout = state.ring.waiting.pop_front()?;
        state.in_flight += 1;
        Some(Chain::new(self.clone(), layout))
    }

    /// Answers requests, each given by its head and its written length. They appear together.
    pub(crate) fn complete(&self, answers: impl IntoIterator<Item = (u16, u32)>) {
        let (mut state, link) = (self.0.state.lock(), &self.0.link);
        for (head, written) in answers {
            state.in_flight -= 1;
            if state.mode != Mode::Retired {
                _ = state.ring.answer(&link.memory, head, written).inspect_err(|f| link.fail(f));
            }
        }
        if state.ring.hidden() >= MOST_HIDDEN && state.mode != Mode::Retired {
            _ = state.ring.show(&link.memory).inspect_err(|fault| link.fail(fault));
        }
        self.settle(&mut state);
    }

    pub(crate) fn put_back(&self, layout: Layout) {
        self.let_go(|state| state.ring.waiting.push_front(layout));
    }

    pub(crate) fn abandon(&self, postponed: Option<Layout>) {
        self.let_go(|state| state.postponed.extend(postponed));
    }

    fn let_go(&self, keep: impl FnOnce(&mut State)) {
        let mut state = self.0.state.lock();
        keep(&mut state);
        state.in_flight -= 1;
        self.settle(&mut state);
    }

    pub(crate) fn fail(&self, fault: &Fault) {
        // A late fault must not reach the next driver.
        let state = self.0.state.lock();
        if state.mode != Mode::Retired {
            self.0.link.fail(fault);
        }
    }

    /// Outside a batch: interrupts the driver if it wants that, and wakes whoever waits for idleness.
    fn settle(&self, state: &mut State) {
        if state.batches > 0 {
            return;
        }
        let link = &self.0.link;
        if state.ring.has_news() && state.mode != Mode::Retired {
            _ = state.ring.show(&link.memory).inspect_err(|fault| link.fail(fault));
            if state.ring.wants_interrupt(&link.memory) {
                link.interrupt.queue_used(self.0.index);
            }
        }
        if state.in_flight == 0 {
            self.0.idle.notify_all();
        }
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        let mut state = self.0.state.lock();
        if state.mode != Mode::Retired {
            state.mode = mode;
        }
        while mode == Mode::Running
            && let Some(layout) = state.postponed.pop()
        {
            state.ring.waiting.push_front(layout);
        }
    }

    /// Waits until no request is in flight; false if `deadline` comes first.
    pub(crate) fn wait_idle(&self, deadline: Option<Instant>) -> bool {
        let mut state = self.0.state.lock();
        let busy =
            |state: &mut State| state.in_flight > 0 || state.ring.has_news() && state.batches > 0;
        match deadline {
            Some(deadline) => _ = self.0.idle.wait_while_until(&mut state, busy, deadline),
            None => self.0.idle.wait_while(&mut state, busy),
        }
        !busy(&mut state)
    }
}

impl State {
    fn refill(&mut self, memory: &Memory, ask_for_kicks: bool) -> Result<(), Fault> {
        // The driver may be waiting for these before it offers more.
        self.ring.show(memory)?;
        self.ring.refill(memory, ask_for_kicks)?;
        if self.in_flight + self.postponed.len() + self.ring.waiting.len() > self.ring.size() {
            return Err(Fault::new("more requests are in flight than the queue holds"));
        }
        Ok(())
    }
}
