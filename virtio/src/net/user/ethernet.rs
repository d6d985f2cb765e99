//! The gateway's Ethernet side: ARP, and frames around packets.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::num::NonZeroUsize;

use lru::LruCache;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetProtocol, Ipv4Packet,
};

use super::packet::{self, MTU};
use super::{MAX_QUEUED, UserNetwork};

const MAX_NEIGHBOURS: NonZeroUsize = NonZeroUsize::new(256).expect("it is not zero");
const MAX_UNRESOLVED: usize = 64;

pub(super) struct Ethernet {
    host: Ipv4Addr,
    neighbours: LruCache<Ipv4Addr, EthernetAddress>,
    /// Packets that wait for an answer to ARP.
    unresolved: VecDeque<(Ipv4Addr, Vec<u8>)>,
    ident: u16,
    /// Frames for the guest.
    pub(super) output: Vec<Vec<u8>>,
}

/// The Ethernet address of one of our own stations, as QEMU makes it.
fn station(address: Ipv4Addr) -> EthernetAddress {
    let [a, b, c, d] = address.octets();
    EthernetAddress([0x52, 0x55, a, b, c, d])
}

impl Ethernet {
    pub(super) fn new(host: Ipv4Addr) -> Self {
        let neighbours = LruCache::new(MAX_NEIGHBOURS);
        Self { host, neighbours, unresolved: VecDeque::new(), ident: 0, output: Vec::new() }
    }

    fn emit(&mut self, to: EthernetAddress, protocol: EthernetProtocol, payload: &[u8]) {
        if self.output.len() == MAX_QUEUED {
            return;
        }
        let (from, protocol) = (station(self.host), u16::from(protocol).to_be_bytes());
        self.output.push([to.as_bytes(), from.as_bytes(), &protocol, payload].concat());
    }

    fn emit_arp(
        &mut self,
        operation: ArpOperation,
        from: Ipv4Addr,
        to: (EthernetAddress, Ipv4Addr),
    ) {
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: station(from),
            source_protocol_addr: from,
            target_hardware_addr: to.0,
            target_protocol_addr: to.1,
        };
        let mut bytes = vec![0; message.buffer_len()];
        message.emit(&mut ArpPacket::new_unchecked(&mut bytes));
        self.emit(to.0, EthernetProtocol::Arp, &bytes);
    }

    pub(super) fn learn(&mut self, address: Ipv4Addr, card: EthernetAddress) {
        if !address.is_unspecified() && self.neighbours.put(address, card).is_none() {
            let (theirs, others) = self.unresolved.drain(..).partition(|(to, _)| *to == address);
            self.unresolved = others;
            theirs.into_iter().for_each(|(_, packet)| self.send(&packet));
        }
    }

    pub(super) fn receive_arp(&mut self, payload: &[u8], options: &UserNetwork) {
        let Ok(ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: card,
            source_protocol_addr: sender,
            target_protocol_addr: target,
            ..
        }) = ArpPacket::new_checked(payload).and_then(|packet| ArpRepr::parse(&packet))
        else {
            return;
        };
        if operation == ArpOperation::Request && options.is_ours(target) {
            self.emit_arp(ArpOperation::Reply, target, (card, sender));
        }
        self.learn(sender, card);
    }

    /// Sends one of our own IPv4 packets to the guest.
    pub(super) fn send(&mut self, packet: &[u8]) {
        let to = Ipv4Packet::new_unchecked(packet).dst_addr();
        let known = self.neighbours.get(&to).copied();
        let Some(card) = known.or(to.is_broadcast().then_some(EthernetAddress::BROADCAST)) else {
            if self.unresolved.len() == MAX_UNRESOLVED {
                self.unresolved.pop_front();
            }
            self.unresolved.push_back((to, packet.to_vec()));
            return self.emit_arp(
                ArpOperation::Request,
                self.host,
                (EthernetAddress::BROADCAST, to),
            );
        };
        if packet.len() <= MTU {
            return self.emit(card, EthernetProtocol::Ipv4, packet);
        }
        self.ident = self.ident.wrapping_add(1);
        for fragment in packet::split(packet, self.ident) {
            self.emit(card, EthernetProtocol::Ipv4, &fragment);
        }
    }
}
