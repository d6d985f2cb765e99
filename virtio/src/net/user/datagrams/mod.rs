//! The guest's UDP and pings. Each of its ports has one socket for all peers outside, as behind a
//! home router, so that an answer may come from anywhere.

pub(super) mod socket;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use lru::LruCache;
use quoll_devices::host::descriptor_share;
use smoltcp::wire::IpProtocol;

use self::socket::{Complaint, Socket};
use super::addresses::{DNS_PORT, Route, loopback};
use super::icmp::{self, Problem};
use super::ip::{self, Header};
use super::stack::Gateway;
use super::{Ends, NetFlow, NetProtocol, UserNetwork};

const MAX_FLOWS: usize = 1024;
/// A flow that has been unused for this long is closed when another opens, so none needs a timer.
const LIFETIME: Duration = Duration::from_secs(240);

/// Whom a socket talks to. The addresses of the first two are those that the guest sees.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Way {
    Loopback(IpAddr),
    NameServer(IpAddr, SocketAddr),
    Outside,
    /// The guest's port is then the identifier of its pings.
    Ping,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    guest: SocketAddr,
    way: Way,
}

impl Key {
    /// How a peer of the socket appears to the guest.
    fn ends(&self, peer: SocketAddr, options: &UserNetwork) -> Ends {
        let remote = match self.way {
            Way::Loopback(gateway) => SocketAddr::new(gateway, peer.port()),
            Way::NameServer(address, _) => SocketAddr::new(address, DNS_PORT),
            Way::Outside | Way::Ping => options.inside(peer, self.guest.ip()),
        };
        Ends { guest: self.guest, remote }
    }

    /// An echo message with the guest's identifier in place of the socket's.
    fn own_echo(&self, message: &[u8]) -> Option<Vec<u8>> {
        let (head, rest) = message.get(..4).zip(message.get(6..))?;
        Some([head, &self.guest.port().to_be_bytes(), rest].concat())
    }
}

struct Flow {
    socket: Socket,
    /// The guest's last peer, as it sees it.
    remote: SocketAddr,
    used: Instant,
    /// A name server's socket is closed when no query is left.
    unanswered: usize,
}

pub(super) struct Datagrams {
    flows: LruCache<Key, Flow>,
    keys: HashMap<RawFd, Key>,
    most: usize,
}

impl Datagrams {
    pub(super) fn new() -> Self {
        Self {
            flows: LruCache::unbounded(),
            keys: HashMap::new(),
            most: descriptor_share(MAX_FLOWS),
        }
    }

    fn close(&mut self, key: Key) {
        self.flows.pop(&key).inspect(|flow| _ = self.keys.remove(&flow.socket.inner.as_raw_fd()));
    }

    fn open(&mut self, key: Key, peer: SocketAddr, net: &Gateway) -> io::Result<()> {
        while let Some((oldest, flow)) = self.flows.peek_lru()
            && (self.flows.len() == self.most || flow.used.elapsed() > LIFETIME)
        {
            self.close(*oldest);
        }
        let socket = Socket::open(peer.ip(), key.way == Way::Ping)?;
        match key.way {
            Way::Loopback(_) => rustix::net::bind(&socket.inner, &SocketAddr::new(peer.ip(), 0))?,
            Way::NameServer(..) => socket.inner.connect(peer)?,
            Way::Outside | Way::Ping => {}
        }
        net.poller.watch_input(&socket.inner)?;
        self.keys.insert(socket.inner.as_raw_fd(), key);
        self.flows.put(key, Flow { socket, remote: peer, used: Instant::now(), unanswered: 0 });
        Ok(())
    }

    /// Passes on the data of a datagram, or a whole ping whose identifier stands for both ports.
    pub(super) fn send(
        &mut self,
        header: Header,
        ends: Ends,
        data: &[u8],
        net: &mut Gateway,
    ) -> Result<(), Problem> {
        let (remote, ip) = (ends.remote, header.to);
        let (way, peer) = match net.options.route(remote) {
            Route::Barred => return Err(Problem::BARRED),
            _ if header.protocol != IpProtocol::Udp => (Way::Ping, SocketAddr::new(ip, 0)),
            Route::Closed => return Err(Problem::NO_PORT),
            Route::Loopback => (Way::Loopback(ip), SocketAddr::new(loopback(ip), remote.port())),
            Route::Outside => (Way::Outside, remote),
            Route::NameServer => {
                let server = net.resolver.pick(&net.options, Instant::now());
                (Way::NameServer(ip, server), server)
            }
        };
        let hops = match way {
            Way::Outside | Way::Ping if header.hops <= 1 => return Err(Problem::EXPIRED),
            Way::Outside | Way::Ping => header.hops - 1,
            Way::Loopback(_) | Way::NameServer(..) => ip::USUAL_HOPS,
        };
        let key = Key { guest: ends.guest, way };
        let opened = if self.flows.contains(&key) { Ok(()) } else { self.open(key, peer, net) };
        let sent = opened.and_then(|()| {
            let flow = self.flows.get_mut(&key).ok_or(io::ErrorKind::NotFound)?;
            (flow.remote, flow.used) = (remote, Instant::now());
            flow.unanswered += 1;
            flow.socket.send(data, peer, hops)
        });
        sent.map_err(|error| {
            let problem = net.explain(ip, &error).unwrap_or(Problem::BARRED);
            let Way::NameServer(..) = way else { return problem };
            net.resolver.note(peer, false);
            // Only this problem makes a resolver ask again at once.
            Problem::NO_PORT
        })
    }

    /// Gives the guest one datagram or one error, if `fd` is a flow's.
    pub(super) fn serve(&mut self, fd: RawFd, scratch: &mut [u8], net: &mut Gateway) -> Option<()> {
        let key = *self.keys.get(&fd)?;
        let flow = self.flows.peek_mut(&key)?;
        let has_answered = match flow.socket.inner.recv_from(scratch) {
            Ok((len, peer)) => {
                deliver(key, peer, &scratch[..len], net);
                true
            }
            Err(error) => {
                match flow.socket.complaint(scratch) {
                    Ok(Some(complaint)) => _ = complain(key, &complaint, scratch, net),
                    Err(_) if error.kind() == io::ErrorKind::WouldBlock => return Some(()),
                    Ok(None) | Err(_) => {
                        net.poller.enqueue(fd);
                        return Some(());
                    }
                }
                false
            }
        };
        (flow.used, flow.unanswered) = (Instant::now(), flow.unanswered.saturating_sub(1));
        if let Way::NameServer(_, server) = key.way {
            net.resolver.note(server, has_answered);
            if flow.unanswered == 0 {
                self.close(key);
            }
        }
        self.flows.promote(&key);
        net.poller.enqueue(fd);
        Some(())
    }

    pub(super) fn flows(&self) -> impl Iterator<Item = NetFlow> {
        self.flows.iter().filter(|(key, _)| key.way != Way::Ping).map(|(key, flow)| NetFlow {
            protocol: NetProtocol::Udp,
            state: "ACTIVE".into(),
            fd: flow.socket.inner.as_raw_fd(),
            source: key.guest,
            destination: flow.remote,
            queued_for_host: 0,
            queued_for_guest: 0,
        })
    }
}

fn deliver(key: Key, peer: SocketAddr, data: &[u8], net: &mut Gateway) {
    let ends = key.ends(peer, &net.options);
    if key.way != Way::Ping {
        net.link.send_udp(ends, data);
    } else if let Some(echo) = key.own_echo(data) {
        net.link.send(Header::to_guest(ends, icmp::protocol(peer.ip())), echo);
    }
}

/// Makes the error again, around the packet as the guest sent it.
fn complain(key: Key, complaint: &Complaint, scratch: &[u8], net: &mut Gateway) -> Option<()> {
    let Ends { guest, remote } = key.ends(complaint.target, &net.options);
    let quoted = &scratch[..complaint.len];
    let (protocol, payload) = match key.way {
        Way::Ping => (icmp::protocol(guest.ip()), key.own_echo(quoted)?),
        _ => (IpProtocol::Udp, ip::datagram(guest.port(), remote.port(), quoted)),
    };
    let (problem, reporter) = match key.way {
        // The true server may be of the other family.
        Way::NameServer(..) => (Problem::NO_PORT, remote.ip()),
        _ => {
            (complaint.problem, key.ends((complaint.reporter, 0).into(), &net.options).remote.ip())
        }
    };
    let about = Header::new(guest.ip(), remote.ip(), protocol);
    problem.report(reporter, about, &payload, &mut net.link);
    Some(())
}
