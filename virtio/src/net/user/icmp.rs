//! Telling the guest why a packet got nowhere.

use std::io;
use std::net::IpAddr;

use smoltcp::wire::IpProtocol;

use super::ip::Header;
use super::link::Link;

/// How much of a payload an error quotes, to stay within the least that any host must accept.
const QUOTED: usize = 512;

/// ICMP's type and code, for IPv4 and for IPv6, and the word that follows the checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Problem(pub(super) [[u8; 2]; 2], pub(super) u32);

impl Problem {
    pub(super) const NO_ROUTE: Self = Self([[3, 0], [1, 0]], 0);
    pub(super) const NO_HOST: Self = Self([[3, 1], [1, 3]], 0);
    pub(super) const NO_PROTOCOL: Self = Self([[3, 2], [4, 1]], 0);
    pub(super) const NO_PORT: Self = Self([[3, 3], [1, 4]], 0);
    pub(super) const BARRED: Self = Self([[3, 13], [1, 1]], 0);
    pub(super) const EXPIRED: Self = Self([[11, 0], [3, 0]], 0);

    /// What an error says of the way to a peer, unless the fault is the host's own.
    pub(super) fn of(error: &io::Error) -> Option<Self> {
        Some(match error.raw_os_error()? {
            libc::ENETUNREACH | libc::ENETDOWN => Self::NO_ROUTE,
            // A host without IPv6 gives these.
            libc::EAFNOSUPPORT | libc::EADDRNOTAVAIL => Self::NO_ROUTE,
            libc::EHOSTUNREACH | libc::EHOSTDOWN | libc::ETIMEDOUT => Self::NO_HOST,
            libc::ECONNREFUSED | libc::ECONNRESET => Self::NO_PORT,
            libc::EACCES | libc::EPERM => Self::BARRED,
            _ => return None,
        })
    }

    /// Has `reporter` tell the guest of the fate of its packet.
    pub(super) fn report(self, reporter: IpAddr, about: Header, payload: &[u8], link: &mut Link) {
        let [kind, code] = self.0[usize::from(about.from.is_ipv6())];
        let mut message = [[kind, code, 0, 0], self.1.to_be_bytes()].concat();
        about.write(payload.len(), None, &mut message);
        message.extend(&payload[..payload.len().min(QUOTED)]);
        link.send(Header::new(reporter, about.from, protocol(about.from)), message);
    }
}

/// The ICMP of an address's family.
pub(super) fn protocol(like: IpAddr) -> IpProtocol {
    if like.is_ipv4() { IpProtocol::Icmp } else { IpProtocol::Icmpv6 }
}

/// The types of a ping and of its answer.
pub(super) fn echo_types(like: IpAddr) -> [u8; 2] {
    if like.is_ipv4() { [8, 0] } else { [128, 129] }
}
