//! The gateway's Ethernet side: framing, IP fragmentation, the neighbor cache, and the queue of
//! frames for the guest.
//!
//! Fragmentation follows RFC 791 for IPv4 and RFC 8200 for IPv6.

mod neighbor;
mod segmentation;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Instant;

use lru::LruCache;
use smoltcp::wire::{EthernetAddress, EthernetProtocol, IpProtocol};

pub(super) use self::segmentation::OFFLOADS;
use self::segmentation::TcpSegmenter;
use super::ip::{self, Fragment, HEADROOM, IpHeader};
use super::{Endpoints, UserNetwork};
use crate::VNET_HDR_LEN;
use quoll_base::memory::Buffers;

const MTU: usize = 1500;
const MAX_NEIGHBORS: NonZeroUsize = NonZeroUsize::new(256).expect("it is not zero");
const MAX_UNRESOLVED: usize = 64;
/// The maximum number of queued frames. Only direct replies to a guest that does not receive can
/// pile up, because other traffic waits at its source.
const MAX_QUEUED: usize = 1024;

enum Frame {
    /// A complete frame, including the vnet header.
    Whole(Vec<u8>),
    Tcp(TcpSegmenter),
}

pub(super) struct Ethernet {
    /// The gateway's IPv4 address, if it has one.
    gateway: Option<IpAddr>,
    neighbor_cache: LruCache<IpAddr, EthernetAddress>,
    /// The packets that wait for ARP or NDP to resolve their destination.
    unresolved: VecDeque<(IpHeader, Vec<u8>)>,
    queue: VecDeque<Frame>,
    /// The buffer of the last long TCP segment, which is kept for the next.
    spare: Vec<u8>,
    ident: u32,
    advertised: Option<Instant>,
    /// The offloads that the guest has accepted.
    pub(super) features: u64,
}

/// Returns the MAC address for one of the gateway's own IP addresses, as QEMU derives it.
fn synthetic_mac(address: IpAddr) -> EthernetAddress {
    EthernetAddress(match address {
        IpAddr::V4(address) => {
            let [a, b, c, d] = address.octets();
            [0x52, 0x55, a, b, c, d]
        }
        IpAddr::V6(address) => {
            let [.., a, b, c, d] = address.octets();
            [0x52, 0x56, a, b, c, d]
        }
    })
}

/// Returns whether a frame for this MAC address concerns the gateway. On a hub, not all frames do.
pub(super) fn is_for_gateway(address: EthernetAddress) -> bool {
    address.is_multicast() || matches!(address.0, [0x52, 0x55 | 0x56, ..])
}

/// Returns an empty vnet header followed by an Ethernet header.
fn frame_head(from: EthernetAddress, to: EthernetAddress, protocol: EthernetProtocol) -> Vec<u8> {
    let mut head = Vec::with_capacity(128);
    for field in [&[0; VNET_HDR_LEN][..], &to.0, &from.0, &u16::from(protocol).to_be_bytes()] {
        head.extend(field);
    }
    head
}

impl Ethernet {
    pub(super) fn new(options: &UserNetwork) -> Self {
        Self {
            gateway: options.ipv4.map(|subnet| subnet.host.into()),
            neighbor_cache: LruCache::sparse(MAX_NEIGHBORS),
            unresolved: VecDeque::new(),
            queue: VecDeque::new(),
            spare: Vec::new(),
            ident: 0,
            advertised: None,
            features: 0,
        }
    }

    fn push(&mut self, frame: Frame) {
        if self.queue.len() < MAX_QUEUED {
            self.queue.push_back(frame);
        }
    }

    pub(super) fn has_frames(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Writes the next frame for the guest to `buffer`, and returns its length.
    pub(super) fn pop(&mut self, mut buffer: Buffers<'_>) -> Option<usize> {
        match self.queue.pop_front()? {
            Frame::Whole(bytes) => {
                buffer.copy_from(&bytes);
                Some(bytes.len())
            }
            Frame::Tcp(mut segmenter) => {
                let (len, is_last) = segmenter.write(buffer, self.features);
                if !is_last {
                    self.queue.push_front(Frame::Tcp(segmenter));
                } else if segmenter.buffer.len() > self.spare.len() {
                    self.spare = segmenter.buffer;
                }
                Some(len)
            }
        }
    }

    pub(super) fn learn(&mut self, address: IpAddr, mac: EthernetAddress) {
        if !address.is_unspecified()
            && mac.is_unicast()
            && self.neighbor_cache.put(address, mac).is_none()
        {
            let (resolved, others) =
                self.unresolved.drain(..).partition(|(header, _)| header.to == address);
            self.unresolved = others;
            for (header, payload) in resolved {
                self.send(header, payload);
            }
        }
    }

    fn resolve(&mut self, address: IpAddr) -> Option<EthernetAddress> {
        match address {
            IpAddr::V4(address) if address.is_broadcast() => Some(EthernetAddress::BROADCAST),
            IpAddr::V6(address) if address.is_multicast() => {
                let [.., a, b, c, d] = address.octets();
                Some(EthernetAddress([0x33, 0x33, a, b, c, d]))
            }
            _ => self.neighbor_cache.get(&address).copied(),
        }
    }

    /// Returns the headers that precede the IP header of a packet for `mac`.
    fn head(&self, header: IpHeader, mac: EthernetAddress) -> Vec<u8> {
        match self.gateway.filter(|_| header.to.is_ipv4()) {
            Some(gateway) => frame_head(synthetic_mac(gateway), mac, EthernetProtocol::Ipv4),
            None => frame_head(neighbor::router_mac(), mac, EthernetProtocol::Ipv6),
        }
    }

    /// Sends an ICMP, UDP or TCP packet to the guest. This fills in its checksum, and fragments it
    /// if necessary.
    pub(super) fn send(&mut self, header: IpHeader, mut payload: Vec<u8>) {
        let Some(mac) = self.resolve(header.to) else {
            if self.unresolved.len() == MAX_UNRESOLVED {
                self.unresolved.pop_front();
            }
            self.unresolved.push_back((header, payload));
            return self.solicit(header.to);
        };
        let (checksum_offset, zero) = match header.protocol {
            IpProtocol::Tcp => (16, 0),
            // In UDP, zero would mean that there is no checksum.
            IpProtocol::Udp => (6, u16::MAX),
            _ => (2, 0),
        };
        payload[checksum_offset..checksum_offset + 2].fill(0);
        let sum = Some(header.checksum(&payload)).filter(|sum| *sum != 0).unwrap_or(zero);
        payload[checksum_offset..checksum_offset + 2].copy_from_slice(&sum.to_be_bytes());

        let (whole, piece) = if header.to.is_ipv4() { (MTU - 20, 1480) } else { (MTU - 40, 1448) };
        let fits = payload.len() <= whole;
        let ident = self.ident;
        let step = if fits { whole } else { piece };
        self.ident = ident.wrapping_add(u32::from(!fits));
        for (piece, start) in payload.chunks(step).zip((0..).step_by(step)) {
            let offset = ip::len_u16(start);
            let more = start + step < payload.len();
            let mut frame = self.head(header, mac);
            let fragment = (!fits).then_some(Fragment { ident, offset, more });
            header.write(piece.len(), fragment, &mut frame);
            frame.extend(piece);
            self.push(Frame::Whole(frame));
        }
    }

    pub(super) fn send_udp(&mut self, endpoints: Endpoints, data: &[u8]) {
        let datagram = ip::datagram(endpoints.remote.port(), endpoints.guest.port(), data);
        // A datagram that came over IPv6 may be too long for IPv4.
        if datagram.len() <= ip::MAX_PAYLOAD || endpoints.guest.is_ipv6() {
            self.send(IpHeader::to_guest(endpoints, IpProtocol::Udp), datagram);
        }
    }

    /// Returns a buffer of at least `len` bytes with arbitrary contents, for `send_tcp`.
    pub(super) fn buffer(&mut self, len: usize) -> Vec<u8> {
        let mut buffer = if len > MTU { std::mem::take(&mut self.spare) } else { Vec::new() };
        buffer.resize(len.max(buffer.len()), 0);
        buffer
    }

    /// Sends the TCP segment that lies between the headroom of `buffer` and `end`. The segment is
    /// split into frames with `mss` bytes of data, unless the guest accepts TSO.
    pub(super) fn send_tcp(&mut self, header: IpHeader, buffer: Vec<u8>, end: usize, mss: u16) {
        let Some(mac) = self.resolve(header.to) else {
            return self.send(header, buffer[HEADROOM..end].to_vec());
        };
        let head = self.head(header, mac);
        self.push(Frame::Tcp(TcpSegmenter { head, header, buffer, end, mss, done: 0 }));
    }
}
