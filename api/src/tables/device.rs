//! The declaration of a device model. `-device help`, property checks and introspection all read
//! it.

use quoll_vmm::{Device, VmHandle};

use crate::error::{Result, bail};
use crate::inventory::Inventory;
use crate::qapi::{InputVisitor, Json, Layout, QapiObject, object};

/// What a model's build function gets besides the device's properties.
pub(crate) struct DeviceContext<'a> {
    pub(crate) inventory: &'a mut Inventory,
    /// The device's ID: the one that the user gave, or a generated one such as `device[0]`.
    pub(crate) id: &'a str,
    /// The name under which the model was asked for.
    pub(crate) driver: &'a str,
    /// The `bus` property, for a model that plugs into another device.
    pub(crate) bus: Option<String>,
    /// The VM for a hot-plug, or `None` while the VM is still to be built.
    pub(crate) vm: Option<&'a VmHandle>,
    pub(crate) boot_index: Option<i32>,
}

impl DeviceContext<'_> {
    /// Reports that this model or a property of it is substituted, or fails under `-compat strict`.
    pub(crate) fn substitute(&mut self, text: impl std::fmt::Display) -> Result<()> {
        self.inventory.substitute(format_args!("{}: {text}", self.driver))
    }

    /// Starts the VM without this device. A hot-plug fails instead, since it would add nothing.
    pub(crate) fn leave_out(&mut self, why: &str) -> Result<BuiltDevice> {
        if self.vm.is_some() {
            bail!("{} cannot be hot-plugged: {why}", self.driver);
        }
        self.substitute(format_args!("left out: {why}"))?;
        Ok(BuiltDevice::Placeholder)
    }
}

/// The result of a model's build function.
pub(crate) enum BuiltDevice {
    Device(Box<Device>),
    /// Only an ID, which other devices and `device_del` can name. The VM gains no device.
    Placeholder,
}

impl BuiltDevice {
    pub(crate) fn device(device: impl Into<Device>) -> Self {
        Self::Device(Box::new(device.into()))
    }
}

/// The bus that a device model plugs into.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bus {
    /// A virtio device, named `NAME-pci` or `NAME-device` by its transport. `NAME` alone means the
    /// machine's default transport.
    Virtio,
    Pci,
    Isa,
    /// A device that plugs into another device, or into no bus.
    Other,
}

/// One device model, as [`model!`] declares it.
pub(crate) struct DeviceModel {
    pub(crate) name: &'static str,
    pub(crate) bus: Bus,
    pub(crate) description: &'static str,
    /// Whether the guest sees this very device, and not a substitute. Introspection lists only such
    /// models.
    pub(crate) is_emulated: bool,
    pub(crate) properties: fn() -> Layout,
    /// Builds the device. Also returns all its properties as they were decoded.
    pub(crate) build: fn(&mut DeviceContext<'_>, InputVisitor) -> Result<(BuiltDevice, Json)>,
}

type Builder<P> = fn(&mut DeviceContext<'_>, P) -> Result<BuiltDevice>;

/// Decodes a device's properties and calls its build function.
pub(crate) fn build_device<P: QapiObject>(
    builder: Builder<P>,
    build: &mut DeviceContext<'_>,
    fields: InputVisitor,
) -> Result<(BuiltDevice, Json)> {
    let properties: P = fields.finish()?;
    let decoded = crate::qapi::encode_object(&properties);
    Ok((builder(build, properties)?, decoded))
}

pub(crate) fn layout<P: QapiObject>(_: Builder<P>) -> Layout {
    P::layout()
}

/// Declares a device model from its bus (`virtio`, `pci`, `isa` or `other`), its name, a
/// description and a `fn(&mut DeviceContext, Properties) -> Result<BuiltDevice>`.
macro_rules! model {
    (virtio $($rest:tt)*) => { $crate::tables::device::model!(@ Virtio $($rest)*) };
    (pci $($rest:tt)*) => { $crate::tables::device::model!(@ Pci $($rest)*) };
    (isa $($rest:tt)*) => { $crate::tables::device::model!(@ Isa $($rest)*) };
    (other $($rest:tt)*) => { $crate::tables::device::model!(@ Other $($rest)*) };
    (@ $bus:ident $name:literal, $description:expr, $builder:expr) => {
        $crate::tables::device::DeviceModel {
            name: $name,
            bus: $crate::tables::device::Bus::$bus,
            description: $description,
            is_emulated: true,
            properties: || $crate::tables::device::layout($builder),
            build: |build, fields| $crate::tables::device::build_device($builder, build, fields),
        }
    };
}

pub(crate) use model;

object! {
    /// The properties that every PCI or virtio-mmio device accepts.
    pub(crate) struct CommonProperties {
        /// the PCI slot, in hexadecimal
        addr: Option<String>,
        /// always off
        multifunction: Option<bool>,
        /// no effect, since there is no firmware
        romfile: Option<String>,
        /// no effect, since there is no firmware
        rombar: Option<u32>,
        /// the order in which disks are tried, without -kernel
        bootindex: Option<i32>,
        /// always on
        disable_legacy: Option<Json>,
        /// always off
        disable_modern: Option<bool>,
        /// no effect: there is an MSI-X vector for each queue
        vectors: Option<u32>,
        /// always on
        ioeventfd: Option<bool>,
        /// always on
        "event_idx" event_idx: Option<bool>,
        /// always on
        "indirect_desc" indirect_desc: Option<bool>,
        /// always off
        packed: Option<bool>,
        /// always off
        "iommu_platform" iommu_platform: Option<bool>,
        /// always off
        ats: Option<bool>,
        /// always off
        page_per_vq: Option<bool>,
        /// no effect
        acpi_index: Option<u32>,
    }
}

/// The properties in [`CommonProperties`] that apply to a PCI device that is not a virtio device.
const PCI_PROPERTIES: [&str; 5] = ["addr", "multifunction", "romfile", "rombar", "acpi-index"];

impl DeviceModel {
    /// Marks a model that is left out of the VM, or that another model stands in for.
    pub(crate) const fn substituted(self) -> Self {
        Self { is_emulated: false, ..self }
    }

    /// Returns the model's names as `-device help` lists them, each with whether it selects
    /// virtio-mmio.
    pub(crate) fn names(&self) -> Vec<(String, bool)> {
        match self.bus {
            Bus::Virtio => {
                vec![(format!("{}-pci", self.name), false), (format!("{}-device", self.name), true)]
            }
            _ => vec![(self.name.to_owned(), false)],
        }
    }

    /// Describes the model's own properties and the common ones.
    pub(crate) fn layout(&self) -> Layout {
        let mut layout = (self.properties)();
        let mut common = CommonProperties::layout();
        match self.bus {
            Bus::Virtio => {}
            Bus::Pci => common.members.retain(|member| PCI_PROPERTIES.contains(&&*member.name)),
            Bus::Isa | Bus::Other => return layout,
        }
        layout.merge(common);
        layout
    }
}
