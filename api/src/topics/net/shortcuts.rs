//! `-nic`, `-net` and the default card, which all come down to a back end and a device.

use std::ffi::OsStr;

use super::backend::{self, Kind, Netdev};
use crate::cmdline::Setup;
use crate::error::Result;
use crate::topics::machine;
use crate::wire::{Json, KeyList, enumeration, object};

enumeration! {
    enum Model {
        Virtio = "virtio", VirtioNet = "virtio-net", VirtioPci = "virtio-net-pci", VirtioMmio = "virtio-net-device",
        E1000 = "e1000", E1000e = "e1000e", Rtl8139 = "rtl8139",
    }
    enum NicWord { Nic = "nic", }
}

object! {
    struct Nic { id: Option<String>, model: Option<Model>, mac: Option<String>, ..kind: Kind, }
    struct OldBackend { id: Option<String>, ..kind: Kind, }
    struct OldCard {
        r#type: NicWord,
        id: Option<String>,
        netdev: Option<String>,
        model: Option<Model>,
        macaddr: Option<String>,
        addr: Option<String>,
        vectors: Option<String>,
    }
}

pub(super) fn help(subject: Option<&str>) -> Result<String> {
    let models = "Available NIC models:\ne1000\ne1000e\nrtl8139\nvirtio-net-pci (aka virtio)\n";
    Ok(format!("{}\n{models}", backend::help(subject)?))
}

/// Opens a back end, and returns its ID.
fn add_backend(setup: &mut Setup, id: Option<String>, kind: Kind) -> Result<String> {
    let count =
        setup.inventory.networks.backends.iter().filter(|it| it.item.port.is_none()).count();
    let id = id.unwrap_or_else(|| format!("#net{count}"));
    backend::add_at_start(setup, Netdev { id: id.clone(), kind }).map(|()| id)
}

fn add_card<const N: usize>(
    setup: &mut Setup,
    model: Option<Model>,
    properties: [(&str, Option<String>); N],
) {
    let mut device = KeyList::default();
    let model = match model {
        None => Model::E1000,
        Some(Model::Virtio) => Model::VirtioNet,
        Some(model) => model,
    };
    device.set("driver", model.to_string());
    for (key, value) in properties {
        value.into_iter().for_each(|value| device.set(key, value));
    }
    setup.add_device(device);
}

fn is_none(value: &OsStr) -> bool {
    value == "none" || value == "type=none"
}

pub(super) fn nic(setup: &mut Setup, value: &OsStr) -> Result<()> {
    setup.inventory.networks.configured = true;
    if is_none(value) {
        return Ok(());
    }
    let mut list = KeyList::parse("user", "type")?;
    list.extend(value, "type")?;
    let Nic { id, model, mac, kind } = backend::decode(list)?;
    let netdev = add_backend(setup, id, kind)?;
    add_card(setup, model, [("netdev", Some(netdev)), ("mac", mac)]);
    Ok(())
}

pub(super) fn net(setup: &mut Setup, value: &OsStr) -> Result<()> {
    setup.inventory.networks.configured = true;
    if is_none(value) {
        return Ok(());
    }
    let list = KeyList::parse(value, "type")?;
    if list.clone().into_json().get("type") == Some(&Json::text("nic")) {
        let OldCard { id, netdev, model, macaddr, addr, vectors, .. } = list.decode()?;
        let netdev = Some(netdev.map_or_else(|| setup.inventory.networks.add_old_port(None), Ok)?);
        let properties = [
            ("id", id),
            ("netdev", netdev),
            ("mac", macaddr),
            ("addr", addr),
            ("vectors", vectors),
        ];
        add_card(setup, model, properties);
        return Ok(());
    }
    let OldBackend { id, kind } = backend::decode(list)?;
    let netdev = add_backend(setup, id, kind)?;
    setup.inventory.networks.add_old_port(Some(netdev)).map(drop)
}

pub(super) fn default_card(setup: &mut Setup) -> Result<()> {
    let is_microvm = setup.inventory.machine.kind == machine::Kind::Microvm;
    if setup.machine.no_defaults || is_microvm || setup.inventory.networks.configured {
        return Ok(());
    }
    setup.origin = "the default network card (-nic none leaves it out)".into();
    nic(setup, OsStr::new("user,model=virtio"))
}
