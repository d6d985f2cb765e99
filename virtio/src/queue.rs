//! A running virtqueue, and the loop that drains it.
//!
//! A queue counts its requests in flight, so quiescing is the same for every device: stop giving
//! out requests, and wait until the count is zero. Completions within a batch share one interrupt.
//!
//! The queue is a split virtqueue (virtio 1.2, section 2.7).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use quoll_base::log_limit::LogLimit;
use quoll_base::trace::{DeviceTracer, TracePoint, Tracer};
use vmm_sys_util::eventfd::EventFd;

use self::ring::Ring;
use crate::chain::{ResolvedChain, SavedRequest};
use crate::{Chain, DeviceError};
use quoll_base::memory::Segment;
use quoll_base::memory::{DirtyLog, Memory};

mod ring;
#[cfg(test)]
mod tests;

/// The maximum number of requests in one drain, so that a busy queue starves neither the other
/// queues nor a command from the transport.
pub(crate) const DRAIN_BUDGET: usize = 256;
/// Within a batch, the used index is published once this many used buffers have gathered, for a
/// driver that polls.
const MAX_UNPUBLISHED: u16 = 8;

/// The transport's way to send used buffer and configuration change notifications to the driver.
pub(crate) trait InterruptSink: Send + Sync {
    fn queue_used(&self, index: usize);
    fn config_changed(&self);
}

/// The state that all queues of a device share, for the device's whole life.
pub(crate) struct SharedContext {
    pub(crate) name: String,
    pub(crate) memory: Memory,
    pub(crate) dirty: Arc<DirtyLog>,
    pub(crate) interrupt: Arc<dyn InterruptSink>,
    /// One eventfd for each queue, which the driver's notifications signal.
    pub(crate) ioeventfds: Vec<EventFd>,
    /// True while the device status has `DEVICE_NEEDS_RESET`.
    pub(crate) needs_reset: AtomicBool,
    pub(crate) log: LogLimit,
    pub(crate) tracer: Tracer,
}

impl SharedContext {
    pub(crate) fn kick(&self, index: usize) {
        if let Some(kick) = self.ioeventfds.get(index) {
            // A write to an eventfd fails only if its counter is at the maximum.
            let _ = kick.write(1);
        }
    }

    pub(crate) fn fail(&self, error: &DeviceError) {
        if !self.needs_reset.swap(true, Ordering::SeqCst) {
            self.log.warn(format_args!("{}: {error}; the device needs a reset", self.name));
            self.interrupt.config_changed();
        }
    }
}

/// The run state of a queue, which says whether it gives out requests and whether it still has a
/// driver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum QueueMode {
    /// The queue gives out requests.
    Running,
    /// The queue gives out no requests, but those in flight still reach the used ring.
    Paused,
    /// The driver has reset the device, so the rings must not be touched again.
    Retired,
}

struct QueueInner {
    ring: Ring,
    mode: QueueMode,
    in_flight: usize,
    /// The number of batches under way. The last one to end signals all completions.
    batches: u8,
    /// The requests that wait for the next resume.
    postponed: Vec<ResolvedChain>,
}

struct QueueShared {
    shared: Arc<SharedContext>,
    index: usize,
    state: Mutex<QueueInner>,
    idle: Condvar,
}

/// A virtqueue, from the driver's `DRIVER_OK` to the next reset.
#[derive(Clone)]
pub struct Queue(Arc<QueueShared>);

impl Queue {
    pub(crate) fn new(
        shared: Arc<SharedContext>,
        index: usize,
        queue: virtio_queue::Queue,
        mode: QueueMode,
    ) -> Self {
        let ring = Ring::new(queue);
        let postponed = Vec::new();
        let state = QueueInner { ring, mode, in_flight: 0, batches: 0, postponed };
        Self(Arc::new(QueueShared {
            shared,
            index,
            state: Mutex::new(state),
            idle: Condvar::new(),
        }))
    }

    /// Returns the guest's RAM, for a device whose requests name pages.
    pub fn memory(&self) -> &Memory {
        &self.0.shared.memory
    }

    /// Writes a trace line about this device, if `point` is enabled.
    #[inline]
    pub fn trace(&self, point: TracePoint, details: std::fmt::Arguments<'_>) {
        self.tracer().emit(point, details);
    }

    /// Returns the VM's tracer, labelled with this device's name.
    #[inline]
    pub(crate) fn tracer(&self) -> DeviceTracer<'_> {
        DeviceTracer { tracer: &self.0.shared.tracer, name: &self.0.shared.name }
    }

    /// Passes every available request to `serve`, and signals those that are completed meanwhile as
    /// one batch.
    pub fn drain(&self, mut serve: impl FnMut(Chain)) {
        self.drain_while(|chain| {
            serve(chain);
            None
        });
    }

    /// Drains like [`drain`](Self::drain), for a device that can run out of work before the queue
    /// does.
    ///
    /// If `serve` returns the request, it goes back to the head of the queue. The driver's
    /// notifications then stay suppressed, so the device must drain again when its own source is
    /// ready.
    pub fn drain_while(&self, serve: impl FnMut(Chain) -> Option<Chain>) {
        self.drain_inner(true, serve);
    }

    /// Drains like [`drain`](Self::drain), but leaves the driver's notifications suppressed, so a
    /// `drain` must follow.
    pub(crate) fn drain_without_notifications(&self, mut serve: impl FnMut(Chain)) {
        self.drain_inner(false, |chain| {
            serve(chain);
            None
        });
    }

    /// Schedules another event for this queue, after whatever else the device has to do.
    pub(crate) fn kick(&self) {
        self.0.shared.kick(self.0.index);
    }

    pub(crate) fn is_running(&self) -> bool {
        self.0.state.lock().mode == QueueMode::Running
    }

    /// Marks these bytes in the dirty log. A device must call this after it has changed guest
    /// memory outside a request's own buffers.
    #[inline]
    pub(crate) fn mark_written(&self, segments: &[Segment]) {
        let SharedContext { dirty, memory, .. } = &*self.0.shared;
        if dirty.is_enabled() {
            for segment in segments.iter() {
                dirty.mark_dirty(segment.address(memory), segment.len as u64);
            }
        }
    }

    /// Returns the next available and next used index, and the requests that wait. No request may
    /// be in flight.
    pub(crate) fn save(&self) -> ([u16; 2], Vec<SavedRequest>) {
        let state = self.0.state.lock();
        let waiting = state.postponed.iter().chain(&state.ring.waiting);
        (state.ring.indices(), waiting.map(|chain| chain.save(self.memory())).collect())
    }

    pub(crate) fn restore(&self, waiting: Vec<ResolvedChain>) {
        self.0.state.lock().ring.waiting = waiting.into();
    }

    /// Returns the queue size, which is the maximum number of requests that the driver can make
    /// available at once.
    pub(crate) fn size(&self) -> usize {
        self.0.state.lock().ring.size()
    }

    fn drain_inner(
        &self,
        enable_notification: bool,
        mut serve: impl FnMut(Chain) -> Option<Chain>,
    ) {
        let is_over_budget = self.batch(|| {
            for _ in 0..DRAIN_BUDGET {
                let Some(chain) = self.pop(enable_notification) else { return false };
                if let Some(unserved) = serve(chain) {
                    unserved.put_back();
                    return false;
                }
            }
            true
        });
        if is_over_budget && enable_notification {
            self.kick();
        }
    }

    /// Runs `work`, and signals all that is completed during it with at most one interrupt at its
    /// end.
    pub(crate) fn batch<T>(&self, work: impl FnOnce() -> T) -> T {
        Self::batch_all(std::slice::from_ref(self), work)
    }

    /// Runs `work` as one [`batch`](Self::batch) on each of `queues`.
    pub(crate) fn batch_all<T>(queues: &[Self], work: impl FnOnce() -> T) -> T {
        for queue in queues.iter() {
            queue.0.state.lock().batches += 1;
        }
        let result = work();
        for queue in queues {
            let mut state = queue.0.state.lock();
            state.batches -= 1;
            queue.flush_used(&mut state);
        }
        result
    }

    /// Takes the next available request. If there is none and `enable_notification` is set, the
    /// driver is asked to notify the device of the next.
    pub(crate) fn pop(&self, enable_notification: bool) -> Option<Chain> {
        let mut state = self.0.state.lock();
        let shared = &self.0.shared;
        if state.mode != QueueMode::Running
            || !state.ring.is_enabled()
            || shared.needs_reset.load(Ordering::Relaxed)
        {
            return None;
        }
        if state.ring.waiting.is_empty()
            && let Err(error) = state.refill(&shared.memory, enable_notification)
        {
            shared.fail(&error);
            return None;
        }
        let chain = state.ring.waiting.pop_front()?;
        state.in_flight += 1;
        Some(Chain::new(self.clone(), chain))
    }

    /// Adds requests to the used ring, each given by its head index and its written length. The
    /// driver sees them together.
    pub(crate) fn complete(&self, used: impl IntoIterator<Item = (u16, u32)>) {
        let mut state = self.0.state.lock();
        let shared = &self.0.shared;
        for (head, written) in used {
            state.in_flight -= 1;
            if state.mode != QueueMode::Retired
                && let Err(error) = state.ring.add_used(&shared.memory, head, written)
            {
                shared.fail(&error);
            }
        }
        if state.ring.unpublished() >= MAX_UNPUBLISHED
            && state.mode != QueueMode::Retired
            && let Err(error) = state.ring.publish_used(&shared.memory)
        {
            shared.fail(&error);
        }
        self.flush_used(&mut state);
    }

    pub(crate) fn put_back(&self, chain: ResolvedChain) {
        self.end_in_flight(|state| state.ring.waiting.push_front(chain));
    }

    pub(crate) fn abandon(&self, postponed: Option<ResolvedChain>) {
        self.end_in_flight(|state| state.postponed.extend(postponed));
    }

    fn end_in_flight(&self, keep: impl FnOnce(&mut QueueInner)) {
        let mut state = self.0.state.lock();
        keep(&mut state);
        state.in_flight -= 1;
        self.flush_used(&mut state);
    }

    pub(crate) fn fail(&self, error: &DeviceError) {
        // A late error must not reach the next driver.
        let state = self.0.state.lock();
        if state.mode != QueueMode::Retired {
            self.0.shared.fail(error);
        }
    }

    /// Unless a batch is under way, publishes the used buffers, interrupts the driver if it wants
    /// that, and wakes whoever waits for the queue to be idle.
    fn flush_used(&self, state: &mut QueueInner) {
        if state.batches > 0 {
            return;
        }
        let shared = &self.0.shared;
        if state.ring.has_unsignalled() && state.mode != QueueMode::Retired {
            if let Err(error) = state.ring.publish_used(&shared.memory) {
                shared.fail(&error);
            }
            if state.ring.needs_notification(&shared.memory) {
                shared.interrupt.queue_used(self.0.index);
            }
        }
        if state.in_flight == 0 {
            self.0.idle.notify_all();
        }
    }

    pub(crate) fn set_mode(&self, mode: QueueMode) {
        let mut state = self.0.state.lock();
        if state.mode != QueueMode::Retired {
            state.mode = mode;
        }
        while mode == QueueMode::Running
            && let Some(chain) = state.postponed.pop()
        {
            state.ring.waiting.push_front(chain);
        }
    }

    /// Blocks until no request is in flight. Returns false if `deadline` comes first.
    pub(crate) fn wait_idle(&self, deadline: Option<Instant>) -> bool {
        let mut state = self.0.state.lock();
        let busy = |state: &mut QueueInner| {
            state.in_flight > 0 || state.ring.has_unsignalled() && state.batches > 0
        };
        match deadline {
            Some(deadline) => _ = self.0.idle.wait_while_until(&mut state, busy, deadline),
            None => self.0.idle.wait_while(&mut state, busy),
        }
        !busy(&mut state)
    }
}

impl QueueInner {
    fn refill(&mut self, memory: &Memory, enable_notification: bool) -> Result<(), DeviceError> {
        // The driver may be waiting for these used buffers before it makes more available.
        self.ring.publish_used(memory)?;
        self.ring.refill(memory, enable_notification)?;
        if self.in_flight + self.postponed.len() + self.ring.waiting.len() > self.ring.size() {
            return Err(DeviceError::new("more requests are in flight than the queue holds"));
        }
        Ok(())
    }
}
