//! The devices that a VM can be given: how each is described, and how it is opened.

/// Lets a model stand wherever a [`Device`] is wanted.
macro_rules! into_device {
    ($model:ty) => {
        impl From<$model> for $crate::Device {
            fn from(model: $model) -> Self {
                Self::new(model)
            }
        }
    };
}

mod balloon;
mod disk;
mod drive;
mod mac;
mod network;
mod nic;
mod share;
mod shared_memory;
mod small;
mod virtio_serial;
mod vsock;

use std::fmt::Debug;
use std::sync::Arc;

pub use balloon::{Balloon, MemoryStatistics};
pub use disk::Disk;
pub use drive::{Cache, Drive, DriveOptions};
pub use mac::MacAddress;
pub use network::*;
pub use nic::Nic;
use quoll_devices::chardev::Flush;
use quoll_devices::confine::Role;
use quoll_devices::pci::PciDevice;
use quoll_devices::pvpanic::PvPanic;
use quoll_virtio::transport::Attachment;
pub use share::*;
pub use shared_memory::SharedMemory;
pub use small::{Entropy, PanicNotifier, Watchdog};
pub use virtio_serial::{VirtioPort, VirtioSerial};
pub use vsock::{Vsock, VsockListener};

use crate::error::Result;
use crate::report::Reporter;

/// Any device, with its place in the machine. Each kind converts into this.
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
    pub(crate) id: Option<String>,
    pub(crate) slot: Option<u8>,
    pub(crate) mmio: bool,
    pub(crate) boot_index: Option<u32>,
    pub(crate) model: Box<dyn Model>,
}

impl Device {
    pub(crate) fn new(model: impl Model + 'static) -> Self {
        Self { id: None, slot: None, mmio: false, boot_index: None, model: Box::new(model) }
    }

    /// The name by which events, traces and [`unplug`](crate::VmHandle::unplug) know the device.
    /// The default is like `device[0]`.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// The PCI slot, from 1 to 31. The default is the lowest free one.
    pub fn slot(self, slot: u8) -> Self {
        Self { slot: Some(slot), ..self }
    }

    /// Where there is no kernel, disks are tried by this number, upwards, and then those without one.
    pub fn boot_index(self, index: u32) -> Self {
        Self { boot_index: Some(index), ..self }
    }

    /// Puts a virtio device on virtio-mmio instead of PCI. It cannot be plugged or unplugged later.
    pub fn mmio(self) -> Self {
        Self { mmio: true, ..self }
    }
}

/// A description that can become hardware.
pub(crate) trait Model: Debug + Send {
    /// Opens the back end. This comes before the machine exists, so that bad input is named first.
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware>;
}

/// What a device may know of its VM.
pub(crate) struct Site {
    pub(crate) id: String,
    pub(crate) opening: Opening,
    pub(crate) reporter: Reporter,
}

/// How a writable disk takes its image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    Plain,
    /// Not before a migration has handed it over.
    Standby,
    /// Under a temporary overlay.
    Overlay,
}

/// What a device has of the host that only one VM can have at a time.
pub(crate) enum Holding {
    Drive(Drive),
    Locks(quoll_virtio::p9::Locks),
}

impl Holding {
    pub(crate) fn let_go(&self) -> Result<()> {
        match self {
            Self::Drive(drive) => return drive.stand_by(),
            Self::Locks(locks) => locks.release(),
        }
        Ok(())
    }

    pub(crate) fn take_over(&self) -> Result<()> {
        match self {
            Self::Drive(drive) => return drive.take_over(),
            Self::Locks(locks) => locks.take(),
        }
        Ok(())
    }
}

/// An opened device that is not yet in a machine.
pub(crate) enum Hardware {
    Virtio {
        /// Names the device's thread, and the device in a state.
        kind: &'static str,
        role: Role,
        device: Box<dyn quoll_virtio::Device>,
        /// Their output is flushed when the VM ends.
        pumps: Vec<Box<dyn Flush>>,
        holding: Option<Holding>,
    },
    Pci(&'static str, Arc<dyn PciDevice>),
    /// A function that can be made only once the machine is there.
    Custom(&'static str, Attach),
    PanicPort(Box<PvPanic>),
}

type Attach = Box<dyn FnOnce(&Attachment) -> std::io::Result<Arc<dyn PciDevice>>>;

impl Hardware {
    pub(crate) fn virtio(kind: &'static str, device: impl quoll_virtio::Device) -> Self {
        Self::holding(kind, Role::Device, device, None)
    }

    fn holding(
        kind: &'static str,
        role: Role,
        device: impl quoll_virtio::Device,
        holding: Option<Holding>,
    ) -> Self {
        Self::Virtio { kind, role, device: Box::new(device), pumps: Vec::new(), holding }
    }
}
