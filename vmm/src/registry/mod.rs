//! The one record of a VM's devices and back ends.
//!
//! The registry holds the spec of every drive, network, character device and device, the handle of
//! each that is open, and which device uses which back end. A builder fills it, the machine
//! attaches its devices from it, and monitors query it. Its lock is never held while something is
//! opened, closed or waited for, so a query always returns at once.

mod backends;
mod chardevs;
mod devices;
mod kinds;

use std::collections::BTreeMap;
use std::fmt;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

pub(crate) use self::backends::Open;
pub use self::backends::{Backend, BackendInfo};
use self::backends::{Entry, Table};
use self::devices::DeviceEntry;
pub use self::devices::{DeviceHandle, DeviceInfo};
use crate::error::{Error, ErrorKind, Result, config_error};
use crate::spec::VmSpec;
use crate::{Chardev, Drive, Hub, Network};

/// The devices and back ends of one VM, by ID. Clones refer to the same registry.
///
/// [`VmBuilder::registry`](crate::VmBuilder::registry) and
/// [`VmHandle::registry`](crate::VmHandle::registry) return it. It knows every [`Backend`], however
/// that came to the VM, so it is how a program controls the back ends of a VM that was built from
/// a spec. Drives, networks and character devices each have their own set of IDs. When the VM
/// ends, the registry drops its handles.
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// use quoll_vmm::{Device, Disk, Drive, Vm};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(Device::from(Disk::new("root.qcow2")).id("root"))
///     .build()?;
/// let entry = vm.registry().get::<Drive>("root").expect("the drive has its disk's ID");
/// assert_eq!(entry.users, ["root"]);
/// entry.handle.expect("it is open").grow(32 << 20)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
pub struct Registry(Arc<Mutex<Tables>>);

/// How far the registry's VM has come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Configuring,
    Built,
    Ended,
}

/// The content of a [`Registry`], behind its lock.
#[derive(Default)]
pub(crate) struct Tables {
    stage: Stage,
    drives: Table<Drive>,
    networks: Table<Network>,
    chardevs: Table<Chardev>,
    hubs: BTreeMap<i32, Hub>,
    fds: BTreeMap<String, OwnedFd>,
    /// The ID of each serial port's character device.
    serial_ports: Vec<Option<String>>,
    devices: Vec<DeviceEntry>,
    /// The number in the next generated device ID.
    next_device_number: usize,
}

impl Registry {
    fn lock(&self) -> MutexGuard<'_, Tables> {
        self.0.lock()
    }

    /// Stores a file descriptor under a name by which a spec can refer to it. An earlier one of
    /// that name is closed.
    pub fn add_fd(&self, name: impl Into<String>, fd: impl Into<OwnedFd>) {
        self.lock().fds.insert(name.into(), fd.into());
    }

    /// Removes and returns the file descriptor with this name.
    pub fn take_fd(&self, name: &str) -> Result<OwnedFd, Error> {
        self.lock().fds.remove(name).ok_or_else(|| {
            config_error(format_args!("File descriptor named '{name}' has not been found"))
        })
    }

    /// Returns whether a file descriptor is stored under this name.
    pub fn has_fd(&self, name: &str) -> bool {
        self.lock().fds.contains_key(name)
    }

    /// Defines the back ends, serial ports and devices of `spec`, without opening any.
    pub fn add_spec(&self, spec: &VmSpec) -> Result<(), Error> {
        for (id, chardev) in &spec.chardevs {
            self.define::<Chardev>(id, chardev.clone())?;
        }
        for (id, drive) in &spec.drives {
            self.define::<Drive>(id, drive.clone())?;
        }
        // A hub port can refer to another network, which must be defined before it.
        let mut networks = Vec::from_iter(&spec.networks);
        networks.sort_by_key(|(_, network)| network.uplink().is_some());
        for (id, network) in networks {
            self.define::<Network>(id, network.clone())?;
        }
        for chardev in &spec.serial_ports {
            self.add_serial_port(chardev.as_deref())?;
        }
        for (index, device) in spec.devices.iter().enumerate() {
            let added = self.add_device(device.clone());
            added.map_err(|error| error.about(format_args!("devices[{index}]")))?;
        }
        Ok(())
    }

    /// Fills in the back ends, serial ports and devices of `spec`, as they are now.
    pub(crate) fn describe(&self, spec: &mut VmSpec) {
        fn specs<B: Backend>(registry: &Registry) -> BTreeMap<String, B::Spec> {
            registry.list::<B>().into_iter().map(|info| (info.id, info.spec)).collect()
        }

        spec.chardevs = specs::<Chardev>(self);
        spec.drives = specs::<Drive>(self);
        spec.networks = specs::<Network>(self);
        spec.serial_ports = self.lock().serial_ports.clone();
        spec.devices.clear();
        for DeviceInfo { id, spec: device, handle } in self.devices() {
            spec.devices.push(device);
            if let Some(DeviceHandle::VirtioSerial(controller)) = handle {
                controller.describe_own_ports(&id, spec);
            }
        }
    }

    /// Opens every back end that is only defined. Building the VM does this by itself.
    pub fn open_all(&self) -> Result<(), Error> {
        self.open_defined::<Drive>()?;
        self.open_defined::<Network>()?;
        self.open_defined::<Chardev>()
    }

    /// Sets how drives are opened from now on.
    pub(crate) fn set_image_access(&self, access: crate::devices::ImageAccess) {
        self.lock().drives.image_access = access;
    }

    /// Records that the VM exists, after which devices are added by hot-plug.
    pub(crate) fn mark_built(&self) {
        self.lock().stage = Stage::Built;
    }

    /// Drops the handles of an ended VM's back ends. Multiplexers stay, since monitors may still be
    /// writing to them.
    pub(crate) fn close(&self) {
        let mut tables = self.lock();
        tables.stage = Stage::Ended;
        let mut handles = Vec::new();
        for device in &mut tables.devices {
            handles.extend(device.handle.take());
        }
        let drives = tables.drives.take_open(|_| true);
        let networks = tables.networks.take_open(|_| true);
        let chardevs = tables.chardevs.take_open(|entry| !entry.spec.multiplexed);
        let hubs = std::mem::take(&mut tables.hubs);
        let fds = std::mem::take(&mut tables.fds);
        // Closing can sync a disk or run a script.
        drop(tables);
        drop((handles, drives, networks, chardevs, hubs, fds));
    }
}

impl Tables {
    fn check_not_ended(&self) -> Result<()> {
        if self.stage == Stage::Ended {
            return Err(ErrorKind::Ended.error("the VM has ended"));
        }
        Ok(())
    }

    /// Frees every back end that `user` has claimed. Returns the back ends that go with it, for the
    /// caller to drop once the registry is unlocked.
    #[must_use]
    fn release(&mut self, user: &str) -> Released {
        Released {
            _drives: self.drives.release(user),
            _networks: self.networks.release(user),
            _chardevs: self.chardevs.release(user),
        }
    }
}

/// Back ends that have left the registry, and are closed when this is dropped.
struct Released {
    _drives: Vec<Entry<Drive>>,
    _networks: Vec<Entry<Network>>,
    _chardevs: Vec<Entry<Chardev>>,
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let devices = Vec::from_iter(self.devices().into_iter().map(|device| device.id));
        f.debug_struct("Registry").field("devices", &devices).finish_non_exhaustive()
    }
}
