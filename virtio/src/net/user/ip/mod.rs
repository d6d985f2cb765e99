//! The headers of IPv4 and IPv6, behind one face.

mod joiner;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::Range;

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpProtocol, Ipv4Packet, Ipv4Repr, Ipv6Packet, Ipv6Repr,
    checksum,
};

pub(super) use self::joiner::Joiner;
use super::Ends;

/// The longest payload that both versions can carry.
pub(super) const MAX_PAYLOAD: usize = 65535 - IPV4_HEADER_LEN;
/// The bytes that lie before any payload of the guest's, and may be overwritten.
pub(super) const HEADROOM: usize = IPV4_HEADER_LEN;
pub(super) const USUAL_HOPS: u8 = 64;

/// A length that is known to fit a header's field.
pub(super) fn short(len: usize) -> u16 {
    len.try_into().unwrap_or(u16::MAX)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) from: IpAddr,
    pub(super) to: IpAddr,
    pub(super) protocol: IpProtocol,
    pub(super) hops: u8,
}

/// The place of a piece in its packet.
#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub(super) ident: u32,
    pub(super) offset: u16,
    pub(super) more: bool,
}

/// A packet's header, where its payload lies, and whether that is only a piece.
pub(super) fn parse(bytes: &[u8]) -> Option<(Header, Range<usize>, Option<Fragment>)> {
    match bytes.first()? >> 4 {
        4 => {
            let packet = Ipv4Packet::new_checked(bytes).ok().filter(Ipv4Packet::verify_checksum)?;
            let (from, to) = (packet.src_addr().into(), packet.dst_addr().into());
            let header =
                Header { from, to, protocol: packet.next_header(), hops: packet.hop_limit() };
            let (offset, more) = (packet.frag_offset(), packet.more_frags());
            let fragment = Fragment { ident: packet.ident().into(), offset, more };
            let payload = packet.header_len().into()..packet.total_len().into();
            Some((header, payload, (more || offset > 0).then_some(fragment)))
        }
        6 => parse_ipv6(bytes),
        _ => None,
    }
}

fn parse_ipv6(bytes: &[u8]) -> Option<(Header, Range<usize>, Option<Fragment>)> {
    use IpProtocol::{HopByHop, Ipv6Frag, Ipv6Opts, Ipv6Route};
    let packet = Ipv6Packet::new_checked(bytes).ok()?;
    let (mut protocol, mut rest, mut fragment) = (packet.next_header(), packet.payload(), None);
    while matches!(protocol, HopByHop | Ipv6Route | Ipv6Opts | Ipv6Frag) && fragment.is_none() {
        let &[next, units, high, low, a, b, c, d] = rest.first_chunk()?;
        if protocol == Ipv6Frag {
            let (ident, place) =
                (u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([high, low]));
            fragment = Some(Fragment { ident, offset: place & !7, more: place & 1 != 0 });
        }
        let len = if fragment.is_some() { 8 } else { 8 + 8 * usize::from(units) };
        (protocol, rest) = (next.into(), rest.get(len..)?);
    }
    let (from, to, end) = (packet.src_addr().into(), packet.dst_addr().into(), packet.total_len());
    Some((Header { from, to, protocol, hops: packet.hop_limit() }, end - rest.len()..end, fragment))
}

fn as_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl Header {
    pub(super) fn new(from: IpAddr, to: IpAddr, protocol: IpProtocol) -> Self {
        Self { from, to, protocol, hops: USUAL_HOPS }
    }

    pub(super) fn to_guest(ends: Ends, protocol: IpProtocol) -> Self {
        Self::new(ends.remote.ip(), ends.guest.ip(), protocol)
    }

    /// The ends of a packet that the guest has sent between these ports.
    pub(super) fn ends(&self, source: u16, target: u16) -> Ends {
        Ends { guest: SocketAddr::new(self.from, source), remote: SocketAddr::new(self.to, target) }
    }

    /// What the addresses and the length add to the checksum of a payload.
    pub(super) fn pseudo_sum(&self, len: usize) -> u16 {
        if self.protocol == IpProtocol::Icmp {
            return 0;
        }
        let [from, to] = [self.from, self.to].map(|address| match address {
            IpAddr::V4(address) => checksum::data(&address.octets()),
            IpAddr::V6(address) => checksum::data(&address.octets()),
        });
        checksum::combine(&[from, to, u8::from(self.protocol).into(), short(len)])
    }

    /// The checksum of a payload, which is zero if it holds the right one.
    pub(super) fn checksum(&self, payload: &[u8]) -> u16 {
        !checksum::combine(&[self.pseudo_sum(payload.len()), checksum::data(payload)])
    }

    /// Appends the header for `len` bytes of payload.
    pub(super) fn write(&self, len: usize, fragment: Option<Fragment>, output: &mut Vec<u8>) {
        let (start, next_header, hop_limit) = (output.len(), self.protocol, self.hops);
        if let (IpAddr::V4(src_addr), IpAddr::V4(dst_addr)) = (self.from, self.to) {
            output.resize(start + IPV4_HEADER_LEN, 0);
            let mut packet = Ipv4Packet::new_unchecked(&mut output[start..]);
            let payload_len = len.min(MAX_PAYLOAD);
            Ipv4Repr { src_addr, dst_addr, next_header, payload_len, hop_limit }
                .emit(&mut packet, &ChecksumCapabilities::ignored());
            if let Some(Fragment { ident, offset, more }) = fragment {
                packet.set_ident((ident & 0xffff) as u16);
                packet.set_dont_frag(false);
                packet.set_frag_offset(offset);
                packet.set_more_frags(more);
            }
            return packet.fill_checksum();
        }
        output.resize(start + IPV6_HEADER_LEN, 0);
        let (src_addr, dst_addr) = (as_ipv6(self.from), as_ipv6(self.to));
        let (next_header, payload_len) =
            fragment.map_or((next_header, len), |_| (IpProtocol::Ipv6Frag, len + 8));
        Ipv6Repr { src_addr, dst_addr, next_header, payload_len, hop_limit }
            .emit(&mut Ipv6Packet::new_unchecked(&mut output[start..]));
        if let Some(Fragment { ident, offset, more }) = fragment {
            output.extend([self.protocol.into(), 0]);
            output.extend((offset | u16::from(more)).to_be_bytes());
            output.extend(ident.to_be_bytes());
        }
    }
}

/// A UDP header without its checksum, and `data`.
pub(super) fn datagram(source: u16, target: u16, data: &[u8]) -> Vec<u8> {
    let fields = [source, target, short(8 + data.len()), 0].map(u16::to_be_bytes);
    [fields.as_flattened(), data].concat()
}
