//! TCP: each connection of the guest ends in smoltcp, and goes on as one of the host.

mod engine;
mod relay;
mod session;

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Instant;

use quoll_devices::host::descriptor_share;
use smoltcp::socket::tcp::State;
use smoltcp::wire::{IpProtocol, TcpPacket, TcpSeqNumber};

use self::engine::Engine;
use self::relay::Relay;
use self::session::Session;
use super::addresses::{Route, loopback};
use super::commands::Commands;
use super::icmp::Problem;
use super::ip::{HEADROOM, Header, MAX_PAYLOAD};
use super::poller::Turn;
use super::stack::Gateway;
use super::{Ends, GuestTarget, NetFlow, NetProtocol};

const MAX_CONNECTIONS: usize = 2048;
/// Buffers are large while no more than this many connections are open.
const FEW: usize = 32;
const LARGE_SCALE: u8 = 3;

enum Stage {
    /// The guest's SYN waits for the host's connection, so that it learns of a refusal. If that goes
    /// to a name server, this is the one.
    Calling(Vec<u8>, Option<SocketAddr>),
    Open(Session),
    /// The guest has closed in good order, and the host has yet to take the last bytes.
    Draining(Session),
}

struct Connection {
    ends: Ends,
    /// The number of the guest's SYN, if it was the caller.
    first: Option<TcpSeqNumber>,
    relay: Relay,
    stage: Stage,
}

pub(super) struct Tcp {
    engine: Engine,
    connections: HashMap<RawFd, Connection>,
    /// Those that the guest still knows.
    known: HashMap<Ends, RawFd>,
    pub(super) commands: Commands,
    most: usize,
}

impl Tcp {
    pub(super) fn new() -> Self {
        let ((connections, known), most) = (Default::default(), descriptor_share(MAX_CONNECTIONS));
        Self { engine: Engine::new(), connections, known, commands: Commands::new(most / 2), most }
    }

    fn check_room(&self) -> io::Result<()> {
        let why = || io::Error::other(format!("{} connections are open already", self.most));
        (self.connections.len() < self.most).then_some(()).ok_or_else(why)
    }

    fn scale(&self) -> u8 {
        if self.connections.len() <= FEW { LARGE_SCALE } else { 0 }
    }

    fn insert(&mut self, connection: Connection, net: &mut Gateway) -> io::Result<()> {
        let fd = connection.relay.socket.as_raw_fd();
        net.poller.watch_both(&connection.relay.socket)?;
        net.poller.enqueue(fd);
        self.known.insert(connection.ends, fd);
        self.connections.insert(fd, connection);
        Ok(())
    }

    /// Leads a client of a forwarded port to the guest.
    pub(super) fn accept(
        &mut self,
        stream: TcpStream,
        mut ends: Ends,
        net: &mut Gateway,
    ) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        let relay = Relay::new(stream.into());
        self.check_room().inspect_err(|_| relay.abort())?;
        // Several clients may appear under the gateway's address with one port.
        while self.known.contains_key(&ends) {
            ends.remote.set_port(ends.remote.port().checked_add(1).unwrap_or(1024));
        }
        let mut session = Session::new(ends, self.scale());
        session.call(&mut self.engine, &mut net.link);
        self.insert(Connection { ends, first: None, relay, stage: Stage::Open(session) }, net)
    }

    /// Takes a segment of the guest, behind its headroom.
    pub(super) fn receive(
        &mut self,
        header: Header,
        bytes: &mut [u8],
        net: &mut Gateway,
    ) -> Option<()> {
        let segment = TcpPacket::new_checked(&bytes[HEADROOM..]).ok();
        let segment = segment.filter(|segment| segment.as_ref().len() <= MAX_PAYLOAD)?;
        let (ends, is_reset) = (header.ends(segment.src_port(), segment.dst_port()), segment.rst());
        let first = (segment.syn() && !segment.ack() && !is_reset).then(|| segment.seq_number());
        if let Some(&fd) = self.known.get(&ends) {
            let connection = self.connections.get_mut(&fd)?;
            match &mut connection.stage {
                _ if first.is_some() && first == connection.first => return None,
                // The guest has started afresh, as after a reboot.
                _ if first.is_some() => self.forget(fd, net),
                Stage::Calling(..) => return is_reset.then(|| self.forget(fd, net)),
                Stage::Open(session) | Stage::Draining(session) => {
                    session.receive(bytes, &mut self.engine, &mut net.link);
                    net.poller.enqueue(fd);
                    return Some(());
                }
            }
        }
        if first.is_none() {
            self.engine.refuse(ends, bytes, &mut net.link);
            return Some(());
        }
        // Data in a SYN is sent again.
        let end = HEADROOM + usize::from(TcpPacket::new_unchecked(&bytes[HEADROOM..]).header_len());
        let (syn, mut server) = (&mut bytes[..end], None);
        let called = self.call(ends, &mut server, net).and_then(|relay| {
            let stage = Stage::Calling(syn.to_vec(), server);
            self.insert(Connection { ends, first, relay, stage }, net)
        });
        self.refuse(ends, syn, server, &called.err()?, net);
        Some(())
    }

    /// Starts the host's side of a connection, and notes the name `server` if it goes to one.
    fn call(
        &mut self,
        ends: Ends,
        server: &mut Option<SocketAddr>,
        net: &mut Gateway,
    ) -> io::Result<Relay> {
        self.check_room()?;
        let remote = ends.remote;
        match (net.options.guest_forward(remote), net.options.route(remote)) {
            (Some(GuestTarget::Tcp(peer)), _) => Relay::call(*peer),
            (Some(GuestTarget::Unix(path)), _) => Relay::call_unix(path),
            (Some(GuestTarget::Command(command)), _) => {
                self.commands.start(command, &net.poller).map(Relay::new)
            }
            (_, Route::Loopback) => Relay::call((loopback(remote.ip()), remote.port()).into()),
            (_, Route::NameServer) => {
                Relay::call(*server.insert(net.resolver.pick(&net.options, Instant::now())))
            }
            (_, Route::Outside) => Relay::call(remote),
            (_, Route::Closed | Route::Barred) => Err(rustix::io::Errno::CONNREFUSED.into()),
        }
    }

    /// Tells the guest why its call has failed.
    fn refuse(
        &mut self,
        ends: Ends,
        syn: &mut [u8],
        server: Option<SocketAddr>,
        error: &io::Error,
        net: &mut Gateway,
    ) {
        server.inspect(|server| net.resolver.note(*server, false));
        let header = Header::new(ends.guest.ip(), ends.remote.ip(), IpProtocol::Tcp);
        match net.explain(header.to, error).filter(|problem| *problem != Problem::NO_PORT) {
            Some(problem) => net.report(problem, header, &syn[HEADROOM..]),
            None => self.engine.refuse(ends, syn, &mut net.link),
        }
    }

    /// Ends a connection for the guest. Nothing lingers in TIME-WAIT, which would need a timer.
    fn forget(&mut self, fd: RawFd, net: &mut Gateway) {
        let Some(mut connection) = self.connections.remove(&fd) else { return };
        self.known.remove(&connection.ends);
        net.poller.set_alarm(fd, None);
        match connection.stage {
            Stage::Open(session) if connection.relay.has_ended_well(&session) => {
                connection.stage = Stage::Draining(session);
                self.connections.insert(fd, connection);
                net.poller.enqueue(fd);
            }
            _ => connection.relay.abort(),
        }
    }

    /// Moves what the host has or takes, and sends the guest one segment, if the turn is a
    /// connection's.
    pub(super) fn serve(&mut self, Turn { fd, changed }: Turn, net: &mut Gateway) -> Option<()> {
        let scale = self.scale();
        let Connection { ends, relay, stage, .. } = self.connections.get_mut(&fd)?;
        if changed {
            relay.notify();
        }
        match stage {
            Stage::Calling(syn, server) => match relay.is_connected() {
                Ok(false) => {}
                Ok(true) => {
                    server.inspect(|server| net.resolver.note(*server, true));
                    let mut session = Session::new(*ends, scale);
                    session.answer(syn, &mut self.engine, &mut net.link);
                    *stage = Stage::Open(session);
                    net.poller.enqueue(fd);
                }
                Err(error) => {
                    let (ends, mut syn, server) = (*ends, std::mem::take(syn), *server);
                    self.forget(fd, net);
                    self.refuse(ends, &mut syn, server, &error, net);
                }
            },
            Stage::Open(session) => {
                relay.write(session);
                relay.read(session);
                if session.transmit(&mut self.engine, &mut net.link) {
                    net.poller.enqueue(fd);
                } else if session.socket().is_open() {
                    net.poller.set_alarm(fd, session.alarm(&mut self.engine));
                } else {
                    self.forget(fd, net);
                }
            }
            Stage::Draining(session) => {
                relay.write(session);
                if !session.socket().can_recv() {
                    self.connections.remove(&fd);
                }
            }
        }
        Some(())
    }

    /// Puts the clock forward, and gives every connection a turn.
    #[cfg(test)]
    pub(super) fn skip(&mut self, time: std::time::Duration, net: &mut Gateway) {
        self.engine.skip(time);
        self.connections.keys().for_each(|fd| net.poller.enqueue(*fd));
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = NetFlow> {
        self.connections.iter().map(|(fd, Connection { ends, stage, .. })| {
            let (state, [queued_for_host, queued_for_guest]) = match stage {
                Stage::Calling(..) => (State::SynSent, [0; 2]),
                Stage::Open(session) | Stage::Draining(session) => {
                    let socket = session.socket();
                    (socket.state(), [socket.recv_queue(), socket.send_queue()])
                }
            };
            NetFlow {
                protocol: NetProtocol::Tcp,
                state: state.to_string().replace('-', "_"),
                fd: *fd,
                source: ends.guest,
                destination: ends.remote,
                queued_for_host,
                queued_for_guest,
            }
        })
    }
}

impl Drop for Tcp {
    /// Gives the host what it can still take. A reset tells it if that was not all.
    fn drop(&mut self) {
        for Connection { relay, stage, .. } in self.connections.values_mut() {
            if let Stage::Open(session) | Stage::Draining(session) = stage {
                relay.notify();
                relay.write(session);
                if session.socket().can_recv() {
                    relay.abort();
                }
            }
        }
    }
}
