//! One open byte stream to the host: a socket, a pipe, a file or a terminal.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{FileType, OFlags, fcntl_getfl, fstat};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send, sockopt,
};

use super::output_log::OutputLog;
use super::reconnect::PeerGuard;
use super::telnet::{Decoder, NEGOTIATION};
use super::terminal::RawMode;

/// A byte stream of the host. Once its descriptor is ready, one call does not block.
///
/// The descriptors are never made non-blocking, because standard input and output share that flag
/// with other processes.
#[derive(Debug)]
pub struct Connection {
    // Input and output are separate descriptors even for one socket, so each can have its own watch.
    pub(super) input: Option<Arc<OwnedFd>>,
    pub(super) output: Option<Arc<OwnedFd>>,
    input_type: FileType,
    output_type: FileType,
    /// The maximum number of bytes that one write takes without blocking.
    write_limit: usize,
    is_client: bool,
    /// True if there was an input and it has reached its end.
    pub(super) has_ended: bool,
    telnet: Option<Decoder>,
    /// The offsets of telnet breaks in the data that was last read.
    pub(super) breaks: Vec<usize>,
    output_log: OutputLog,
    peer_guard: Option<PeerGuard>,
    /// The slave side of a pty. While it is open, clients can come and go without a hang-up.
    _peer: Option<OwnedFd>,
    _terminal: Option<RawMode>,
}

impl Connection {
    pub(super) fn new(input: Option<OwnedFd>, output: Option<OwnedFd>) -> Self {
        let [input_type, output_type] = [&input, &output].map(|fd| {
            let stat = fd.as_ref().and_then(|fd| fstat(fd).ok());
            stat.map_or(FileType::Unknown, |stat| FileType::from_raw_mode(stat.st_mode))
        });
        let flags = output.as_ref().and_then(|output| fcntl_getfl(output).ok());
        let write_limit = match output_type {
            _ if flags.is_some_and(|flags| flags.contains(OFlags::NONBLOCK)) => usize::MAX,
            FileType::Socket | FileType::RegularFile => usize::MAX,
            // These are the amounts that a ready pipe and a ready terminal take without blocking.
            FileType::Fifo => libc::PIPE_BUF,
            _ => 128,
        };
        Self {
            input: input.map(Arc::new),
            output: output.map(Arc::new),
            input_type,
            output_type,
            write_limit,
            is_client: false,
            has_ended: false,
            telnet: None,
            breaks: Vec::new(),
            output_log: OutputLog::default(),
            peer_guard: None,
            _peer: None,
            _terminal: None,
        }
    }

    fn client(fd: OwnedFd) -> io::Result<Self> {
        Ok(Self { is_client: true, ..Self::new(Some(fd.try_clone()?), Some(fd)) })
    }

    pub(super) fn pty(master: OwnedFd, peer: OwnedFd) -> io::Result<Self> {
        Ok(Self { _peer: Some(peer), ..Self::client(master)? })
    }

    pub(super) fn socket(socket: OwnedFd, peer_guard: PeerGuard) -> io::Result<Self> {
        // Single keys and short replies must not be delayed. The call fails harmlessly on a Unix
        // socket.
        let _ = sockopt::set_tcp_nodelay(&socket, true);
        Ok(Self { peer_guard: Some(peer_guard), ..Self::client(socket)? })
    }

    pub(super) fn with_output_log(self, output_log: OutputLog) -> Self {
        Self { output_log, ..self }
    }

    pub(super) fn start_telnet(&mut self) {
        if self.telnet.is_none() && self.is_client {
            // A new socket has room for the greeting, unless its client has already left.
            let _ = self.write(&NEGOTIATION);
        }
        self.telnet.get_or_insert_default();
    }

    pub(super) fn with_raw_mode(self, terminal: Option<RawMode>) -> Self {
        Self { _terminal: terminal, ..self }
    }

    /// Returns whether the peer is a client, which may come, go or never read. A pipe, in contrast,
    /// must get every byte.
    pub fn is_client(&self) -> bool {
        self.is_client
    }

    /// Returns the descriptor to poll before [`read`](Self::read), or `None` once the input has
    /// ended.
    pub fn input(&self) -> Option<BorrowedFd<'_>> {
        self.input.as_ref().map(AsFd::as_fd)
    }

    /// Returns the descriptor to poll before [`write`](Self::write), or `None` if output is
    /// discarded.
    pub fn output(&self) -> Option<BorrowedFd<'_>> {
        self.output.as_ref().map(AsFd::as_fd)
    }

    /// Reads some bytes, possibly none, and returns their count. End of file or an error closes the
    /// input.
    pub fn read(&mut self, buffer: &mut [u8]) -> usize {
        self.read_with_fds(buffer, &mut Vec::new())
    }

    /// Reads like [`read`](Self::read). If a client sent descriptors along, they replace those in
    /// `fds`.
    pub fn read_with_fds(&mut self, buffer: &mut [u8], fds: &mut Vec<OwnedFd>) -> usize {
        let Some(input) = &self.input else { return 0 };
        let result = retry_on_intr(|| {
            if self.is_client {
                receive(input, buffer, fds)
            } else if self.input_type == FileType::Socket {
                receive(input, buffer, &mut Vec::new())
            } else {
                rustix::io::read(input, &mut *buffer)
            }
        });
        self.breaks.clear();
        match (result, &mut self.telnet) {
            (Ok(count @ 1..), None) => return count,
            (Ok(count @ 1..), Some(telnet)) => {
                return telnet.decode(&mut buffer[..count], &mut self.breaks);
            }
            (Err(rustix::io::Errno::AGAIN), _) => {}
            _ => {
                self.input = None;
                self.peer_guard = None;
                self.has_ended = true;
            }
        }
        0
    }

    /// Writes some bytes, possibly none, and returns their count. After an error, all output is
    /// discarded.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.transmit(bytes)?;
        self.output_log.write(&bytes[..count]);
        Ok(count)
    }

    fn transmit(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(output) = &self.output else { return Ok(bytes.len()) };
        let result = retry_on_intr(|| match self.output_type {
            FileType::Socket => send(output, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL),
            _ => rustix::io::write(output, &bytes[..bytes.len().min(self.write_limit)]),
        });
        match result {
            Err(rustix::io::Errno::AGAIN) => Ok(0),
            Ok(count) => Ok(count),
            Err(error) => {
                self.output = None;
                Err(error.into())
            }
        }
    }
}

fn receive(
    input: &OwnedFd,
    buffer: &mut [u8],
    fds: &mut Vec<OwnedFd>,
) -> rustix::io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(16))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let count = match recvmsg(
        input,
        &mut [IoSliceMut::new(buffer)],
        &mut control,
        // Out-of-band data makes a socket readable, and yet a blocking read would wait.
        RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT,
    ) {
        Err(rustix::io::Errno::NOTSOCK) => return rustix::io::read(input, buffer),
        other => other?.bytes,
    };
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            *fds = rights.collect();
        }
    }
    Ok(count)
}
