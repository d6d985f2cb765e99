//! The devices and back ends that a VM can be given.
//!
//! Each model has a builder type, such as [`Disk`], which converts into a [`Device`]: the model's
//! spec, and any open resource that goes with it. [`open`] turns that into [`Hardware`], which the
//! machine attaches to a bus.

mod balloon;
mod disk;
mod drive;
mod mac;
mod network;
mod nic;
mod share;
mod shared_memory;
mod simple;
mod virtio_serial;
mod vsock;

use std::fmt::Debug;
use std::fs::File;
use std::sync::Arc;

pub use balloon::{Balloon, MemoryStatistics};
pub use disk::Disk;
pub use drive::{Drive, DriveOptions};
pub use mac::MacAddress;
pub use network::*;
pub use nic::Nic;
use quoll_base::broker::Directory;
use quoll_base::confine::Role;
use quoll_devices::chardev::Flush;
use quoll_devices::pci::PciDevice;
use quoll_devices::pvpanic::PvPanic;
use quoll_virtio::transport::DeviceContext;
pub use share::*;
pub use shared_memory::SharedMemory;
pub use simple::{Entropy, PanicNotifier, Watchdog};
pub(crate) use virtio_serial::{PortGuard, choose_port_number};
pub use virtio_serial::{VirtioPort, VirtioSerial};
pub use vsock::{Vsock, VsockListener};

use crate::error::{Result, config_error};
use crate::notifier::Notifier;
use crate::spec::{DeviceSpec, DriveSpec, Model, NetworkSpec, Transport};
use crate::{DeviceHandle, Registry};

/// Any device, with its place in the machine. Each kind of device converts into this, and so does a
/// [`DeviceSpec`].
///
/// ```
/// use quoll_vmm::{Device, Entropy, Vm};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(Device::from(Entropy::new()).id("dice").slot(7))
///     .build()?;
/// let function = &vm.pci_functions()?[1];
/// assert_eq!((function.id.as_deref(), function.slot), (Some("dice"), 7));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Device {
    pub(crate) spec: DeviceSpec,
    pub(crate) resource: Resource,
}

/// An open resource, or the spec of a back end, that is passed together with a device's spec.
#[derive(Debug, Default)]
pub(crate) enum Resource {
    #[default]
    None,
    Drive(Drive),
    DriveSpec(Box<DriveSpec>),
    Network(Network),
    NetworkSpec(Box<NetworkSpec>),
    /// A handle of which the program has kept a clone.
    Handle(DeviceHandle),
    File(File),
    /// The sandbox broker's access to a shared directory.
    BrokeredDirectory(Directory),
    Custom(Box<dyn CustomDevice>),
    /// The builder's calls contradict each other, for this reason.
    Invalid(&'static str),
}

impl From<DeviceSpec> for Device {
    fn from(spec: DeviceSpec) -> Self {
        Self { spec, resource: Resource::None }
    }
}

impl From<Model> for Device {
    fn from(model: Model) -> Self {
        Self::new(model, Resource::None)
    }
}

impl Device {
    pub(crate) fn new(model: Model, resource: Resource) -> Self {
        Self { spec: model.into(), resource }
    }

    /// Sets the ID by which events, traces and [`unplug`](crate::VmHandle::unplug) refer to the
    /// device. The default is like `device[0]`.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.spec.id = Some(id.into());
        self
    }

    /// Sets the PCI slot, from 1 to 31. The default is the lowest free one.
    pub fn slot(mut self, slot: u8) -> Self {
        self.spec.slot = Some(slot);
        self
    }

    /// Sets a disk's position in the boot order. A VM without a kernel tries its disks from the
    /// lowest index up, and then those that have none.
    pub fn boot_index(mut self, index: u32) -> Self {
        self.spec.boot_index = Some(index);
        self
    }

    /// Puts a virtio device on virtio-mmio instead of PCI. It cannot be hot-plugged or unplugged.
    pub fn mmio(mut self) -> Self {
        self.spec.transport = Transport::Mmio;
        self
    }
}

/// A device model that the embedding program implements.
pub(crate) trait CustomDevice: Debug + Send {
    fn open(self: Box<Self>, context: &OpenContext<'_>) -> Result<Hardware>;
}

/// What a device needs from its VM in order to be opened.
pub(crate) struct OpenContext<'a> {
    pub(crate) id: &'a str,
    pub(crate) image_access: ImageAccess,
    pub(crate) notifier: &'a Notifier,
    pub(crate) registry: &'a Registry,
}

/// Opens a declared device and its back end, and fills in the defaults that it chooses in `model`.
///
/// This comes before the machine is created, so that a mistake in the configuration is reported
/// before a problem with the host.
pub(crate) fn open(
    model: &mut Model,
    resource: Resource,
    context: &OpenContext<'_>,
) -> Result<Hardware> {
    match model {
        Model::VirtioBlk(spec) => disk::open(spec, context),
        Model::VirtioNet(spec) => nic::open(spec, context),
        Model::Virtio9p(spec) => share::open_9p(spec, resource),
        Model::VirtioFs(spec) => share::open_fs(spec, resource),
        Model::VirtioSerial { max_ports } => virtio_serial::open(*max_ports, resource, context),
        Model::VirtioPort(spec) => virtio_serial::open_port(spec, context),
        Model::VirtioBalloon(spec) => balloon::open(spec, resource, context),
        Model::VirtioRng {} => Ok(simple::open_entropy()),
        Model::VirtioVsock { guest_cid, path } => {
            vsock::open(*guest_cid, path.as_deref(), resource, context)
        }
        Model::Pvpanic {} => Ok(Hardware::PanicPort(simple::open_pvpanic(context).into())),
        Model::PvpanicPci {} => {
            Ok(Hardware::Pci("pvpanic", Arc::new(simple::open_pvpanic(context))))
        }
        Model::I6300esb {} => simple::open_watchdog(context),
        Model::IvshmemPlain { file, size } => shared_memory::open(file, *size, resource, context),
        Model::Custom { kind } => match resource {
            Resource::Custom(device) => device.open(context),
            _ => Err(config_error(format_args!(
                "{}: no custom device of the kind '{kind}' is attached under this ID",
                context.id
            ))),
        },
    }
}

/// How a VM opens its writable disk images.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ImageAccess {
    /// The images are locked and written in place.
    Normal,
    /// The images stay inactive until a migration hands the guest over.
    Inactive,
    /// The images are only read, and writes go to temporary overlays.
    Overlay,
}

/// A host resource that only one VM may hold at a time. A migration or a snapshot inactivates it, so
/// that another VM can activate it.
pub(crate) enum ExclusiveResource {
    /// The lock and the cached metadata of a disk image.
    Drive(Drive),
    /// The file locks that the guest holds in a shared directory.
    FileLocks(quoll_virtio::GuestLocks),
}

impl ExclusiveResource {
    pub(crate) fn inactivate(&self) -> Result<()> {
        match self {
            Self::Drive(drive) => drive.inactivate()?,
            Self::FileLocks(locks) => locks.release(),
        }
        Ok(())
    }

    pub(crate) fn activate(&self) -> Result<()> {
        match self {
            Self::Drive(drive) => drive.activate()?,
            Self::FileLocks(locks) => locks.take(),
        }
        Ok(())
    }
}

/// A device that is open, and not yet attached to a bus.
pub(crate) enum Hardware {
    Virtio(VirtioHardware),
    /// A PCI function, with the name of its model in snapshots.
    Pci(&'static str, Arc<dyn PciDevice>),
    /// A PCI function that can be created only once the machine exists.
    CustomPci(&'static str, CreateFunction),
    PanicPort(Box<PvPanic>),
    /// A port of a virtio-serial controller, which is on no bus of the machine's.
    VirtioPort(PortGuard),
}

type CreateFunction = Box<dyn FnOnce(&DeviceContext) -> std::io::Result<Arc<dyn PciDevice>>>;

/// A virtio device that has no transport yet.
pub(crate) struct VirtioHardware {
    /// The name of the model, in snapshots and in the name of the device's thread.
    pub(crate) kind: &'static str,
    pub(crate) role: Role,
    pub(crate) device: Box<dyn quoll_virtio::VirtioDevice>,
    /// Guest output that is flushed when the VM ends.
    pub(crate) output: Option<Box<dyn Flush>>,
    pub(crate) exclusive: Option<ExclusiveResource>,
}

impl VirtioHardware {
    pub(crate) fn new(
        kind: &'static str,
        role: Role,
        device: impl quoll_virtio::VirtioDevice,
    ) -> Self {
        Self { kind, role, device: Box::new(device), output: None, exclusive: None }
    }
}

impl Hardware {
    pub(crate) fn virtio(
        kind: &'static str,
        role: Role,
        device: impl quoll_virtio::VirtioDevice,
    ) -> Self {
        Self::Virtio(VirtioHardware::new(kind, role, device))
    }
}
