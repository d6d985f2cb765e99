//! The session of one command: a poll loop that relays all its streams over one connection, applies
//! the host's signals, and reports the exit status.
//!
//! If the connection is lost, as it is in a fork of the guest, the command must not notice. The
//! session then keeps the command's input open and discards its output. It does the same with the
//! output of processes that outlive the command, so that they do not die of SIGPIPE.

use crate::exec::{self, Command};
use crate::protocol::*;
use crate::syscall::*;
use crate::worker::Worker;

const READ_BYTES: usize = 64 << 10;
/// The most that is relayed from a stream after the command's exit, which is the capacity of the
/// largest pipe. With the limit, a background process cannot hold the output open.
const MAX_DRAIN_BYTES: usize = 1 << 20;
/// The size of a `struct signalfd_siginfo`.
const SIGINFO_BYTES: usize = 128;

/// The memory of a session.
pub(crate) struct Buffers {
    inputs: [[u8; WINDOW_BYTES]; 2],
    /// Room for one read from each output, and for all other messages of one round of the loop.
    outbox: [u8; 3 * READ_BYTES + 16 * Message::LEN],
}

impl Buffers {
    pub(crate) const EMPTY: Self = Self { inputs: [[0; _]; _], outbox: [0; _] };
}

/// The messages for the host, which are sent in one write at the end of each round of the loop.
struct Outbox<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl Outbox<'_> {
    fn push(&mut self, kind: u16, channel: u16, value: usize) {
        let message = Message { kind, channel, value: value as u32 };
        self.buffer[self.len..][..Message::LEN].copy_from_slice(&message.to_bytes());
        self.len += Message::LEN;
    }

    /// Returns the place for the data of the next message.
    fn data_space(&mut self, len: usize) -> &mut [u8] {
        &mut self.buffer[self.len + Message::LEN..][..len]
    }

    /// Adds a message for data that has been written to [`data_space`](Self::data_space).
    fn push_data(&mut self, channel: u16, len: usize) {
        self.push(MESSAGE_DATA, channel, len);
        self.len += len;
    }
}

/// A channel from the host to the command.
struct Input<'a> {
    channel: u16,
    fd: Word,
    buffer: &'a mut [u8],
    /// The number of bytes in the buffer that have arrived, and that have been written to `fd`.
    received: usize,
    written: usize,
    /// Whether the host has closed the channel.
    has_ended: bool,
}

impl<'a> Input<'a> {
    fn new(channel: u16, fd: Word, buffer: &'a mut [u8]) -> Self {
        Self { channel, fd, buffer, received: 0, written: 0, has_ended: false }
    }

    fn poll_fd(&self) -> PollFd {
        PollFd::writable(if self.written < self.received { self.fd } else { NO_FD })
    }

    /// Writes as much to the command as it takes without blocking.
    fn flush(&mut self, outbox: &mut Outbox<'_>) {
        if self.fd >= 0 && self.written < self.received {
            match write(self.fd, &self.buffer[self.written..self.received]) {
                len @ 0.. => self.written += len.cast_unsigned(),
                error if error == -EAGAIN => {}
                _ => {
                    close_and_forget(&mut self.fd);
                    outbox.push(MESSAGE_CLOSE, self.channel, 0);
                }
            }
        }
        if self.written < self.received {
            return;
        }
        if self.has_ended {
            close_and_forget(&mut self.fd);
        } else if self.received > 0 {
            outbox.push(MESSAGE_CREDIT, self.channel, self.received);
            self.received = 0;
            self.written = 0;
        }
    }
}

/// A channel from the command to the host.
struct Output {
    channel: u16,
    fd: Word,
    /// Whether the output goes to the host. If not, it is discarded.
    is_relayed: bool,
    credit: usize,
    /// The number of bytes that have been relayed since the command's exit.
    drained: usize,
}

impl Output {
    fn new(channel: u16, fd: Word) -> Self {
        Self { channel, fd, is_relayed: fd >= 0, credit: WINDOW_BYTES, drained: 0 }
    }

    fn is_blocked(&self) -> bool {
        self.is_relayed && self.credit == 0
    }

    fn poll_fd(&self) -> PollFd {
        PollFd::readable(if self.is_blocked() { NO_FD } else { self.fd })
    }

    fn stop_relaying(&mut self, outbox: &mut Outbox<'_>) {
        if self.is_relayed {
            self.is_relayed = false;
            outbox.push(MESSAGE_CLOSE, self.channel, 0);
        }
    }

    /// Reads once from the command, and returns the number of bytes.
    fn relay(&mut self, outbox: &mut Outbox<'_>) -> usize {
        let limit = if self.is_relayed { self.credit.min(READ_BYTES) } else { READ_BYTES };
        let result = read(self.fd, outbox.data_space(limit));
        let len = result.max(0).cast_unsigned();
        if len == 0 && result != -EAGAIN {
            close_and_forget(&mut self.fd);
            self.stop_relaying(outbox);
        } else if len > 0 && self.is_relayed {
            self.credit -= len;
            outbox.push_data(self.channel, len);
        }
        len
    }
}

struct Session<'a> {
    /// The connection to the host, or [`NO_FD`] once it is lost or no longer needed.
    connection: Word,
    pid: Word,
    has_exited: bool,
    pty_master: Word,
    inputs: [Input<'a>; 2],
    outputs: [Output; 3],
    outbox: Outbox<'a>,
}

impl Session<'_> {
    /// Reads and applies one message. Returns `None` if the connection is lost.
    fn receive_message(&mut self) -> Option<()> {
        let mut bytes = [0; Message::LEN];
        read_exact(self.connection, &mut bytes)?;
        let Message { kind, channel, value } = Message::from_bytes(bytes);
        let input = self.inputs.iter_mut().find(|input| input.channel == channel);
        let output = self.outputs.iter_mut().find(|output| output.channel == channel);
        match (kind, input, output) {
            (MESSAGE_DATA, Some(input), _) => {
                let space = input.buffer[input.received..].get_mut(..value as usize)?;
                read_exact(self.connection, space)?;
                input.received += value as usize;
            }
            (MESSAGE_CLOSE, Some(input), _) => input.has_ended = true,
            (MESSAGE_CLOSE, _, Some(output)) => {
                output.is_relayed = false;
                // A terminal that nobody watches is not hung up, but a pipe breaks.
                if channel != CHANNEL_SCREEN {
                    close_and_forget(&mut output.fd);
                }
            }
            (MESSAGE_CREDIT, _, Some(output)) => output.credit += value as usize,
            // After the exit, the process ID may be another process's.
            (MESSAGE_SIGNAL, ..) if !self.has_exited => _ = kill(-self.pid, value as Word),
            (MESSAGE_RESIZE, ..) => _ = set_window_size(self.pty_master, &(value as Word)),
            _ => {}
        }
        Some(())
    }

    fn disconnect(&mut self) {
        close_and_forget(&mut self.connection);
        for output in &mut self.outputs {
            output.is_relayed = false;
        }
    }

    /// Consumes a SIGCHLD, and reports the command's status if it has exited.
    fn reap(&mut self, child_signals: Word) {
        read(child_signals, &mut [0; SIGINFO_BYTES]);
        let mut status = 0;
        if try_wait(self.pid, &mut status) == self.pid {
            self.has_exited = true;
            self.outbox.push(MESSAGE_EXIT, 0, status as usize);
            for input in &mut self.inputs {
                close_and_forget(&mut input.fd);
            }
        }
    }

    /// Waits for events, and handles them.
    fn run_round(&mut self, worker: &mut Worker) {
        let [stdin, mut keyboard] = self.inputs.each_ref().map(Input::poll_fd);
        if self.outputs[2].fd < 0 {
            // A terminal that no process has open is always ready, even if it takes no input.
            keyboard = PollFd::writable(NO_FD);
        }
        let [stdout, stderr, screen] = self.outputs.each_ref().map(Output::poll_fd);
        let [host, child, listener] =
            [self.connection, worker.child_signals, worker.listener].map(PollFd::readable);
        let mut fds = [host, child, listener, stdin, keyboard, stdout, stderr, screen];
        // After the exit, an output ends as soon as it has nothing to read.
        let is_draining = self.has_exited
            && self.outputs.iter().any(|output| output.is_relayed && !output.is_blocked());
        if poll(&mut fds, if is_draining { 0 } else { -1 }) < 0 {
            return;
        }
        let [host, child, listener, _, _, outputs @ ..] = fds.map(|fd| fd.is_ready());

        for (output, is_ready) in self.outputs.iter_mut().zip(outputs) {
            if is_ready {
                let len = output.relay(&mut self.outbox);
                output.drained += if self.has_exited { len } else { 0 };
            }
            let is_empty = !is_ready && !output.is_blocked();
            if is_draining && (is_empty || output.drained >= MAX_DRAIN_BYTES) {
                output.stop_relaying(&mut self.outbox);
            }
        }
        if host && self.receive_message().is_none() {
            self.disconnect();
        }
        for input in &mut self.inputs {
            input.flush(&mut self.outbox);
        }
        if child {
            self.reap(worker.child_signals);
        }
        if listener && !self.is_finished() {
            worker.retire();
        }

        let messages = &self.outbox.buffer[..core::mem::take(&mut self.outbox.len)];
        let is_lost = write_all(self.connection, messages).is_none();
        if is_lost || self.has_exited && self.outputs.iter().all(|output| !output.is_relayed) {
            self.disconnect();
        }
    }

    fn is_finished(&self) -> bool {
        self.has_exited && self.outputs.iter().all(|output| output.fd < 0)
    }
}

/// Serves a `REQUEST_EXEC` with these `values` and `pointers`, and closes the connection. Returns
/// when the command has exited, and no process is left that writes to its output.
pub(crate) fn run(
    worker: &mut Worker,
    connection: Word,
    values: &[Word],
    pointers: &[Word],
    buffers: &mut Buffers,
) {
    let started = exec::start(values, pointers);
    let is_reported = send_word(connection, *started.as_ref().err().unwrap_or(&0)).is_some();
    let Ok(Command { pid, pipes: [stdin, stdout, stderr], pty_master }) = started else {
        close(connection);
        return;
    };
    if !is_reported {
        // The host has given up on the start, so it has no way to kill the command later.
        kill(-pid, SIGKILL);
    }

    // The channels close their own descriptors, which must not hang up the terminal.
    let [keyboard, screen] =
        [pty_master; 2].map(|master| if master < 0 { NO_FD } else { dup(master) });
    let [stdin_buffer, keyboard_buffer] = &mut buffers.inputs;
    let mut session = Session {
        connection,
        pid,
        has_exited: false,
        pty_master,
        inputs: [
            Input::new(CHANNEL_STDIN, stdin, stdin_buffer),
            Input::new(CHANNEL_KEYBOARD, keyboard, keyboard_buffer),
        ],
        outputs: [
            Output::new(CHANNEL_STDOUT, stdout),
            Output::new(CHANNEL_STDERR, stderr),
            Output::new(CHANNEL_SCREEN, screen),
        ],
        outbox: Outbox { buffer: &mut buffers.outbox, len: 0 },
    };
    while !session.is_finished() {
        session.run_round(worker);
    }
    close_and_forget(&mut session.pty_master);
}
