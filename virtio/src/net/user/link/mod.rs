//! The gateway's Ethernet side: frames around packets, and the queue that leads to the guest.

mod discovery;
mod segments;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Instant;

use lru::LruCache;
use smoltcp::wire::{EthernetAddress, EthernetProtocol, IpProtocol};

pub(super) use self::segments::OFFLOADS;
use self::segments::Segments;
use super::ip::{self, Fragment, HEADROOM, Header};
use super::{Ends, UserNetwork};
use crate::Buffers;
use crate::net::HEADER_SIZE;

const MTU: usize = 1500;
const MAX_NEIGHBOURS: NonZeroUsize = NonZeroUsize::new(256).expect("it is not zero");
const MAX_UNRESOLVED: usize = 64;
/// Only direct answers to a guest that does not receive can pile up. The rest waits at its source.
const MAX_QUEUED: usize = 1024;

enum Frame {
    /// With the virtio-net header.
    Whole(Vec<u8>),
    Tcp(Segments),
}

pub(super) struct Link {
    /// The gateway's IPv4 address, if it has one.
    gateway: Option<IpAddr>,
    neighbours: LruCache<IpAddr, EthernetAddress>,
    /// Packets that wait for their receiver to tell its Ethernet address.
    unresolved: VecDeque<(Header, Vec<u8>)>,
    queue: VecDeque<Frame>,
    /// Kept from one long segment for the next.
    spare: Vec<u8>,
    ident: u32,
    advertised: Option<Instant>,
    /// What the driver has accepted.
    pub(super) features: u64,
}

/// The Ethernet address of one of our own stations, as QEMU makes it.
fn station(address: IpAddr) -> EthernetAddress {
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

/// Whether a frame for this address concerns the gateway. On a hub, not all do.
pub(super) fn is_for_gateway(address: EthernetAddress) -> bool {
    address.is_multicast() || matches!(address.0, [0x52, 0x55 | 0x56, ..])
}

/// An empty virtio-net header, then Ethernet's.
fn frame_head(from: EthernetAddress, to: EthernetAddress, protocol: EthernetProtocol) -> Vec<u8> {
    let mut head = Vec::with_capacity(128);
    for field in [&[0; HEADER_SIZE][..], &to.0, &from.0, &u16::from(protocol).to_be_bytes()] {
        head.extend(field);
    }
    head
}

impl Link {
    pub(super) fn new(options: &UserNetwork) -> Self {
        Self {
            gateway: options.ipv4.map(|it| it.host.into()),
            neighbours: LruCache::sparse(MAX_NEIGHBOURS),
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

    /// Gives the guest the next frame, and returns its length.
    pub(super) fn pop(&mut self, mut room: Buffers<'_>) -> Option<usize> {
        match self.queue.pop_front()? {
            Frame::Whole(bytes) => {
                room.copy_from(&bytes);
                Some(bytes.len())
            }
            Frame::Tcp(mut segments) => {
                let (len, is_last) = segments.write(room, self.features);
                if !is_last {
                    self.queue.push_front(Frame::Tcp(segments));
                } else if segments.buffer.len() > self.spare.len() {
                    self.spare = segments.buffer;
                }
                Some(len)
            }
        }
    }

    pub(super) fn learn(&mut self, address: IpAddr, card: EthernetAddress) {
        if !address.is_unspecified()
            && card.is_unicast()
            && self.neighbours.put(address, card).is_none()
        {
            let (theirs, others) = self.unresolved.drain(..).partition(|(it, _)| it.to == address);
            self.unresolved = others;
            theirs.into_iter().for_each(|(header, payload)| self.send(header, payload));
        }
    }

    fn resolve(&mut self, address: IpAddr) -> Option<EthernetAddress> {
        match address {
            IpAddr::V4(address) if address.is_broadcast() => Some(EthernetAddress::BROADCAST),
            IpAddr::V6(address) if address.is_multicast() => {
                let [.., a, b, c, d] = address.octets();
                Some(EthernetAddress([0x33, 0x33, a, b, c, d]))
            }
            _ => self.neighbours.get(&address).copied(),
        }
    }

    /// What comes before the IP header of a packet for `card`.
    fn head(&self, header: Header, card: EthernetAddress) -> Vec<u8> {
        match self.gateway.filter(|_| header.to.is_ipv4()) {
            Some(gateway) => frame_head(station(gateway), card, EthernetProtocol::Ipv4),
            None => frame_head(discovery::router(), card, EthernetProtocol::Ipv6),
        }
    }

    /// Sends a packet of ICMP, UDP or TCP, and fills in its checksum.
    pub(super) fn send(&mut self, header: Header, mut payload: Vec<u8>) {
        let Some(card) = self.resolve(header.to) else {
            if self.unresolved.len() == MAX_UNRESOLVED {
                self.unresolved.pop_front();
            }
            self.unresolved.push_back((header, payload));
            return self.solicit(header.to);
        };
        let (at, zero) = match header.protocol {
            IpProtocol::Tcp => (16, 0),
            // There, zero would mean that there is no checksum.
            IpProtocol::Udp => (6, u16::MAX),
            _ => (2, 0),
        };
        payload[at..at + 2].fill(0);
        let sum = Some(header.checksum(&payload)).filter(|sum| *sum != 0).unwrap_or(zero);
        payload[at..at + 2].copy_from_slice(&sum.to_be_bytes());

        let (whole, piece) = if header.to.is_ipv4() { (MTU - 20, 1480) } else { (MTU - 40, 1448) };
        let (fits, ident) = (payload.len() <= whole, self.ident);
        let step = if fits { whole } else { piece };
        self.ident = ident.wrapping_add(u32::from(!fits));
        for (piece, start) in payload.chunks(step).zip((0..).step_by(step)) {
            let (offset, more) = (ip::short(start), start + step < payload.len());
            let mut frame = self.head(header, card);
            let fragment = (!fits).then_some(Fragment { ident, offset, more });
            header.write(piece.len(), fragment, &mut frame);
            frame.extend(piece);
            self.push(Frame::Whole(frame));
        }
    }

    pub(super) fn send_udp(&mut self, ends: Ends, data: &[u8]) {
        let datagram = ip::datagram(ends.remote.port(), ends.guest.port(), data);
        // One that came by IPv6 may be too long for IPv4.
        if datagram.len() <= ip::MAX_PAYLOAD || ends.guest.is_ipv6() {
            self.send(Header::to_guest(ends, IpProtocol::Udp), datagram);
        }
    }

    /// At least `len` bytes with any content, for `send_tcp`.
    pub(super) fn buffer(&mut self, len: usize) -> Vec<u8> {
        let mut buffer = if len > MTU { std::mem::take(&mut self.spare) } else { Vec::new() };
        buffer.resize(len.max(buffer.len()), 0);
        buffer
    }

    /// Sends the segment that lies between the headroom of `buffer` and `end`. It is cut to `mss`
    /// bytes of data a frame, unless the guest takes it whole.
    pub(super) fn send_tcp(&mut self, header: Header, buffer: Vec<u8>, end: usize, mss: u16) {
        let Some(card) = self.resolve(header.to) else {
            return self.send(header, buffer[HEADROOM..end].to_vec());
        };
        let head = self.head(header, card);
        self.push(Frame::Tcp(Segments { head, header, buffer, end, mss, done: 0 }));
    }
}
