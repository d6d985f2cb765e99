//! `-netdev user`, and its forwarded ports.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddrV4};

use quoll_vmm::{NetFlow, NetProtocol, Network, PortForward, UserNetwork};

use super::backend::{Backend, Opening};
use crate::context::{Call, Inventory};
use crate::error::{Error, Result, refuse};
use crate::hmp::Words;
use crate::wire::{Json, Parsed, Shape, Wire, object};

object! {
    pub(super) struct UserOptions {
        /// the network, as ADDRESS[/BITS or /MASK]; the default is 10.0.2.0/24
        net: Option<String>,
        /// the gateway, which stands for the host
        host: Option<Parsed<Ipv4Addr>>,
        /// the first address that DHCP gives out
        dhcpstart: Option<Parsed<Ipv4Addr>>,
        /// the name server, which stands for the host's
        dns: Option<Parsed<Ipv4Addr>>,
        hostname: Option<String>,
        domainname: Option<String>,
        /// keeps the guest from reaching anything
        restrict: Option<bool>,
        /// [tcp|udp]:[HOSTADDR]:HOSTPORT-[GUESTADDR]:GUESTPORT, as often as needed
        hostfwd: Option<Vec<Rule>>,
        /// refused
        guestfwd: Option<Vec<Rule>>,
        /// always on
        ipv4: Option<bool>,
        /// always off
        ipv6: Option<bool>,
        /// no effect, since there is no firmware
        tftp: Option<String>,
        /// no effect, since there is no firmware
        bootfile: Option<String>,
    }
    struct Wrapped { str: String, }
}

/// A forwarding rule's text, which JSON wraps in an object.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Rule(String);

impl Wire for Rule {
    fn shape() -> Shape {
        Wrapped::shape()
    }

    fn decode(value: Json, path: &str) -> Result<Self> {
        match value {
            Json::Text(_) => String::decode(value, path).map(Self),
            _ => Wrapped::decode(value, path).map(|wrapped| Self(wrapped.str)),
        }
    }

    fn encode(&self) -> Json {
        Wrapped { str: self.0.clone() }.encode()
    }
}

/// Reads `[ADDRESS]:PORT`.
fn endpoint(text: &str) -> Option<SocketAddrV4> {
    let (address, port) = text.split_once(':')?;
    let address = if address.is_empty() { Ipv4Addr::UNSPECIFIED } else { address.parse().ok()? };
    Some(SocketAddrV4::new(address, port.parse().ok()?))
}

/// Reads `[tcp|udp]:[ADDRESS]:PORT`.
fn host_port(text: &str) -> Option<(NetProtocol, SocketAddrV4)> {
    match text.split_once(':')? {
        ("" | "tcp", rest) => Some((NetProtocol::Tcp, endpoint(rest)?)),
        ("udp", rest) => Some((NetProtocol::Udp, endpoint(rest)?)),
        _ => None,
    }
}

fn forward(network: &Network, text: &str) -> Result<()> {
    let halves =
        text.split_once('-').and_then(|(host, guest)| host_port(host).zip(endpoint(guest)));
    let Some(((protocol, host), guest)) = halves else {
        refuse!("Invalid host forwarding rule '{text}'; write it like tcp:127.0.0.1:2222-:22");
    };
    // syzkaller looks for these words, and then tries another port.
    let about = format!("Could not set up host forwarding rule '{text}'");
    let added = network.add_forward(PortForward { protocol, host, guest });
    added.map(drop).map_err(|error| Error::from(error).about(about))
}

fn subnet(text: &str) -> Option<UserNetwork> {
    let Some((address, mask)) = text.split_once('/') else {
        let address: Ipv4Addr = text.parse().ok()?;
        // The old classes, and the sizes of two reserved blocks.
        let prefix = match address.octets() {
            [..128, ..] => 8,
            [172, 16..32, ..] => 12,
            [198, 18..20, ..] => 15,
            [..192, ..] => 16,
            _ => 24,
        };
        return Some(UserNetwork::new(address, prefix));
    };
    let prefix = mask.parse().ok().or_else(|| {
        let bits = mask.parse::<Ipv4Addr>().ok()?.to_bits();
        bits.count_ones().try_into().ok().filter(|_| bits.count_ones() == bits.leading_ones())
    });
    Some(UserNetwork::new(address.parse().ok()?, prefix?))
}

pub(super) fn prepare(inventory: &mut Inventory, options: UserOptions) -> Result<Opening> {
    if options.ipv4 == Some(false) || options.ipv6 == Some(true) {
        refuse!("a user network has only IPv4; leave ipv4 and ipv6 out, or use tap");
    }
    if options.guestfwd.is_some() {
        refuse!(
            "Quoll has no guestfwd; listen on the host's loopback, which is the guest's gateway"
        );
    }
    if options.tftp.is_some() || options.bootfile.is_some() {
        inventory.notice("user: tftp and bootfile have no effect: there is no TFTP server");
    }
    let Some(mut settings) = options.net.as_deref().map_or(Some(UserNetwork::default()), subnet)
    else {
        refuse!("Parameter 'net' expects a network like 10.0.2.0/24");
    };
    settings.host = options.host.map_or(settings.host, |given| given.0);
    settings.dns = options.dns.map_or(settings.dns, |given| given.0);
    settings.dhcp_start = options.dhcpstart.map_or(settings.dhcp_start, |given| given.0);
    (settings.hostname, settings.domain) = (options.hostname, options.domainname);
    settings.restrict = options.restrict.unwrap_or(false);
    Ok(Box::new(move || {
        let restrict = if settings.restrict { "on" } else { "off" };
        let summary = format!("type=user,net={},restrict={restrict}", settings.network);
        let network = Network::user(settings)?;
        options.hostfwd.iter().flatten().try_for_each(|rule| forward(&network, &rule.0))?;
        Ok(Backend::new(network, summary))
    }))
}

/// The user networks, each with its ID.
fn networks(call: &Call) -> Vec<(String, Network)> {
    let inventory = call.inventory();
    let users = inventory.networks.backends.iter().filter(|entry| entry.item.is_user());
    users.map(|entry| (entry.id.clone(), entry.item.network.clone())).collect()
}

/// Reads `[ID] RULE`. With no ID, the first user network is meant.
fn network_and_rule(call: &Call, words: &mut Words<'_>) -> Result<(Network, String)> {
    let (id, rule) = match (words.take::<String>("rule")?, words.last::<Option<String>>("rule")?) {
        (id, Some(rule)) => (Some(id), rule),
        (rule, None) => (None, rule),
    };
    let found =
        networks(call).into_iter().find(|(known, _)| id.as_ref().is_none_or(|id| id == known));
    match (found, id) {
        (Some((_, network)), _) => Ok((network, rule)),
        (None, Some(id)) => {
            refuse!("unrecognized netdev id '{id}'; info usernet lists the user networks")
        }
        (None, None) => refuse!("user mode network stack not in use"),
    }
}

pub(super) fn add_forward(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let (network, rule) = network_and_rule(call, words)?;
    forward(&network, &rule).map(|()| String::new())
}

pub(super) fn remove_forward(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let (network, rule) = network_and_rule(call, words)?;
    let Some((protocol, host)) = host_port(&rule) else {
        refuse!("invalid format; write it like tcp:127.0.0.1:2222");
    };
    let outcome = if network.remove_forward(protocol, host) { "removed" } else { "not found" };
    Ok(format!("host forwarding rule for {rule} {outcome}\n"))
}

/// QEMU's table, from which clients read the port that the host has picked.
pub(super) fn describe(call: &Call) -> String {
    let end = |end: SocketAddrV4| {
        let address = if end.ip().is_unspecified() { "*".into() } else { end.ip().to_string() };
        format!("{address:>15} {:5}", end.port())
    };
    let mut text = String::new();
    for (id, network) in networks(call) {
        let _ = writeln!(text, "Hub -1 ({id}):");
        text += "  Protocol[State]    FD  Source Address  Port   Dest. Address  Port RecvQ SendQ\n";
        for NetFlow {
            protocol,
            state,
            fd,
            source,
            destination,
            queued: [from_guest, to_guest],
            ..
        } in network.flows()
        {
            let (kind, source, destination) =
                (format!("{protocol}[{state}]"), end(source), end(destination));
            let _ = writeln!(
                text,
                "  {kind:17} {fd:3} {source} {destination} {from_guest:5} {to_guest:5}"
            );
        }
    }
    text
}
