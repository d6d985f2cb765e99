//! What a pump's thread does: when it reads, writes, waits and gives up.
//!
//! It uses `poll`, because epoll refuses regular files and `/dev/null`.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use rustix::event::PollFlags;

use super::port::Buffers;
use super::record::Record;
use super::{Chardev, Connection, Flow, Port};
use crate::log_limit::LogLimit;
use crate::poll::wait;

/// Input that a UART's guest is given at a time.
const BURST: usize = 1024;
/// Input that is read before the guest wants it, so that a client's leaving is seen behind it.
const READ_AHEAD: usize = 256 << 10;
/// Breaks that wait for the guest. Further ones are dropped.
const MAX_BREAKS: usize = 64;
/// The longest rest after a full burst. A guest that is interrupted without rest never gets to
/// pass its input on, and drops it.
const MAX_REST: Duration = Duration::from_millis(100);
/// How long output gathers after a write, so that a guest's single bytes cost no wake-up each.
const LINGER: Duration = Duration::from_millis(2);
/// How long the last output may wait for its reader at the end.
const PATIENCE: Duration = Duration::from_millis(500);
/// A client that takes nothing for this long holds up neither a console nor the VM's end.
const STALL: Duration = Duration::from_secs(2);
/// The pause after a failed `accept`, which is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(500);
const CHUNK: usize = 64 << 10;

pub(super) struct Relay {
    chardev: Chardev,
    connection: Option<Connection>,
    record: Record,
    port: Port,
    flow: Flow,
    unwritten: Vec<u8>,
    unread: VecDeque<u8>,
    /// The places of breaks in `unread`.
    breaks: VecDeque<usize>,
    /// When the guest was given a full burst that it has not finished.
    burst_start: Option<Instant>,
    read_after: Instant,
    write_after: Instant,
    stalls_at: Option<Instant>,
    give_up: Option<Instant>,
    log: LogLimit,
}

impl Relay {
    pub(super) fn new(chardev: Chardev, connection: Option<Connection>, port: Port) -> Self {
        let record = chardev.0.state.lock().record.clone();
        let now = Instant::now();
        let mut buffers = port.0.buffers.lock();
        buffers.unrecorded = record.is_on().then(VecDeque::new);
        let relay = Self {
            chardev,
            connection,
            record,
            port: port.clone(),
            flow: buffers.flow,
            unwritten: Vec::new(),
            unread: VecDeque::new(),
            breaks: VecDeque::new(),
            burst_start: None,
            read_after: now,
            write_after: now,
            stalls_at: None,
            give_up: None,
            log: LogLimit::default(),
        };
        relay.describe_reader(now, &mut buffers);
        relay
    }

    /// Returns when the port has closed.
    pub(super) fn run(mut self, changed: &impl Fn()) {
        while self.step(changed) {}
        self.connection.into_iter().for_each(|open| self.chardev.give_back(open));
    }

    /// Waits for something to do and does it; false when the pump has ended.
    fn step(&mut self, changed: &impl Fn()) -> bool {
        let now = Instant::now();
        self.place_wanted_break();
        let closing = self.exchange(now, changed);
        let input = self.connection.as_ref().and_then(Connection::input);
        let output = self.connection.as_ref().and_then(Connection::output);
        let output = output.filter(|_| !self.unwritten.is_empty());
        if closing && (output.is_none() || now >= *self.give_up.get_or_insert(now + PATIENCE)) {
            return false;
        }

        let deadlines =
            [Some(self.read_after), Some(self.write_after), self.give_up, self.stalls_at];
        // A client that has only stopped sending keeps getting output until the next comes.
        let listener =
            self.chardev.listener().filter(|_| input.is_none() && now >= self.read_after);
        let ready = wait(
            &[
                (Some(self.port.0.bell.as_fd()), PollFlags::IN),
                (output, PollFlags::OUT),
                (input.filter(|_| self.unread.len() < READ_AHEAD), PollFlags::IN),
                (listener, PollFlags::IN),
            ],
            deadlines.into_iter().flatten().filter(|&time| time > now).min().map(|time| time - now),
        );
        if ready[0] {
            self.port.0.bell.silence();
        }
        if ready[1] {
            self.write();
        }
        if ready[2] {
            self.read();
        }
        if ready[3] {
            self.accept();
            changed();
        }
        true
    }

    /// Tells the port what kind of reader there is.
    fn describe_reader(&self, now: Instant, buffers: &mut Buffers) {
        let reader = self.connection.as_ref().filter(|open| open.output().is_some());
        let is_client = reader.is_some_and(Connection::is_client);
        buffers.stalled = is_client && self.stalls_at.is_some_and(|time| now >= time);
        buffers.lossless = match self.flow {
            _ if !is_client => reader.is_some(),
            Flow::Uart => false,
            Flow::Console => !buffers.stalled,
            Flow::Stream => true,
        };
        buffers.discarding =
            reader.is_none() && (self.chardev.listener().is_none() || self.flow == Flow::Stream);
        if buffers.discarding {
            buffers.output.clear();
        }
    }

    /// Trades with the port's buffers. Returns whether to close.
    fn exchange(&mut self, now: Instant, changed: &impl Fn()) -> bool {
        let port = self.port.clone();
        let mut buffers = port.0.buffers.lock();
        let (was_congested, was_open) = (buffers.is_congested(), buffers.open);
        self.describe_reader(now, &mut buffers);
        let has_reader = self.connection.as_ref().is_some_and(|c| c.output().is_some());
        let mut unrecorded = VecDeque::new();
        if now >= self.write_after || buffers.closing {
            unrecorded = buffers.unrecorded.as_mut().map(std::mem::take).unwrap_or_default();
            if self.unwritten.is_empty() && has_reader {
                let front = buffers.output.as_slices().0;
                self.unwritten.extend(&front[..front.len().min(CHUNK)]);
                buffers.output.drain(..self.unwritten.len());
                self.stalls_at = (!self.unwritten.is_empty()).then_some(now + STALL);
            }
            buffers.asleep = self.unwritten.is_empty() && has_reader || self.record.is_on();
        }
        buffers.in_transit = self.unwritten.len();
        self.port.0.progress.notify_all();
        let fed = !buffers.has_input() && self.feed(now, &mut buffers);
        buffers.open = buffers.has_input()
            || !self.unread.is_empty()
            || self.connection.as_ref().is_some_and(|open| !open.has_ended);
        let is_news = fed || was_congested && !buffers.is_congested() || was_open != buffers.open;
        let closing = buffers.closing;
        let overrun = std::mem::take(&mut buffers.overrun);
        drop(buffers);

        if !unrecorded.is_empty() {
            self.record.write(unrecorded.make_contiguous());
            if self.flow == Flow::Uart {
                self.write_after = now + LINGER;
            }
        }
        if overrun {
            let why = "output was dropped: nobody reads it, and the guest does not wait";
            self.log.warn(format_args!("{}: {why}", self.chardev));
        }
        if is_news {
            changed();
        }
        closing
    }

    /// Gives a guest that has used up its input some more; a UART's after its rest.
    fn feed(&mut self, now: Instant, buffers: &mut Buffers) -> bool {
        if let Some(start) = self.burst_start.take() {
            self.read_after = now + (now - start).min(MAX_REST);
        }
        if now < self.read_after {
            return false;
        }
        let most = if self.flow == Flow::Uart { BURST } else { READ_AHEAD };
        let count = self.breaks.front().copied().unwrap_or(self.unread.len()).min(most);
        buffers.break_due = count == 0 && self.breaks.pop_front().is_some();
        self.breaks.iter_mut().for_each(|place| *place -= count);
        if count == self.unread.len() {
            std::mem::swap(&mut buffers.input, &mut self.unread);
        } else {
            buffers.input.extend(self.unread.drain(..count));
        }
        self.burst_start = (self.flow == Flow::Uart && count == BURST).then_some(now);
        buffers.has_input()
    }

    /// Puts the host's break behind all that was sent before it. Its sender waits meanwhile, so
    /// nothing that should follow it has come.
    fn place_wanted_break(&mut self) {
        if !self.port.0.buffers.lock().break_wanted {
            return;
        }
        let input = self.connection.as_ref().and_then(Connection::input);
        if self.unread.len() < READ_AHEAD
            && wait(&[(input, PollFlags::IN)], Some(Duration::ZERO))[0]
        {
            self.read();
        }
        self.add_break(self.unread.len());
        self.port.0.buffers.lock().break_wanted = false;
    }

    fn add_break(&mut self, place: usize) {
        if self.breaks.len() < MAX_BREAKS {
            self.breaks.push_back(place);
        }
    }

    fn write(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        match connection.write(&self.unwritten) {
            Ok(0) => {}
            Ok(count) => {
                self.unwritten.drain(..count);
                self.stalls_at = Some(Instant::now() + STALL);
            }
            // The client has left. Its last input is still read, and the next one gets this output.
            Err(_) if connection.is_client() => {}
            Err(error) => self.log.warn(format_args!("{}: output ends: {error}", self.chardev)),
        }
        if self.flow == Flow::Uart
            && self.unwritten.is_empty()
            && self.port.0.buffers.lock().output.len() < BURST
        {
            self.write_after = Instant::now() + LINGER;
        }
    }

    fn read(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        let mut chunk = [0; CHUNK];
        let count = connection.read(&mut chunk);
        for place in std::mem::take(&mut connection.breaks) {
            self.add_break(self.unread.len() + place);
        }
        self.unread.extend(&chunk[..count]);
    }

    fn accept(&mut self) {
        match self.chardev.next_connection() {
            Ok(None) => {}
            Ok(connection) => {
                self.connection = connection;
                self.stalls_at = Some(Instant::now() + STALL);
                if self.flow == Flow::Stream {
                    self.unwritten.clear();
                    self.port.0.buffers.lock().output.clear();
                }
            }
            Err(error) => {
                self.log.warn(format_args!("{}: cannot take a client: {error}", self.chardev));
                self.read_after = Instant::now() + RETRY;
            }
        }
    }
}
