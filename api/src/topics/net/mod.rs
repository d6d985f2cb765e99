//! Networks and cards.

use std::ffi::OsStr;

use quoll_vmm::{MacAddress, Nic};

use super::device::{Build, Built, model};
use crate::cmdline::{Opt, Phase, Setup};
use crate::context::Shelf;
use crate::error::Result;
use crate::topics::Topic;
use crate::wire::{Parsed, enumeration, keyval, object};

pub(super) const TOPIC: Topic = Topic {
    options: &[Opt::new(
        &["netdev"],
        "tap,id=ID[,ifname=NAME],script=no,downscript=no",
        "a network back end",
        Phase::Backend,
        netdev,
    )],
    models: &[model!(virtio "virtio-net", "a network card", nic)],
    review: |inventory| {
        inventory.networks.unused("netdev").into_iter().for_each(|text| inventory.notice(text))
    },
    release: |inventory, device| inventory.networks.release(device),
    ..Topic::EMPTY
};

/// The names of TAP interfaces.
pub(crate) type Networks = Shelf<String>;

enumeration! {
    enum Kind { Tap = "tap", }
    enum Script { No = "no", Empty = "", }
}

object! {
    struct Netdev { r#type: Kind, id: String, ifname: Option<String>, script: Option<Script>, downscript: Option<Script>, }
    struct Properties {
        /// the ID of a -netdev
        netdev: String,
        mac: Option<Parsed<MacAddress>>,
    }
}

fn netdev(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let netdev: Netdev = keyval(value, "type")?;
    if netdev.script.is_none() {
        setup.notice(
            "Quoll runs no /etc/qemu-ifup; set the interface up yourself, and add script=no",
        );
    }
    setup.inventory.networks.put(netdev.id, netdev.ifname.unwrap_or_default())
}

fn nic(build: &mut Build<'_>, properties: Properties) -> Result<Built> {
    let name = build.inventory.networks.claim("netdev", &properties.netdev, build.id)?;
    Ok(Built::device(properties.mac.into_iter().fold(Nic::tap(&*name), |nic, mac| nic.mac(mac.0))))
}
