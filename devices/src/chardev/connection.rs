//! One open byte stream to the host.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{FileType, OFlags, fcntl_getfl, fstat};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags, recvmsg, send, sockopt,
};

use super::record::Record;
use super::socket::Presence;
use super::telnet::{Decoder, GREETING};
use super::terminal::RawMode;

/// A byte stream, for a loop around `poll`: after its descriptor is ready, a call does not block.
///
/// The descriptors are never made non-blocking, since standard input and output share that flag
/// with other processes.
#[derive(Debug)]
pub struct Connection {
    input: Option<OwnedFd>,
    output: Option<OwnedFd>,
    input_type: FileType,
    output_type: FileType,
    /// The most that one write takes without waiting.
    write_limit: usize,
    is_client: bool,
    /// There was an input, and it has ended.
    pub(super) has_ended: bool,
    telnet: Option<Decoder>,
    /// The places of the breaks in what was last read.
    pub(super) breaks: Vec<usize>,
    record: Record,
    presence: Option<Presence>,
    /// A pty's other side. While it is open, clients can come and go without a hang-up.
    _peer: Option<OwnedFd>,
    _terminal: Option<RawMode>,
}

impl Connection {
    pub(super) fn new(input: Option<OwnedFd>, output: Option<OwnedFd>) -> Self {
        let [input_type, output_type] = [&input, &output].map(|fd| {
            let stat = fd.as_ref().and_then(|fd| fstat(fd).ok());
            stat.map_or(FileType::Unknown, |it| FileType::from_raw_mode(it.st_mode))
        });
        let flags = output.as_ref().and_then(|output| fcntl_getfl(output).ok());
        let write_limit = match output_type {
            _ if flags.is_some_and(|flags| flags.contains(OFlags::NONBLOCK)) => usize::MAX,
            FileType::Socket | FileType::RegularFile => usize::MAX,
            // What a ready pipe, and a ready terminal, take without waiting.
            FileType::Fifo => libc::PIPE_BUF,
            _ => 128,
        };
        Self {
            input,
            output,
            input_type,
            output_type,
            write_limit,
            is_client: false,
            has_ended: false,
            telnet: None,
            breaks: Vec::new(),
            record: Record::default(),
            presence: None,
            _peer: None,
            _terminal: None,
        }
    }

    fn client(both: OwnedFd) -> io::Result<Self> {
        Ok(Self { is_client: true, ..Self::new(Some(both.try_clone()?), Some(both)) })
    }

    pub(super) fn pty(master: OwnedFd, peer: OwnedFd) -> io::Result<Self> {
        Ok(Self { _peer: Some(peer), ..Self::client(master)? })
    }

    pub(super) fn socket(socket: OwnedFd, presence: Presence) -> io::Result<Self> {
        // Single keys and short replies must not wait. A Unix socket has no such option.
        let _ = sockopt::set_tcp_nodelay(&socket, true);
        Ok(Self { presence: Some(presence), ..Self::client(socket)? })
    }

    pub(super) fn recorded(self, record: Record) -> Self {
        Self { record, ..self }
    }

    pub(super) fn start_telnet(&mut self) {
        if self.telnet.is_none() && self.is_client {
            // A new socket has room for it, unless its client has already left.
            let _ = self.write(&GREETING);
        }
        self.telnet.get_or_insert_default();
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
            _ => (self.input, self.presence, self.has_ended) = (None, None, true),
        }
        0
    }

    /// Writes some bytes, perhaps none. After an error, all output is discarded.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.transmit(bytes).inspect(|&count| self.record.write(&bytes[..count]))
    }

    fn transmit(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(output) = &self.output else { return Ok(bytes.len()) };
        let result = retry_on_intr(|| match self.output_type {
            FileType::Socket => send(output, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL),
            _ => rustix::io::write(output, &bytes[..bytes.len().min(self.write_limit)]),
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
        // An urgent byte makes a socket readable, and yet a read would wait.
        RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT,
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
