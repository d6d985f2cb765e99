//! Frames on a byte stream: each after its length, in four big-endian bytes.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, Shutdown};

use crate::Buffers;

/// The longest frame that QEMU sends or takes.
const LONGEST: usize = 4096 + 65536;
/// How much is read, or gathered for a write, at a time.
const CHUNK: usize = 128 << 10;
/// The most that is kept of peers that have left.
const LEGACY: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Wire {
    socket: Option<Arc<OwnedFd>>,
    input: Vec<u8>,
    /// How much of the input has been given out.
    taken: usize,
    output: Vec<u8>,
}

/// The length that the first frame of `bytes` claims, and the frame if all of it is there.
fn first(bytes: &[u8]) -> (usize, Option<&[u8]>) {
    let Some((len, rest)) = bytes.split_first_chunk() else { return (0, None) };
    let len = u32::from_be_bytes(*len) as usize;
    (len, rest.get(..len).filter(|_| len <= LONGEST))
}

impl Wire {
    pub(super) fn attach(&mut self, socket: Arc<OwnedFd>) {
        self.socket = Some(socket);
    }

    /// Keeps the whole frames that the peer sent before it left.
    pub(super) fn detach(&mut self) {
        while self.input.len() < LEGACY && self.read() {}
        self.hang_up();
    }

    fn hang_up(&mut self) {
        self.socket.take().inspect(|socket| _ = rustix::net::shutdown(socket, Shutdown::Both));
        let mut end = self.taken;
        while let (len, Some(_)) = first(&self.input[end..]) {
            end += 4 + len;
        }
        self.input.truncate(end);
        self.output.clear();
    }

    /// Returns whether anything came.
    fn read(&mut self) -> bool {
        let Some(socket) = &self.socket else { return false };
        self.input.drain(..std::mem::take(&mut self.taken));
        self.input.reserve(CHUNK);
        let room = spare_capacity(&mut self.input);
        rustix::net::recv(socket, room, RecvFlags::DONTWAIT).is_ok_and(|(count, _)| count > 0)
    }

    /// Copies the next frame to `room`, and returns its whole length.
    pub(super) fn receive(&mut self, mut room: Buffers<'_>) -> io::Result<usize> {
        loop {
            match first(&self.input[self.taken..]) {
                (len, Some(frame)) => {
                    room.copy_from(frame);
                    self.taken += 4 + len;
                    return Ok(len);
                }
                (len, None) if len > LONGEST => {
                    self.hang_up();
                    let why = format!("its peer announced a frame of {len} bytes, and was cut off");
                    return Err(io::Error::new(io::ErrorKind::InvalidData, why));
                }
                _ => {}
            }
            if !self.read() {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
    }

    /// Queues a frame for the next `flush`.
    pub(super) fn send(&mut self, mut frame: Buffers<'_>) -> io::Result<()> {
        if self.output.len() >= CHUNK {
            self.flush();
        }
        if self.socket.is_none() {
            return Err(io::ErrorKind::NotConnected.into());
        } else if self.output.len() >= CHUNK {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        self.output.extend(u32::try_from(frame.len()).map_err(io::Error::other)?.to_be_bytes());
        let start = self.output.len();
        self.output.resize(start + frame.len(), 0);
        frame.copy_to(&mut self.output[start..]);
        Ok(())
    }

    pub(super) fn flush(&mut self) {
        while let Some(socket) = self.socket.as_ref().filter(|_| !self.output.is_empty()) {
            match rustix::net::send(socket, &self.output, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)
            {
                Ok(count) => _ = self.output.drain(..count),
                Err(Errno::AGAIN) => return,
                Err(_) => self.detach(),
            }
        }
    }
}
