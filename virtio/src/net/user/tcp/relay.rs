//! The bytes of one connection, between the guest's TCP and a socket of the host.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use smoltcp::socket::tcp::{Socket, State};

pub(super) struct Relay {
    pub(super) stream: TcpStream,
    /// Set by an event, and cleared when a call would block.
    readable: bool,
    writable: bool,
    /// Each side has sent its last byte.
    host_done: bool,
    guest_done: bool,
    shut_down: bool,
}

/// The count that a call moved, or `None` if it would block.
fn attempt(result: io::Result<usize>, possible: &mut bool) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            *possible = false;
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Adapts a call to smoltcp's buffers, which want to hear how much it moved.
fn moved(result: io::Result<usize>) -> (usize, io::Result<usize>) {
    (*result.as_ref().unwrap_or(&0), result)
}

impl Relay {
    pub(super) fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            readable: true,
            writable: true,
            host_done: false,
            guest_done: false,
            shut_down: false,
        }
    }

    pub(super) fn notify(&mut self) {
        (self.readable, self.writable) = (true, true);
    }

    /// Moves what both sides have room for, and passes on the end of either direction.
    pub(super) fn pump(&mut self, socket: &mut Socket<'_>) -> io::Result<()> {
        use State::{CloseWait, Closing, LastAck, TimeWait};
        if socket.may_send() {
            // The handshake is over, and a guest may now be idle or paused for any time.
            socket.set_timeout(None);
        }
        while self.writable && socket.can_recv() {
            let result = socket.recv(|data| moved(self.stream.write(data)));
            attempt(result.map_err(io::Error::other)?, &mut self.writable)?;
        }
        self.guest_done |= matches!(socket.state(), CloseWait | LastAck | Closing | TimeWait);
        if self.guest_done && !socket.can_recv() && !std::mem::replace(&mut self.shut_down, true) {
            // If the peer has gone, reading tells of it, after the data that it sent before.
            let _ = self.stream.shutdown(Shutdown::Write);
        }
        while self.readable && !self.host_done && socket.can_send() {
            let result = socket.send(|room| moved(self.stream.read(room)));
            if attempt(result.map_err(io::Error::other)?, &mut self.readable)? == Some(0) {
                self.host_done = true;
                socket.close();
            }
        }
        Ok(())
    }

    /// Once the guest's TCP has ended: what the host is still owed, or `None` after a reset.
    pub(super) fn finish(&mut self, socket: &mut Socket<'_>) -> Option<Vec<u8>> {
        if !(self.guest_done && self.host_done) {
            // Closing now resets the host's connection too.
            let _ = rustix::net::sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
            return None;
        }
        let mut rest = vec![0; socket.recv_queue()];
        (!rest.is_empty() && socket.recv_slice(&mut rest).is_ok()).then_some(rest)
    }

    /// Writes what it can of `rest`; true if some still has to wait.
    pub(super) fn flush(&mut self, rest: &mut Vec<u8>) -> bool {
        while self.writable && !rest.is_empty() {
            let Ok(count) = attempt(self.stream.write(rest), &mut self.writable) else {
                return false;
            };
            rest.drain(..count.unwrap_or(0));
        }
        !rest.is_empty()
    }
}
