//! A running virtqueue, and the one loop that drains it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use quoll_devices::log_limit::LogLimit;
use quoll_devices::trace::{TracePoint, Tracer};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress};
use vmm_sys_util::eventfd::EventFd;

use crate::chain::Layout;
use crate::{Chain, Fault, Memory};

#[cfg(test)]
mod tests;

/// Requests taken in one go, so that a busy queue starves neither its siblings nor a command.
const BUDGET: usize = 256;

/// The transport's way to the driver.
pub(crate) trait Interrupt: Send + Sync {
    fn queue_used(&self, index: usize);
    fn config_changed(&self);
}

/// What all the queues of a device share, for the device's whole life.
pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) memory: Memory,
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

struct Ring {
    queue: virtio_queue::Queue,
    mode: Mode,
    in_flight: u16,
    /// A drain is under way, and will signal all completions at its end.
    batching: bool,
    unsignalled: bool,
    /// Requests that wait for the next resume, and those that it has released.
    postponed: Vec<Layout>,
    released: VecDeque<Layout>,
}

struct Shared {
    link: Arc<Link>,
    index: usize,
    ring: Mutex<Ring>,
    idle: Condvar,
}

/// A virtqueue, from the driver's `DRIVER_OK` to its reset.
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

impl Queue {
    pub(crate) fn new(link: Arc<Link>, index: usize, queue: virtio_queue::Queue) -> Self {
        let ring = Ring {
            queue,
            mode: Mode::Running,
            in_flight: 0,
            batching: false,
            unsignalled: false,
            postponed: Vec::new(),
            released: VecDeque::new(),
        };
        Self(Arc::new(Shared { link, index, ring: Mutex::new(ring), idle: Condvar::new() }))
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
    /// then stay off, so the device must drain again when its own source is ready. A device that
    /// does this must not also [`postpone`](Chain::postpone) requests.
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

    fn take(&self, ask_for_kicks: bool, mut serve: impl FnMut(Chain) -> Option<Chain>) {
        self.0.ring.lock().batching = true;
        let over_budget = (0..BUDGET).all(|_| {
            let Some(chain) = self.pop(ask_for_kicks) else { return false };
            let Some(unserved) = serve(chain) else { return true };
            self.0.ring.lock().queue.go_to_previous_position();
            drop(unserved);
            false
        });
        let mut ring = self.0.ring.lock();
        ring.batching = false;
        self.settle(&mut ring);
        if over_budget && ask_for_kicks {
            self.kick();
        }
    }

    fn pop(&self, ask_for_kicks: bool) -> Option<Chain> {
        let mut ring = self.0.ring.lock();
        if ring.mode != Mode::Running
            || !ring.queue.ready()
            || self.0.link.broken.load(Ordering::Relaxed)
        {
            return None;
        }
        let layout = ring
            .pop(&self.0.link.memory, ask_for_kicks)
            .inspect_err(|fault| self.0.link.fail(fault));
        Some(Chain::new(self.clone(), layout.ok()??))
    }

    pub(crate) fn complete(&self, head: u16, written: u32) {
        let mut ring = self.0.ring.lock();
        if ring.mode != Mode::Retired {
            match ring.queue.add_used(&self.0.link.memory, head, written) {
                Ok(()) => ring.unsignalled = true,
                Err(error) => self.0.link.fail(&error.into()),
            }
        }
        ring.in_flight -= 1;
        self.settle(&mut ring);
    }

    pub(crate) fn abandon(&self, postponed: Option<Layout>) {
        let mut ring = self.0.ring.lock();
        ring.postponed.extend(postponed);
        ring.in_flight -= 1;
        self.settle(&mut ring);
    }

    pub(crate) fn fail(&self, fault: &Fault) {
        // A late fault must not reach the next driver.
        let ring = self.0.ring.lock();
        if ring.mode != Mode::Retired {
            self.0.link.fail(fault);
        }
    }

    /// Outside a batch: interrupts the driver if it wants that, and wakes whoever waits for idleness.
    fn settle(&self, ring: &mut Ring) {
        if ring.batching {
            return;
        }
        let link = &self.0.link;
        if std::mem::take(&mut ring.unsignalled)
            && ring.mode != Mode::Retired
            && ring.wants_interrupt(&link.memory)
        {
            link.interrupt.queue_used(self.0.index);
        }
        if ring.in_flight == 0 {
            self.0.idle.notify_all();
        }
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        let mut ring = self.0.ring.lock();
        if ring.mode != Mode::Retired {
            ring.mode = mode;
        }
        if mode == Mode::Running {
            let Ring { postponed, released, .. } = &mut *ring;
            released.extend(postponed.drain(..));
        }
    }

    /// Waits until no request is in flight; false if `deadline` comes first.
    pub(crate) fn wait_idle(&self, deadline: Option<Instant>) -> bool {
        let mut ring = self.0.ring.lock();
        let busy = |ring: &mut Ring| ring.in_flight > 0 || ring.unsignalled && ring.batching;
        match deadline {
            Some(deadline) => _ = self.0.idle.wait_while_until(&mut ring, busy, deadline),
            None => self.0.idle.wait_while(&mut ring, busy),
        }
        !busy(&mut ring)
    }
}

impl Ring {
    fn pop(&mut self, memory: &Memory, ask_for_kicks: bool) -> Result<Option<Layout>, Fault> {
        if let Some(layout) = self.released.pop_front() {
            self.in_flight += 1;
            return Ok(Some(layout));
        }
        let mut next = self.queue.iter(memory)?.next();
        // Look once more after turning kicks on, for a request that came in between.
        if next.is_none() && ask_for_kicks && self.queue.enable_notification(memory)? {
            next = self.queue.iter(memory)?.next();
        }
        let Some(chain) = next else { return Ok(None) };
        if usize::from(self.in_flight) + self.postponed.len() >= self.queue.size().into() {
            return Err(Fault::new("more requests are in flight than the queue holds"));
        }
        self.queue.disable_notification(memory)?;
        let layout = Layout::resolve(chain, memory)?;
        self.in_flight += 1;
        Ok(Some(layout))
    }

    fn wants_interrupt(&mut self, memory: &Memory) -> bool {
        // The crate knows the event index, but not the older flag.
        let wanted = self.queue.needs_notification(memory).unwrap_or(true);
        if self.queue.event_idx_enabled() {
            return wanted;
        }
        let flags = memory.load::<u16>(GuestAddress(self.queue.avail_ring()), Ordering::Relaxed);
        u32::from(flags.unwrap_or(0)) & VRING_AVAIL_F_NO_INTERRUPT == 0
    }
}
