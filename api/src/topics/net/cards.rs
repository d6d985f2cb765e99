//! Network cards.

use quoll_vmm::{MacAddress, Network, Nic};

use super::Networks;
use crate::error::{Result, refuse};
use crate::topics::device::{Build, Built, given_id};
use crate::topics::machine::Kind;
use crate::wire::{Parsed, Wire, object};

/// The `netdev` of a card from `-net nic`, which stands for the back end from `-net`.
pub(super) const HUB_PORT: &str = "hub0port0";

pub(super) struct Card {
    /// The device's ID.
    pub(super) device: String,
    /// That ID if the user gave it, or else one like `virtio-net-pci.1`.
    pub(super) name: String,
    pub(super) model: String,
    pub(super) mac: MacAddress,
    pub(super) network: Network,
}

object! {
    pub(super) struct Properties {
        /// the ID of a -netdev
        netdev: Option<String>,
        mac: Option<Parsed<MacAddress>>,
    }
    pub(super) struct VirtioProperties {
        /// no effect: there is one pair of queues
        mq: Option<bool>,
        ..card: Properties,
    }
}

impl Networks {
    /// The first address from `mac` on that no card has.
    fn free_mac(&self, mut mac: MacAddress) -> MacAddress {
        // A VM has far fewer than 256 cards.
        while self.cards.iter().any(|card| card.mac == mac) {
            mac.0[5] = mac.0[5].wrapping_add(1);
        }
        mac
    }

    /// QEMU counts the cards of a model, named ones too.
    fn free_name(&self, model: &str) -> String {
        let count = self.cards.iter().filter(|card| card.model == model).count();
        let mut names = (count..).map(|index| format!("{model}.{index}"));
        names.find(|name| self.find(name).is_err()).unwrap_or_default()
    }
}

pub(super) fn virtio(build: &mut Build<'_>, properties: VirtioProperties) -> Result<Built> {
    if properties.mq == Some(true) {
        build.notice("mq has no effect: there is one pair of queues");
    }
    let on_microvm = build.inventory.machine.kind == Kind::Microvm && build.vm.is_none();
    let model = match build.driver {
        "virtio-net" if on_microvm => "virtio-net-device",
        "virtio-net" => "virtio-net-pci",
        full => full,
    };
    card(build, model, properties.card)
}

pub(super) fn legacy(build: &mut Build<'_>, properties: Properties) -> Result<Built> {
    build.notice("served by virtio-net, so the guest needs that driver");
    card(build, build.driver, properties)
}

fn card(build: &mut Build<'_>, model: &str, properties: Properties) -> Result<Built> {
    let networks = &mut build.inventory.networks;
    let hub = networks.hub.as_ref().and_then(|id| networks.backends.get(id));
    if properties.netdev.as_deref() == Some(HUB_PORT) && hub.is_some_and(|hub| hub.user.is_some()) {
        refuse!("Quoll has no hub to join several cards; give each its own back end with -nic");
    }
    let netdev = properties
        .netdev
        .and_then(|id| if id == HUB_PORT { networks.hub.clone() } else { Some(id) });
    let name = given_id(build.id).map_or_else(|| networks.free_name(model), String::from);
    let network = match &netdev {
        Some(id) => networks.backends.claim("netdev", id, build.id)?.network.clone(),
        None => Network::disconnected()?,
    };
    let mac = properties.mac.map_or_else(|| networks.free_mac(network.default_mac()), |mac| mac.0);
    let nic = Nic::new(network.clone()).mac(mac);
    if netdev.is_none() {
        build.inventory.notice(format_args!("nic {name} has no peer; give it a netdev"));
    }
    if properties.mac.is_none() {
        build.inventory.devices.chosen.push(("mac".into(), Parsed(mac).encode()));
    }
    let card = Card { device: build.id.to_owned(), name, model: model.to_owned(), mac, network };
    build.inventory.networks.cards.push(card);
    Ok(Built::device(nic))
}
