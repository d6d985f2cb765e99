//! TCP: each connection of the guest ends in smoltcp, and goes on as one of the host.

mod engine;
mod relay;

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use smoltcp::iface::SocketHandle;
use smoltcp::socket::tcp::{Socket, State};

use self::engine::Engine;
use self::relay::Relay;
use super::ethernet::Ethernet;
use super::poller::{Poller, Ready};
use super::{Ends, NetFlow, NetProtocol, UserNetwork};

const MAX_CONNECTIONS: usize = 2048;

enum Stage {
    /// The guest's SYN waits for the host's connection, so that it learns of a refusal.
    Calling(Vec<u8>),
    Open(SocketHandle),
    /// The guest has closed in good order, and the host has yet to take these bytes.
    Draining(Vec<u8>),
}

struct Connection {
    relay: Relay,
    stage: Stage,
}

pub(super) struct Tcp {
    engine: Engine,
    connections: HashMap<Ends, Connection>,
    poller: Arc<Poller>,
}

fn call(peer: SocketAddr) -> io::Result<TcpStream> {
    let family = if peer.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(family, SocketType::STREAM, flags, None)?;
    match rustix::net::connect(&socket, &peer) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket.into()),
        Err(error) => Err(error.into()),
    }
}

impl Tcp {
    pub(super) fn new(options: &UserNetwork, link: &mut Ethernet, poller: Arc<Poller>) -> Self {
        Self { engine: Engine::new(options, link), connections: HashMap::new(), poller }
    }

    fn relay(&self, stream: impl FnOnce() -> io::Result<TcpStream>) -> io::Result<Relay> {
        if self.connections.len() >= MAX_CONNECTIONS {
            return Err(io::Error::other(format!(
                "{MAX_CONNECTIONS} connections are open already"
            )));
        }
        let stream = stream()?;
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        self.poller.watch_edges(&stream).map(|()| Relay::new(stream))
    }

    /// Leads a client of a forwarded port to the guest.
    pub(super) fn accept(&mut self, stream: TcpStream, mut ends: Ends) -> io::Result<()> {
        let relay = self.relay(|| Ok(stream))?;
        // Several clients may appear under the gateway's address with one port.
        while self.connections.contains_key(&ends) {
            ends.remote.set_port(ends.remote.port().checked_add(1).unwrap_or(1024));
        }
        let handle = self.engine.connect(ends).ok_or(io::ErrorKind::AddrNotAvailable)?;
        self.connections.insert(ends, Connection { relay, stage: Stage::Open(handle) });
        Ok(())
    }

    /// Takes a segment of the guest; `opens` if it is a first SYN. An error tells why it was reset.
    pub(super) fn receive(
        &mut self,
        ends: Ends,
        opens: bool,
        packet: &[u8],
        options: &UserNetwork,
        link: &mut Ethernet,
    ) -> io::Result<()> {
        match self.connections.get(&ends).map(|connection| &connection.stage) {
            Some(Stage::Calling(_)) => {}
            Some(&Stage::Open(handle)) => {
                self.engine.receive(packet, link);
                // A reset during the handshake leaves it listening, for anyone's SYN.
                let socket = self.engine.sockets.get_mut::<Socket<'_>>(handle);
                if socket.is_listening() {
                    socket.close();
                }
            }
            None if opens => {
                let relay = options.outside(ends.remote).map(|peer| self.relay(|| call(peer)));
                let Some(Ok(relay)) = relay else {
                    self.engine.receive(packet, link);
                    return relay.transpose().map(drop);
                };
                self.connections
                    .insert(ends, Connection { relay, stage: Stage::Calling(packet.to_vec()) });
            }
            Some(Stage::Draining(_)) | None => self.engine.receive(packet, link),
        }
        Ok(())
    }

    /// Moves all that can move, until the link's output has `limit` frames. Returns how long it may
    /// rest.
    pub(super) fn serve(
        &mut self,
        ready: &Ready,
        link: &mut Ethernet,
        limit: usize,
    ) -> Option<Duration> {
        let engine = &mut self.engine;
        self.connections.retain(|ends, connection| connection.advance(*ends, ready, engine, link));
        engine.transmit(link, limit);
        // A socket that has ended may owe the guest a last segment, for which there was no room.
        if link.output.len() >= limit {
            return Some(Duration::ZERO);
        }
        self.connections.retain(|_, connection| connection.reap(engine));
        engine.delay()
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = NetFlow> {
        self.connections.iter().map(|(ends, Connection { relay, stage })| {
            let (state, queued) = match stage {
                Stage::Calling(_) => (State::SynSent, [0; 2]),
                Stage::Open(handle) => {
                    let socket = self.engine.sockets.get::<Socket<'_>>(*handle);
                    (socket.state(), [socket.recv_queue(), socket.send_queue()])
                }
                Stage::Draining(rest) => (State::Closing, [rest.len(), 0]),
            };
            NetFlow {
                protocol: NetProtocol::Tcp,
                state: state.to_string().replace('-', "_"),
                fd: relay.stream.as_raw_fd(),
                source: ends.guest,
                destination: ends.remote,
                queued,
            }
        })
    }
}

impl Connection {
    /// Returns whether the connection lives on.
    fn advance(
        &mut self,
        ends: Ends,
        ready: &Ready,
        engine: &mut Engine,
        link: &mut Ethernet,
    ) -> bool {
        let Self { relay, stage } = self;
        let notified = ready.has(&relay.stream);
        if notified {
            relay.notify();
        }
        match stage {
            Stage::Calling(syn) if notified => {
                let connected = relay.stream.peer_addr().is_ok();
                if !connected && matches!(relay.stream.take_error(), Ok(None)) {
                    return true;
                }
                let handle = connected.then(|| engine.listen(ends)).flatten();
                engine.receive(syn, link);
                let Some(handle) = handle else { return false };
                let socket = engine.sockets.get_mut::<Socket<'_>>(handle);
                // The SYN was malformed.
                if socket.is_listening() {
                    socket.close();
                }
                *stage = Stage::Open(handle);
            }
            Stage::Calling(_) => {}
            Stage::Open(handle) => {
                let socket = engine.sockets.get_mut::<Socket<'_>>(*handle);
                if relay.pump(socket).is_err() {
                    socket.abort();
                }
            }
            Stage::Draining(rest) => return relay.flush(rest),
        }
        true
    }

    /// Frees a socket that has ended; nothing lingers in TIME-WAIT, which would need a timer.
    /// Returns whether the connection lives on.
    fn reap(&mut self, engine: &mut Engine) -> bool {
        let Stage::Open(handle) = self.stage else { return true };
        let socket = engine.sockets.get_mut::<Socket<'_>>(handle);
        if socket.is_open() {
            return true;
        }
        let rest = self.relay.finish(socket);
        engine.sockets.remove(handle);
        let Some(mut rest) = rest else { return false };
        let waits = self.relay.flush(&mut rest);
        self.stage = Stage::Draining(rest);
        waits
    }
}
