//! The QEMU model names, properties and QOM paths of a VM's devices, and the `-global` defaults.

use quoll_vmm::DeviceInfo;
use quoll_vmm::spec::{Model, Transport};

use crate::qapi::Json;

/// One `-global` default.
pub(crate) struct GlobalProperty {
    pub(crate) model: &'static str,
    /// Whether the default applies only to `NAME-pci`. As in QEMU, a default for `NAME-device` also
    /// applies to `NAME-pci`, which contains that device, but not the other way round.
    pub(crate) only_pci: bool,
    pub(crate) property: String,
    pub(crate) value: String,
}

/// What QEMU's commands know about one device.
pub(crate) struct DeviceEntry {
    pub(crate) id: String,
    /// The full name of the device's model.
    pub(crate) driver: String,
    /// The device's properties, including those that its build function has chosen, such as a
    /// `mac`.
    pub(crate) properties: Json,
    pub(crate) state: DeviceState,
    /// Whether the model is emulated, and not left out or substituted.
    pub(crate) is_emulated: bool,
}

impl DeviceEntry {
    /// Names a device that came from a spec or from an embedding program.
    pub(super) fn from_registry(device: &DeviceInfo) -> Self {
        let suffix = if device.spec.transport == Transport::Mmio { "device" } else { "pci" };
        let virtio = |name| format!("virtio-{name}-{suffix}");
        let driver = match &device.spec.model {
            Model::VirtioBlk(_) => virtio("blk"),
            Model::VirtioNet(_) => virtio("net"),
            Model::Virtio9p(_) => virtio("9p"),
            Model::VirtioFs(_) => virtio("fs"),
            Model::VirtioSerial { .. } => virtio("serial"),
            Model::VirtioBalloon(_) => virtio("balloon"),
            Model::VirtioRng {} => virtio("rng"),
            Model::VirtioVsock { .. } => virtio("vsock"),
            Model::VirtioPort(port) if port.console => "virtconsole".into(),
            Model::VirtioPort(_) => "virtserialport".into(),
            Model::Pvpanic {} => "pvpanic".into(),
            Model::PvpanicPci {} => "pvpanic-pci".into(),
            Model::I6300esb {} => "i6300esb".into(),
            Model::IvshmemPlain { .. } => "ivshmem-plain".into(),
            Model::Custom { kind } => kind.clone(),
            _ => "device".into(),
        };
        let properties = properties_of(&device.spec.model);
        Self {
            id: device.id.clone(),
            driver,
            properties,
            state: DeviceState::InVm,
            is_emulated: true,
        }
    }

    /// Returns whether the VM has this device, or another that stands in for it.
    pub(crate) fn exists(&self) -> bool {
        !matches!(self.state, DeviceState::Placeholder) || self.is_emulated
    }
}

/// Returns the properties by which clients identify a device and find its back end.
fn properties_of(model: &Model) -> Json {
    let known = match model {
        Model::VirtioBlk(disk) => {
            vec![("drive", Some(disk.drive.clone())), ("serial", Some(disk.serial.clone()))]
        }
        Model::VirtioNet(nic) => {
            vec![("netdev", nic.network.clone()), ("mac", nic.mac.map(|mac| mac.to_string()))]
        }
        Model::Virtio9p(share) | Model::VirtioFs(share) => {
            vec![("mount_tag", Some(share.tag.clone()))]
        }
        Model::VirtioPort(port) => vec![("chardev", port.chardev.clone())],
        _ => Vec::new(),
    };
    let member = |(name, value): (&str, Option<String>)| Some((name.to_owned(), Json::Str(value?)));
    Json::Object(known.into_iter().filter_map(member).collect())
}

/// How a device is present in the VM.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DeviceState {
    /// The device is built, and is being hot-plugged.
    Plugging,
    InVm,
    /// The device is only an ID, and the VM has nothing for it.
    Placeholder,
}

/// The VM's devices, and the placeholders for those that were left out.
#[derive(Default)]
pub(crate) struct Devices {
    pub(crate) list: Vec<DeviceEntry>,
    unnamed: usize,
    pub(crate) globals: Vec<GlobalProperty>,
    /// The properties that the build function of the device under construction has chosen. They
    /// replace any that the user gave.
    pub(crate) chosen: Vec<(String, Json)>,
}

/// Returns `id` if the user gave it, and `None` if it was generated.
pub(crate) fn given_id(id: &str) -> Option<&str> {
    Some(id).filter(|id| !id.starts_with("device["))
}

/// Returns the QOM path of the device `id`.
pub(crate) fn qom_path(id: &str) -> String {
    format!("/machine/peripheral{}/{id}", if given_id(id).is_some() { "" } else { "-anon" })
}

impl Devices {
    /// Returns an unused ID for a device that was given none.
    pub(crate) fn generate_id(&mut self) -> String {
        loop {
            let id = format!("device[{}]", self.unnamed);
            self.unnamed += 1;
            if self.get(&id).is_none() {
                return id;
            }
        }
    }

    /// Looks a device up by ID or by QOM path.
    pub(crate) fn get(&self, name: &str) -> Option<&DeviceEntry> {
        self.list.iter().find(|entry| entry.id == name || qom_path(&entry.id) == name)
    }
}
