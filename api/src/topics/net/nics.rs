//! The NIC models: virtio-net, and the legacy models that virtio-net stands in for.

use quoll_vmm::spec::{Model, NetworkBackend, NicSpec};
use quoll_vmm::{Hub, MacAddress, Network};

use super::virtio_net::VirtioNetOptions;
use crate::error::{Result, bail};
use crate::inventory::machine::MachineType;
use crate::inventory::net::{NetdevInfo, Networks, NicEntry, hub_of};
use crate::qapi::{Parsed, QapiType, object};
use crate::tables::device::{BuiltDevice, DeviceContext};

object! {
    pub(super) struct NicProperties {
        /// the ID of a -netdev
        netdev: Option<String>,
        mac: Option<Parsed<MacAddress>>,
    }
    pub(super) struct VirtioNetProperties { ..nic: NicProperties, ..options: VirtioNetOptions, }
}

pub(super) fn virtio(
    build: &mut DeviceContext<'_>,
    properties: VirtioNetProperties,
) -> Result<BuiltDevice> {
    let on_microvm = build.inventory.machine.kind == MachineType::Microvm && build.vm.is_none();
    let model = match build.driver {
        "virtio-net" if on_microvm => "virtio-net-device",
        "virtio-net" => "virtio-net-pci",
        full => full,
    };
    let mut nic = build_nic(build, model, properties.nic)?;
    properties.options.apply(build, &mut nic)?;
    Ok(BuiltDevice::device(Model::VirtioNet(nic)))
}

pub(super) fn legacy(
    build: &mut DeviceContext<'_>,
    properties: NicProperties,
) -> Result<BuiltDevice> {
    build.substitute("served by virtio-net, so the guest needs that driver")?;
    let mut nic = build_nic(build, build.driver, properties)?;
    VirtioNetOptions::apply_defaults(&mut nic);
    Ok(BuiltDevice::device(Model::VirtioNet(nic)))
}

/// Checks the NIC's netdev, chooses its MAC address, and records its names in the inventory.
fn build_nic(
    build: &mut DeviceContext<'_>,
    model: &str,
    properties: NicProperties,
) -> Result<NicSpec> {
    let networks = &build.inventory.networks;
    let name = networks.name_nic(build.id, model);
    let mut netdev = None;
    if let Some(id) = &properties.netdev {
        let Some(found) = networks.netdev(id) else { bail!("there is no -netdev with id={id}") };
        if !found.users.is_empty() || found.spec.uplink().is_some() {
            bail!("netdev '{id}' is already in use");
        }
        netdev = Some(found);
    }
    let mut nic = NicSpec::default();
    nic.network.clone_from(&properties.netdev);
    nic.mac = properties.mac.map(|mac| mac.0);
    if nic.mac.is_none() {
        let uuid = build.inventory.machine.identity.uuid;
        nic.mac =
            default_mac(networks, netdev.as_ref(), uuid, &name)?.map(|mac| networks.free_mac(mac));
        let chosen = nic.mac.map(|mac| ("mac".into(), Parsed(mac).encode()));
        build.inventory.devices.chosen.extend(chosen);
    }
    if netdev.is_none() {
        build.inventory.notice(format_args!("nic {name} has no peer; give it a netdev"));
    }
    let entry =
        NicEntry { device: build.id.into(), name, model: model.into(), netdev: properties.netdev };
    build.inventory.networks.nics.push(entry);
    Ok(nic)
}

/// Returns the MAC address of a NIC that is given none. `None` leaves the choice to a netdev that is
/// not open yet.
fn default_mac(
    networks: &Networks,
    netdev: Option<&NetdevInfo>,
    uuid: [u8; 16],
    name: &str,
) -> Result<Option<MacAddress>> {
    Ok(match netdev.map(|netdev| (&netdev.spec.backend, &netdev.handle)) {
        // Nothing in these distinguishes the VM from its peers, so their own default is random.
        Some((
            NetworkBackend::Connect { .. }
            | NetworkBackend::Multicast { .. }
            | NetworkBackend::Socket { .. },
            _,
        )) if uuid != [0; 16] => Some(MacAddress::derived(&[&uuid, name.as_bytes()].concat())),
        Some((_, Some(network))) => Some(network.default_mac()),
        None | Some((NetworkBackend::User { .. }, None)) => {
            Some(Network::disconnected()?.default_mac())
        }
        Some((NetworkBackend::HubPort { hub, .. }, None)) => {
            private_hub_mac(networks, *hub, netdev.map_or("", |netdev| &netdev.id))?
        }
        Some((_, None)) => None,
    })
}

/// Returns the default MAC address of the port `id` of a hub that is not open yet. Returns `None` if
/// the hub leads to other VMs, since its addresses then come from its uplink.
fn private_hub_mac(networks: &Networks, hub: i32, id: &str) -> Result<Option<MacAddress>> {
    let stand_in = Hub::default();
    let mut mac = None;
    for port in networks.netdevs().iter().filter(|netdev| hub_of(netdev) == Some(hub)) {
        match port.spec.uplink().and_then(|uplink| networks.netdev(uplink)) {
            Some(uplink) if matches!(uplink.spec.backend, NetworkBackend::User { .. }) => {}
            Some(_) => return Ok(None),
            None => {
                let port_mac = stand_in.port()?.default_mac();
                if port.id == id {
                    mac = Some(port_mac);
                }
            }
        }
    }
    Ok(mac)
}
