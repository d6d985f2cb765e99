//! One open byte stream to the host.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{FileType, fstat};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send, sockopt,
};

use super::terminal::RawMode;

/// A byte stream, for a loop around `poll`: after its descriptor is ready, a call does not block.
///
/// The descriptors are never made non-blocking, since standard input and output share that flag
/// with other processes.
#[derive(Debug)]
pub struct Connection {
    input: Option<OwnedFd>,
    output: Option<OwnedFd>,
    output_type: FileType,
    pub(super) is_client: bool,
    _terminal: Option<RawMode>,
}

impl Connection {
    pub(super) fn new(input: Option<OwnedFd>, output: Option<OwnedFd>) -> Self {
        let stat = output.as_ref().and_then(|output| fstat(output).ok());
        let output_type = stat.map_or(FileType::Unknown, |s| FileType::from_raw_mode(s.st_mode));
        Self { input, output, output_type, is_client: false, _terminal: None }
    }

    pub(super) fn socket(socket: OwnedFd) -> io::Result<Self> {
        // Single keys and short replies must not wait. A Unix socket has no such option.
        let _ = sockopt::set_tcp_nodelay(&socket, true);
        Ok(Self { is_client: true, ..Self::new(Some(socket.try_clone()?), Some(socket)) })
    }

    pub(super) fn holding(self, terminal: Option<RawMode>) -> Self {
        Self { _terminal: terminal, ..self }
    }

    /// Whether the peer may come, go or never read, unlike a pipe that waits for every byte.
    pub fn is_client(&self) -> bool {
        self.is_client
    }

    /// What to poll before [`read`](Self::read); `None` once the input has ended.
    pub fn input(&self) -> Option<BorrowedFd<'_>> {
        self.input.as_ref().map(AsFd::as_fd)
    }

    /// What to poll before [`write`](Self::write); `None` when output is discarded.
    pub fn output(&self) -> Option<BorrowedFd<'_>> {
        self.output.as_ref().map(AsFd::as_fd)
    }

    /// Reads some bytes, perhaps none. An end or an error closes the input.
    pub fn read(&mut self, buffer: &mut [u8]) -> usize {
        self.read_with_fds(buffer, &mut Vec::new())
    }

    /// Like [`read`](Self::read). Descriptors that a client sent along replace those in `fds`.
    pub fn read_with_fds(&mut self, buffer: &mut [u8], fds: &mut Vec<OwnedFd>) -> usize {
        let Some(input) = &self.input else { return 0 };
        let result = retry_on_intr(|| {
            if self.is_client {
                receive(input, buffer, fds)
            } else {
                rustix::io::read(input, &mut *buffer)
            }
        });
        match result {
            Ok(count) if count > 0 => return count,
            Err(rustix::io::Errno::AGAIN) => {}
            _ => self.input = None,
        }
        0
    }

    /// Writes some bytes, perhaps none. After an error, all output is discarded.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(output) = &self.output else { return Ok(bytes.len()) };
        let result = retry_on_intr(|| match self.output_type {
            FileType::Socket => send(output, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL),
            FileType::RegularFile => rustix::io::write(output, bytes),
            // What a ready pipe, and a ready terminal, take without waiting.
            FileType::Fifo => rustix::io::write(output, &bytes[..bytes.len().min(libc::PIPE_BUF)]),
            _ => rustix::io::write(output, &bytes[..bytes.len().min(128)]),
        });
        match result {
            Err(rustix::io::Errno::AGAIN) => Ok(0),
            other => other.inspect_err(|_| self.output = None).map_err(Into::into),
        }
    }
}

fn receive(
    input: &OwnedFd,
    buffer: &mut [u8],
    fds: &mut Vec<OwnedFd>,
) -> rustix::io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(16))];
    let mut extras = RecvAncillaryBuffer::new(&mut space);
    let count = match recvmsg(
        input,
        &mut [IoSliceMut::new(buffer)],
        &mut extras,
        RecvFlags::CMSG_CLOEXEC,
    ) {
        Err(rustix::io::Errno::NOTSOCK) => return rustix::io::read(input, buffer),
        other => other?.bytes,
    };
    for extra in extras.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = extra {
            *fds = rights.collect();
        }
    }
    Ok(count)
}
