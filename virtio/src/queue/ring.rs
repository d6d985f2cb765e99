//! The rings of a virtqueue in guest memory.
//!
//! Each look at an index that the driver also uses moves a cache line between two cores, so
//! requests are read, and answers shown, several at a time.

use std::collections::VecDeque;
use std::sync::atomic::{Ordering, fence};

use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress};

use crate::chain::Layout;
use crate::{Fault, Memory};

const READ_AHEAD: usize = 32;
/// Where the index and the entries lie in either ring.
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;

pub(super) struct Ring {
    queue: virtio_queue::Queue,
    /// Requests that have left the available ring, and go out next.
    pub(super) waiting: VecDeque<Layout>,
    kicks_on: bool,
    /// The used index as the driver sees it, and as it was when an interrupt was last considered.
    shown: u16,
    signalled: u16,
}

impl Ring {
    pub(super) fn new(queue: virtio_queue::Queue) -> Self {
        let used = queue.next_used();
        Self { queue, waiting: VecDeque::new(), kicks_on: true, shown: used, signalled: used }
    }

    pub(super) fn size(&self) -> usize {
        self.queue.size().into()
    }

    pub(super) fn indices(&self) -> [u16; 2] {
        [self.queue.next_avail(), self.queue.next_used()]
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.queue.ready()
    }

    /// Adds what the driver has offered to `waiting`. Kicks go off, or if asked and there is
    /// nothing, on.
    pub(super) fn refill(&mut self, memory: &Memory, ask_for_kicks: bool) -> Result<(), Fault> {
        self.read_ahead(memory)?;
        if self.waiting.is_empty() && ask_for_kicks {
            self.kicks_on = true;
            // A request may have come just before kicks went on.
            if self.queue.enable_notification(memory)? {
                self.read_ahead(memory)?;
            }
        }
        if !self.waiting.is_empty() && std::mem::take(&mut self.kicks_on) {
            self.queue.disable_notification(memory)?;
        }
        Ok(())
    }

    fn read_ahead(&mut self, memory: &Memory) -> Result<(), Fault> {
        for chain in self.queue.iter(memory)?.take(READ_AHEAD) {
            self.waiting.push_back(Layout::resolve(chain, memory)?);
        }
        Ok(())
    }

    /// Writes an answer, which the driver does not see yet. `add_used` would show it at once, but
    /// the buffers of one frame must appear together.
    pub(super) fn answer(&mut self, memory: &Memory, head: u16, written: u32) -> Result<(), Fault> {
        let next = self.queue.next_used();
        let at = self.queue.used_ring() + ENTRIES + 8 * u64::from(next & (self.queue.size() - 1));
        memory.store(u32::from(head), GuestAddress(at), Ordering::Relaxed)?;
        memory.store(written, GuestAddress(at + 4), Ordering::Relaxed)?;
        self.queue.set_next_used(next.wrapping_add(1));
        Ok(())
    }

    /// How many answers the driver cannot see yet.
    pub(super) fn hidden(&self) -> u16 {
        self.queue.next_used().wrapping_sub(self.shown)
    }

    pub(super) fn show(&mut self, memory: &Memory) -> Result<(), Fault> {
        if self.hidden() > 0 {
            self.shown = self.queue.next_used();
            let index = GuestAddress(self.queue.used_ring() + INDEX);
            memory.store(self.shown, index, Ordering::Release)?;
        }
        Ok(())
    }

    /// Whether there are answers that no interrupt has been considered for.
    pub(super) fn has_news(&self) -> bool {
        self.signalled != self.queue.next_used()
    }

    /// Whether the driver wants an interrupt for what was shown since the last call.
    pub(super) fn wants_interrupt(&mut self, memory: &Memory) -> bool {
        let (old, new) = (std::mem::replace(&mut self.signalled, self.shown), self.shown);
        // The driver must see the index before we see its wish.
        fence(Ordering::SeqCst);
        let load = |offset| {
            memory.load::<u16>(GuestAddress(self.queue.avail_ring() + offset), Ordering::Relaxed)
        };
        match self.queue.event_idx_enabled() {
            true => load(ENTRIES + 2 * u64::from(self.queue.size()))
                .is_ok_and(|event| new.wrapping_sub(event).wrapping_sub(1) < new.wrapping_sub(old)),
            false => load(0).is_ok_and(|flags| u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0),
        }
    }
}
