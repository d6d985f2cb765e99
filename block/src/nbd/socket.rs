//! A stream socket of any family.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::io::retry_on_intr;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketFlags};
use zerocopy::{FromBytes, IntoBytes};

use super::address::Endpoint;
use crate::{IoVec, IoVecMut};

/// A Unix socket's usual buffer would cut a large transfer into many turns.
const UNIX_BUFFER: usize = 1 << 20;
/// A TCP peer that has vanished is noticed after four of these.
const PROBE_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Socket(OwnedFd);

impl Socket {
    /// Tunes a connected socket. It works without that, so failures do not count.
    pub(super) fn new(socket: OwnedFd) -> Self {
        if sockopt::set_tcp_nodelay(&socket, true).is_ok() {
            _ = sockopt::set_socket_keepalive(&socket, true);
            _ = sockopt::set_tcp_keepidle(&socket, PROBE_INTERVAL);
            _ = sockopt::set_tcp_keepintvl(&socket, PROBE_INTERVAL);
            _ = sockopt::set_tcp_keepcnt(&socket, 3);
        } else {
            _ = sockopt::set_socket_send_buffer_size(&socket, UNIX_BUFFER);
        }
        Self(socket)
    }

    pub(super) fn connect(endpoint: &Endpoint, patience: Duration) -> io::Result<Self> {
        let address = match endpoint {
            Endpoint::Unix(path) => SocketAddrUnix::new(path)?,
            Endpoint::Abstract(name) => SocketAddrUnix::new_abstract_name(name)?,
            Endpoint::Tcp(host, port) => {
                let mut failure = io::Error::other("the host has no address");
                for address in (&**host, *port).to_socket_addrs()? {
                    match TcpStream::connect_timeout(&address, patience) {
                        Ok(stream) => return Ok(Self::new(stream.into())),
                        Err(error) => failure = error,
                    }
                }
                return Err(failure);
            }
        };
        let (family, kind) = (AddressFamily::UNIX, net::SocketType::STREAM);
        let socket = Self::new(net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?);
        socket.set_patience(Some(patience))?;
        retry_on_intr(|| net::connect(&socket, &address)).map_err(|it| timed_out(it.into()))?;
        Ok(socket)
    }

    /// How long a call may wait without any progress.
    pub(super) fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        sockopt::set_socket_timeout(self, Timeout::Recv, patience)?;
        Ok(sockopt::set_socket_timeout(self, Timeout::Send, patience)?)
    }

    /// Ends the connection, and with it every call that waits on it.
    pub(super) fn shut_down(&self) {
        _ = net::shutdown(self, net::Shutdown::Both);
    }

    /// One `sendmsg`, which moves at least a byte.
    pub(super) fn send(&self, source: &IoVec<'_>, flags: i32) -> io::Result<usize> {
        // SAFETY: the message names readable pieces.
        transfer(source, |it| unsafe {
            libc::sendmsg(self.0.as_raw_fd(), it, flags | libc::MSG_NOSIGNAL)
        })
    }

    /// One `recvmsg`, which moves at least a byte.
    pub(super) fn receive(&self, target: IoVecMut<'_>, flags: i32) -> io::Result<usize> {
        // SAFETY: the message names writable pieces.
        transfer(&target.into_inner(), |it| unsafe { libc::recvmsg(self.0.as_raw_fd(), it, flags) })
    }
}

fn transfer(memory: &IoVec<'_>, call: impl Fn(&mut libc::msghdr) -> isize) -> io::Result<usize> {
    // SAFETY: all zeros are a valid, empty message.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    message.msg_iov = memory.pieces().as_ptr().cast_mut();
    message.msg_iovlen = u16::try_from(memory.pieces().len()).unwrap_or(u16::MAX).min(1024).into();
    loop {
        match usize::try_from(call(&mut message)).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Read for &Socket {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        Ok(retry_on_intr(|| net::recv(&self.0, &mut *target, RecvFlags::empty()))?.0)
    }
}

/// A socket whose calls all end by one deadline, however slowly the peer drips.
pub(super) struct Timed<'a> {
    socket: &'a Socket,
    deadline: Option<Instant>,
}

impl<'a> Timed<'a> {
    pub(super) fn new(socket: &'a Socket, limit: Option<Duration>) -> Self {
        Self { socket, deadline: limit.and_then(|limit| Instant::now().checked_add(limit)) }
    }

    fn arm(&self) -> io::Result<()> {
        match self.deadline.map(|it| it.saturating_duration_since(Instant::now())) {
            Some(Duration::ZERO) => Err(io::ErrorKind::TimedOut.into()),
            left => self.socket.set_patience(left),
        }
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.arm()?;
        self.socket.read(target).map_err(timed_out)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, source: &[u8]) -> io::Result<usize> {
        self.arm()?;
        net::send(self.socket, source, SendFlags::NOSIGNAL).map_err(|it| timed_out(it.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A blocking socket reports the end of its patience as `EAGAIN`.
fn timed_out(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::WouldBlock { io::ErrorKind::TimedOut.into() } else { error }
}

/// Reads a header or a number.
pub(super) fn take<T: FromBytes + IntoBytes>(source: &mut impl Read) -> io::Result<T> {
    let mut value = T::new_zeroed();
    source.read_exact(value.as_mut_bytes()).map(|()| value)
}

/// Reads `len` bytes, which has been checked against a limit.
pub(super) fn take_bytes(source: &mut impl Read, len: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    source.read_exact(&mut bytes).map(|()| bytes)
}

/// An error for a peer that did `what`, against the protocol.
pub(super) fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the peer breaks the NBD protocol: {what}"))
}

/// Returns a [`violation`] unless the condition `holds`.
pub(super) fn require(holds: bool, otherwise: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(violation(otherwise)) }
}
