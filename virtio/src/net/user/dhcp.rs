//! The DHCP server.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::wire::{
    DHCP_CLIENT_PORT, DHCP_SERVER_PORT, DhcpMessageType, DhcpOption, DhcpPacket, DhcpRepr,
    EthernetAddress,
};

use super::ethernet::Ethernet;
use super::{UserNetwork, packet};

const POOL_SIZE: u32 = 16;
const LEASE_SECONDS: u32 = 24 * 3600;
/// Clients from the days of BOOTP ignore anything shorter.
const MIN_MESSAGE: usize = 300;

const NAME_SERVER: u8 = 6;
const HOST_NAME: u8 = 12;
const DOMAIN_NAME: u8 = 15;

/// The leases, the longest unused first.
#[derive(Default)]
pub(super) struct Dhcp(VecDeque<(EthernetAddress, Ipv4Addr)>);

impl Dhcp {
    fn lease(&mut self, card: EthernetAddress, options: &UserNetwork) -> Option<Ipv4Addr> {
        let own = self.0.iter().position(|(holder, _)| *holder == card);
        let own = own.and_then(|index| self.0.remove(index)).map(|(_, address)| address);
        let mut pool = (0..POOL_SIZE).map(|n| Ipv4Addr::from(options.dhcp_start.to_bits() + n));
        let is_free = |address: &Ipv4Addr| {
            options.contains(*address)
                && !options.is_ours(*address)
                && self.0.iter().all(|(_, taken)| taken != address)
        };
        let address = own.or_else(|| pool.find(is_free)).or_else(|| Some(self.0.pop_front()?.1))?;
        self.0.push_back((card, address));
        Some(address)
    }

    pub(super) fn serve(
        &mut self,
        message: &[u8],
        options: &UserNetwork,
        link: &mut Ethernet,
    ) -> Option<()> {
        let message = DhcpPacket::new_checked(message).ok()?;
        let request = DhcpRepr::parse(&message).ok()?;
        if !matches!(request.message_type, DhcpMessageType::Discover | DhcpMessageType::Request) {
            return None;
        }
        let address = self.lease(request.client_hardware_address, options)?;
        let message_type = match request.message_type {
            DhcpMessageType::Discover => DhcpMessageType::Offer,
            _ if request.requested_ip.unwrap_or(request.client_ip) == address => {
                DhcpMessageType::Ack
            }
            _ => DhcpMessageType::Nak,
        };
        let granted = message_type != DhcpMessageType::Nak;
        let routed = granted && !options.restrict;
        let dns = options.dns.octets();
        let extras = [
            (NAME_SERVER, routed.then_some(&dns[..])),
            (HOST_NAME, options.hostname.as_deref().filter(|_| granted).map(str::as_bytes)),
            (DOMAIN_NAME, options.domain.as_deref().filter(|_| granted).map(str::as_bytes)),
        ];
        let extras: Vec<_> = extras
            .into_iter()
            .filter_map(|(kind, data)| Some(DhcpOption { kind, data: data? }))
            .collect();
        let reply = DhcpRepr {
            message_type,
            secs: 0,
            your_ip: if granted { address } else { Ipv4Addr::UNSPECIFIED },
            server_ip: options.host,
            router: routed.then_some(options.host),
            subnet_mask: granted.then(|| options.cidr().netmask()),
            requested_ip: None,
            client_identifier: None,
            server_identifier: Some(options.host),
            parameter_request_list: None,
            dns_servers: None,
            max_size: None,
            lease_duration: granted.then_some(LEASE_SECONDS),
            renew_duration: None,
            rebind_duration: None,
            additional_options: &extras,
            ..request
        };
        let mut bytes = vec![0; reply.buffer_len().max(MIN_MESSAGE)];
        reply.emit(&mut DhcpPacket::new_unchecked(&mut bytes)).ok()?;
        let from = SocketAddrV4::new(options.host, DHCP_SERVER_PORT);
        link.send(&packet::udp(
            from,
            SocketAddrV4::new(Ipv4Addr::BROADCAST, DHCP_CLIENT_PORT),
            &bytes,
        ));
        Some(())
    }
}
