//! The loop of a character device's worker thread: when it reads, writes, waits and gives up.
//!
//! Standard input and output must stay blocking, so the worker cannot go on until `EAGAIN`. Its
//! watches are therefore level-triggered, and it reads and writes at most once for each event.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::frontend::FrontendBuffers;
use super::output_log::OutputLog;
use super::{CharFrontend, Chardev, Connection, ConnectionSource, FlowControl};
use quoll_base::event_loop::{EventSet, Handler, LevelWatch, SourceSet, Step};
use quoll_base::log_limit::LogLimit;
use quoll_base::poll::is_readable;

/// The token of the front end's notifier.
pub(super) const FRONTEND: u32 = 0;
/// The token of the set that has the connection and the listener.
pub(super) const STREAMS: u32 = 1;

/// The amount of input that a UART's guest is given at a time.
const UART_BURST: usize = 1024;
/// The amount of input that is read before the guest wants it, so that a hang-up behind it is
/// noticed.
const READ_AHEAD: usize = 256 << 10;
/// The maximum number of breaks that wait for the guest. Further breaks are dropped.
const MAX_BREAKS: usize = 64;
/// The longest pause after a full burst. A guest that is interrupted without a pause never gets to
/// pass its input on, and drops it.
const MAX_BURST_PAUSE: Duration = Duration::from_millis(100);
/// How long output is coalesced after a write, so that a guest's single bytes do not cost a wake-up
/// each.
const COALESCE_DELAY: Duration = Duration::from_millis(2);
/// How long the last output may wait for its reader at the end.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
/// A client that reads nothing for this long holds up neither a console nor the VM's end.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
/// The delay after an `accept` that failed for lack of descriptors or memory.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(500);
/// The delay after epoll has refused a descriptor for lack of memory.
const WATCH_RETRY_DELAY: Duration = Duration::from_millis(500);
const CHUNK_SIZE: usize = 64 << 10;

pub(super) struct WorkerLoop {
    chardev: Chardev,
    connection: Option<Connection>,
    output_log: OutputLog,
    frontend: CharFrontend,
    changed: Box<dyn Fn() + Send>,
    input_watch: LevelWatch,
    output_watch: LevelWatch,
    listener_watch: LevelWatch,
    flow: FlowControl,
    unwritten: Vec<u8>,
    unread: VecDeque<u8>,
    /// The offsets of breaks in `unread`.
    breaks: VecDeque<usize>,
    /// The time at which the guest was given a full burst that it has not finished reading.
    burst_start: Option<Instant>,
    read_after: Instant,
    write_after: Instant,
    watch_after: Instant,
    stalls_at: Option<Instant>,
    close_deadline: Option<Instant>,
    log: LogLimit,
}

impl WorkerLoop {
    pub(super) fn new(
        chardev: Chardev,
        connection: Option<Connection>,
        frontend: CharFrontend,
        sources: &SourceSet,
        changed: Box<dyn Fn() + Send>,
    ) -> Self {
        let output_log = chardev.0.state.lock().output_log.clone();
        let now = Instant::now();
        let mut buffers = frontend.0.buffers.lock();
        buffers.unlogged = output_log.is_enabled().then(VecDeque::new);
        let worker_loop = Self {
            chardev,
            connection,
            output_log,
            frontend: frontend.clone(),
            changed,
            input_watch: LevelWatch::new(sources, EventSet::IN),
            output_watch: LevelWatch::new(sources, EventSet::OUT),
            listener_watch: LevelWatch::new(sources, EventSet::IN),
            flow: buffers.flow,
            unwritten: Vec::new(),
            unread: VecDeque::new(),
            breaks: VecDeque::new(),
            burst_start: None,
            read_after: now,
            write_after: now,
            watch_after: now,
            stalls_at: None,
            close_deadline: None,
            log: LogLimit::default(),
        };
        worker_loop.update_reader_state(now, &mut buffers);
        worker_loop
    }

    /// Returns whether a closing worker has written all that it can, or has run out of time.
    fn has_drained(&mut self, now: Instant) -> bool {
        let has_reader = self.connection.as_ref().and_then(Connection::output).is_some();
        !has_reader
            || self.unwritten.is_empty()
            || now >= *self.close_deadline.get_or_insert(now + CLOSE_TIMEOUT)
    }

    /// Watches just those descriptors that the worker can serve now.
    fn update_watches(&mut self, now: Instant) {
        let may_watch = now >= self.watch_after;
        let input = self.connection.as_ref().and_then(|connection| connection.input.as_ref());
        let output = self.connection.as_ref().and_then(|connection| connection.output.as_ref());
        self.input_watch.set(input.filter(|_| may_watch && self.unread.len() < READ_AHEAD));
        self.output_watch.set(output.filter(|_| may_watch && !self.unwritten.is_empty()));
        // A client that has only stopped sending keeps getting output until the next client
        // connects.
        let may_accept = may_watch && input.is_none() && now >= self.read_after;
        match &self.chardev.0.source {
            ConnectionSource::None => {}
            ConnectionSource::Listener(listener) => {
                self.listener_watch.set(may_accept.then_some(listener));
            }
            ConnectionSource::Reconnector(reconnector) => {
                self.listener_watch.set(may_accept.then_some(reconnector));
            }
        }
    }

    /// Serves the descriptors that are ready. Fails if epoll has refused one.
    fn serve_streams(&mut self) -> io::Result<()> {
        if self.output_watch.take_ready()? {
            self.write();
        }
        if self.input_watch.take_ready()? {
            self.read();
        }
        if self.listener_watch.take_ready()? {
            self.accept();
            (self.changed)();
        }
        Ok(())
    }

    /// Records in the front end's buffers what kind of reader there is.
    fn update_reader_state(&self, now: Instant, buffers: &mut FrontendBuffers) {
        let reader = self.connection.as_ref().filter(|connection| connection.output().is_some());
        let is_client = reader.is_some_and(Connection::is_client);
        buffers.stalled = is_client && self.stalls_at.is_some_and(|time| now >= time);
        buffers.lossless = match self.flow {
            _ if !is_client => reader.is_some(),
            FlowControl::Uart => false,
            FlowControl::Console => !buffers.stalled,
            FlowControl::Stream => true,
        };
        buffers.discarding = reader.is_none()
            && (self.chardev.listener().is_none() || self.flow == FlowControl::Stream);
        if buffers.discarding {
            buffers.output.clear();
        }
    }

    /// Exchanges input and output with the front end's buffers.
    fn exchange(&mut self, now: Instant, is_closing: bool) {
        let frontend = self.frontend.clone();
        let mut buffers = frontend.0.buffers.lock();
        let was_congested = buffers.is_congested();
        let was_open = buffers.open;
        self.update_reader_state(now, &mut buffers);
        let has_reader =
            self.connection.as_ref().is_some_and(|connection| connection.output().is_some());
        let mut unlogged = VecDeque::new();
        if now >= self.write_after || is_closing {
            unlogged = buffers.unlogged.as_mut().map(std::mem::take).unwrap_or_default();
            if self.unwritten.is_empty() && has_reader {
                let front = buffers.output.as_slices().0;
                self.unwritten.extend(&front[..front.len().min(CHUNK_SIZE)]);
                buffers.output.drain(..self.unwritten.len());
                self.stalls_at = (!self.unwritten.is_empty()).then_some(now + STALL_TIMEOUT);
            }
            buffers.asleep =
                self.unwritten.is_empty() && has_reader || self.output_log.is_enabled();
        }
        buffers.in_transit = self.unwritten.len();
        self.frontend.0.progress.notify_all();
        let fed = !buffers.has_input() && self.feed(now, &mut buffers);
        buffers.open = buffers.has_input()
            || !self.unread.is_empty()
            || self.connection.as_ref().is_some_and(|connection| !connection.has_ended);
        let has_changed =
            fed || was_congested && !buffers.is_congested() || was_open != buffers.open;
        let overrun = std::mem::take(&mut buffers.overrun);
        drop(buffers);

        if !unlogged.is_empty() {
            self.output_log.write(unlogged.make_contiguous());
            if self.flow == FlowControl::Uart {
                self.write_after = now + COALESCE_DELAY;
            }
        }
        if overrun {
            let message = "output was dropped: nobody reads it, and the guest does not wait";
            self.log.warn(format_args!("{}: {message}", self.chardev));
        }
        if has_changed {
            (self.changed)();
        }
    }

    /// Gives more input to a guest that has read all of it, and returns whether there was any. A
    /// UART gets it only after its pause.
    fn feed(&mut self, now: Instant, buffers: &mut FrontendBuffers) -> bool {
        if let Some(start) = self.burst_start.take() {
            self.read_after = now + (now - start).min(MAX_BURST_PAUSE);
        }
        if now < self.read_after {
            return false;
        }
        let max_len = if self.flow == FlowControl::Uart { UART_BURST } else { READ_AHEAD };
        let count = self.breaks.front().copied().unwrap_or(self.unread.len()).min(max_len);
        buffers.break_due = count == 0 && self.breaks.pop_front().is_some();
        for offset in &mut self.breaks {
            *offset -= count;
        }
        if count == self.unread.len() {
            std::mem::swap(&mut buffers.input, &mut self.unread);
        } else {
            buffers.input.extend(self.unread.drain(..count));
        }
        self.burst_start = (self.flow == FlowControl::Uart && count == UART_BURST).then_some(now);
        buffers.has_input()
    }

    /// Queues the host's break after all input that was sent before it. The break's sender is
    /// waiting, so no input that should follow it has arrived.
    fn queue_requested_break(&mut self) {
        if !self.frontend.0.buffers.lock().break_wanted {
            return;
        }
        let input = self.connection.as_ref().and_then(Connection::input);
        if self.unread.len() < READ_AHEAD && input.is_some_and(is_readable) {
            self.read();
        }
        self.add_break(self.unread.len());
        self.frontend.0.buffers.lock().break_wanted = false;
    }

    fn add_break(&mut self, offset: usize) {
        if self.breaks.len() < MAX_BREAKS {
            self.breaks.push_back(offset);
        }
    }

    fn write(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        match connection.write(&self.unwritten) {
            Ok(0) => {}
            Ok(count) => {
                self.unwritten.drain(..count);
                self.stalls_at = Some(Instant::now() + STALL_TIMEOUT);
            }
            // The client has left. Its last input is still read, and the next client gets this
            // output.
            Err(_) if connection.is_client() => {}
            Err(error) => self.log.warn(format_args!(
                "{}: write failed, so further output is discarded: {error}",
                self.chardev
            )),
        }
        if self.flow == FlowControl::Uart
            && self.unwritten.is_empty()
            && self.frontend.0.buffers.lock().output.len() < UART_BURST
        {
            self.write_after = Instant::now() + COALESCE_DELAY;
        }
    }

    fn read(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        let mut chunk = [0; CHUNK_SIZE];
        let count = connection.read(&mut chunk);
        for offset in std::mem::take(&mut connection.breaks) {
            self.add_break(self.unread.len() + offset);
        }
        self.unread.extend(&chunk[..count]);
    }

    fn accept(&mut self) {
        match self.chardev.next_connection() {
            Ok(None) => {}
            Ok(connection) => {
                self.connection = connection;
                self.stalls_at = Some(Instant::now() + STALL_TIMEOUT);
                if self.flow == FlowControl::Stream {
                    self.unwritten.clear();
                    self.frontend.0.buffers.lock().output.clear();
                }
            }
            Err(error) => {
                self.log.warn(format_args!("{}: cannot accept a client: {error}", self.chardev));
                self.read_after = Instant::now() + ACCEPT_RETRY_DELAY;
            }
        }
    }
}

impl Handler for WorkerLoop {
    fn before_wait(&mut self, is_stopping: bool) -> Step {
        let now = Instant::now();
        self.queue_requested_break();
        self.exchange(now, is_stopping);
        if is_stopping && self.has_drained(now) {
            if let Some(connection) = self.connection.take() {
                self.chardev.return_connection(connection);
            }
            return Step::Finish;
        }
        self.update_watches(now);
        let deadlines = [
            Some(self.read_after),
            Some(self.write_after),
            Some(self.watch_after),
            self.close_deadline,
            self.stalls_at,
        ];
        let next = deadlines.into_iter().flatten().filter(|&time| time > now).min();
        next.map_or(Step::Wait, Step::WaitUntil)
    }

    fn ready(&mut self, token: u32) {
        // The front end's notifier only has to end the wait, since `before_wait` does its work.
        if token == STREAMS && self.serve_streams().is_err() {
            self.watch_after = Instant::now() + WATCH_RETRY_DELAY;
        }
    }
}
