//! `-netdev stream` and `dgram`, and their older form `socket`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use quoll_vmm::{EventKind, Network, SocketAddress};

use super::address::{Address, Inet};
use super::backend::{Backend, Opening};
use crate::context::{Context, Inventory};
use crate::error::{Result, refuse};
use crate::wire::object;

/// How often a client looks for a server that has not started yet.
const RETRY: Duration = Duration::from_secs(1);

object! {
    pub(super) struct SocketOptions {
        /// [HOST]:PORT, at which to wait for one peer at a time
        listen: Option<String>,
        /// HOST:PORT of a peer that listens
        connect: Option<String>,
        /// HOST:PORT, to which each frame goes as a datagram
        udp: Option<String>,
        /// GROUP:PORT, which any number of VMs share
        mcast: Option<String>,
        /// our own [HOST]:PORT for udp; the address of an interface for mcast
        localaddr: Option<String>,
        /// an open socket: its number, or a name from getfd
        fd: Option<String>,
    }
    pub(super) struct StreamOptions {
        addr: Address,
        server: Option<bool>,
        /// seconds between attempts to connect
        reconnect: Option<u32>,
        reconnect_ms: Option<u32>,
    }
    pub(super) struct DatagramOptions { local: Option<Address>, remote: Option<Address>, }
    pub(super) struct Connected { netdev_id: String, addr: Address, }
    pub(super) struct Disconnected { netdev_id: String, }
}

/// A back end whose default address is random, since nothing sets this VM apart.
fn anonymous(network: Network, summary: String) -> Backend {
    Backend { is_anonymous: true, ..Backend::new(network, summary) }
}

fn adopt(inventory: &mut Inventory, kind: &str, name: &str, at_start: bool) -> Result<Opening> {
    let network = Network::socket(inventory.take_fd(name, at_start)?)?;
    let backend = anonymous(network, format!("type={kind},fd={name}"));
    Ok(Box::new(|| Ok(backend)))
}

fn listen(kind: &str, at: &SocketAddress) -> Result<Backend> {
    Ok(Backend::new(Network::listen(at)?, format!("type={kind},listen={at}")))
}

fn connect(kind: &str, to: &SocketAddress, retry: Option<Duration>) -> Result<Backend> {
    // VMs are often started together, and QEMU too starts without its peer.
    let network = Network::connect(to, retry).or_else(|error| {
        log::warn!("{error}; trying again every second");
        Network::connect(to, Some(RETRY))
    });
    Ok(anonymous(network?, format!("type={kind},connect={to}")))
}

fn udp(kind: &str, local: Option<SocketAddr>, remote: SocketAddr) -> Result<Backend> {
    let interface = match (local, remote) {
        (Some(local), _) if !remote.ip().is_multicast() => {
            return Ok(Backend::new(
                Network::udp(local, remote)?,
                format!("type={kind},udp={local}/{remote}"),
            ));
        }
        (None, _) if !remote.ip().is_multicast() => {
            refuse!("{remote} is no multicast group, so a local address is needed")
        }
        (Some(SocketAddr::V4(local)), _) => Some(*local.ip()),
        _ => None,
    };
    let SocketAddr::V4(group) = remote else { refuse!("a multicast group must be one of IPv4") };
    Ok(anonymous(Network::multicast(group, interface)?, format!("type={kind},mcast={group}")))
}

pub(super) fn socket(
    inventory: &mut Inventory,
    options: SocketOptions,
    at_start: bool,
) -> Result<Opening> {
    const KIND: &str = "socket";
    let SocketOptions { listen: at, connect: to, udp: peer, mcast, localaddr, fd } = options;
    if [&at, &to, &peer, &mcast, &fd].into_iter().flatten().count() != 1 {
        refuse!("exactly one of listen=, connect=, mcast=, udp= and fd= is required");
    } else if localaddr.is_some() && peer.is_none() && mcast.is_none() {
        refuse!("localaddr= is only valid with mcast= or udp=");
    } else if localaddr.is_none() && peer.is_some() {
        refuse!("localaddr= is mandatory with udp=");
    } else if let Some(name) = fd {
        return adopt(inventory, KIND, &name, at_start);
    }
    let resolve = |text: &str| Inet::parse(text)?.resolve();
    Ok(Box::new(move || match (at, to, peer, mcast) {
        (Some(at), ..) => listen(KIND, &Inet::parse(&at)?.for_stream()?),
        (_, Some(to), ..) => connect(KIND, &Inet::parse(&to)?.for_stream()?, None),
        (.., Some(peer), _) => {
            udp(KIND, Some(resolve(&localaddr.unwrap_or_default())?), resolve(&peer)?)
        }
        (.., group) => {
            let Ok(interface) = localaddr.map(|text| text.parse::<Ipv4Addr>()).transpose() else {
                refuse!("with mcast=, localaddr= is the IPv4 address of an interface");
            };
            let group = resolve(&group.unwrap_or_default())?;
            if !group.ip().is_multicast() {
                refuse!(
                    "{} is no multicast address, from 224.0.0.0 to 239.255.255.255",
                    group.ip()
                );
            }
            udp(KIND, interface.map(|address| (address, 0).into()), group)
        }
    }))
}

pub(super) fn stream(
    inventory: &mut Inventory,
    options: StreamOptions,
    at_start: bool,
) -> Result<Opening> {
    const KIND: &str = "stream";
    let StreamOptions { addr, server, reconnect, reconnect_ms } = options;
    if reconnect.is_some() && reconnect_ms.is_some() {
        refuse!("'reconnect' and 'reconnect-ms' are mutually exclusive");
    }
    let retry = reconnect_ms.map(u64::from).or(reconnect.map(|time| u64::from(time) * 1000));
    let retry = retry.filter(|time| *time > 0).map(Duration::from_millis);
    if retry.is_some() && (server == Some(true) || matches!(addr, Address::Fd(_))) {
        refuse!("'reconnect' is for a client with an address to connect to");
    }
    let open = move |address| match server {
        Some(true) => listen(KIND, &address),
        _ => connect(KIND, &address, retry),
    };
    match addr {
        Address::Fd(fd) => adopt(inventory, KIND, &fd.str, at_start),
        Address::Unix(unix) => Ok(Box::new(move || open(unix.for_stream()))),
        Address::Inet(inet) => Ok(Box::new(move || open(inet.for_stream()?))),
    }
}

pub(super) fn datagram(
    inventory: &mut Inventory,
    options: DatagramOptions,
    at_start: bool,
) -> Result<Opening> {
    const KIND: &str = "dgram";
    Ok(match (options.local, options.remote) {
        (Some(Address::Fd(_)), Some(Address::Inet(remote)))
            if !remote.host.parse().is_ok_and(|host: Ipv4Addr| host.is_multicast()) =>
        {
            refuse!("with local.type=fd, remote can only be a multicast group; connect the socket")
        }
        // With a group, the socket's own address tells which.
        (Some(Address::Fd(fd)), None | Some(Address::Inet(_))) => {
            adopt(inventory, KIND, &fd.str, at_start)?
        }
        (Some(Address::Inet(local)), Some(Address::Inet(remote))) => {
            Box::new(move || udp(KIND, Some(local.resolve()?), remote.resolve()?))
        }
        (None, Some(Address::Inet(group))) => Box::new(move || udp(KIND, None, group.resolve()?)),
        (Some(Address::Unix(local)), Some(Address::Unix(remote))) => Box::new(move || {
            if local.r#abstract.max(remote.r#abstract) == Some(true) {
                refuse!("a datagram socket needs a path, and takes no abstract name");
            }
            let summary =
                format!("type={KIND},udp={}:{}", local.path.display(), remote.path.display());
            Ok(Backend::new(Network::unix_datagram(local.path, remote.path)?, summary))
        }),
        _ => refuse!(
            "give local and remote of one type, a multicast group as remote, or local.type=fd"
        ),
    })
}

/// The `-netdev stream` whose peer has changed, and the new peer.
fn change(context: &Context, kind: &EventKind) -> Option<(String, Option<SocketAddress>)> {
    let EventKind::PeerChanged { device, peer, .. } = kind else { return None };
    let inventory = context.inventory();
    let entry = inventory.networks.backends.iter().find(|it| it.user.as_ref() == Some(device))?;
    entry.item.summary.starts_with("type=stream,").then(|| (entry.id.clone(), peer.clone()))
}

pub(super) fn connected(context: &Context, kind: &EventKind) -> Option<Connected> {
    let (netdev_id, peer) = change(context, kind)?;
    Some(Connected { netdev_id, addr: Address::of(peer?)? })
}

pub(super) fn disconnected(context: &Context, kind: &EventKind) -> Option<Disconnected> {
    let (netdev_id, peer) = change(context, kind)?;
    peer.is_none().then_some(Disconnected { netdev_id })
}
