//! Unix and TCP stream sockets.

use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::{Errno, ioctl_fionbio};
use rustix::net::{
    AddressFamily, SocketAddrUnix, SocketFlags, SocketType, accept_with, getsockname, socket_with,
};

use crate::timer::Timer;

/// How long one of repeated attempts to connect may take.
const DIAL_PATIENCE: Duration = Duration::from_secs(2);

/// Where a stream socket is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SocketAddress {
    /// A Unix socket at this path.
    Unix(PathBuf),
    /// A TCP socket at this host name or address, and port.
    Tcp(String, u16),
}

impl SocketAddress {
    pub(super) fn connect(&self, patience: Option<Duration>) -> io::Result<OwnedFd> {
        Ok(match (self, patience) {
            (Self::Unix(path), None) => UnixStream::connect(path)?.into(),
            (Self::Unix(path), Some(_)) => {
                // A server with a full backlog would block the call for ever.
                let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
                let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
                rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
                socket
            }
            (Self::Tcp(host, port), None) => TcpStream::connect((host.as_str(), *port))?.into(),
            (Self::Tcp(host, port), Some(patience)) => (host.as_str(), *port)
                .to_socket_addrs()?
                .find_map(|address| TcpStream::connect_timeout(&address, patience).ok())
                .ok_or(io::ErrorKind::ConnectionRefused)?
                .into(),
        })
    }
}

/// A socket's own address, with the port that the kernel has chosen.
pub(super) fn local_name(socket: BorrowedFd<'_>) -> String {
    let Ok(address) = getsockname(socket) else { return "socket".into() };
    match (SocketAddr::try_from(address.clone()), SocketAddrUnix::try_from(address)) {
        (Ok(address), _) => format!("tcp:{address}"),
        (_, Ok(address)) => {
            format!("unix:{}", String::from_utf8_lossy(address.path_bytes().unwrap_or_default()))
        }
        _ => "socket".into(),
    }
}

/// Connects again and again. Its descriptor is readable when an attempt is due.
#[derive(Debug)]
pub(super) struct Dialer {
    address: SocketAddress,
    interval: Duration,
    timer: Timer,
}

impl Dialer {
    pub(super) fn new(address: SocketAddress, interval: Duration) -> io::Result<Self> {
        Ok(Self { address, interval, timer: Timer::new()? })
    }

    pub(super) fn dial(&self) -> Option<OwnedFd> {
        let left = self.timer.set(None);
        let socket = left.is_none().then(|| self.address.connect(Some(DIAL_PATIENCE)).ok());
        socket.flatten().or_else(|| {
            self.timer.set(left.or(Some(self.interval)));
            None
        })
    }
}

impl AsFd for Dialer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}

/// Counts a peer as connected. When it goes, a dialer starts to count down.
#[derive(Debug)]
pub(super) struct Presence {
    count: Option<Arc<()>>,
    dialer: Option<Arc<Dialer>>,
}

impl Presence {
    pub(super) fn new(count: Arc<()>, dialer: Option<Arc<Dialer>>) -> Self {
        Self { count: Some(count), dialer }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        drop(self.count.take());
        self.dialer.iter().for_each(|dialer| _ = dialer.timer.set(Some(dialer.interval)));
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(host, port) if host.contains(':') => write!(f, "tcp:[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "tcp:{host}:{port}"),
        }
    }
}

#[derive(Debug)]
pub(super) struct Listener {
    // Dropped while the socket still holds its inode, so that the number cannot have been reused.
    _file: Option<SocketFile>,
    socket: OwnedFd,
}

impl Listener {
    pub(super) fn bind(address: &SocketAddress) -> io::Result<Self> {
        let listener = match address {
            SocketAddress::Unix(path) => {
                make_way(path)?;
                let socket = UnixListener::bind(path)?.into();
                Self { _file: Some(SocketFile::at(path)?), socket }
            }
            SocketAddress::Tcp(host, port) => {
                Self { _file: None, socket: TcpListener::bind((host.as_str(), *port))?.into() }
            }
        };
        ioctl_fionbio(&listener.socket, true)?;
        Ok(listener)
    }

    pub(super) fn adopt(socket: OwnedFd) -> io::Result<Self> {
        ioctl_fionbio(&socket, true)?;
        Ok(Self { _file: None, socket })
    }

    pub(super) fn accept(&self) -> io::Result<Option<OwnedFd>> {
        match accept_with(&self.socket, SocketFlags::CLOEXEC) {
            Ok(socket) => Ok(Some(socket)),
            Err(Errno::AGAIN | Errno::CONNABORTED | Errno::INTR) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Removes an old socket at `path`, or the empty file that `mktemp` leaves, but nothing with content.
fn make_way(path: &Path) -> io::Result<()> {
    let Ok(old) = path.symlink_metadata() else { return Ok(()) };
    if !(old.file_type().is_socket() || old.is_file() && old.len() == 0) {
        let why = "the path is taken by something that is no socket; remove it or choose another";
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
    }
    // A socket of the wrong type finds out whether anybody listens, and does not disturb them.
    let probe = UnixDatagram::unbound()?.connect(path);
    if probe.is_err_and(|error| error.raw_os_error() == Some(libc::EPROTOTYPE)) {
        log::warn!("{}: taking over a socket on which another program listens", path.display());
    }
    std::fs::remove_file(path)
}

/// A socket's file, removed on drop unless another has taken its place.
#[derive(Debug)]
struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    fn at(path: &Path) -> io::Result<Self> {
        Ok(Self { identity: identity(path)?, path: std::path::absolute(path)? })
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|file| (file.dev(), file.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
