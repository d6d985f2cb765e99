//! Hubs, which join cards and back ends in one process.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use quoll_virtio::net::Uplink;

use super::{Kind, Network, address};
use crate::MacAddress;
use crate::error::{Context, Error, ErrorKind};

/// Repeats each frame to all its other ports. Clones are the same hub, and it may serve several VMs.
///
/// ```
/// use quoll_vmm::{Hub, Network, Nic, UserNetwork};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let hub = Hub::default();
/// let _gateway = hub.join(&Network::user(UserNetwork::default())?)?;
/// let ports = [hub.port()?, hub.port()?];
/// assert_ne!(ports[0].default_mac(), ports[1].default_mac());
/// let cards = ports.map(Nic::new);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
pub struct Hub {
    hub: quoll_virtio::net::Hub,
    /// The default address of the first back end that leads to other VMs.
    base: Arc<OnceLock<MacAddress>>,
    ports: Arc<AtomicU64>,
}

/// Keeps a back end on a hub until it is dropped.
#[must_use]
pub struct HubLink {
    _uplink: Uplink,
}

impl Hub {
    /// A new port, for a card. Each has a default address of its own.
    pub fn port(&self) -> Result<Network, Error> {
        let port = self.hub.port().context(ErrorKind::Host, "cannot make a port of a hub")?;
        let kind = Kind::Port(self.clone(), self.ports.fetch_add(1, Ordering::Relaxed));
        Network::with(kind, vec![Arc::new(port)], address::PRIVATE)
    }

    /// Puts a back end on the hub, in the place of a card. Nothing is offloaded there.
    pub fn join(&self, network: &Network) -> Result<HubLink, Error> {
        let uplink = Uplink::new(&self.hub, network.cable.clone());
        let uplink = uplink.context(ErrorKind::Host, "cannot join a hub")?;
        let uplink = uplink.ok_or_else(|| ErrorKind::Config.error(super::IN_USE))?;
        if network.mac != address::PRIVATE {
            self.base.get_or_init(|| network.mac);
        }
        Ok(HubLink { _uplink: uplink })
    }

    pub(super) fn mac_of_port(&self, number: u64) -> MacAddress {
        let [a, b, rest @ ..] = self.base.get().unwrap_or(&address::PRIVATE).0;
        let [.., c, d, e, f] = (u64::from(u32::from_be_bytes(rest)) + number).to_be_bytes();
        MacAddress([a, b, c, d, e, f])
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").finish_non_exhaustive()
    }
}

impl fmt::Debug for HubLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HubLink").finish_non_exhaustive()
    }
}
