//! HMP's `info network`, in QEMU's output format.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use quoll_vmm::spec::NetworkBackend;

use crate::inventory::net::{NetdevInfo, Networks, NicEntry, hub_of};

fn nic_line(networks: &Networks, nic: &NicEntry) -> String {
    let mac = networks.mac_of(nic).map(|mac| mac.to_string()).unwrap_or_default();
    format!("{}: index=0,type=nic,model={},macaddr={mac}\n", nic.name, nic.model)
}

fn dump_lines(networks: &Networks, netdev: &str) -> String {
    let dumps = networks.dumps.iter().filter(|dump| dump.netdev == netdev);
    let lines: String = dumps.map(|dump| format!("  - {}: {}\n", dump.id, dump.summary)).collect();
    if lines.is_empty() { lines } else { format!("filters:\n{lines}") }
}

/// Returns what follows the type in a netdev's line.
fn details(netdev: &NetdevInfo) -> String {
    let interface =
        netdev.handle.as_ref().and_then(|network| network.interface()).unwrap_or_default();
    let script =
        |path: &Option<PathBuf>| path.as_deref().unwrap_or(Path::new("no")).display().to_string();
    match &netdev.spec.backend {
        NetworkBackend::User { options, .. } => {
            let restrict = if options.restrict { "on" } else { "off" };
            format!("net={},restrict={restrict}", options.ipv4.unwrap_or_default().network)
        }
        NetworkBackend::Tap(tap) => format!(
            "ifname={interface},script={},downscript={}",
            script(&tap.up_script),
            script(&tap.down_script)
        ),
        NetworkBackend::TapFds { fds, .. } => format!("fd={}", fds.join(":")),
        NetworkBackend::Bridge { bridge, .. } => format!("ifname={interface},br={bridge}"),
        NetworkBackend::Listen { address } => format!("listen={address}"),
        NetworkBackend::Connect { address, .. } => format!("connect={address}"),
        NetworkBackend::Udp { local, remote } => format!("udp={local}/{remote}"),
        NetworkBackend::Multicast { group, .. } => format!("mcast={group}"),
        NetworkBackend::UnixDatagram { local, remote } => {
            format!("udp={}:{}", local.display(), remote.display())
        }
        NetworkBackend::Socket { fd } => format!("fd={fd}"),
        _ => String::new(),
    }
}

fn netdev_lines(networks: &Networks, netdev: &NetdevInfo) -> String {
    let kind = networks.type_of(netdev);
    let dumps = dump_lines(networks, &netdev.id);
    format!("{}: index=0,type={kind},{}\n{dumps}", netdev.id, details(netdev))
}

fn port_lines(networks: &Networks, port: &NetdevInfo) -> String {
    let nic = networks.nics.iter().find(|nic| port.users.contains(&nic.device));
    let uplink = port.spec.uplink().and_then(|id| networks.netdev(id));
    let peer = match (nic, uplink) {
        (Some(nic), _) => format!(": {}", nic_line(networks, nic)),
        (None, Some(uplink)) => format!(": {}", netdev_lines(networks, &uplink)),
        (None, None) => "\n".into(),
    };
    format!(" \\ {}{peer}{}", port.id, dump_lines(networks, &port.id))
}

/// Lists the hubs with their ports, then the other NICs with their netdevs, then the unused
/// netdevs.
pub(super) fn describe(networks: &Networks) -> String {
    let netdevs = networks.netdevs();
    let mut text = String::new();
    for hub in BTreeSet::from_iter(netdevs.iter().filter_map(hub_of)) {
        text += &format!("hub {hub}\n");
        let ports = netdevs.iter().rev().filter(|netdev| hub_of(netdev) == Some(hub));
        text.extend(ports.map(|port| port_lines(networks, port)));
    }
    for nic in &networks.nics {
        text += &match netdevs.iter().find(|netdev| netdev.users.contains(&nic.device)) {
            Some(netdev) if hub_of(netdev).is_some() => continue,
            Some(netdev) => {
                format!("{} \\ {}", nic_line(networks, nic), netdev_lines(networks, netdev))
            }
            None => nic_line(networks, nic),
        };
    }
    let unused =
        netdevs.iter().filter(|netdev| netdev.users.is_empty() && hub_of(netdev).is_none());
    text.extend(unused.map(|netdev| netdev_lines(networks, netdev)));
    text
}
