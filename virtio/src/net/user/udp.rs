//! UDP between the guest and the host's sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use lru::LruCache;
use smoltcp::wire::UDP_HEADER_LEN;

use super::ethernet::Ethernet;
use super::poller::{Poller, Ready};
use super::{Ends, NetFlow, NetProtocol, UserNetwork, packet};

/// The longest unused flow makes way for a new one, so none needs a timer.
const MAX_FLOWS: NonZeroUsize = NonZeroUsize::new(256).expect("it is not zero");
/// Datagrams taken from one socket in one turn.
const BUDGET: usize = 16;

struct Flow {
    socket: Arc<UdpSocket>,
    peer: SocketAddr,
    /// The socket is that of a forwarded port.
    forwarded: bool,
}

pub(super) struct Udp {
    flows: LruCache<Ends, Flow>,
    buffer: Vec<u8>,
}

/// Hands some of the datagrams that wait on `socket` to `take`.
fn read(socket: &UdpSocket, buffer: &mut Vec<u8>, mut take: impl FnMut(SocketAddr, &[u8])) {
    buffer.resize(packet::MAX_PAYLOAD - UDP_HEADER_LEN, 0);
    for _ in 0..BUDGET {
        let Ok((len, sender)) = socket.recv_from(buffer) else { return };
        take(sender, &buffer[..len]);
    }
}

impl Udp {
    pub(super) fn new() -> Self {
        Self { flows: LruCache::new(MAX_FLOWS), buffer: Vec::new() }
    }

    /// Passes on a datagram of the guest. An error is the host's lack of a socket or a route.
    pub(super) fn send(
        &mut self,
        ends: Ends,
        data: &[u8],
        options: &UserNetwork,
        poller: &Poller,
    ) -> io::Result<()> {
        if !self.flows.contains(&ends) {
            let Some(peer) = options.outside(ends.remote) else { return Ok(()) };
            let any: IpAddr = if peer.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = UdpSocket::bind((any, 0))?;
            socket.connect(peer)?;
            socket.set_nonblocking(true)?;
            poller.watch_input(&socket)?;
            self.flows.put(ends, Flow { socket: Arc::new(socket), peer, forwarded: false });
        }
        // A datagram that finds no room or no listener is lost, as on any network.
        self.flows.get(&ends).inspect(|flow| _ = flow.socket.send_to(data, flow.peer));
        Ok(())
    }

    /// Gives the guest the answers that have come.
    pub(super) fn serve(&mut self, ready: &Ready, link: &mut Ethernet) {
        let own = self.flows.iter().filter(|(_, flow)| !flow.forwarded && ready.has(&flow.socket));
        let mut active = Vec::new();
        for (ends, flow) in own {
            read(&flow.socket, &mut self.buffer, |_, data| {
                link.send(&packet::udp(ends.remote, ends.guest, data))
            });
            active.push(*ends);
        }
        active.iter().for_each(|ends| _ = self.flows.get(ends));
    }

    /// Gives the guest what has come to a forwarded port.
    pub(super) fn forward(
        &mut self,
        socket: &Arc<UdpSocket>,
        guest: SocketAddrV4,
        options: &UserNetwork,
        link: &mut Ethernet,
    ) {
        read(socket, &mut self.buffer, |peer, data| {
            let remote = options.inside(peer);
            self.flows.put(
                Ends { guest, remote },
                Flow { socket: Arc::clone(socket), peer, forwarded: true },
            );
            link.send(&packet::udp(remote, guest, data));
        });
    }

    /// Ends the flows of a port that is no longer forwarded.
    pub(super) fn forget(&mut self, socket: &Arc<UdpSocket>) {
        let theirs = self.flows.iter().filter(|(_, flow)| Arc::ptr_eq(&flow.socket, socket));
        for ends in theirs.map(|(ends, _)| *ends).collect::<Vec<_>>() {
            self.flows.pop(&ends);
        }
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = NetFlow> {
        self.flows.iter().map(|(ends, flow)| NetFlow {
            protocol: NetProtocol::Udp,
            state: "ACTIVE".into(),
            fd: flow.socket.as_raw_fd(),
            source: ends.guest,
            destination: ends.remote,
            queued: [0; 2],
        })
    }
}
