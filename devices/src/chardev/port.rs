//! The buffers between a device and its character device.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::record::push_newest;
use crate::poll::Bell;

/// From this much unwritten output on, a device asks its guest to wait.
pub(super) const CONGESTED: usize = 64 << 10;

/// The most output that is kept: for a client that is late, or from a guest that will not wait.
pub(super) const OUTPUT_LIMIT: usize = 1 << 20;

/// The most output that waits for a reader who gets it all: more than Linux puts in a virtqueue.
const BULK_LIMIT: usize = 16 << 20;

/// How a device's bytes flow. They differ in what becomes of a socket's or a pty's slow reader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    /// The guest never waits for it. Input comes in bursts, with rests between them.
    #[default]
    Uart,
    /// The guest waits for it as long as it keeps reading.
    Console,
    /// The guest waits for it, and no output is kept from one client for the next.
    Stream,
}

#[derive(Debug, Default)]
pub(super) struct Buffers {
    pub(super) flow: Flow,
    pub(super) input: VecDeque<u8>,
    /// A break comes next; `input` is empty.
    pub(super) break_due: bool,
    /// The host has asked for a break behind all input so far.
    pub(super) break_wanted: bool,
    pub(super) output: VecDeque<u8>,
    /// Output that the log does not have yet, if there is a log.
    pub(super) unrecorded: Option<VecDeque<u8>>,
    /// Bytes that the pump has taken from `output` and not yet written.
    pub(super) in_transit: usize,
    /// The reader is one that every byte must reach, so the guest has to wait for it.
    pub(super) lossless: bool,
    /// A client has taken nothing for a while.
    pub(super) stalled: bool,
    /// There is no reader, and there will be none.
    pub(super) discarding: bool,
    /// Somebody is at the other end, or has left input.
    pub(super) open: bool,
    /// Output was dropped although it should have been lossless.
    pub(super) overrun: bool,
    /// The pump will not look at `output` unless it is woken.
    pub(super) asleep: bool,
    pub(super) closing: bool,
}

impl Buffers {
    /// The output that must not be lost.
    fn owed(&self) -> usize {
        let unwritten = if self.lossless { self.output.len() } else { 0 };
        unwritten.max(self.unrecorded.as_ref().map_or(0, VecDeque::len))
    }

    pub(super) fn is_congested(&self) -> bool {
        self.owed() >= CONGESTED
    }

    pub(super) fn has_input(&self) -> bool {
        self.break_due || !self.input.is_empty()
    }
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) buffers: Mutex<Buffers>,
    pub(super) bell: Bell,
    /// The pump has written output, or has found that nobody needs it.
    pub(super) progress: Condvar,
}

impl Shared {
    pub(super) fn wake(&self) {
        self.bell.ring();
    }
}

/// A device's end of a character device. No call waits for the host.
#[derive(Clone, Debug)]
pub struct Port(pub(super) Arc<Shared>);

impl Port {
    /// Empty buffers for a UART, which a [`Pump`](super::Pump) fills and drains.
    pub fn new() -> io::Result<Self> {
        Self::with_flow(Flow::Uart)
    }

    /// Empty buffers for any device.
    pub fn with_flow(flow: Flow) -> io::Result<Self> {
        let buffers = Mutex::new(Buffers { flow, ..Buffers::default() });
        Ok(Self(Arc::new(Shared { buffers, bell: Bell::new()?, progress: Condvar::new() })))
    }

    /// Whether a byte or a break waits.
    pub fn has_input(&self) -> bool {
        self.0.buffers.lock().has_input()
    }

    /// Whether a break comes next. No input follows until it is taken.
    pub fn has_break(&self) -> bool {
        self.0.buffers.lock().break_due
    }

    /// Takes the break, if one comes next.
    pub fn take_break(&self) -> bool {
        let due = std::mem::take(&mut self.0.buffers.lock().break_due);
        if due {
            self.0.wake();
        }
        due
    }

    /// Takes input, and returns how much.
    pub fn read(&self, target: &mut [u8]) -> usize {
        let input = &mut self.0.buffers.lock().input;
        let count = io::Read::read(input, target).unwrap_or(0);
        if count > 0 && input.is_empty() {
            self.0.wake();
        }
        count
    }

    /// Whether somebody is at the host's end. After the end of the input it is false once all of
    /// that has been read.
    pub fn is_open(&self) -> bool {
        self.0.buffers.lock().open
    }

    /// Whether the guest should wait with its output.
    pub fn is_congested(&self) -> bool {
        self.0.buffers.lock().is_congested()
    }

    /// How much a port that is no UART's can be given without loss, congested or not.
    pub fn room(&self) -> usize {
        BULK_LIMIT.saturating_sub(self.0.buffers.lock().owed())
    }

    /// Queues output. Past the limit, the oldest gives way.
    pub fn write(&self, bytes: &[u8]) {
        let buffers = &mut *self.0.buffers.lock();
        let owed_limit = if buffers.flow == Flow::Uart { OUTPUT_LIMIT } else { BULK_LIMIT };
        if let Some(unrecorded) = &mut buffers.unrecorded {
            buffers.overrun |= push_newest(unrecorded, bytes, owed_limit);
        } else if buffers.discarding {
            return;
        }
        if !buffers.discarding {
            let limit = if buffers.lossless { owed_limit } else { OUTPUT_LIMIT };
            buffers.overrun |= push_newest(&mut buffers.output, bytes, limit) && buffers.lossless;
        }
        if std::mem::take(&mut buffers.asleep) {
            self.0.wake();
        }
    }
}
