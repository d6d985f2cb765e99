//! A user network's addresses, and what they stand for on the host.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use smoltcp::wire::Ipv4Cidr;

const DNS_PORT: u16 = 53;

/// The settings of a network that needs no privileges. The default is QEMU's 10.0.2.0/24.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UserNetwork {
    /// The network's address.
    pub network: Ipv4Addr,
    /// The bits of that address which count.
    pub prefix: u8,
    /// The gateway, which also stands for the host's loopback address.
    pub host: Ipv4Addr,
    /// The name server, which stands for the host's.
    pub dns: Ipv4Addr,
    /// The first address that DHCP gives out.
    pub dhcp_start: Ipv4Addr,
    /// The host name that DHCP gives the guest.
    pub hostname: Option<String>,
    /// The domain name that DHCP gives the guest.
    pub domain: Option<String>,
    /// Keeps the guest from reaching anything. Forwarded ports still reach the guest.
    pub restrict: bool,
    /// Where DNS queries go. The default is the first server in `/etc/resolv.conf`.
    pub resolver: Option<SocketAddr>,
}

impl Default for UserNetwork {
    fn default() -> Self {
        Self::new(Ipv4Addr::new(10, 0, 2, 0), 24)
    }
}

fn mask(prefix: u8) -> Ipv4Addr {
    (!u32::MAX.checked_shr(prefix.into()).unwrap_or(0)).into()
}

impl UserNetwork {
    /// A network with the gateway, the name server and the guest where QEMU puts them.
    pub fn new(network: Ipv4Addr, prefix: u8) -> Self {
        let network = network & mask(prefix);
        let at = |last| network | Ipv4Addr::new(0, 0, 2, last) & !mask(prefix);
        Self {
            network,
            prefix,
            host: at(2),
            dns: at(3),
            dhcp_start: at(15),
            hostname: None,
            domain: None,
            restrict: false,
            resolver: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if !(4..=30).contains(&self.prefix) {
            return Err(format!("a network's prefix has 4 to 30 bits, not {}", self.prefix));
        }
        for (name, address) in
            [("host", self.host), ("dns", self.dns), ("dhcpstart", self.dhcp_start)]
        {
            // As in QEMU, the name server may lie behind the gateway.
            if !is_remote(address) || name != "dns" && !self.contains(address) {
                return Err(format!("{name} {address} is no usable address in {}", self.cidr()));
            }
        }
        if self.host == self.dns || self.is_ours(self.dhcp_start) {
            return Err("host, dns and dhcpstart must be three different addresses".into());
        }
        if [&self.hostname, &self.domain]
            .into_iter()
            .flatten()
            .any(|name| !(1..=255).contains(&name.len()))
        {
            return Err("a hostname or domainname has 1 to 255 bytes".into());
        }
        Ok(())
    }

    pub(super) fn cidr(&self) -> Ipv4Cidr {
        Ipv4Cidr::new(self.network, self.prefix).network()
    }

    /// Whether a station of the network can have this address.
    pub(super) fn contains(&self, address: Ipv4Addr) -> bool {
        let cidr = self.cidr();
        cidr.contains_addr(&address)
            && address != cidr.address()
            && Some(address) != cidr.broadcast()
    }

    pub(super) fn is_ours(&self, address: Ipv4Addr) -> bool {
        address == self.host || address == self.dns
    }

    /// Where on the host's side the guest gets by talking to `target`, if anywhere.
    pub(super) fn outside(&self, target: SocketAddrV4) -> Option<SocketAddr> {
        match *target.ip() {
            _ if self.restrict || target.port() == 0 => None,
            ip if ip == self.host => Some((Ipv4Addr::LOCALHOST, target.port()).into()),
            ip if ip == self.dns => (target.port() == DNS_PORT).then(|| self.resolver()),
            ip => (is_remote(ip) && !self.cidr().contains_addr(&ip)).then_some(target.into()),
        }
    }

    /// How a client of a forwarded port appears to the guest.
    pub(super) fn inside(&self, client: SocketAddr) -> SocketAddrV4 {
        let ip = match client.ip() {
            // A restricted guest has no route to any other address.
            IpAddr::V4(ip)
                if !self.restrict && is_remote(ip) && !self.cidr().contains_addr(&ip) =>
            {
                ip
            }
            _ => self.host,
        };
        SocketAddrV4::new(ip, client.port())
    }

    /// The file is read each time, since it changes as the host moves between networks.
    fn resolver(&self) -> SocketAddr {
        self.resolver.unwrap_or_else(|| {
            let text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
            SocketAddr::new(name_server(&text), DNS_PORT)
        })
    }
}

pub(super) fn name_server(resolv_conf: &str) -> IpAddr {
    let server =
        |line: &str| line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok();
    resolv_conf.lines().find_map(server).unwrap_or(Ipv4Addr::LOCALHOST.into())
}

/// Whether the address can name one other machine.
fn is_remote(address: Ipv4Addr) -> bool {
    !matches!(address.octets()[0], 0 | 127 | 224..)
}

/// A protocol that has ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetProtocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
}

impl fmt::Display for NetProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["TCP", "UDP"][*self as usize])
    }
}

/// A port of the host that leads to one of the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortForward {
    /// The protocol of both ports.
    pub protocol: NetProtocol,
    /// Where the host listens. With port 0 it picks a free one.
    pub host: SocketAddrV4,
    /// Where that leads. 0.0.0.0 means the first address that DHCP gives out.
    pub guest: SocketAddrV4,
}

/// A forwarded port or a connection of a user network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetFlow {
    /// Its protocol.
    pub protocol: NetProtocol,
    /// `HOST_FORWARD` for a forwarded port, `ACTIVE` for UDP, or else the state of TCP.
    pub state: String,
    /// The host's descriptor.
    pub fd: i32,
    /// The host's end of a forwarded port, or else the guest's end.
    pub source: SocketAddrV4,
    /// The other end, as the guest sees it.
    pub destination: SocketAddrV4,
    /// The bytes that wait to go to the host, and those for the guest.
    pub queued: [usize; 2],
}
