//! Network cards.

use quoll_virtio::net::{Net, Tap};

use super::{Hardware, MacAddress, Model, Site};
use crate::error::{Context, ErrorKind, Result};

#[derive(Debug)]
enum NetBackend {
    Tap(String),
}

/// A network card.
#[derive(Debug)]
#[must_use]
pub struct Nic {
    backend: NetBackend,
    mac: Option<MacAddress>,
}

impl Nic {
    /// A card on the host's TAP interface `name`, which is created if there is none. With an empty
    /// name the host picks one.
    pub fn tap(name: impl Into<String>) -> Self {
        Self { backend: NetBackend::Tap(name.into()), mac: None }
    }

    /// The card's address. The default derives from the TAP's own, so it differs between VMs.
    pub fn mac(self, mac: MacAddress) -> Self {
        Self { mac: Some(mac), ..self }
    }
}

impl Model for Nic {
    fn open(self: Box<Self>, _: &Site) -> Result<Hardware> {
        let NetBackend::Tap(name) = self.backend;
        if let Some(mac) = self.mac.filter(|mac| mac.0[0] & 1 != 0) {
            let why = format!("{mac} is a multicast address; a card's first byte must be even");
            return Err(ErrorKind::Config.error(why));
        }
        let tap = Tap::open(&name).map_err(|error| ErrorKind::Network.error(error))?;
        let mac = self.mac.map_or_else(|| tap.guest_mac(), |mac| Ok(mac.0));
        let mac = mac.context(ErrorKind::Network, format_args!("TAP interface {}", tap.name()))?;
        Ok(Hardware::virtio("virtio-net", Net::new(Box::new(tap), mac)))
    }
}

into_device!(Nic);
