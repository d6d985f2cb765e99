//! `-netdev hubport`.

use std::collections::BTreeSet;

use crate::inventory::Inventory;
use crate::inventory::net::hub_of;
use crate::qapi::object;

object! {
    pub(super) struct PortOptions {
        hubid: i32,
        /// a netdev to attach to this port, instead of a NIC
        netdev: Option<String>,
    }
}

/// Warns of hubs that have only one port.
pub(super) fn report_unused(inventory: &mut Inventory) {
    let netdevs = inventory.networks.netdevs();
    let ports =
        netdevs.iter().filter_map(|port| Some((hub_of(port)?, port.spec.uplink().is_some())));
    let ports = Vec::from_iter(ports);
    for hub in ports.iter().map(|(hub, _)| *hub).collect::<BTreeSet<_>>() {
        match ports.iter().filter(|port| port.0 == hub).collect::<Vec<_>>()[..] {
            [(_, true)] => inventory.notice(format_args!("hub {hub} has no NIC; add -net nic")),
            [(_, false)] => {
                inventory.notice(format_args!("hub {hub} has no back end; add -net user"))
            }
            _ => {}
        }
    }
}
