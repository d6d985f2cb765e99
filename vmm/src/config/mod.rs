//! The description of a VM, whichever way it was given.

mod devices;
mod mac;
mod topology;

use std::ffi::OsString;
use std::path::PathBuf;

pub(crate) use devices::NetBackend;
pub use devices::{Cache, Device, Disk, Entropy, Nic, Share};
pub use mac::MacAddress;
use quoll_devices::chardev::Chardev;
pub use topology::Topology;

use crate::{Error, Vm};

/// Describes a VM. Nothing is checked or opened until [`build`](Self::build).
#[derive(Debug)]
#[must_use]
pub struct VmBuilder {
    pub(crate) memory: u64,
    pub(crate) topology: Topology,
    pub(crate) boot: Boot,
    pub(crate) serials: Vec<Option<Chardev>>,
    pub(crate) devices: Vec<Device>,
    pub(crate) reboot: bool,
}

/// What the VM boots.
#[derive(Debug, Default)]
pub(crate) struct Boot {
    pub(crate) kernel: Option<PathBuf>,
    pub(crate) initrd: Option<PathBuf>,
    pub(crate) cmdline: OsString,
}

impl Default for VmBuilder {
    /// One vCPU, 128 MiB of RAM and no device.
    fn default() -> Self {
        Self {
            memory: 128 << 20,
            topology: Topology::new(1, 1, 1),
            boot: Boot::default(),
            serials: Vec::new(),
            devices: Vec::new(),
            reboot: true,
        }
    }
}

impl VmBuilder {
    /// The guest's RAM, in MiB.
    pub fn memory_mib(self, mib: u64) -> Self {
        self.memory_bytes(mib.saturating_mul(1 << 20))
    }

    /// The guest's RAM in bytes, which is rounded up to whole pages.
    pub fn memory_bytes(self, bytes: u64) -> Self {
        Self { memory: bytes, ..self }
    }

    /// The number of vCPUs, as cores of one socket.
    pub fn cpus(self, count: u32) -> Self {
        self.topology(Topology::new(1, count, 1))
    }

    /// The vCPUs, as sockets, cores and threads.
    pub fn topology(self, topology: Topology) -> Self {
        Self { topology, ..self }
    }

    /// The kernel: a bzImage, or an ELF file with a PVH or a 64-bit Linux entry point.
    pub fn kernel(mut self, path: impl Into<PathBuf>) -> Self {
        self.boot.kernel = Some(path.into());
        self
    }

    /// The initial RAM disk.
    pub fn initrd(mut self, path: impl Into<PathBuf>) -> Self {
        self.boot.initrd = Some(path.into());
        self
    }

    /// The kernel's command line. Nothing is added to it.
    pub fn cmdline(mut self, cmdline: impl Into<OsString>) -> Self {
        self.boot.cmdline = cmdline.into();
        self
    }

    /// Adds the next of four serial ports, from `ttyS0` on. `None` leaves that one out.
    pub fn serial(mut self, chardev: impl Into<Option<Chardev>>) -> Self {
        self.serials.push(chardev.into());
        self
    }

    /// Adds a device. The guest finds devices in the order of these calls.
    pub fn device(mut self, device: impl Into<Device>) -> Self {
        self.devices.push(device.into());
        self
    }

    /// Whether a reset starts the guest again, as it does by default, or ends the VM.
    pub fn reboot(self, reboot: bool) -> Self {
        Self { reboot, ..self }
    }

    /// Opens all that the VM needs and loads its kernel, but runs no guest code.
    ///
    /// So a program can drop its privileges between this and [`resume`](crate::VmHandle::resume).
    pub fn build(self) -> Result<Vm, Error> {
        Vm::new(self)
    }
}
