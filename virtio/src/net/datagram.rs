//! A frame in each datagram, over UDP, multicast or a Unix socket.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use quoll_devices::chardev::socket::{SocketFile, unix_socket, warn_if_exposed};
use quoll_devices::poll::{wait, writable};
use rustix::net::addr::{SocketAddrArg, SocketAddrStorage};
use rustix::net::{
    AddressFamily, SocketAddrAny, SocketAddrUnix, SocketFlags, SocketType, getpeername,
    getsockname, socket_with, sockopt,
};

use super::signal::Funnel;
use super::{Backend, HEADER_SIZE};
use crate::queue::BUDGET;
use crate::{Buffers, MAX_SEGMENTS};

/// Asked of the kernel, so that a burst is not lost while the guest catches up.
const RECEIVE_BUFFER: usize = 2 << 20;

#[derive(Default)]
struct Extras {
    _file: Option<SocketFile>,
    /// Where frames go, unless the socket is connected.
    remote: Option<SocketAddrAny>,
    /// A group sends every frame back too. This socket sends, and its address gives those away.
    sender: Option<(UdpSocket, SocketAddr)>,
    /// Only a connected Unix socket hears that its peer has room again.
    lookout: Option<OwnedFd>,
    /// The last frame found no room. Each attempt that fails is an event of its own, so the next
    /// must wait until there is room, or the card would spin.
    stalled: bool,
}

/// An open datagram socket.
pub struct Datagram {
    funnel: Funnel,
    /// `None` once closed.
    open: Mutex<Option<(Extras, OwnedFd)>>,
}

impl Datagram {
    fn new(socket: impl Into<OwnedFd>, extras: Extras) -> io::Result<Self> {
        let (socket, funnel) = (socket.into(), Funnel::new()?);
        sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER)?;
        funnel.watch(&socket)?;
        extras.sender.iter().try_for_each(|(sender, _)| funnel.watch(sender))?;
        Ok(Self { funnel, open: Mutex::new(Some((extras, socket))) })
    }

    /// Sends to `remote`, and takes what anybody sends to `local`.
    pub fn udp(local: SocketAddr, remote: SocketAddr) -> io::Result<Self> {
        if local.is_ipv4() && remote.is_ipv6() {
            return Err(io::Error::other("an IPv4 socket cannot send to an IPv6 address"));
        }
        let socket = UdpSocket::bind(local)?;
        warn_if_exposed(socket.local_addr()?);
        socket.set_broadcast(true)?;
        Self::new(socket, Extras { remote: Some(remote.as_any()), ..Extras::default() })
    }

    /// Joins `group` on the interface that has this address, or where its route leads.
    pub fn multicast(group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<Self> {
        if !group.ip().is_multicast() {
            return Err(io::Error::other("a group's address is from 224.0.0.0 to 239.255.255.255"));
        }
        let socket =
            socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        rustix::net::bind(&socket, &group)?;
        sockopt::set_ip_add_membership(&socket, group.ip(), &interface).map_err(|error| {
            let way_out = "name an interface by its address, such as 127.0.0.1";
            io::Error::other(format!("cannot join the group: {error}; {way_out}"))
        })?;
        warn_if_exposed(
            SocketAddrV4::new(
                if interface.is_loopback() { interface } else { *group.ip() },
                group.port(),
            )
            .into(),
        );
        Self::in_group(socket, group, interface)
    }

    fn in_group(socket: OwnedFd, group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<Self> {
        let sender = UdpSocket::bind((interface, 0))?;
        sockopt::set_ip_multicast_if(&sender, &interface)?;
        sender.connect(group)?;
        let own = sender.local_addr()?;
        Self::new(socket, Extras { sender: Some((sender, own)), ..Extras::default() })
    }

    /// Makes a socket at `local`, and sends to the one at `remote` whenever that is there.
    pub fn unix(local: &Path, remote: &Path) -> io::Result<Self> {
        let remote = Some(SocketAddrUnix::new(remote)?.as_any());
        let (file, socket) = SocketFile::bind(local, SocketType::DGRAM)?;
        let lookout = Some(unix_socket(SocketType::DGRAM, SocketFlags::empty())?);
        Self::new(socket, Extras { _file: Some(file), remote, lookout, ..Extras::default() })
    }

    /// Takes over a socket that is connected, or is in a multicast group.
    pub fn adopt(socket: OwnedFd) -> io::Result<Self> {
        match SocketAddrV4::try_from(getsockname(&socket)?) {
            Ok(group) if group.ip().is_multicast() => {
                let interface = sockopt::ip_multicast_if(&socket)?;
                Self::in_group(socket, group, interface)
            }
            _ if getpeername(&socket).is_ok() => Self::new(socket, Extras::default()),
            _ => Err(io::Error::other("the socket has no peer; connect it first")),
        }
    }
}

/// A message of `pieces`, to or from the address at `name`.
fn message(pieces: &mut [libc::iovec], name: *mut libc::c_void, name_len: u32) -> libc::msghdr {
    // SAFETY: zeros are a valid `msghdr`.
    let empty = unsafe { std::mem::zeroed() };
    let (msg_iov, msg_iovlen) = (pieces.as_mut_ptr(), pieces.len().min(MAX_SEGMENTS));
    libc::msghdr { msg_name: name, msg_namelen: name_len, msg_iov, msg_iovlen, ..empty }
}

fn outcome(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// If not, the socket has an event when that changes.
fn has_room(socket: impl AsFd) -> bool {
    wait(&[writable(Some(socket.as_fd()))], Some(Duration::ZERO))[0]
}

/// Receives a datagram, and returns its whole length and its source.
fn take(socket: &OwnedFd, room: Buffers<'_>) -> io::Result<(usize, Option<SocketAddr>)> {
    let (mut pieces, mut name) = (room.iovecs(), SocketAddrStorage::zeroed());
    let name_len = size_of_val(&name).try_into().unwrap_or(0);
    let mut message = message(&mut pieces, (&raw mut name).cast(), name_len);
    let flags = libc::MSG_DONTWAIT | libc::MSG_TRUNC;
    // SAFETY: the message names `name`, and memory that `room` keeps mapped.
    let len = outcome(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) })?;
    let is_inet = name.family() == AddressFamily::INET;
    // SAFETY: the kernel has written an address of this length.
    let source = is_inet.then(|| unsafe { SocketAddrAny::read(&name, message.msg_namelen) });
    Ok((len, source.and_then(|source| source.try_into().ok())))
}

impl AsFd for Datagram {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.funnel.as_fd()
    }
}

impl Backend for Datagram {
    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        let mut open = self.open.lock();
        let (extras, socket) = open.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let socket = extras.sender.as_ref().map_or((*socket).as_fd(), |(sender, _)| sender.as_fd());
        if extras.stalled && !(has_room(socket) && extras.lookout.iter().all(has_room)) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let (name, name_len) = match &extras.remote {
            Some(remote) => (remote.as_ptr().cast_mut().cast(), remote.addr_len()),
            None => (std::ptr::null_mut(), 0),
        };
        frame.advance(HEADER_SIZE);
        let mut pieces = frame.iovecs();
        let message = message(&mut pieces, name, name_len);
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        // SAFETY: the call only reads the address, and memory that `frame` keeps mapped.
        let sent = outcome(unsafe { libc::sendmsg(socket.as_raw_fd(), &message, flags) });
        extras.stalled =
            sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        if extras.stalled
            && let Some((lookout, remote)) = extras.lookout.as_ref().zip(extras.remote.as_ref())
        {
            // A peer that is connected to us takes no other, but then our own socket hears of room.
            if rustix::net::connect(lookout, remote).is_ok() {
                self.funnel.watch(lookout)?;
            }
        }
        sent.map(drop)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let open = self.open.lock();
        let (extras, socket) = open.as_ref().ok_or(io::ErrorKind::WouldBlock)?;
        room.copy_from(&[0; HEADER_SIZE]);
        for _ in 0..16 * BUDGET {
            match take(socket, room) {
                Ok((_, Some(source)))
                    if extras.sender.as_ref().is_some_and(|it| it.1 == source) => {}
                // That is about an earlier frame of ours.
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {}
                result => return result.map(|(len, _)| HEADER_SIZE + len),
            }
        }
        // An empty frame lets the card come up for air.
        Ok(HEADER_SIZE)
    }

    fn close(&self) {
        *self.open.lock() = None;
    }
}
