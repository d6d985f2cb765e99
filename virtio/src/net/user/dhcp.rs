//! The DHCP server, which also answers BOOTP.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};

use smoltcp::wire::{
    ArpHardware, DHCP_CLIENT_PORT, DHCP_SERVER_PORT, DhcpMessageType as Kind, DhcpOpCode,
    DhcpPacket, EthernetAddress,
};

use super::link::Link;
use super::{Ends, UserIpv4, UserNetwork};

const POOL_SIZE: u32 = 16;
const LEASE_SECONDS: u32 = 24 * 3600;
/// Clients from the days of BOOTP ignore anything shorter.
const MIN_MESSAGE: usize = 300;
const BOOT_FILE_AT: usize = 108;
const OPTIONS_AT: usize = 240;
const COOKIE: u32 = 0x6382_5363;

const MASK: u8 = 1;
const ROUTER: u8 = 3;
const NAME_SERVER: u8 = 6;
const HOST_NAME: u8 = 12;
const DOMAIN_NAME: u8 = 15;
const REQUESTED_ADDRESS: u8 = 50;
const LEASE_TIME: u8 = 51;
const MESSAGE_TYPE: u8 = 53;
const SERVER: u8 = 54;
const TFTP_SERVER_NAME: u8 = 66;
const SEARCH_LIST: u8 = 119;
const END: u8 = 255;

/// The leases, the longest unused first.
#[derive(Default)]
pub(super) struct Dhcp(VecDeque<(EthernetAddress, Ipv4Addr)>);

/// Appends an option, in several parts if it is long.
fn put(message: &mut Vec<u8>, kind: u8, value: &[u8]) {
    for part in value.chunks(255) {
        message.extend([kind, part.len().try_into().unwrap_or(u8::MAX)]);
        message.extend(part);
    }
}

fn put_settings(message: &mut Vec<u8>, ipv4: UserIpv4, options: &UserNetwork) {
    let boot_file = options.boot_file.as_deref().unwrap_or_default().as_bytes();
    message[BOOT_FILE_AT..][..boot_file.len()].copy_from_slice(boot_file);
    put(message, MASK, &ipv4.mask().octets());
    if !options.restrict {
        put(message, ROUTER, &ipv4.host.octets());
        put(message, NAME_SERVER, &ipv4.dns.octets());
    }
    for (kind, name) in [
        (HOST_NAME, &options.hostname),
        (DOMAIN_NAME, &options.domain),
        (TFTP_SERVER_NAME, &options.tftp_server_name),
    ] {
        put(message, kind, name.as_deref().unwrap_or_default().as_bytes());
    }
    put(message, SEARCH_LIST, &options.search_list());
}

impl Dhcp {
    /// The card's address. One that has none gets the `wanted` one if that is free, since a guest
    /// may remember a lease from before the network started.
    fn lease(
        &mut self,
        card: EthernetAddress,
        wanted: Option<Ipv4Addr>,
        options: &UserNetwork,
    ) -> Option<Ipv4Addr> {
        let own = self.0.iter().position(|(holder, _)| *holder == card);
        let own = own.and_then(|index| self.0.remove(index)).map(|(_, address)| address);
        let first = options.ipv4?.dhcp_start.to_bits();
        let free = (first..first + POOL_SIZE).map(Ipv4Addr::from).filter(|address| {
            options.is_for_guests((*address).into()) && self.0.iter().all(|it| it.1 != *address)
        });
        let address = own.or_else(|| free.min_by_key(|address| Some(*address) != wanted));
        let address = address.or_else(|| Some(self.0.pop_front()?.1))?;
        self.0.push_back((card, address));
        Some(address)
    }

    pub(super) fn serve(
        &mut self,
        message: &[u8],
        options: &UserNetwork,
        link: &mut Link,
    ) -> Option<()> {
        let (ipv4, request) = (options.ipv4?, DhcpPacket::new_checked(message).ok()?);
        if request.opcode() != DhcpOpCode::Request
            || request.hardware_type() != ArpHardware::Ethernet
        {
            return None;
        }
        let option = |kind| request.options().find(|it| it.kind == kind).map(|it| it.data);
        let address = |kind| Some(Ipv4Addr::from(*option(kind)?.first_chunk::<4>()?));
        let present = Some(request.client_ip()).filter(|address| !address.is_unspecified());
        let (card, wanted) =
            (request.client_hardware_address(), address(REQUESTED_ADDRESS).or(present));
        // On a hub, the guest may have chosen another server's offer.
        if address(SERVER).is_some_and(|server| server != ipv4.host) {
            return None;
        }
        let (kind, lease) = match option(MESSAGE_TYPE).and_then(|it| Some(Kind::from(*it.first()?)))
        {
            None => (None, Some(self.lease(card, None, options)?)),
            Some(Kind::Discover) => (Some(Kind::Offer), Some(self.lease(card, None, options)?)),
            Some(Kind::Request) => match self.lease(card, wanted, options)? {
                lease if Some(lease) == wanted => (Some(Kind::Ack), Some(lease)),
                _ => (Some(Kind::Nak), None),
            },
            Some(Kind::Inform) => (Some(Kind::Ack), None),
            Some(Kind::Release) => {
                self.0.retain(|(holder, _)| *holder != card);
                return None;
            }
            Some(_) => return None,
        };

        let mut bytes = message[..OPTIONS_AT].to_vec();
        let mut reply = DhcpPacket::new_unchecked(&mut bytes);
        reply.set_opcode(DhcpOpCode::Reply);
        reply.set_secs(0);
        reply.set_your_ip(lease.unwrap_or(Ipv4Addr::UNSPECIFIED));
        reply.set_server_ip(ipv4.host);
        reply.set_sname_and_boot_file_to_zero();
        reply.set_magic_number(COOKIE);
        if let Some(kind) = kind {
            put(&mut bytes, MESSAGE_TYPE, &[kind.into()]);
            put(&mut bytes, SERVER, &ipv4.host.octets());
            lease.inspect(|_| put(&mut bytes, LEASE_TIME, &LEASE_SECONDS.to_be_bytes()));
        }
        let is_refused = kind == Some(Kind::Nak);
        if !is_refused {
            put_settings(&mut bytes, ipv4, options);
        }
        bytes.push(END);
        bytes.resize(bytes.len().max(MIN_MESSAGE), 0);
        let to = present.filter(|_| !is_refused).unwrap_or(Ipv4Addr::BROADCAST);
        let guest = SocketAddr::from((to, DHCP_CLIENT_PORT));
        link.send_udp(Ends { guest, remote: (ipv4.host, DHCP_SERVER_PORT).into() }, &bytes);
        Some(())
    }
}
