//! The buffers between a device and its character device.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use vmm_sys_util::eventfd::EventFd;

use crate::event_loop::event_fd;

/// From this much unwritten output on, a device asks its guest to wait.
pub(super) const CONGESTED: usize = 64 << 10;

/// The most output that is kept: for a client that is late, or from a guest that will not wait.
pub(super) const OUTPUT_LIMIT: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Buffers {
    pub(super) input: VecDeque<u8>,
    pub(super) output: VecDeque<u8>,
    /// Bytes that the pump has taken from `output` and not yet written.
    pub(super) in_transit: usize,
    /// The reader is one that every byte must reach, so the guest has to wait for it.
    pub(super) lossless: bool,
    /// There is no reader, and there will be none.
    pub(super) discarding: bool,
    /// Output was dropped although it should have been lossless.
    pub(super) overrun: bool,
    /// The pump will not look at `output` unless it is woken.
    pub(super) asleep: bool,
    pub(super) closing: bool,
}

impl Buffers {
    pub(super) fn is_congested(&self) -> bool {
        self.lossless && self.output.len() >= CONGESTED
    }
}

pub(super) struct Shared {
    pub(super) buffers: Mutex<Buffers>,
    pub(super) wake: EventFd,
    /// The pump has written output, or has found that nobody needs it.
    pub(super) progress: Condvar,
}

impl Shared {
    pub(super) fn wake(&self) {
        // Only a counter at 2^64 - 1 refuses a write.
        let _ = self.wake.write(1);
    }
}

/// A device's end of a character device. No call waits for the host.
#[derive(Clone)]
pub struct Port(pub(super) Arc<Shared>);

impl Port {
    /// Empty buffers, which a [`Pump`](super::Pump) fills and drains.
    pub fn new() -> io::Result<Self> {
        let shared =
            Shared { buffers: Mutex::default(), wake: event_fd()?, progress: Condvar::new() };
        Ok(Self(Arc::new(shared)))
    }

    /// Whether [`read`](Self::read) would give a byte.
    pub fn has_input(&self) -> bool {
        !self.0.buffers.lock().input.is_empty()
    }

    /// Takes input, and returns how much.
    pub fn read(&self, target: &mut [u8]) -> usize {
        let input = &mut self.0.buffers.lock().input;
        let count = target.len().min(input.len());
        target.iter_mut().zip(input.drain(..count)).for_each(|(slot, byte)| *slot = byte);
        if count > 0 && input.is_empty() {
            self.0.wake();
        }
        count
    }

    /// Whether the guest should wait with its output.
    pub fn is_congested(&self) -> bool {
        self.0.buffers.lock().is_congested()
    }

    /// Queues output. Past the limit, the oldest gives way.
    pub fn write(&self, bytes: &[u8]) {
        let mut buffers = self.0.buffers.lock();
        if buffers.discarding {
            return;
        }
        let excess = (buffers.output.len() + bytes.len()).saturating_sub(OUTPUT_LIMIT);
        let from_old = excess.min(buffers.output.len());
        buffers.output.drain(..from_old);
        buffers.output.extend(&bytes[excess - from_old..]);
        buffers.overrun |= excess > 0 && buffers.lossless;
        if std::mem::take(&mut buffers.asleep) {
            self.0.wake();
        }
    }
}
