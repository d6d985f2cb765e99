//! The `run-relay` thread, which is the host's end of a running command's connection.
//!
//! The agent sends all of a command's streams over one connection, because each further connection
//! would cost the guest time. The thread gives each stream a socket of its own, and does the flow
//! control that keeps the streams independent. `agent/protocol.rs` describes the messages.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use parking_lot::Mutex;
use quoll_base::poll::wait;
use rustix::buffer::spare_capacity;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::protocol::*;

/// The most data that the host sends in one message.
const MAX_DATA_BYTES: usize = 64 << 10;
/// The size at which the queue for the agent takes no more signals.
const MAX_QUEUE_BYTES: usize = 2 * MAX_DATA_BYTES + 4096;

fn send(socket: &UnixStream, bytes: &[u8]) -> Result<usize, Errno> {
    rustix::net::send(socket, bytes, SendFlags::NOSIGNAL | SendFlags::DONTWAIT)
}

fn encode(kind: u16, channel: u16, value: usize) -> [u8; Message::LEN] {
    Message { kind, channel, value: value.try_into().unwrap_or(u32::MAX) }.to_bytes()
}

/// A command's connection, on which any thread can send.
#[derive(Debug)]
pub(super) struct Link {
    socket: UnixStream,
    /// The bytes that the socket has yet to take. Only the relay thread makes an empty queue
    /// non-empty, so it always knows when to wait for the socket.
    queue: Mutex<Vec<u8>>,
}

impl Link {
    /// Sends a message without blocking. Returns false if the guest has left too much unread.
    pub(super) fn try_send(&self, message: Message) -> bool {
        let mut queue = self.queue.lock();
        if queue.is_empty() {
            // A message is so short that the socket takes either all of it or none.
            return send(&self.socket, &message.to_bytes()) != Err(Errno::AGAIN);
        }
        let has_room = queue.len() < MAX_QUEUE_BYTES;
        if has_room {
            queue.extend(message.to_bytes());
        }
        has_room
    }
}

/// A channel from a socket of the host to the command.
struct Input {
    channel: u16,
    socket: UnixStream,
    credit: usize,
}

impl Input {
    /// Queues what the socket has to read. Returns false at its end.
    fn forward(&mut self, queue: &mut Vec<u8>) -> bool {
        let mut data = vec![0; self.credit.min(MAX_DATA_BYTES)];
        match rustix::net::recv(&self.socket, &mut data[..], RecvFlags::DONTWAIT) {
            Ok((len @ 1.., _)) => {
                self.credit -= len;
                queue.extend(encode(MESSAGE_DATA, self.channel, len));
                queue.extend(&data[..len]);
                true
            }
            Err(Errno::AGAIN | Errno::INTR) => true,
            _ => {
                queue.extend(encode(MESSAGE_CLOSE, self.channel, 0));
                false
            }
        }
    }
}

impl Drop for Input {
    fn drop(&mut self) {
        // A terminal's two channels share a socket, which dropping one of them would not close.
        _ = self.socket.shutdown(Shutdown::Read);
    }
}

/// A channel from the command to a socket of the host.
struct Output {
    channel: u16,
    socket: UnixStream,
    pending: VecDeque<u8>,
    /// The number of bytes that the socket has taken, and for which the agent has no credit yet.
    delivered: usize,
    /// Whether the agent has closed the channel.
    has_ended: bool,
}

impl Output {
    /// Writes as much as the socket takes. Returns false if its reader has gone.
    fn deliver(&mut self) -> bool {
        while !self.pending.is_empty() {
            match send(&self.socket, self.pending.as_slices().0) {
                Ok(len) => {
                    self.pending.drain(..len);
                    self.delivered += len;
                }
                Err(error) => return error == Errno::AGAIN,
            }
        }
        true
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        _ = self.socket.shutdown(Shutdown::Write);
    }
}

struct Relay {
    link: Arc<Link>,
    is_connected: bool,
    /// The bytes from the agent that are not a whole message yet.
    received: Vec<u8>,
    inputs: Vec<Input>,
    outputs: Vec<Output>,
    status: Option<Sender<ExitStatus>>,
}

impl Relay {
    /// Applies a message from the agent. Returns `None` if it violates the protocol.
    fn apply(&mut self, Message { kind, channel, value }: Message, data: &[u8]) -> Option<()> {
        let input = self.inputs.iter_mut().find(|input| input.channel == channel);
        let output = self.outputs.iter_mut().find(|output| output.channel == channel);
        match (kind, input, output) {
            (MESSAGE_DATA, _, Some(output)) => {
                if output.delivered + output.pending.len() + data.len() > WINDOW_BYTES {
                    return None;
                }
                output.pending.extend(data);
            }
            (MESSAGE_CLOSE, _, Some(output)) => output.has_ended = true,
            (MESSAGE_CLOSE, ..) => self.inputs.retain(|input| input.channel != channel),
            (MESSAGE_CREDIT, Some(input), _) => {
                input.credit = input.credit.saturating_add(value as usize);
            }
            (MESSAGE_EXIT, ..) => {
                self.inputs.clear();
                _ = self.status.take()?.send(ExitStatus::from_raw(value.cast_signed()));
            }
            // The host has closed the channel while this message was on its way.
            (MESSAGE_DATA | MESSAGE_CREDIT, ..) => {}
            _ => return None,
        }
        Some(())
    }

    /// Reads from the agent. Returns `None` if the connection has ended or cannot be used.
    fn receive(&mut self) -> Option<()> {
        let mut received = std::mem::take(&mut self.received);
        received.reserve(MAX_DATA_BYTES);
        let space = spare_capacity(&mut received);
        match rustix::net::recv(&self.link.socket, space, RecvFlags::DONTWAIT) {
            Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR) => {}
            _ => return None,
        }
        let mut rest = &received[..];
        while let Some((header, after)) = rest.split_first_chunk() {
            let message = Message::from_bytes(*header);
            let len = if message.kind == MESSAGE_DATA { message.value as usize } else { 0 };
            if len > WINDOW_BYTES {
                return None;
            }
            let Some((data, after)) = after.split_at_checked(len) else { break };
            self.apply(message, data)?;
            rest = after;
        }
        received.drain(..received.len() - rest.len());
        self.received = received;
        Some(())
    }

    fn disconnect(&mut self) {
        _ = self.link.socket.shutdown(Shutdown::Both);
        self.is_connected = false;
        self.status = None;
        self.inputs.clear();
        for output in &mut self.outputs {
            output.has_ended = true;
        }
    }

    /// Waits for the connection, then each input, and then each output. Returns which are ready.
    fn wait(&self) -> Vec<bool> {
        let is_backed_up = !self.link.queue.lock().is_empty();
        let out_if = |is_wanted| if is_wanted { PollFlags::OUT } else { PollFlags::empty() };
        let connection = Some(self.link.socket.as_fd()).filter(|_| self.is_connected);
        let mut interests = vec![(connection, PollFlags::IN | out_if(is_backed_up))];
        for input in &self.inputs {
            let socket = Some(input.socket.as_fd()).filter(|_| input.credit > 0 && !is_backed_up);
            interests.push((socket, PollFlags::IN));
        }
        for output in &self.outputs {
            interests.push((Some(output.socket.as_fd()), out_if(!output.pending.is_empty())));
        }
        wait(&interests, None)
    }

    fn run_round(&mut self) {
        let mut ready = self.wait().into_iter();
        let mut next_is_ready = || ready.next() == Some(true);
        let link = Arc::clone(&self.link);
        let mut queue = link.queue.lock();

        let is_connection_ready = next_is_ready();
        self.inputs.retain_mut(|input| !next_is_ready() || input.forward(&mut queue));
        // A socket with nothing to write is ready only if it has hung up.
        let hung_up =
            self.outputs.iter().map(|output| next_is_ready() && output.pending.is_empty());
        let mut hung_up = Vec::from_iter(hung_up).into_iter();
        if is_connection_ready && self.receive().is_none() {
            self.disconnect();
        }
        self.outputs.retain_mut(|output| {
            if hung_up.next() == Some(true) || !output.deliver() {
                queue.extend(encode(MESSAGE_CLOSE, output.channel, 0));
                return false;
            }
            // A guest that reads nothing must not make the queue grow.
            if output.delivered >= WINDOW_BYTES / 2 && queue.len() < 2 * MAX_QUEUE_BYTES {
                queue.extend(encode(MESSAGE_CREDIT, output.channel, output.delivered));
                output.delivered = 0;
            }
            !output.has_ended || !output.pending.is_empty()
        });
        if !queue.is_empty() {
            match send(&link.socket, &queue) {
                Ok(len) => _ = queue.drain(..len),
                Err(Errno::AGAIN) => {}
                // The agent has closed the connection, but its last messages are still to be read.
                Err(_) => queue.clear(),
            }
        }
    }

    fn run(mut self) {
        while self.is_connected || !self.outputs.is_empty() {
            self.run_round();
        }
    }
}

/// The other ends of a relay.
pub(super) struct RelayEnds {
    pub(super) link: Arc<Link>,
    /// The sockets of stdin, stdout, stderr and the terminal, as far as the command has them.
    pub(super) sockets: [Option<UnixStream>; 4],
    /// A channel that gets the exit status, or is disconnected if the agent sends none.
    pub(super) status: Receiver<ExitStatus>,
}

/// Starts to relay the `connection` of a command that has started with these `STDIO_*` modes.
pub(super) fn start(connection: UnixStream, modes: [isize; 3]) -> io::Result<RelayEnds> {
    let link = Arc::new(Link { socket: connection, queue: Mutex::default() });
    let (sender, status) = channel();
    let mut relay = Relay {
        link: Arc::clone(&link),
        is_connected: true,
        received: Vec::new(),
        inputs: Vec::new(),
        outputs: Vec::new(),
        status: Some(sender),
    };
    let streams = [
        (modes[0] == STDIO_PIPE, Some(CHANNEL_STDIN), None),
        (modes[1] == STDIO_PIPE, None, Some(CHANNEL_STDOUT)),
        (modes[2] == STDIO_PIPE, None, Some(CHANNEL_STDERR)),
        (modes.contains(&STDIO_PTY), Some(CHANNEL_KEYBOARD), Some(CHANNEL_SCREEN)),
    ];
    let mut sockets = [None, None, None, None];
    for (theirs, (exists, input, output)) in sockets.iter_mut().zip(streams) {
        if !exists {
            continue;
        }
        let (socket, other_end) = UnixStream::pair()?;
        *theirs = Some(other_end);
        if let Some(channel) = input {
            relay.inputs.push(Input { channel, socket: socket.try_clone()?, credit: WINDOW_BYTES });
        }
        if let Some(channel) = output {
            let pending = VecDeque::new();
            relay.outputs.push(Output { channel, socket, pending, delivered: 0, has_ended: false });
        }
    }
    // The thread ends when the connection has, and its last output has been read or abandoned.
    std::thread::Builder::new().name("run-relay".into()).spawn(|| relay.run())?;
    Ok(RelayEnds { link, sockets, status })
}
