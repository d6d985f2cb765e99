//! The host's side of a connection, and the bytes between it and the guest's.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::addr::SocketAddrArg;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType, sockopt,
};
use smoltcp::socket::tcp::State;

use super::session::Session;

pub(super) struct Relay {
    pub(super) socket: OwnedFd,
    is_tcp: bool,
    /// Set by an event, and cleared when a call would block.
    readable: bool,
    writable: bool,
    /// The host has sent its last byte.
    host_done: bool,
    shut_down: bool,
    /// The host takes nothing more, which the guest must learn by a reset.
    is_deaf: bool,
    /// And what it sent was cut short, so the guest gets no FIN before that.
    is_cut: bool,
}

fn dial(family: AddressFamily, peer: &impl SocketAddrArg) -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(family, SocketType::STREAM, flags, None)?;
    match rustix::net::connect(&socket, peer) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket),
        Err(error) => Err(error.into()),
    }
}

impl Relay {
    /// On a stream socket that does not block.
    pub(super) fn new(socket: OwnedFd) -> Self {
        // The guest has gathered small writes already, if it wanted to.
        let is_tcp = sockopt::set_tcp_nodelay(&socket, true).is_ok();
        Self {
            socket,
            is_tcp,
            readable: true,
            writable: true,
            host_done: false,
            shut_down: false,
            is_deaf: false,
            is_cut: false,
        }
    }

    pub(super) fn call(peer: SocketAddr) -> io::Result<Self> {
        let family = if peer.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        dial(family, &peer).map(Self::new)
    }

    pub(super) fn call_unix(path: &Path) -> io::Result<Self> {
        let dialled = dial(AddressFamily::UNIX, &SocketAddrUnix::new(path)?).map(Self::new);
        dialled.map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
    }

    /// Whether the call has been answered yet.
    pub(super) fn is_connected(&mut self) -> io::Result<bool> {
        // A server may have answered, written and reset already.
        match sockopt::socket_error(&self.socket)? {
            Ok(()) => return Ok(rustix::net::getpeername(&self.socket).is_ok()),
            Err(error @ (Errno::CONNRESET | Errno::PIPE)) => self.fail(error),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    pub(super) fn notify(&mut self) {
        (self.readable, self.writable) = (true, true);
    }

    fn fail(&mut self, error: Errno) {
        // Its last data may be there, though no event has told of it yet.
        (self.is_deaf, self.readable) = (true, true);
        // A broken pipe follows an orderly end. A Unix socket resets just for input left unread.
        self.is_cut |= self.is_tcp && error != Errno::PIPE;
    }

    /// Gives the host what it has room for, and then the guest's end.
    pub(super) fn write(&mut self, session: &mut Session) {
        let guest = session.socket_mut();
        while (self.writable || self.is_deaf) && guest.can_recv() {
            let _ = guest.recv(|data| {
                match rustix::net::send(&self.socket, data, SendFlags::NOSIGNAL) {
                    Ok(count) => return (count, ()),
                    Err(Errno::AGAIN) => self.writable = false,
                    Err(error) => self.fail(error),
                }
                (if self.is_deaf { data.len() } else { 0 }, ())
            });
        }
        if !guest.can_recv() && session.guest_done && !std::mem::replace(&mut self.shut_down, true)
        {
            // If the peer has gone, reading tells of it, after the data that it sent before.
            let _ = rustix::net::shutdown(&self.socket, Shutdown::Write);
        }
    }

    /// Takes from the host what the guest's side has room for, and then its end.
    pub(super) fn read(&mut self, session: &mut Session) {
        let (is_shut, guest) = (session.is_shut(), session.socket_mut());
        while self.readable && !self.host_done && guest.can_send() {
            let _ = guest.send(|room| {
                match rustix::net::recv(&self.socket, room, RecvFlags::empty()) {
                    Ok((0, _)) => self.host_done = true,
                    Ok((count, _)) => return (count, ()),
                    Err(Errno::AGAIN) => self.readable = false,
                    Err(error) => {
                        self.host_done = true;
                        self.fail(error);
                    }
                }
                (0, ())
            });
        }
        if self.host_done && !self.is_cut {
            guest.close();
        }
        // A server may answer and go without reading the whole request. Its answer comes first.
        let is_told = guest.send_queue() == 0
            && matches!(guest.state(), State::Established | State::CloseWait | State::FinWait2);
        if self.is_deaf && guest.is_open() && (is_told || is_shut) {
            guest.abort();
        }
    }

    /// Whether both sides have said all that they had to.
    pub(super) fn has_ended_well(&self, session: &Session) -> bool {
        session.guest_done && self.host_done && !self.is_deaf
    }

    /// Makes closing the socket reset the host's connection.
    pub(super) fn abort(&self) {
        let _ = sockopt::set_socket_linger(&self.socket, Some(Duration::ZERO));
    }
}
