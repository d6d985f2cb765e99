//! The thread that moves bytes between a [`Port`] and a [`Chardev`].
//!
//! It uses `poll`, because epoll refuses regular files and `/dev/null`.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{Chardev, Connection, Port};
use crate::log_limit::LogLimit;
use crate::thread::Thread;

/// Input that the guest is given at a time.
const BURST: usize = 1024;
/// Input that is read before the guest wants it, so that a client's leaving is seen behind it.
const READ_AHEAD: usize = 256 << 10;
/// The longest rest after a full burst. A guest that is interrupted without rest never gets to
/// pass its input on, and drops it.
const MAX_REST: Duration = Duration::from_millis(100);
/// How long output gathers after a write, so that a guest's single bytes cost no wake-up each.
const LINGER: Duration = Duration::from_millis(2);
/// How long the last output may wait for its reader at the end.
const PATIENCE: Duration = Duration::from_millis(500);
/// The pause after a failed `accept`, which is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(500);
const CHUNK: usize = 16 << 10;

/// A running pump. Dropping it gives the reader a short while to take the last output.
pub struct Pump {
    port: Port,
    thread: Thread,
}

impl Pump {
    /// Starts pumping. `changed` is called when input has come or congestion has ended.
    pub fn spawn(
        mut chardev: Chardev,
        port: Port,
        changed: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let connection = chardev.accept()?;
        let now = Instant::now();
        let mut state = State {
            chardev,
            connection: None,
            port: port.clone(),
            unwritten: Vec::new(),
            unread: VecDeque::new(),
            burst_start: None,
            read_after: now,
            write_after: now,
            give_up: None,
            log: LogLimit::default(),
        };
        state.set_connection(connection);
        let thread = Thread::spawn("chardev", move || while state.step(&changed) {})?;
        Ok(Self { port, thread })
    }

    /// Waits until a reader that must get every byte has it, or until `cancelled` says so.
    pub fn flush(&self, cancelled: impl Fn() -> bool) {
        let mut buffers = self.port.0.buffers.lock();
        while buffers.lossless && buffers.output.len() + buffers.in_transit > 0 {
            if cancelled() || self.thread.is_finished() {
                return;
            }
            self.port.0.progress.wait_for(&mut buffers, Duration::from_millis(50));
        }
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.port.0.buffers.lock().closing = true;
        self.port.0.wake();
    }
}

struct State {
    chardev: Chardev,
    connection: Option<Connection>,
    port: Port,
    unwritten: Vec<u8>,
    unread: VecDeque<u8>,
    /// When the guest was given a full burst that it has not finished.
    burst_start: Option<Instant>,
    read_after: Instant,
    write_after: Instant,
    give_up: Option<Instant>,
    log: LogLimit,
}

impl State {
    fn set_connection(&mut self, connection: Option<Connection>) {
        self.port.0.buffers.lock().lossless = connection.as_ref().is_some_and(|c| !c.is_client);
        self.connection = connection;
    }

    /// Waits for something to do and does it; false when the pump has ended.
    fn step(&mut self, changed: &impl Fn()) -> bool {
        let now = Instant::now();
        let closing = self.exchange(now, changed);
        let input = self.connection.as_ref().and_then(Connection::input);
        let output = self.connection.as_ref().and_then(Connection::output);
        let output = output.filter(|_| !self.unwritten.is_empty());
        if closing && (output.is_none() || now >= *self.give_up.get_or_insert(now + PATIENCE)) {
            return false;
        }

        let deadline = [self.read_after, self.write_after].into_iter().chain(self.give_up);
        let [woken, client, readable, writable] = wait(
            [
                // SAFETY: the port, and so its eventfd, outlives this call.
                Some(unsafe { BorrowedFd::borrow_raw(self.port.0.wake.as_raw_fd()) }),
                // A client that has only stopped sending keeps getting output until the next comes.
                self.chardev.listener().filter(|_| input.is_none() && now >= self.read_after),
                input.filter(|_| self.unread.len() < READ_AHEAD),
                output,
            ],
            deadline.filter(|&time| time > now).min().map(|time| time - now),
        );
        if woken {
            let _ = self.port.0.wake.read();
        }
        if writable {
            self.write();
        }
        if readable {
            self.read();
        }
        if client {
            self.accept();
        }
        true
    }

    /// Trades with the port's buffers. Returns whether to close.
    fn exchange(&mut self, now: Instant, changed: &impl Fn()) -> bool {
        let port = self.port.clone();
        let mut buffers = port.0.buffers.lock();
        let was_congested = buffers.is_congested();
        let due = now >= self.write_after || buffers.closing;
        let has_reader = self.connection.as_ref().is_some_and(|c| c.output().is_some());
        if !has_reader && buffers.lossless {
            // No reader can come any more, so the guest must not wait for one.
            (buffers.lossless, buffers.discarding) = (false, true);
            buffers.output.clear();
        } else if self.unwritten.is_empty() && has_reader && due {
            let count = buffers.output.len().min(CHUNK);
            self.unwritten.extend(buffers.output.drain(..count));
            buffers.asleep = count == 0;
        }
        buffers.in_transit = self.unwritten.len();
        self.port.0.progress.notify_all();
        let relieved = was_congested && !buffers.is_congested();
        let fed = buffers.input.is_empty() && self.feed(now, &mut buffers.input);
        let closing = buffers.closing;
        let overrun = std::mem::take(&mut buffers.overrun);
        drop(buffers);

        if overrun {
            let why = "output was dropped: nobody reads it, and the guest does not wait";
            self.log.warn(format_args!("{}: {why}", self.chardev));
        }
        if relieved || fed {
            changed();
        }
        closing
    }

    /// Gives a guest that has used up its input the next burst, after its rest.
    fn feed(&mut self, now: Instant, input: &mut VecDeque<u8>) -> bool {
        if let Some(start) = self.burst_start.take() {
            self.read_after = now + (now - start).min(MAX_REST);
        }
        if now >= self.read_after {
            input.extend(self.unread.drain(..self.unread.len().min(BURST)));
            self.burst_start = (input.len() == BURST).then_some(now);
        }
        !input.is_empty()
    }

    fn write(&mut self) {
        let Some(connection) = &mut self.connection else { return };
        match connection.write(&self.unwritten) {
            Ok(count) => _ = self.unwritten.drain(..count),
            // The client has left. Its last input is still read, and the next one gets this output.
            Err(_) if connection.is_client => {}
            Err(error) => self.log.warn(format_args!("{}: output ends: {error}", self.chardev)),
        }
        if self.unwritten.is_empty() && self.port.0.buffers.lock().output.len() < CHUNK {
            self.write_after = Instant::now() + LINGER;
        }
    }

    fn read(&mut self) {
        let mut chunk = [0; CHUNK];
        let count = self.connection.as_mut().map_or(0, |connection| connection.read(&mut chunk));
        self.unread.extend(&chunk[..count]);
    }

    fn accept(&mut self) {
        match self.chardev.accept() {
            Ok(None) => {}
            Ok(connection) => self.set_connection(connection),
            Err(error) => {
                self.log.warn(format_args!("{}: cannot take a client: {error}", self.chardev));
                self.read_after = Instant::now() + RETRY;
            }
        }
    }
}

/// Polls three descriptors for reading and the last for writing, and says which are ready.
fn wait(fds: [Option<BorrowedFd<'_>>; 4], timeout: Option<Duration>) -> [bool; 4] {
    let events = [PollFlags::IN, PollFlags::IN, PollFlags::IN, PollFlags::OUT];
    let present = fds.iter().zip(events).filter_map(|(fd, events)| Some((fd.as_ref()?, events)));
    let mut polled: Vec<_> = present.map(|(fd, events)| PollFd::new(fd, events)).collect();
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    // After a signal nothing is ready, and the caller comes again.
    let _ = poll(&mut polled, timeout.as_ref());
    let mut ready = polled.iter().map(|fd| !fd.revents().is_empty());
    fds.map(|fd| fd.is_some() && ready.next() == Some(true))
}
