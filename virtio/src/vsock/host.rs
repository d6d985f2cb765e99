//! The host's side: who wants to reach the guest, and whom the guest can reach.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use quoll_devices::chardev::SocketAddress;
use quoll_devices::chardev::socket::{Listener, unix_socket};
use quoll_devices::poll::{Bell, wait};
use rustix::event::PollFlags;
use rustix::net::{SocketAddrUnix, SocketFlags, SocketType};

/// Connections from the guest that a listener has yet to take.
const BACKLOG: usize = 128;

/// A wish for a connection. Dropping `accepted` refuses it.
pub(super) struct Call {
    pub(super) port: u32,
    pub(super) socket: OwnedFd,
    pub(super) accepted: Sender<()>,
}

impl Call {
    fn is_wanted(&self) -> bool {
        !wait(&[(Some(self.socket.as_fd()), PollFlags::empty())], Some(Duration::ZERO))[0]
    }
}

/// What a device shares with the program.
pub struct Host {
    /// `None` while the guest has no driver.
    calls: Mutex<Option<Vec<Call>>>,
    pub(super) bell: Bell,
    listeners: Mutex<HashMap<u32, SyncSender<UnixStream>>>,
    pub(super) door: Option<(PathBuf, Listener)>,
}

impl Host {
    /// With a path, other programs can take part: they connect to it, and listen at `PATH_PORT`.
    pub fn new(path: Option<PathBuf>) -> io::Result<Self> {
        let listen = |path: PathBuf| {
            Ok::<_, io::Error>((
                std::path::absolute(&path)?,
                Listener::bind(&SocketAddress::Unix(path))?,
            ))
        };
        let (door, bell) = (path.map(listen).transpose()?, Bell::new()?);
        Ok(Self { calls: None.into(), bell, listeners: Mutex::default(), door })
    }

    /// Connects to a port of the guest's.
    pub fn connect(&self, port: u32, patience: Duration) -> io::Result<UnixStream> {
        let ((ours, theirs), (accepted, answer)) = (UnixStream::pair()?, channel());
        let call = Call { port, socket: theirs.into(), accepted };
        self.calls.lock().as_mut().ok_or(io::ErrorKind::NotConnected)?.push(call);
        self.bell.ring();
        match answer.recv_timeout(patience) {
            Ok(()) => Ok(ours),
            Err(RecvTimeoutError::Timeout) => {
                drop(ours);
                // A paused device takes none, so they would pile up.
                self.calls.lock().iter_mut().for_each(|calls| calls.retain(Call::is_wanted));
                Err(io::ErrorKind::TimedOut.into())
            }
            Err(RecvTimeoutError::Disconnected) => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }

    /// The guest's connections to this port from now on.
    pub fn listen(&self, port: u32) -> io::Result<Receiver<UnixStream>> {
        let (sender, receiver) = sync_channel(BACKLOG);
        match self.listeners.lock().entry(port) {
            Entry::Occupied(_) => Err(io::ErrorKind::AddrInUse.into()),
            Entry::Vacant(free) => Ok((free.insert(sender), receiver).1),
        }
    }

    /// Undoes [`listen`](Self::listen).
    pub fn stop_listening(&self, port: u32) {
        self.listeners.lock().remove(&port);
    }

    pub(super) fn set_served(&self, is_served: bool) {
        *self.calls.lock() = is_served.then(Vec::new);
    }

    pub(super) fn take_calls(&self) -> Vec<Call> {
        self.calls.lock().as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Connects for the guest, without ever waiting.
    pub(super) fn reach(&self, port: u32) -> Option<OwnedFd> {
        if let Some(listener) = self.listeners.lock().get(&port) {
            let (ours, theirs) = UnixStream::pair().ok()?;
            return listener.try_send(theirs).ok().map(|()| ours.into());
        }
        let mut path = self.door.as_ref()?.0.clone().into_os_string();
        path.push(format!("_{port}"));
        let socket = unix_socket(SocketType::STREAM, SocketFlags::NONBLOCK).ok()?;
        rustix::net::connect(&socket, &SocketAddrUnix::new(path).ok()?).ok().map(|()| socket)
    }
}
