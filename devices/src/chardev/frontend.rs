//! The buffers between a guest's device and its character device, with their flow control.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::output_log::push_newest;
use quoll_base::poll::EventNotifier;

/// The amount of unwritten output from which a device asks its guest to wait.
pub(super) const CONGESTION_THRESHOLD: usize = 64 << 10;

/// The maximum output that is kept for a client that connects late, or from a guest that does not
/// wait.
pub(super) const OUTPUT_LIMIT: usize = 1 << 20;

/// The maximum output that waits for a lossless reader. This is more than Linux puts in a
/// virtqueue.
const BULK_LIMIT: usize = 16 << 20;

/// The flow control of a device. The kinds differ in how they treat a slow reader on a socket or a
/// pty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FlowControl {
    /// The guest never waits for a slow reader. Input arrives in bursts, with pauses between them.
    #[default]
    Uart,
    /// The guest waits for a slow reader as long as that keeps reading.
    Console,
    /// The guest always waits for a slow reader, and no output is kept from one client for the
    /// next.
    Stream,
}

#[derive(Debug, Default)]
pub(super) struct FrontendBuffers {
    pub(super) flow: FlowControl,
    pub(super) input: VecDeque<u8>,
    /// True if a break is the next input. `input` is then empty.
    pub(super) break_due: bool,
    /// True if the host has asked for a break after all input so far.
    pub(super) break_wanted: bool,
    pub(super) output: VecDeque<u8>,
    /// The output that has not been logged yet, if there is a log.
    pub(super) unlogged: Option<VecDeque<u8>>,
    /// The number of bytes that the worker has taken from `output` and not yet written.
    pub(super) in_transit: usize,
    /// True if every byte must reach the reader, so the guest has to wait for it.
    pub(super) lossless: bool,
    /// True if a client has read nothing for a while.
    pub(super) stalled: bool,
    /// True if there is no reader and none can come.
    pub(super) discarding: bool,
    /// True if a peer is connected, or has left input behind.
    pub(super) open: bool,
    /// True if output was dropped although it should have been lossless.
    pub(super) overrun: bool,
    /// True if the worker will not look at `output` unless it is woken.
    pub(super) asleep: bool,
}

impl FrontendBuffers {
    /// Returns the amount of buffered output that must not be lost.
    fn lossless_len(&self) -> usize {
        let unwritten = if self.lossless { self.output.len() } else { 0 };
        unwritten.max(self.unlogged.as_ref().map_or(0, VecDeque::len))
    }

    pub(super) fn is_congested(&self) -> bool {
        self.lossless_len() >= CONGESTION_THRESHOLD
    }

    pub(super) fn has_input(&self) -> bool {
        self.break_due || !self.input.is_empty()
    }
}

#[derive(Debug)]
pub(super) struct FrontendShared {
    pub(super) buffers: Mutex<FrontendBuffers>,
    pub(super) notifier: EventNotifier,
    /// Signalled when the worker has written output, or has found that nobody needs it.
    pub(super) progress: Condvar,
}

impl FrontendShared {
    pub(super) fn wake(&self) {
        self.notifier.notify();
    }
}

/// A device's end of a character device. No method waits for the host.
#[derive(Clone, Debug)]
pub struct CharFrontend(pub(super) Arc<FrontendShared>);

impl CharFrontend {
    /// Creates empty buffers for a UART, which a [`CharWorker`](super::CharWorker) fills and
    /// drains.
    pub fn new() -> io::Result<Self> {
        Self::with_flow(FlowControl::Uart)
    }

    /// Creates empty buffers with this flow control.
    pub fn with_flow(flow: FlowControl) -> io::Result<Self> {
        let buffers = Mutex::new(FrontendBuffers { flow, ..FrontendBuffers::default() });
        Ok(Self(Arc::new(FrontendShared {
            buffers,
            notifier: EventNotifier::new()?,
            progress: Condvar::new(),
        })))
    }

    /// Returns whether a byte or a break is waiting.
    pub fn has_input(&self) -> bool {
        self.0.buffers.lock().has_input()
    }

    /// Returns whether a break is the next input. No other input follows until the break is taken.
    pub fn has_break(&self) -> bool {
        self.0.buffers.lock().break_due
    }

    /// Takes the break if it is the next input, and returns whether it was.
    pub fn take_break(&self) -> bool {
        let due = std::mem::take(&mut self.0.buffers.lock().break_due);
        if due {
            self.0.wake();
        }
        due
    }

    /// Moves input to `target`, and returns the number of bytes.
    pub fn read(&self, target: &mut [u8]) -> usize {
        let input = &mut self.0.buffers.lock().input;
        let count = io::Read::read(input, target).unwrap_or(0);
        if count > 0 && input.is_empty() {
            self.0.wake();
        }
        count
    }

    /// Returns whether a peer is at the host's end. After the input has ended, this is false once
    /// all of it has been read.
    pub fn is_open(&self) -> bool {
        self.0.buffers.lock().open
    }

    /// Returns whether the guest should hold back its output.
    pub fn is_congested(&self) -> bool {
        self.0.buffers.lock().is_congested()
    }

    /// Returns how many bytes a front end other than a UART can be given without loss, even if it
    /// is congested.
    pub fn room(&self) -> usize {
        BULK_LIMIT.saturating_sub(self.0.buffers.lock().lossless_len())
    }

    /// Queues output. Past the limit, the oldest bytes are dropped.
    pub fn write(&self, bytes: &[u8]) {
        let buffers = &mut *self.0.buffers.lock();
        let lossless_limit =
            if buffers.flow == FlowControl::Uart { OUTPUT_LIMIT } else { BULK_LIMIT };
        if let Some(unlogged) = &mut buffers.unlogged {
            buffers.overrun |= push_newest(unlogged, bytes, lossless_limit);
        } else if buffers.discarding {
            return;
        }
        if !buffers.discarding {
            let limit = if buffers.lossless { lossless_limit } else { OUTPUT_LIMIT };
            buffers.overrun |= push_newest(&mut buffers.output, bytes, limit) && buffers.lossless;
        }
        if std::mem::take(&mut buffers.asleep) {
            self.0.wake();
        }
    }
}
