//! What the addresses of a user network stand for on the host.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{GuestForward, GuestTarget, UserNetwork};

/// The gateway's link-local address, which IPv6 routers go by.
pub(super) const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2);
pub(super) const DNS_PORT: u16 = 53;

/// Where the guest gets by talking to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// That port of the host's loopback address.
    Loopback,
    NameServer,
    /// The very address.
    Outside,
    /// Nothing listens there.
    Closed,
    Barred,
}

/// Whether the address can name one machine beyond the link.
fn is_remote(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !matches!(address.octets()[0], 0 | 127 | 224..),
        // The first block has the loopback address, and IPv4 in disguise.
        IpAddr::V6(address) => {
            address.to_ipv4().is_none()
                && !address.is_multicast()
                && !address.is_unicast_link_local()
        }
    }
}

/// The loopback address of the same family.
pub(super) fn loopback(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

impl UserNetwork {
    /// The gateway of the same family, if that family is on.
    pub(super) fn gateway(&self, like: IpAddr) -> Option<IpAddr> {
        if like.is_ipv4() { Some(self.ipv4?.host.into()) } else { Some(self.ipv6?.host.into()) }
    }

    pub(super) fn is_gateway(&self, address: IpAddr) -> bool {
        self.gateway(address).is_some_and(|gateway| address == gateway || address == ROUTER)
    }

    fn is_name_server(&self, address: IpAddr) -> bool {
        self.ipv4.is_some_and(|it| address == it.dns)
            || self.ipv6.is_some_and(|it| address == it.dns)
    }

    /// Whether the gateway answers for this address itself.
    pub(super) fn is_ours(&self, address: IpAddr) -> bool {
        self.is_gateway(address)
            || self.is_name_server(address)
            || self.guest_forwards.iter().any(|rule| rule.address.ip() == address)
    }

    fn is_within(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(ip) => self.ipv4.is_some_and(|it| ip & it.mask() == it.network & it.mask()),
            IpAddr::V6(ip) => self.ipv6.is_some_and(|it| ip & it.mask() == it.network & it.mask()),
        }
    }

    /// Whether a station of the network can have this address.
    fn is_usable(&self, address: IpAddr) -> bool {
        let is_edge = self.ipv4.is_some_and(|it| {
            address == it.network & it.mask() || address == it.network | !it.mask()
        });
        self.is_within(address) && is_remote(address) && !is_edge
    }

    pub(super) fn is_for_guests(&self, address: IpAddr) -> bool {
        self.is_usable(address) && !self.is_ours(address)
    }

    /// Whether the way to this address leads through the gateway.
    pub(super) fn is_outside(&self, address: IpAddr) -> bool {
        is_remote(address) && !self.is_within(address) && !self.is_ours(address)
    }

    /// The network of the same family, for a message.
    pub(super) fn describe(&self, like: IpAddr) -> String {
        match (like, self.ipv4, self.ipv6) {
            (IpAddr::V4(_), Some(it), _) => format!("{}/{}", it.network, it.prefix),
            (IpAddr::V6(_), _, Some(it)) => format!("{}/{}", it.network, it.prefix),
            (IpAddr::V4(_), ..) => "a network without IPv4".into(),
            (IpAddr::V6(_), ..) => "a network without IPv6".into(),
        }
    }

    pub(super) fn route(&self, target: SocketAddr) -> Route {
        match target.ip() {
            _ if self.restrict => Route::Barred,
            _ if target.port() == 0 => Route::Closed,
            ip if self.is_gateway(ip) => Route::Loopback,
            ip if self.is_name_server(ip) && target.port() == DNS_PORT => Route::NameServer,
            ip if self.is_outside(ip) => Route::Outside,
            _ => Route::Closed,
        }
    }

    pub(super) fn guest_forward(&self, address: SocketAddr) -> Option<&GuestTarget> {
        self.guest_forwards.iter().find(|rule| rule.address == address).map(|rule| &rule.target)
    }

    /// How a peer of the host appears to `guest`.
    pub(super) fn inside(&self, peer: SocketAddr, guest: IpAddr) -> SocketAddr {
        let ip = peer.ip().to_canonical();
        // A restricted guest has no route to any other address.
        let reachable = !self.restrict && ip.is_ipv4() == guest.is_ipv4() && self.is_outside(ip);
        SocketAddr::new(self.gateway(guest).filter(|_| !reachable).unwrap_or(ip), peer.port())
    }

    pub(super) fn check_addresses(&self) -> Result<(), String> {
        let usable = |key: &str, ip: IpAddr| {
            let why = || format!("{key} {ip} is no usable address in {}", self.describe(ip));
            // As in QEMU, IPv4's name server may lie behind the gateway.
            (self.is_usable(ip) || key == "dns" && is_remote(ip)).then_some(()).ok_or_else(why)
        };
        if self.ipv4.is_none() && self.ipv6.is_none() {
            return Err("IPv4 and IPv6 are both off; leave one on".into());
        }
        if let Some(it) = self.ipv4 {
            if !(4..=30).contains(&it.prefix) {
                return Err(format!("an IPv4 prefix has 4 to 30 bits, not {}", it.prefix));
            }
            usable("host", it.host.into())?;
            usable("dns", it.dns.into())?;
            usable("dhcpstart", it.dhcp_start.into())?;
            if it.host == it.dns || [it.host, it.dns].contains(&it.dhcp_start) {
                return Err("host, dns and dhcpstart must be three different addresses".into());
            }
        }
        if let Some(it) = self.ipv6 {
            if it.prefix > 126 {
                return Err(format!("an IPv6 prefix has at most 126 bits, not {}", it.prefix));
            }
            usable("ipv6-host", it.host.into())?;
            usable("ipv6-dns", it.dns.into())?;
            if it.host == it.dns {
                return Err("ipv6-host and ipv6-dns must be different addresses".into());
            }
        }
        for (index, GuestForward { address, .. }) in self.guest_forwards.iter().enumerate() {
            usable("guestfwd", address.ip())?;
            let why = if address.port() == 0 {
                "has no port"
            } else if self.ipv4.is_some_and(|it| address.ip() == it.dhcp_start) {
                "is at the guest's own address"
            } else if self.guest_forwards[..index].iter().any(|rule| rule.address == *address) {
                "is given twice"
            } else {
                continue;
            };
            return Err(format!("guestfwd {address} {why}"));
        }
        Ok(())
    }
}
