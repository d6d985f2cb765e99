//! The stream back end, which is QEMU's `-netdev stream`: frames over a TCP or Unix stream socket,
//! with one peer at a time.
//!
//! The NIC's thread moves the frames. A separate event loop waits for peers to connect and
//! disconnect.

mod framing;
mod peer_loop;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quoll_base::event_loop::{EventLoop, EventSet, Source, SourceSet, Watch};
use quoll_base::socket::SocketAddress;
use quoll_base::socket::{CONNECT_TIMEOUT, Listener, address_of, connect};
use rustix::net::{getpeername, getsockname, sockopt};

use self::framing::FramedStream;
use self::peer_loop::PeerLoop;
use super::{NetBackend, VNET_HDR_LEN};
use quoll_base::memory::Buffers;

/// A callback that gets a peer's address when the peer connects, and `None` when it disconnects.
pub type PeerWatcher = dyn Fn(Option<SocketAddress>) + Send + Sync;

/// The source of further peers.
enum PeerSource {
    Listener(Arc<Listener>),
    Reconnect(SocketAddress, Duration),
    Exhausted,
}

/// A connected peer.
struct Peer {
    socket: Arc<OwnedFd>,
    _watch: Watch,
}

struct StreamShared {
    framing: Mutex<FramedStream>,
    peer: Mutex<Option<SocketAddress>>,
    watcher: Mutex<Option<Weak<PeerWatcher>>>,
    /// The peer's socket, for the NIC's event loop.
    sources: SourceSet,
}

impl StreamShared {
    fn attach(&self, socket: OwnedFd) -> io::Result<Peer> {
        // The call fails harmlessly on a Unix socket.
        _ = sockopt::set_tcp_nodelay(&socket, true);
        let peer = getpeername(&socket)?.and_then(address_of);
        // A Unix client has no name, so it is reported under that of the server.
        let peer = peer.filter(|peer| *peer != SocketAddress::Unix("".into()));
        let peer = peer.or(address_of(getsockname(&socket)?));
        let socket = Arc::new(socket);
        let mut framing = self.framing.lock();
        let watch = self.sources.watch(&socket, 0, EventSet::IN | EventSet::OUT);
        framing.attach(Arc::clone(&socket));
        drop(framing);
        self.report_peer(peer);
        Ok(Peer { socket, _watch: watch })
    }

    fn report_peer(&self, peer: Option<SocketAddress>) {
        self.peer.lock().clone_from(&peer);
        let watcher = self.watcher.lock().as_ref().and_then(Weak::upgrade);
        if let Some(watcher) = watcher {
            watcher(peer);
        }
    }

    fn detach(&self, peer: Peer) {
        self.framing.lock().detach();
        drop(peer);
        self.sources.notify();
        self.report_peer(None);
    }
}

/// A back end on a stream socket. Frames that are sent while it has no peer are dropped.
pub struct StreamSocket {
    shared: Arc<StreamShared>,
    peer_loop: Mutex<Option<EventLoop>>,
}

impl StreamSocket {
    fn start(first: Option<OwnedFd>, source: PeerSource) -> io::Result<Self> {
        let shared = Arc::new(StreamShared {
            framing: Mutex::default(),
            peer: Mutex::default(),
            watcher: Mutex::default(),
            sources: SourceSet::default(),
        });
        let first = first.map(|socket| shared.attach(socket)).transpose()?;
        let peer_loop = PeerLoop::spawn(Arc::clone(&shared), source, first)?;
        Ok(Self { shared, peer_loop: Mutex::new(Some(peer_loop)) })
    }

    /// Listens at `address`, and serves its clients one after another.
    pub fn listen(address: &SocketAddress) -> io::Result<Self> {
        Self::start(None, PeerSource::Listener(Arc::new(Listener::bind(address)?)))
    }

    /// Connects to `address`. With a `retry` interval, it connects again whenever it has no peer.
    pub fn connect(address: &SocketAddress, retry: Option<Duration>) -> io::Result<Self> {
        let first = connect(address, Some(CONNECT_TIMEOUT));
        match retry {
            Some(interval) => {
                Self::start(first.ok(), PeerSource::Reconnect(address.clone(), interval))
            }
            None => Self::start(Some(first?), PeerSource::Exhausted),
        }
    }

    /// Takes over a socket that listens or is connected.
    pub fn adopt(socket: OwnedFd) -> io::Result<Self> {
        if sockopt::socket_acceptconn(&socket)? {
            Self::start(None, PeerSource::Listener(Arc::new(Listener::adopt(socket)?)))
        } else {
            Self::start(Some(socket), PeerSource::Exhausted)
        }
    }

    /// Returns the address of the connected peer, if there is one.
    pub fn peer(&self) -> Option<SocketAddress> {
        self.shared.peer.lock().clone()
    }

    /// Calls `watcher` whenever a peer connects or disconnects, for as long as the watcher lives.
    pub fn watch(&self, watcher: &Arc<PeerWatcher>) {
        *self.shared.watcher.lock() = Some(Arc::downgrade(watcher));
    }
}

impl NetBackend for StreamSocket {
    fn source(&self) -> Source {
        Source::Set(self.shared.sources.clone())
    }

    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(VNET_HDR_LEN);
        self.shared.framing.lock().send(frame)
    }

    fn receive(&self, mut buffer: Buffers<'_>) -> io::Result<usize> {
        buffer.copy_from(&[0; VNET_HDR_LEN]);
        self.shared.framing.lock().receive(buffer).map(|len| VNET_HDR_LEN + len)
    }

    fn flush(&self) {
        self.shared.framing.lock().flush();
    }

    fn close(&self) {
        drop(self.peer_loop.lock().take());
        self.shared.sources.wait_until_released();
    }
}

impl Drop for StreamSocket {
    fn drop(&mut self) {
        self.close();
    }
}
