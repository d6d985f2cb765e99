//! Frames over a TCP or Unix stream socket, with one peer at a time.
//!
//! The card's thread moves the frames. A thread of its own waits for peers to come and go.

mod wire;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quoll_devices::chardev::SocketAddress;
use quoll_devices::chardev::socket::{DIAL_PATIENCE, Listener, address_of, connect};
use quoll_devices::confine::Role;
use quoll_devices::poll::Bell;
use quoll_devices::poll::{readable, wait};
use quoll_devices::thread::Thread;
use rustix::event::PollFlags;
use rustix::net::{getpeername, getsockname, sockopt};

use self::wire::Wire;
use super::signal::Funnel;
use super::{Backend, HEADER_SIZE};
use crate::Buffers;

/// The wait after a client could not be accepted, for want of descriptors.
const RESPITE: Duration = Duration::from_secs(1);

/// Is told a peer's address when it comes, and `None` when it goes.
pub type PeerWatcher = dyn Fn(Option<SocketAddress>) + Send + Sync;

/// Where further peers come from.
enum Source {
    Listener(Listener),
    Dialer(SocketAddress, Duration),
    Nowhere,
}

struct Shared {
    wire: Mutex<Wire>,
    peer: Mutex<Option<SocketAddress>>,
    watcher: Mutex<Option<Weak<PeerWatcher>>>,
    funnel: Funnel,
    /// Wakes the card when a peer has gone.
    gone: Bell,
    closed: Bell,
}

impl Shared {
    /// Waits for a peer; `None` if none will come.
    fn next_peer(&self, source: &Source) -> Option<OwnedFd> {
        let closes = |other, time| wait(&[readable(Some(self.closed.as_fd())), other], time)[0];
        loop {
            let (socket, closed) = match source {
                Source::Listener(listener) => match listener.accept() {
                    Ok(None) => (None, closes(readable(Some(listener.as_fd())), None)),
                    Ok(socket) => (socket, false),
                    Err(_) => (None, closes(readable(None), Some(RESPITE))),
                },
                Source::Dialer(_, interval) if closes(readable(None), Some(*interval)) => {
                    return None;
                }
                Source::Dialer(address, _) => (connect(address, Some(DIAL_PATIENCE)).ok(), false),
                Source::Nowhere => return None,
            };
            if socket.is_some() || closed {
                return socket;
            }
        }
    }

    fn attach(&self, socket: OwnedFd) -> io::Result<Arc<OwnedFd>> {
        // A Unix socket has no such option.
        _ = sockopt::set_tcp_nodelay(&socket, true);
        let peer = getpeername(&socket)?.and_then(address_of);
        // A Unix client has no name, so it goes by that of the server.
        let peer = peer.filter(|peer| *peer != SocketAddress::Unix("".into()));
        let peer = peer.or(address_of(getsockname(&socket)?));
        let (socket, mut wire) = (Arc::new(socket), self.wire.lock());
        self.funnel.watch(&socket)?;
        wire.attach(Arc::clone(&socket));
        drop(wire);
        self.announce(peer);
        Ok(socket)
    }

    fn announce(&self, peer: Option<SocketAddress>) {
        self.peer.lock().clone_from(&peer);
        let watcher = self.watcher.lock().as_ref().and_then(Weak::upgrade);
        watcher.inspect(|watcher| watcher(peer));
    }

    fn run(&self, mut current: Option<Arc<OwnedFd>>, source: &Source) {
        loop {
            if let Some(socket) = current {
                let hang_up = (Some(socket.as_fd()), PollFlags::RDHUP);
                let closed = wait(&[readable(Some(self.closed.as_fd())), hang_up], None)[0];
                self.wire.lock().detach();
                self.gone.ring();
                self.announce(None);
                if closed {
                    return;
                }
            }
            let Some(socket) = self.next_peer(source) else { return };
            current = self.attach(socket).ok();
        }
    }
}

/// A stream socket's end. Frames that are sent while it has no peer are dropped.
pub struct Stream {
    shared: Arc<Shared>,
    thread: Mutex<Option<Thread>>,
}

impl Stream {
    fn start(first: Option<OwnedFd>, source: Source) -> io::Result<Self> {
        let (funnel, gone, closed) = (Funnel::new()?, Bell::new()?, Bell::new()?);
        funnel.watch(&gone)?;
        let (wire, peer, watcher) = Default::default();
        let shared = Arc::new(Shared { wire, peer, watcher, funnel, gone, closed });
        let (first, theirs) = (first.map(|it| shared.attach(it)).transpose()?, Arc::clone(&shared));
        let thread = Thread::spawn("net-socket", Role::Stream, move || theirs.run(first, &source))?;
        Ok(Self { shared, thread: Mutex::new(Some(thread)) })
    }

    /// Serves the clients of `address`, one after another.
    pub fn listen(address: &SocketAddress) -> io::Result<Self> {
        Self::start(None, Source::Listener(Listener::bind(address)?))
    }

    /// Connects to `address`. With an interval it tries again whenever it has no peer.
    pub fn connect(address: &SocketAddress, retry: Option<Duration>) -> io::Result<Self> {
        let first = connect(address, Some(DIAL_PATIENCE));
        match retry {
            Some(interval) => Self::start(first.ok(), Source::Dialer(address.clone(), interval)),
            None => Self::start(Some(first?), Source::Nowhere),
        }
    }

    /// Takes over a socket that listens or is connected.
    pub fn adopt(socket: OwnedFd) -> io::Result<Self> {
        match sockopt::socket_acceptconn(&socket)? {
            true => Self::start(None, Source::Listener(Listener::adopt(socket)?)),
            false => Self::start(Some(socket), Source::Nowhere),
        }
    }

    /// Who is at the other end.
    pub fn peer(&self) -> Option<SocketAddress> {
        self.shared.peer.lock().clone()
    }

    /// Tells `watcher` of each change, for as long as it lives.
    pub fn watch(&self, watcher: &Arc<PeerWatcher>) {
        *self.shared.watcher.lock() = Some(Arc::downgrade(watcher));
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.funnel.as_fd()
    }
}

impl Backend for Stream {
    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(HEADER_SIZE);
        self.shared.wire.lock().send(frame)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        room.copy_from(&[0; HEADER_SIZE]);
        self.shared.wire.lock().receive(room).map(|len| HEADER_SIZE + len)
    }

    fn flush(&self) {
        self.shared.wire.lock().flush();
    }

    fn close(&self) {
        self.shared.closed.ring();
        drop(self.thread.lock().take());
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.close();
    }
}
