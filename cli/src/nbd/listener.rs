//! The socket that clients connect to.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::{env, io};

use quoll_vmm::internal::socket::{self, SocketFile};
use rustix::io::Errno;
use rustix::net::SocketType;

use super::settings::Settings;
use crate::tool::Result;

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 10809;
/// Where socket activation leaves the socket.
const INHERITED: i32 = 3;

pub(super) struct Listener {
    // Dropped first, while the socket holds its inode.
    _file: Option<SocketFile>,
    socket: OwnedFd,
}

impl Listener {
    /// The socket that systemd, or a program such as nbdcopy, has opened for this process.
    pub(super) fn inherited(settings: &Settings) -> Result<Option<Self>> {
        if env::var("LISTEN_PID") != Ok(std::process::id().to_string()) {
            return Ok(None);
        }
        if settings.socket.is_some() || settings.host.is_some() || settings.port.is_some() {
            Err("socket activation brings its own socket; leave out -k, -b and -p")?;
        }
        // SAFETY: the call takes no pointer.
        let is_open = unsafe { libc::fcntl(INHERITED, libc::F_SETFD, libc::FD_CLOEXEC) } == 0;
        if env::var("LISTEN_FDS").as_deref() != Ok("1") || !is_open {
            Err("socket activation must pass exactly one socket")?;
        }
        // SAFETY: it is open, and this process has opened nothing yet that could own it.
        Ok(Some(Self { socket: unsafe { OwnedFd::from_raw_fd(INHERITED) }, _file: None }))
    }

    pub(super) fn bind(settings: &Settings) -> Result<Self> {
        let host = settings.host.as_deref().unwrap_or(DEFAULT_HOST).trim_matches(['[', ']']);
        let port = settings.port.unwrap_or(DEFAULT_PORT);
        let (result, place) = match &settings.socket {
            Some(path) => (Self::unix(path), path.display().to_string()),
            None => (Self::tcp(host, port), format!("{host} port {port}")),
        };
        Ok(result.map_err(|error| format!("cannot listen on {place}: {error}"))?)
    }

    fn tcp(host: &str, port: u16) -> io::Result<Self> {
        // There is one socket, and more clients of `localhost` write 127.0.0.1 than ::1.
        let mut addresses: Vec<_> = (host, port).to_socket_addrs()?.collect();
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let socket = TcpListener::bind(&*addresses)?;
        log::debug!("listening on {}", socket.local_addr()?);
        socket::warn_if_exposed(socket.local_addr()?);
        Ok(Self { socket: socket.into(), _file: None })
    }

    fn unix(path: &Path) -> io::Result<Self> {
        // Only what a dead server has left behind is replaced.
        let is_dead = || {
            UnixStream::connect(path).is_err_and(|it| it.kind() == io::ErrorKind::ConnectionRefused)
        };
        if path.symlink_metadata().is_ok_and(|it| !it.file_type().is_socket() || !is_dead()) {
            Err(Errno::ADDRINUSE)?;
        }
        let (file, socket) = SocketFile::bind(path, SocketType::STREAM)?;
        rustix::net::listen(&socket, -1)?;
        log::debug!("listening on {}", path.display());
        Ok(Self { socket, _file: Some(file) })
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
