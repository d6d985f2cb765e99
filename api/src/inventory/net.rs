//! The QEMU names of a VM's NICs and netdevs, and its packet captures.

use std::collections::BTreeMap;
use std::path::PathBuf;

use quoll_vmm::spec::{Model, NetworkBackend};
use quoll_vmm::{BackendInfo, Capture, DeviceInfo, MacAddress, Network, PortForward, Registry};

use super::devices::given_id;
use crate::error::{Error, ErrorClass, Result};
use crate::qapi::{enumeration, object};

/// A network back end, which QEMU calls a netdev.
pub(crate) type NetdevInfo = BackendInfo<Network>;

/// A netdev that is ready to be opened.
pub(crate) struct PlannedNetdev {
    pub(crate) backend: NetworkBackend,
    /// The `hostfwd` rules of a user-mode network, each with its text.
    pub(crate) forwards: Vec<(String, PortForward)>,
}

impl From<NetworkBackend> for PlannedNetdev {
    fn from(backend: NetworkBackend) -> Self {
        Self { backend, forwards: Vec::new() }
    }
}

/// The part of planning a netdev that may look names up, and therefore runs without the inventory's
/// lock.
pub(crate) type Planner = Box<dyn FnOnce() -> Result<PlannedNetdev>>;

/// Returns the planner of a back end that needs no lookup.
pub(crate) fn planned(backend: NetworkBackend) -> Planner {
    Box::new(|| Ok(backend.into()))
}

/// Returns the number of the hub, if the netdev is a hub port.
pub(crate) fn hub_of(netdev: &NetdevInfo) -> Option<i32> {
    match netdev.spec.backend {
        NetworkBackend::HubPort { hub, .. } => Some(hub),
        _ => None,
    }
}

/// The QEMU names of one NIC.
pub(crate) struct NicEntry {
    /// The device's ID.
    pub(crate) device: String,
    /// The NIC's name in `info network`: its ID if the user gave one, or else a name such as
    /// `virtio-net-pci.1`.
    pub(crate) name: String,
    pub(crate) model: String,
    /// The ID of the netdev that the NIC was added with.
    pub(crate) netdev: Option<String>,
}

object! {
    pub(crate) struct DumpOptions {
        netdev: String,
        file: PathBuf,
        /// the maximum number of bytes that are kept of each frame
        maxlen: Option<u32>,
        /// rx for what the netdev receives from the guest, tx for what it sends to the guest
        queue: Option<NetFilterDirection>,
    }
}

/// A running `filter-dump` capture.
pub(crate) struct PacketCapture {
    pub(crate) id: String,
    pub(crate) netdev: String,
    /// The capture's line in `info network`.
    pub(crate) summary: String,
    pub(crate) _capture: Capture,
}

enumeration! {
    /// A direction of traffic, after `NetFilterDirection` in QEMU's `qapi/common.json`.
    pub(crate) enum NetFilterDirection { Receive = "rx", Transmit = "tx", Both = "all", }
}

/// What is known about a VM's networks besides what its registry holds.
pub(crate) struct Networks {
    registry: Registry,
    /// The QEMU type of each netdev that an option or a command has added, by its ID.
    pub(crate) types: BTreeMap<String, &'static str>,
    pub(crate) nics: Vec<NicEntry>,
    /// Whether an option has configured networking, in which case there is no default NIC.
    pub(crate) configured: bool,
    pub(crate) dumps: Vec<PacketCapture>,
}

/// Returns QEMU's error for an unknown NIC or netdev.
pub(crate) fn not_found(name: &str) -> Error {
    ErrorClass::DeviceNotFound.error(format_args!("Device '{name}' not found"))
}

impl Networks {
    pub(super) fn new(registry: &Registry) -> Self {
        Self {
            registry: registry.clone(),
            types: BTreeMap::new(),
            nics: Vec::new(),
            configured: false,
            dumps: Vec::new(),
        }
    }

    /// Returns the netdevs, oldest first. The link of a NIC that has no peer is not one.
    pub(crate) fn netdevs(&self) -> Vec<NetdevInfo> {
        let mut netdevs = self.registry.list::<Network>();
        netdevs.retain(|netdev| netdev.spec.backend != NetworkBackend::Disconnected {});
        netdevs
    }

    pub(crate) fn netdev(&self, id: &str) -> Option<NetdevInfo> {
        self.registry.get(id)
    }

    /// Returns the word that QEMU has for the type of a netdev.
    pub(crate) fn type_of(&self, netdev: &NetdevInfo) -> &'static str {
        self.types.get(&netdev.id).copied().unwrap_or(match netdev.spec.backend {
            NetworkBackend::User { .. } => "user",
            NetworkBackend::Tap(_) | NetworkBackend::TapFds { .. } => "tap",
            NetworkBackend::Bridge { .. } => "bridge",
            NetworkBackend::Listen { .. } | NetworkBackend::Connect { .. } => "stream",
            NetworkBackend::Udp { .. }
            | NetworkBackend::Multicast { .. }
            | NetworkBackend::UnixDatagram { .. } => "dgram",
            NetworkBackend::Socket { .. } => "socket",
            NetworkBackend::HubPort { .. } => "hubport",
            _ => "attached",
        })
    }

    /// Returns the netdev that the device or hub port `user` uses.
    pub(crate) fn used_by(&self, user: &str) -> Option<NetdevInfo> {
        let mut all = self.registry.list::<Network>().into_iter();
        all.find(|netdev| netdev.users.iter().any(|known| known == user))
    }

    /// Returns the link of the NIC or netdev `name`.
    pub(crate) fn find(&self, name: &str) -> Result<Network> {
        let netdev = match self.nics.iter().find(|nic| nic.name == name) {
            Some(nic) => self.used_by(&nic.device),
            None => self.netdev(name),
        };
        netdev.and_then(|netdev| netdev.handle).ok_or_else(|| not_found(name))
    }

    pub(crate) fn mac_of(&self, nic: &NicEntry) -> Option<MacAddress> {
        match self.registry.device(&nic.device)?.spec.model {
            Model::VirtioNet(spec) => spec.mac,
            _ => None,
        }
    }

    /// Returns the first MAC address, counting up from `mac`, that no NIC has.
    pub(crate) fn free_mac(&self, mut mac: MacAddress) -> MacAddress {
        let taken = Vec::from_iter(self.nics.iter().filter_map(|nic| self.mac_of(nic)));
        // The bound ends the loop. A VM with 256 NICs is rejected later, for lack of PCI slots.
        while taken.len() < 256 && taken.contains(&mac) {
            mac.0[5] = mac.0[5].wrapping_add(1);
        }
        mac
    }

    /// Returns the name of a new NIC. For one without an ID the number counts, as in QEMU, all NICs
    /// of the model, including those with IDs.
    pub(crate) fn name_nic(&self, id: &str, model: &str) -> String {
        if let Some(id) = given_id(id) {
            return id.into();
        }
        let count = self.nics.iter().filter(|nic| nic.model == model).count();
        let is_free = |name: &String| {
            self.nics.iter().all(|nic| nic.name != *name) && self.netdev(name).is_none()
        };
        (count..).map(|index| format!("{model}.{index}")).find(is_free).unwrap_or_default()
    }

    /// Names a NIC that came from a spec or from an embedding program.
    pub(super) fn adopt(&mut self, device: &DeviceInfo, model: &str) {
        if let Model::VirtioNet(spec) = &device.spec.model {
            self.nics.push(NicEntry {
                device: device.id.clone(),
                name: self.name_nic(&device.id, model),
                model: model.into(),
                netdev: spec.network.clone(),
            });
        }
    }

    /// Forgets the NIC `device`.
    pub(super) fn release(&mut self, device: &str) {
        for nic in Vec::from_iter(self.nics.extract_if(.., |nic| nic.device == device)) {
            // As in QEMU, the next NIC on this netdev starts with its link up.
            if let Some(netdev) = nic.netdev.and_then(|id| self.netdev(&id))
                && netdev.users.is_empty()
                && let Some(network) = netdev.handle
            {
                network.set_link(true);
            }
        }
    }

    /// Stops the capture of the object `id`, if that is a `filter-dump`.
    pub(crate) fn end_dump(&mut self, id: &str) {
        self.dumps.retain(|dump| dump.id != id);
    }
}
