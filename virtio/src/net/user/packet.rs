//! Making IPv4 packets, and cutting and joining those that a frame cannot hold.

use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IPV4_HEADER_LEN, IpProtocol, Ipv4Packet, Ipv4Repr, UDP_HEADER_LEN, UdpPacket, UdpRepr,
};

pub(super) const MTU: usize = 1500;
pub(super) const MAX_PAYLOAD: usize = 65535 - IPV4_HEADER_LEN;

pub(super) fn ipv4(from: Ipv4Addr, to: Ipv4Addr, protocol: IpProtocol, payload: &[u8]) -> Vec<u8> {
    let mut packet = [&[0; IPV4_HEADER_LEN], payload].concat();
    let header = Ipv4Repr {
        src_addr: from,
        dst_addr: to,
        next_header: protocol,
        payload_len: payload.len(),
        hop_limit: 64,
    };
    header.emit(&mut Ipv4Packet::new_unchecked(&mut packet), &ChecksumCapabilities::default());
    packet
}

pub(super) fn udp(from: SocketAddrV4, to: SocketAddrV4, data: &[u8]) -> Vec<u8> {
    let mut datagram = vec![0; UDP_HEADER_LEN + data.len()];
    UdpRepr { src_port: from.port(), dst_port: to.port() }.emit(
        &mut UdpPacket::new_unchecked(&mut datagram),
        &(*from.ip()).into(),
        &(*to.ip()).into(),
        data.len(),
        |room| room.copy_from_slice(data),
        &ChecksumCapabilities::default(),
    );
    ipv4(*from.ip(), *to.ip(), IpProtocol::Udp, &datagram)
}

/// The fragments of one of our own packets.
pub(super) fn split(packet: &[u8], ident: u16) -> impl Iterator<Item = Vec<u8>> {
    const STEP: u16 = 1480;
    let whole = Ipv4Packet::new_unchecked(packet);
    let payload = &packet[IPV4_HEADER_LEN..];
    payload.chunks(STEP.into()).zip(0..).map(move |(piece, index)| {
        let bytes = ipv4(whole.src_addr(), whole.dst_addr(), whole.next_header(), piece);
        let mut fragment = Ipv4Packet::new_unchecked(bytes);
        fragment.set_ident(ident);
        fragment.set_dont_frag(false);
        fragment.set_frag_offset(index * STEP);
        fragment.set_more_frags(usize::from(index * STEP) + piece.len() < payload.len());
        fragment.fill_checksum();
        fragment.into_inner()
    })
}

/// Joins one packet at a time. A guest's fragments come in order, since no router lies between.
#[derive(Default)]
pub(super) struct Joiner {
    ident: u16,
    payload: Vec<u8>,
}

impl Joiner {
    /// The whole packet, if `fragment` completes it.
    pub(super) fn add(&mut self, fragment: &Ipv4Packet<&[u8]>) -> Option<Vec<u8>> {
        let offset = usize::from(fragment.frag_offset());
        if offset == 0 {
            *self = Self { ident: fragment.ident(), payload: Vec::new() };
        }
        let fits = offset + fragment.payload().len() <= MAX_PAYLOAD;
        if fragment.ident() != self.ident || offset != self.payload.len() || !fits {
            return None;
        }
        self.payload.extend(fragment.payload());
        let payload = (!fragment.more_frags()).then(|| std::mem::take(&mut self.payload))?;
        Some(ipv4(fragment.src_addr(), fragment.dst_addr(), fragment.next_header(), &payload))
    }
}
