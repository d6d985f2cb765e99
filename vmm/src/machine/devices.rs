//! Attaching the registry's devices to the machine's buses, and ACPI hot-plug and unplug.
//!
//! Unplugging takes three steps. The host asks the guest to release the device. The guest ejects it,
//! which takes it off the PCI bus and queues a request. The control thread then destroys it.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use quoll_devices::chardev::Flush;
use quoll_devices::pci::{NUM_SLOTS, PciDevice};
use quoll_devices::power::GED_EVENT_PCI_HOTPLUG;
use quoll_virtio::transport::{DeviceContext, VirtioMmio, VirtioPci};

use crate::arch::{Board, Pci};
use crate::buses::Buses;
use crate::devices::{
    self, ExclusiveResource, Hardware, ImageAccess, OpenContext, PortGuard, VirtioHardware,
};
use crate::error::{Context, Error, ErrorKind, Result, config_error, state_error};
use crate::notifier::Notifier;
use crate::spec::{DeviceSpec, Transport};
use crate::{Device, Drive, EventKind, Registry};

/// A device whose back end is open, and which is not attached to a bus yet.
pub(super) struct OpenedDevice {
    id: String,
    spec: DeviceSpec,
    hardware: Hardware,
}

impl OpenedDevice {
    pub(super) fn is_pci(&self) -> bool {
        self.spec.transport == Transport::Pci
            && !matches!(self.hardware, Hardware::PanicPort(_) | Hardware::VirtioPort(_))
    }
}

/// A device in a machine.
#[derive(Default)]
pub(crate) struct AttachedDevice {
    pub(crate) id: String,
    /// The slot and the function of a PCI device.
    pub(super) function: Option<(u8, Arc<dyn PciDevice>)>,
    /// The key of the device's section in a snapshot, such as `virtio-blk in PCI slot 1`.
    pub(super) section: String,
    #[cfg_attr(not(feature = "disk-boot"), expect(dead_code))]
    pub(super) boot_index: Option<u32>,
    output: Option<Box<dyn Flush>>,
    exclusive: Option<ExclusiveResource>,
    port: Option<PortGuard>,
    /// Whether the guest has been asked to release the device.
    is_unplugging: AtomicBool,
}

impl AttachedDevice {
    pub(crate) fn drive(&self) -> Option<&Drive> {
        match &self.exclusive {
            Some(ExclusiveResource::Drive(drive)) => Some(drive),
            _ => None,
        }
    }

    pub(super) fn slot(&self) -> Option<u8> {
        self.function.as_ref().map(|(slot, _)| *slot)
    }

    /// Returns whether the guest has taken the device off the bus.
    fn is_ejected(&self, board: &Board) -> bool {
        match (self.slot(), &board.pci) {
            (Some(slot), Some(pci)) => !pci.root.is_occupied(slot),
            _ => false,
        }
    }
}

/// The machine's side of the registry's devices. Dropping it destroys them.
pub(crate) struct Devices {
    registry: Registry,
    notifier: Notifier,
    image_access: ImageAccess,
    /// What each device gets from the machine, once that exists.
    device_context: Option<DeviceContext>,
}

fn no_pci_bus() -> Error {
    config_error("this machine has no PCI bus to plug a device into")
}

impl Devices {
    pub(super) fn new(registry: Registry, notifier: Notifier, image_access: ImageAccess) -> Self {
        Self { registry, notifier, image_access, device_context: None }
    }

    /// Makes disks that are added later open their images normally. This is called once a clone has
    /// been restored or a migration has arrived.
    pub(crate) fn use_normal_image_access(&mut self) {
        self.image_access = ImageAccess::Normal;
        self.registry.set_image_access(ImageAccess::Normal);
    }

    /// Returns the devices in the order in which they were added.
    pub(super) fn attached(&self) -> Vec<Arc<AttachedDevice>> {
        self.registry.attached_devices()
    }

    /// Returns the drives in the order in which their disks were added.
    pub(crate) fn drives(&self) -> Vec<Drive> {
        self.registry.attached_drives()
    }

    /// Opens the declared devices.
    pub(super) fn open_declared(&self) -> Result<Vec<OpenedDevice>> {
        let declared = self.registry.take_declared_devices();
        declared.into_iter().map(|(id, device)| self.open(id, device)).collect()
    }

    fn open(&self, id: String, Device { mut spec, resource }: Device) -> Result<OpenedDevice> {
        let is_mmio = spec.transport == Transport::Mmio;
        if is_mmio && spec.slot.is_some() {
            let message = "a device on virtio-mmio has no PCI address; leave that out, or use PCI";
            return Err(message).context(ErrorKind::Config, id);
        }
        let context = OpenContext {
            id: &id,
            image_access: self.image_access,
            notifier: &self.notifier,
            registry: &self.registry,
        };
        let hardware = devices::open(&mut spec.model, resource, &context)?;
        if is_mmio && !matches!(hardware, Hardware::Virtio(_)) {
            return Err("only a virtio device can be on virtio-mmio")
                .context(ErrorKind::Config, id);
        }
        let opened = OpenedDevice { id, spec, hardware };
        if opened.spec.slot.is_some() && !opened.is_pci() {
            return Err("only a PCI device has a slot").context(ErrorKind::Config, opened.id);
        }
        Ok(opened)
    }

    /// Attaches the devices of a new machine. Those that name a PCI slot get theirs first.
    pub(super) fn attach_all(
        &mut self,
        mut opened: Vec<OpenedDevice>,
        board: &mut Board,
        buses: &mut Buses,
        device_context: DeviceContext,
    ) -> Result<()> {
        let named: Vec<u8> = opened.iter().filter_map(|device| device.spec.slot).collect();
        let mut free = (1..NUM_SLOTS).filter(|slot| !named.contains(slot));
        for device in opened.iter_mut().filter(|device| device.is_pci()) {
            device.spec.slot = device.spec.slot.or_else(|| free.next());
        }
        for device in opened {
            if device.is_pci() {
                self.attach_to_pci(
                    device,
                    board.pci.as_ref().ok_or_else(no_pci_bus)?,
                    &device_context,
                )?;
            } else {
                self.attach_to_board(device, board, buses, &device_context)?;
            }
        }
        self.device_context = Some(device_context);
        Ok(())
    }

    /// Attaches a device that is not on PCI: virtio-mmio, the pvpanic port or a virtio-serial port.
    fn attach_to_board(
        &self,
        OpenedDevice { id, spec, hardware }: OpenedDevice,
        board: &mut Board,
        buses: &mut Buses,
        device_context: &DeviceContext,
    ) -> Result<()> {
        let mut attached = AttachedDevice { id, boot_index: spec.boot_index, ..Default::default() };
        match hardware {
            Hardware::PanicPort(device) => board.add_panic_port(buses, *device)?,
            Hardware::VirtioPort(port) => attached.port = Some(port),
            Hardware::Virtio(virtio) => {
                let device_context = virtio_context(&virtio, &attached.id, device_context);
                let create = |address, pin| {
                    VirtioMmio::new(virtio.device, device_context, address, pin)
                        .context(ErrorKind::Host, &attached.id)
                };
                attached.section = board.add_virtio_mmio(buses, virtio.kind, create)?;
                attached.output = virtio.output;
                attached.exclusive = virtio.exclusive;
            }
            Hardware::Pci(..) | Hardware::CustomPci(..) => return Err(no_pci_bus()),
        }
        self.registry.mark_attached(attached, spec);
        Ok(())
    }

    /// Inserts a device into the PCI bus, and returns its slot.
    fn attach_to_pci(
        &self,
        device: OpenedDevice,
        pci: &Pci,
        device_context: &DeviceContext,
    ) -> Result<u8> {
        let is_pci = device.is_pci();
        let OpenedDevice { id, mut spec, hardware } = device;
        let slot = self.choose_slot(spec.slot)?;
        let mut attached = AttachedDevice { boot_index: spec.boot_index, ..Default::default() };
        let (kind, function): (_, Arc<dyn PciDevice>) = match hardware {
            Hardware::Virtio(virtio) if is_pci => {
                let device_context = virtio_context(&virtio, &id, device_context);
                let function =
                    VirtioPci::new(virtio.device, device_context, pci.root.intx_line(slot).pin());
                attached.output = virtio.output;
                attached.exclusive = virtio.exclusive;
                (virtio.kind, Arc::new(function.context(ErrorKind::Host, &id)?))
            }
            Hardware::Pci(kind, function) => (kind, function),
            Hardware::CustomPci(kind, create) => {
                (kind, create(device_context).context(ErrorKind::Host, &id)?)
            }
            _ => return Err("only a PCI device can be hot-plugged").context(ErrorKind::Config, id),
        };
        pci.root.insert(slot, Arc::clone(&function));
        attached.id = id;
        attached.section = format!("{kind} in PCI slot {slot}");
        attached.function = Some((slot, function));
        spec.slot = Some(slot);
        self.registry.mark_attached(attached, spec);
        Ok(slot)
    }

    /// Checks that the wanted PCI slot is free, or picks the lowest free one.
    fn choose_slot(&self, wanted: Option<u8>) -> Result<u8> {
        let taken = Vec::from_iter(self.attached().iter().filter_map(|device| device.slot()));
        let mut free = (1..NUM_SLOTS).filter(|slot| !taken.contains(slot));
        match wanted {
            Some(slot) => free.find(|free| *free == slot).ok_or_else(|| {
                config_error(format_args!(
                    "PCI slot {slot} is not available; choose a free one from 1 to 31"
                ))
            }),
            None => free.next().ok_or_else(|| config_error("a VM has at most 31 PCI devices")),
        }
    }

    /// Hot-plugs a device, and returns its ID.
    pub(crate) fn plug(&self, device: Device, board: &Board) -> Result<String> {
        let is_port = matches!(device.spec.model, crate::spec::Model::VirtioPort(_));
        if board.pci.is_none() && !is_port {
            return Err(no_pci_bus());
        }
        let id = self.registry.declare_device(device)?;
        let attached = self.open_declared().and_then(|opened| {
            opened.into_iter().try_for_each(|device| self.attach_hotplugged(device, board))
        });
        if attached.is_err() {
            self.registry.remove_device(&id);
        }
        attached.map(|()| id)
    }

    /// Attaches a device to an existing machine, and tells the guest of a PCI one through ACPI.
    fn attach_hotplugged(&self, device: OpenedDevice, board: &Board) -> Result<()> {
        if let Hardware::VirtioPort(port) = device.hardware {
            let attached = AttachedDevice { id: device.id, port: Some(port), ..Default::default() };
            self.registry.mark_attached(attached, device.spec);
            return Ok(());
        }
        let (Some(pci), Some(device_context)) = (&board.pci, &self.device_context) else {
            return Err(no_pci_bus());
        };
        let slot = self.attach_to_pci(device, pci, device_context)?;
        pci.hotplug.notify_plugged(slot);
        board.power.raise(GED_EVENT_PCI_HOTPLUG);
        Ok(())
    }

    /// Asks the guest to release a PCI device. A virtio-serial port is removed at once.
    pub(crate) fn request_unplug(&self, id: &str, board: &Board) -> Result<()> {
        let Some(device) = self.attached().into_iter().find(|device| device.id == id) else {
            return Err(ErrorKind::NotFound.error(format_args!("Device '{id}' not found")));
        };
        if device.port.is_some() {
            drop(device);
            self.destroy(id);
            return Ok(());
        }
        let (Some(slot), Some(pci)) = (device.slot(), &board.pci) else {
            return Err("only a PCI device can be unplugged").context(ErrorKind::Config, id);
        };
        device.is_unplugging.store(true, Ordering::Relaxed);
        pci.hotplug.request_unplug(slot);
        board.power.raise(GED_EVENT_PCI_HOTPLUG);
        Ok(())
    }

    /// Destroys a device that is on no bus, and reports that once its back ends are free.
    fn destroy(&self, id: &str) {
        for port in self.registry.port_ids(id) {
            self.destroy(&port);
        }
        if let Some(device) = self.registry.take_attached(id)
            && let Some((_, function)) = &device.function
        {
            if let Err(error) = function.pause() {
                log::warn!("{id}: the guest's writes may be lost: {error}");
            }
            function.reset();
        }
        self.registry.remove_device(id);
        self.notifier.emit(EventKind::DeviceRemoved(id.into()));
    }

    /// Destroys the devices that the guest has ejected.
    pub(crate) fn destroy_ejected(&self, board: &Board) {
        let ejected = self.attached().into_iter().filter(|device| device.is_ejected(board));
        for id in Vec::from_iter(ejected.map(|device| device.id.clone())) {
            self.destroy(&id);
        }
    }

    /// Quiesces the devices that the guest has ejected, and which the bus therefore does not pause.
    pub(super) fn pause_ejected(&self, board: &Board) -> io::Result<()> {
        let mut result = Ok(());
        for device in self.attached().iter().filter(|device| device.is_ejected(board)) {
            if let Some((_, function)) = &device.function {
                result = result.and(function.pause());
            }
        }
        result
    }

    /// Removes the devices that the guest was asked to release. At a reset, no guest is left to ask.
    pub(super) fn complete_unplugs(&self, board: &Board) {
        for device in self.attached() {
            if device.is_unplugging.load(Ordering::Relaxed)
                && let (Some(slot), Some(pci)) = (device.slot(), &board.pci)
            {
                pci.root.remove(slot);
            }
        }
        self.destroy_ejected(board);
    }

    /// Forgets the unplug requests that were made of a guest which is being replaced.
    pub(super) fn cancel_unplugs(&self) {
        for device in self.attached() {
            device.is_unplugging.store(false, Ordering::Relaxed);
        }
    }

    pub(super) fn flush_output(&self, cancelled: &dyn Fn() -> bool) {
        for device in self.attached() {
            if let Some(output) = &device.output {
                output.flush(cancelled);
            }
        }
    }

    /// Unlocks the images and shared files of a paused machine, so that another can take them.
    pub(crate) fn inactivate(&self) -> Result<()> {
        let devices = self.attached();
        let mut resources = devices.iter().filter_map(|device| device.exclusive.as_ref());
        resources.try_for_each(ExclusiveResource::inactivate)
    }

    /// Locks all the images and shared files, or none of them.
    pub(crate) fn activate(&self) -> Result<()> {
        let devices = self.attached();
        let mut resources =
            Vec::from_iter(devices.iter().filter_map(|device| device.exclusive.as_ref()));
        // Only a drive can fail, so the drives come first.
        resources.sort_by_key(|resource| !matches!(resource, ExclusiveResource::Drive(_)));
        let result = resources.into_iter().try_for_each(ExclusiveResource::activate);
        if result.is_err() {
            _ = self.inactivate();
        }
        result
    }

    /// Fails if `path` is one of the VM's images, which a snapshot must not replace.
    pub(crate) fn check_not_an_image(&self, path: &Path) -> Result<()> {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        let Some(target) = identity(path) else { return Ok(()) };
        let mut images =
            self.drives().into_iter().flat_map(|drive| drive.chain().unwrap_or_default());
        if images.any(|image| identity(&image.path) == Some(target)) {
            return Err(state_error(format_args!("{} is an image of this VM", path.display())));
        }
        Ok(())
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        for device in self.attached() {
            self.registry.take_attached(&device.id);
        }
    }
}

/// Returns the machine's context with the thread name and sandbox role of one virtio device.
fn virtio_context(
    virtio: &VirtioHardware,
    id: &str,
    device_context: &DeviceContext,
) -> DeviceContext {
    DeviceContext {
        name: format!("{}:{id}", virtio.kind),
        role: virtio.role,
        ..device_context.clone()
    }
}
