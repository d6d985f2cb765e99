//! One batch of frames through a cable: its link state, faults, counters and captures.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use quoll_devices::trace::TracePoint;

use super::cable::State;
use super::faults::Line;
use super::{Cable, Capture, HEADER_SIZE, MAX_FRAME, NetDirection, copy_of, lend};
use crate::queue::BUDGET;
use crate::{Buffers, Queue};
use NetDirection::{Receive, Transmit};

/// A header and the two addresses and the type of Ethernet.
const SHORTEST: usize = HEADER_SIZE + 14;
/// How soon a capture's slow reader is offered the rest, if no frame comes first.
const CAPTURE_RETRY: Duration = Duration::from_millis(20);

/// The hold that a card or a hub has on its cable for one batch.
pub(super) struct Pass<'a> {
    cable: &'a Cable,
    state: MutexGuard<'a, State>,
    now: Instant,
    /// Whose name trace lines get.
    tracer: Option<&'a Queue>,
    /// By direction: frames bypass the line, with no copy.
    direct: [bool; 2],
    /// The back ends may have frames that no event will announce.
    unfinished: bool,
}

impl<'a> Pass<'a> {
    pub(super) fn begin(cable: &'a Cable, tracer: Option<&'a Queue>) -> Self {
        let (state, now) = (cable.state.lock(), Instant::now());
        let mut pass = Self { cable, state, now, tracer, direct: [false; 2], unfinished: false };
        for way in [Receive, Transmit] {
            while !pass.state.is_up()
                && let Some(len) = pass.line(way).pop()
            {
                pass.dropped(way, len, "link-down");
            }
            pass.direct[way as usize] = pass.state.is_up() && pass.line(way).is_clear();
        }
        pass.send_due();
        pass.gather();
        pass
    }

    /// Whether the timer is in use, or frames are dropped, so that any wake-up may be for any queue.
    pub(super) fn is_for_all(&self) -> bool {
        self.direct != [true; 2] || self.has_slow_capture()
    }

    fn has_slow_capture(&self) -> bool {
        self.state.captures.iter().any(Capture::is_behind)
    }

    fn line(&mut self, way: NetDirection) -> &mut Line {
        &mut self.state.lanes[way as usize].line
    }

    fn delivered(&mut self, way: NetDirection, len: usize) {
        let (counters, len) = (&mut self.state.lanes[way as usize].counters, len - HEADER_SIZE);
        counters.frames += 1;
        counters.bytes += len as u64;
        let point = [TracePoint::NetReceive, TracePoint::NetTransmit][way as usize];
        self.tracer.inspect(|queue| queue.trace(point, format_args!("len {len}")));
    }

    pub(super) fn dropped(&mut self, way: NetDirection, len: usize, why: &str) {
        self.state.lanes[way as usize].counters.dropped += 1;
        let (len, way) = (len.saturating_sub(HEADER_SIZE), ["rx", "tx"][way as usize]);
        let details = format_args!("{way} len {len} {why}");
        self.tracer.inspect(|queue| queue.trace(TracePoint::NetDrop, details));
    }

    /// Whether `len` bytes can be a frame that fits into `room`. If not, they count as dropped.
    fn admits(&mut self, way: NetDirection, len: usize, room: usize) -> bool {
        let fits = (SHORTEST..=room).contains(&len);
        if !fits {
            self.dropped(way, len, if len < SHORTEST { "too-short" } else { "too-long" });
        }
        fits
    }

    fn capture(&mut self, way: NetDirection, frame: Buffers<'_>) {
        self.state.captures.iter_mut().for_each(|capture| capture.record(way, frame));
    }

    fn hold(&mut self, way: NetDirection, frame: Vec<u8>) {
        let (len, up, now) = (frame.len(), self.state.is_up(), self.now);
        if !(up && self.line(way).push(frame, now)) {
            self.dropped(way, len, if up { "fault" } else { "link-down" });
        }
    }

    /// Sends a frame by the back end's queue `pair`; false if it must be offered again later.
    pub(super) fn send(&mut self, pair: usize, frame: Buffers<'_>) -> bool {
        let now = self.now;
        if !self.admits(Transmit, frame.len(), MAX_FRAME) {
            return true;
        } else if self.direct[Transmit as usize] {
            let result = self.cable.backends.get(pair).map(|backend| backend.send(frame));
            if !self.sent(result, frame.len()) {
                return false;
            }
        } else if self.line(Transmit).has_room(now) {
            self.hold(Transmit, copy_of(frame).unwrap_or_default());
            self.send_due();
        } else {
            return false;
        }
        self.capture(Transmit, frame);
        true
    }

    fn sent(&mut self, result: Option<io::Result<()>>, len: usize) -> bool {
        match result.map(|result| result.map_err(|error| error.kind())) {
            Some(Ok(())) => self.delivered(Transmit, len),
            Some(Err(io::ErrorKind::WouldBlock)) => return false,
            None | Some(Err(io::ErrorKind::NotConnected)) => self.dropped(Transmit, len, "no-peer"),
            Some(Err(_)) => self.dropped(Transmit, len, "refused"),
        }
        true
    }

    fn send_due(&mut self) {
        let (backend, now) = (self.cable.backends.first(), self.now);
        while let Some(frame) = self.line(Transmit).due(now) {
            let len = frame.len();
            let result = backend.map(|backend| lend(frame, |frame| backend.send(frame)));
            if !self.sent(result, len) {
                return;
            }
            self.line(Transmit).pop();
        }
    }

    fn read(&mut self, pair: usize, room: Buffers<'_>) -> Option<usize> {
        let is_open = !self.state.is_closed() && pair < self.state.pairs;
        let backend = self.cable.backends.get(pair).filter(|_| is_open)?;
        // An error may be about one frame, and no event announces those behind it.
        for _ in 0..2 {
            match backend.receive(room) {
                Ok(len) => return Some(len),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => {
                    self.cable.log.warn(format_args!("a network cannot be read: {error}"))
                }
            }
        }
        None
    }

    /// Moves what the back ends have onto a faulty line, whether or not the guest has room.
    fn gather(&mut self) {
        if self.direct[Receive as usize] {
            return;
        }
        let (mut scratch, now) = (std::mem::take(&mut self.state.scratch), self.now);
        scratch.resize(MAX_FRAME, 0);
        for pair in 0..self.state.pairs {
            self.unfinished |= (0..BUDGET).all(|_| {
                if !self.line(Receive).has_room(now) {
                    return false;
                }
                let Some(len) = lend(&mut scratch, |room| self.read(pair, room)) else {
                    return false;
                };
                if self.admits(Receive, len, MAX_FRAME) {
                    self.hold(Receive, scratch[..len].into());
                }
                true
            });
        }
        self.unfinished |= !self.line(Receive).has_room(now);
        self.state.scratch = scratch;
    }

    /// Puts the next frame for queue `pair` into `room`, and returns its length; 0 if it was dropped.
    pub(super) fn receive(&mut self, pair: usize, room: Buffers<'_>) -> Option<usize> {
        let len = if self.direct[Receive as usize] {
            self.read(pair, room)?
        } else {
            // One queue takes all of a line, so that frames keep their order.
            let now = self.now;
            { room }.copy_from(self.line(Receive).due(now).filter(|_| pair == 0)?);
            self.line(Receive).pop()?
        };
        if !self.admits(Receive, len, room.len()) {
            return Some(0);
        }
        self.delivered(Receive, len);
        self.capture(Receive, room.take(len));
        Some(len)
    }

    /// Ends the batch, and sets the cable's timer for what is left.
    pub(super) fn end(mut self) {
        let backends = self.cable.backends.iter().filter(|_| !self.state.is_closed());
        backends.for_each(|backend| backend.flush());
        self.state.captures.iter_mut().for_each(|capture| capture.flush());
        let now = self.now;
        // A frame that is overdue waits for its receiver, whose readiness is an event of its own.
        let lines = self.state.lanes.iter().map(|lane| &lane.line);
        let times = lines.flat_map(|line| [line.next_due(), line.opens_at(now)]);
        let retry = self.has_slow_capture().then(|| now + CAPTURE_RETRY);
        let next = times.chain([retry]).flatten().filter(|time| *time > now).min();
        let again = self.unfinished && self.line(Receive).has_room(now);
        let delay = if again { Some(Duration::ZERO) } else { next.map(|time| time - now) };
        // A timer that is no longer needed fires for nothing.
        if delay.is_some() {
            self.cable.timer.set(delay);
        }
        MutexGuard::unlock_fair(self.state);
    }
}
