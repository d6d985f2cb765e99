//! `-netdev hubport`, which is also what `-net` comes down to.

use std::collections::BTreeSet;

use quoll_vmm::HubLink;

use super::Networks;
use super::backend::Backend;
use crate::context::Inventory;
use crate::error::Result;
use crate::wire::object;

object! {
    pub(super) struct PortOptions {
        hubid: i32,
        /// a back end to put on this port, in place of a card
        netdev: Option<String>,
    }
}

/// What a back end that is a hub's port has besides.
pub(super) struct Port {
    pub(super) hub: i32,
    /// The back end that is on it.
    pub(super) link: Option<HubLink>,
}

/// The name under which the port `id` claims its back end. No device can have it.
pub(super) fn claimant(id: &str) -> String {
    format!("hubport/{id}")
}

impl Networks {
    /// Adds the port `id` to a hub, which comes into being with its first port.
    pub(super) fn add_port(
        &mut self,
        id: &str,
        PortOptions { hubid, netdev }: PortOptions,
    ) -> Result<()> {
        self.backends.check_free(id)?;
        let (hub, name) = (self.hubs.entry(hubid).or_default(), claimant(id));
        let (network, link) = match &netdev {
            None => (hub.port()?, None),
            Some(netdev) => {
                let network = self.backends.claim("netdev", netdev, &name)?.network.clone();
                let link = hub.join(&network).inspect_err(|_| self.backends.release(&name))?;
                (network, Some(link))
            }
        };
        let backend = Backend::new(network, "type=hubport,".into());
        self.backends
            .put(id.into(), Backend { port: Some(Port { hub: hubid, link }), ..backend })?;
        // Its one place is taken, so no card can have it.
        netdev.map_or(Ok(()), |_| self.backends.claim("netdev", id, &format!("{name}/")).map(drop))
    }

    /// Adds a port to the hub of `-net`, and returns its ID.
    pub(super) fn add_old_port(&mut self, netdev: Option<String>) -> Result<String> {
        let mut names = (0..).map(|number| format!("hub0port{number}"));
        let id = names.find(|id| self.backends.get(id).is_none()).unwrap_or_default();
        self.add_port(&id, PortOptions { hubid: 0, netdev }).map(|()| id)
    }
}

/// Gives notice of hubs that lead nowhere.
pub(super) fn review(inventory: &mut Inventory) {
    let ports = inventory.networks.backends.iter().filter_map(|entry| entry.item.port.as_ref());
    let ports: Vec<_> = ports.map(|port| (port.hub, port.link.is_some())).collect();
    for hub in ports.iter().map(|(hub, _)| *hub).collect::<BTreeSet<_>>() {
        match ports.iter().filter(|port| port.0 == hub).collect::<Vec<_>>()[..] {
            [(_, true)] => inventory.notice(format_args!("hub {hub} has no card; add -net nic")),
            [(_, false)] => {
                inventory.notice(format_args!("hub {hub} has no back end; add -net user"))
            }
            _ => {}
        }
    }
}
