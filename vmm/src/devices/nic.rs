//! Network cards.

use quoll_virtio::net::Net;

use super::{Hardware, MacAddress, Model, Network, Site};
use crate::error::{ErrorKind, Result};

#[derive(Debug)]
enum Peer {
    Open(Network),
    Tap(String),
}

/// A network card.
#[derive(Debug)]
#[must_use]
pub struct Nic {
    peer: Peer,
    mac: Option<MacAddress>,
}

impl Nic {
    /// A card on `network`.
    pub fn new(network: Network) -> Self {
        Self { peer: Peer::Open(network), mac: None }
    }

    /// A card on a [`Network::tap`] of its own, which is opened when the card joins a VM.
    pub fn tap(name: impl Into<String>) -> Self {
        Self { peer: Peer::Tap(name.into()), mac: None }
    }

    /// The card's address, in place of the network's [`default_mac`](Network::default_mac).
    pub fn mac(self, mac: MacAddress) -> Self {
        Self { mac: Some(mac), ..self }
    }
}

impl Model for Nic {
    fn open(self: Box<Self>, _: &Site) -> Result<Hardware> {
        if let Some(mac) = self.mac.filter(|mac| mac.0[0] & 1 != 0) {
            let why = format!("{mac} is a multicast address; a card's first byte must be even");
            return Err(ErrorKind::Config.error(why));
        }
        let network = match self.peer {
            Peer::Open(network) => network,
            Peer::Tap(name) => Network::tap(&name)?,
        };
        let mac = self.mac.unwrap_or_else(|| network.default_mac());
        let card = Net::new(network.cable, mac.0).ok_or_else(|| {
            ErrorKind::Config.error("the network has a card already; unplug that, or open another")
        })?;
        Ok(Hardware::virtio("virtio-net", card))
    }
}

into_device!(Nic);
