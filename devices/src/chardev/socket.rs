//! Unix and TCP stream sockets.

use std::fmt;
use std::io;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::io::{Errno, ioctl_fionbio};
use rustix::net::{SocketFlags, accept_with};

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
    pub(super) fn connect(&self) -> io::Result<OwnedFd> {
        Ok(match self {
            Self::Unix(path) => UnixStream::connect(path)?.into(),
            Self::Tcp(host, port) => TcpStream::connect((host.as_str(), *port))?.into(),
        })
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
