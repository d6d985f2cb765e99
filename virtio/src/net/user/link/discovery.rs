//! How the guest and the gateway find each other: ARP, and IPv6's neighbour discovery.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetProtocol,
    IPV6_LINK_LOCAL_ALL_NODES as ALL_NODES, IpProtocol,
};

use super::{Frame, Link, frame_head, station};
use crate::net::user::UserNetwork;
use crate::net::user::addresses::ROUTER;
use crate::net::user::ip::{Header, USUAL_HOPS};

const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

const SOURCE_ADDRESS: u8 = 1;
const TARGET_ADDRESS: u8 = 2;
const PREFIX: u8 = 3;
const NAME_SERVERS: u8 = 25;
const SEARCH_LIST: u8 = 31;

const FOR_EVER: [u8; 4] = [0xff; 4];
/// Proves that a message has passed no router.
const ON_LINK_HOPS: u8 = 255;
/// A default route lasts 18 hours at most. It is renewed when the guest speaks, which needs no timer.
const RENEWAL: Duration = Duration::from_secs(600);

pub(super) fn router() -> EthernetAddress {
    station(ROUTER.into())
}

fn option(kind: u8, fields: &[&[u8]]) -> Vec<u8> {
    let mut option = [&[kind, 0][..], &fields.concat()].concat();
    option.resize(option.len().next_multiple_of(8), 0);
    option[1] = u8::try_from(option.len() / 8).unwrap_or(u8::MAX);
    option
}

impl Link {
    fn send_arp(
        &mut self,
        operation: ArpOperation,
        from: Ipv4Addr,
        to: Ipv4Addr,
        card: EthernetAddress,
    ) {
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: station(from.into()),
            source_protocol_addr: from,
            target_hardware_addr: card,
            target_protocol_addr: to,
        };
        let mut frame = frame_head(station(from.into()), card, EthernetProtocol::Arp);
        let start = frame.len();
        frame.resize(start + message.buffer_len(), 0);
        message.emit(&mut ArpPacket::new_unchecked(&mut frame[start..]));
        self.push(Frame::Whole(frame));
    }

    fn send_discovery(&mut self, from: Ipv6Addr, to: IpAddr, fields: &[&[u8]]) {
        let header = Header::new(from.into(), to, IpProtocol::Icmpv6);
        self.send(Header { hops: ON_LINK_HOPS, ..header }, fields.concat());
    }

    /// Asks who has `address`.
    pub(super) fn solicit(&mut self, address: IpAddr) {
        match (address, self.gateway) {
            (IpAddr::V4(address), Some(IpAddr::V4(gateway))) => {
                self.send_arp(ArpOperation::Request, gateway, address, EthernetAddress::BROADCAST);
            }
            (IpAddr::V6(address), _) => {
                let [.., high, low] = address.segments();
                let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | high, low);
                let head = [NEIGHBOUR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
                let source = option(SOURCE_ADDRESS, &[&router().0]);
                self.send_discovery(ROUTER, group.into(), &[&head, &address.octets(), &source]);
            }
            (IpAddr::V4(_), _) => {}
        }
    }

    pub(in crate::net::user) fn receive_arp(&mut self, payload: &[u8], options: &UserNetwork) {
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
        if operation == ArpOperation::Request && options.is_ours(target.into()) {
            self.send_arp(ArpOperation::Reply, target, sender, card);
        }
        self.learn(sender.into(), card);
    }

    /// Takes a message of ICMPv6 that `card` has sent, if it is one of neighbour discovery.
    pub(in crate::net::user) fn receive_discovery(
        &mut self,
        header: Header,
        message: &[u8],
        card: EthernetAddress,
        options: &UserNetwork,
    ) {
        let target = message.get(8..).and_then(<[u8]>::first_chunk::<16>);
        match (message, target.map(|octets| Ipv6Addr::from(*octets))) {
            _ if header.hops != ON_LINK_HOPS => {}
            ([ROUTER_SOLICITATION, 0, ..], _) => self.advertise(options),
            ([NEIGHBOUR_SOLICITATION, 0, ..], Some(target)) if options.is_ours(target.into()) => {
                // One who has no address yet is checking whether this one is free.
                let (to, flags) = match header.from.is_unspecified() {
                    true => (ALL_NODES.into(), 0xa0),
                    false => (header.from, 0xe0),
                };
                let head = [NEIGHBOUR_ADVERTISEMENT, 0, 0, 0, flags, 0, 0, 0];
                let address = option(TARGET_ADDRESS, &[&station(target.into()).0]);
                self.send_discovery(target, to, &[&head, &target.octets(), &address]);
            }
            ([NEIGHBOUR_ADVERTISEMENT, 0, ..], Some(target)) => self.learn(target.into(), card),
            _ => {}
        }
    }

    fn advertise(&mut self, options: &UserNetwork) {
        let Some(ipv6) = options.ipv6 else { return };
        let lifetime = if options.restrict { 0 } else { 0xff };
        let head = [ROUTER_ADVERTISEMENT, 0, 0, 0, USUAL_HOPS, 0, lifetime, lifetime];
        let network = (ipv6.network & ipv6.mask()).octets();
        // The flags say that the prefix is on this link, and that guests may pick addresses in it.
        let prefix: [&[u8]; 5] = [&[ipv6.prefix, 0xc0], &FOR_EVER, &FOR_EVER, &[0; 4], &network];
        let mut tail = [option(SOURCE_ADDRESS, &[&router().0]), option(PREFIX, &prefix)].concat();
        if !options.restrict {
            tail.extend(option(NAME_SERVERS, &[&[0; 2], &FOR_EVER, &ipv6.dns.octets()]));
        }
        if !options.search.is_empty() {
            tail.extend(option(SEARCH_LIST, &[&[0; 2], &FOR_EVER, &options.search_list()]));
        }
        self.send_discovery(ROUTER, ALL_NODES.into(), &[&head, &[0; 8], &tail]);
        self.advertised = Some(Instant::now());
    }

    /// Repeats the router advertisement, if a guest has asked for one and that was long ago.
    pub(in crate::net::user) fn renew(&mut self, options: &UserNetwork, now: Instant) {
        if self.advertised.is_some_and(|time| now - time > RENEWAL) {
            self.advertise(options);
        }
    }
}
