//! The registry's list of devices.
//!
//! A device is declared first, which checks its ID and claims its back ends. The machine then
//! attaches it, and stores the resulting [`AttachedDevice`] in the same entry.

use std::sync::Arc;

use super::{Registry, Stage, Tables};
use crate::devices::{Resource, choose_port_number};
use crate::error::{Error, Result, config_error};
use crate::machine::AttachedDevice;
use crate::spec::{DeviceSpec, MemoryFile, Model, NetworkBackend, PortSpec};
use crate::{Balloon, Device, Drive, VirtioSerial, Vsock};

/// A device in a [`Registry`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The device's ID.
    pub id: String,
    /// The device's spec. Once the device is in a VM, this has the slot and address that it got.
    pub spec: DeviceSpec,
    /// What controls the device while the guest runs, if its model has such a handle.
    pub handle: Option<DeviceHandle>,
}

/// The handle that controls a device while the guest runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum DeviceHandle {
    /// The handle of a memory balloon.
    Balloon(Balloon),
    /// The handle of a virtio-serial controller.
    VirtioSerial(VirtioSerial),
    /// The handle of a vsock device.
    Vsock(Vsock),
}

pub(super) struct DeviceEntry {
    id: String,
    pub(super) spec: DeviceSpec,
    pub(super) handle: Option<DeviceHandle>,
    /// The resource that was passed with the device, until the machine takes it.
    resource: Resource,
    /// Whether the machine has attached the device. This stays true after the VM's end.
    is_attached: bool,
    attached: Option<Arc<AttachedDevice>>,
}

impl DeviceEntry {
    fn info(&self) -> DeviceInfo {
        let mut spec = self.spec.clone();
        if let Some(DeviceHandle::Balloon(balloon)) = &self.handle {
            spec.model = Model::VirtioBalloon(balloon.spec());
        }
        DeviceInfo { id: self.id.clone(), spec, handle: self.handle.clone() }
    }
}

impl Tables {
    fn device(&mut self, id: &str) -> Option<&mut DeviceEntry> {
        self.devices.iter_mut().find(|entry| entry.id == id)
    }

    fn generate_device_id(&mut self) -> String {
        loop {
            let id = format!("device[{}]", self.next_device_number);
            self.next_device_number += 1;
            if self.device(&id).is_none() {
                return id;
            }
        }
    }

    /// Adds the back end that was passed with a device, and claims those that its spec names.
    fn claim_backends(&mut self, id: &str, device: &mut Device) -> Result<()> {
        let preferred_id = device.spec.id.as_deref().filter(|id| !id.starts_with("device["));
        let resource = std::mem::take(&mut device.resource);
        match (&mut device.spec.model, resource) {
            (_, Resource::Invalid(reason)) => {
                return Err(config_error(format_args!("{id}: {reason}")));
            }
            (Model::VirtioBlk(disk), Resource::Drive(drive)) => {
                disk.drive = self.drives.find_or_add(preferred_id, drive);
            }
            (Model::VirtioBlk(disk), Resource::DriveSpec(spec)) => {
                disk.drive = self.drives.add_implicit(preferred_id, *spec, None);
            }
            (Model::VirtioNet(nic), Resource::Network(network)) => {
                nic.network = Some(self.networks.find_or_add(preferred_id, network));
            }
            (Model::VirtioNet(nic), Resource::NetworkSpec(spec)) => {
                nic.network = Some(self.networks.add_implicit(preferred_id, *spec, None));
            }
            // Even a NIC without a peer has a link, which can be set up and down.
            (Model::VirtioNet(nic), Resource::None) if nic.network.is_none() => {
                let spec = NetworkBackend::Disconnected {}.into();
                nic.network = Some(self.networks.add_implicit(Some(&format!("#{id}")), spec, None));
            }
            (Model::IvshmemPlain { file, .. }, resource @ Resource::File(_)) => {
                *file = MemoryFile::Fd(id.into());
                device.resource = resource;
            }
            (_, other) => device.resource = other,
        }
        match &mut device.spec.model {
            Model::VirtioBlk(disk) if disk.drive.is_empty() => {
                Err(config_error("drive property not set"))
            }
            Model::VirtioBlk(disk) => self.drives.claim(&disk.drive, id),
            Model::VirtioNet(nic) => match &nic.network {
                Some(network) => self.networks.claim(network, id),
                None => Ok(()),
            },
            Model::VirtioPort(port) => {
                if let Some(chardev) = &port.chardev {
                    self.claim_chardev(chardev, id, false)?;
                }
                port.number = Some(self.choose_port_number(port)?);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Disconnects the NICs from the back end `id`, which is about to be removed. Each NIC keeps
    /// its link, with the counters.
    pub(super) fn disconnect_nics(&mut self, id: &str) {
        let open = self.networks.find(id).and_then(|entry| entry.open.as_ref());
        let link = open.map(|open| open.handle.clone());
        for device in &mut self.devices {
            if let Model::VirtioNet(nic) = &mut device.spec.model
                && nic.network.as_deref() == Some(id)
            {
                let name = format!("#{}", device.id);
                let spec = NetworkBackend::Disconnected {}.into();
                let own = self.networks.add_implicit(Some(&name), spec, link.clone());
                nic.network = self.networks.claim(&own, &device.id).ok().map(|()| own);
            }
        }
    }

    fn ports_of<'a>(
        &'a self,
        controller: &'a str,
    ) -> impl Iterator<Item = (&'a DeviceEntry, &'a PortSpec)> {
        self.devices.iter().filter_map(move |entry| match &entry.spec.model {
            Model::VirtioPort(port) if port.controller == controller => Some((entry, port)),
            _ => None,
        })
    }

    fn choose_port_number(&self, port: &PortSpec) -> Result<u16> {
        let controller = self.devices.iter().find(|entry| entry.id == port.controller);
        let Some((&Model::VirtioSerial { max_ports }, handle)) =
            controller.map(|entry| (&entry.spec.model, &entry.handle))
        else {
            return Err(config_error(format_args!(
                "there is no virtio-serial controller with the ID '{}'; add one before its ports",
                port.controller
            )));
        };
        let declared = self.ports_of(&port.controller).filter_map(|(_, other)| other.number);
        let mut taken = Vec::from_iter(declared);
        if let Some(DeviceHandle::VirtioSerial(controller)) = handle {
            taken.extend(controller.port_numbers());
        }
        choose_port_number(port.number, port.console, max_ports, &taken)
    }
}

impl Registry {
    /// Returns the drives of the attached disks, in the order in which the disks were added.
    pub(crate) fn attached_drives(&self) -> Vec<Drive> {
        self.attached_devices().iter().filter_map(|device| device.drive().cloned()).collect()
    }

    /// Adds a device to a VM that is not built yet, and returns its ID.
    ///
    /// Unlike [`VmBuilder::device`](crate::VmBuilder::device), this reports a duplicate ID and a
    /// back end that is missing or in use at once. For a VM that exists, use
    /// [`VmHandle::plug`](crate::VmHandle::plug).
    pub fn add_device(&self, device: impl Into<Device>) -> Result<String, Error> {
        if self.lock().stage != Stage::Configuring {
            return Err(config_error("the VM is built already; hot-plug the device instead"));
        }
        self.declare_device(device.into())
    }

    /// Returns the devices, in the order in which they were added.
    pub fn devices(&self) -> Vec<DeviceInfo> {
        let tables = self.lock();
        // A device that is being hot-plugged may yet be refused.
        let exists = |entry: &&DeviceEntry| entry.is_attached || tables.stage == Stage::Configuring;
        tables.devices.iter().filter(exists).map(DeviceEntry::info).collect()
    }

    /// Returns the device with this ID.
    pub fn device(&self, id: &str) -> Option<DeviceInfo> {
        self.devices().into_iter().find(|device| device.id == id)
    }

    /// Checks a device's ID, claims its back ends and adds it, not yet attached. Returns the ID.
    pub(crate) fn declare_device(&self, mut device: Device) -> Result<String> {
        let mut tables = self.lock();
        let id = device.spec.id.clone().unwrap_or_else(|| tables.generate_device_id());
        if tables.device(&id).is_some() {
            return Err(config_error(format_args!("Duplicate device ID '{id}'")));
        }
        if let Err(error) = tables.claim_backends(&id, &mut device) {
            let released = tables.release(&id);
            drop(tables);
            drop(released);
            return Err(error);
        }
        let Device { mut spec, resource } = device;
        spec.id = Some(id.clone());
        let handle = match &resource {
            Resource::Handle(handle) => Some(handle.clone()),
            _ => None,
        };
        let entry = DeviceEntry {
            id: id.clone(),
            spec,
            handle,
            resource,
            is_attached: false,
            attached: None,
        };
        tables.devices.push(entry);
        Ok(id)
    }

    /// Supplies the model of a declared custom device.
    pub(crate) fn attach_custom_device(&self, id: &str, device: Device) -> Result<()> {
        let mut tables = self.lock();
        let Some(entry) = tables.device(id) else {
            return Err(config_error(format_args!("the spec has no device with the ID '{id}'")));
        };
        if !matches!(entry.spec.model, Model::Custom { .. })
            || entry.spec.model != device.spec.model
        {
            return Err(config_error(format_args!(
                "{id}: the spec does not describe a custom device of the attached kind"
            )));
        }
        entry.resource = device.resource;
        Ok(())
    }

    /// Returns the declared devices that the machine has yet to attach.
    pub(crate) fn take_declared_devices(&self) -> Vec<(String, Device)> {
        let mut tables = self.lock();
        let declared = tables.devices.iter_mut().filter(|entry| !entry.is_attached);
        let take = |entry: &mut DeviceEntry| {
            let resource = std::mem::take(&mut entry.resource);
            (entry.id.clone(), Device { spec: entry.spec.clone(), resource })
        };
        declared.map(take).collect()
    }

    pub(crate) fn set_device_handle(&self, id: &str, handle: DeviceHandle) {
        if let Some(entry) = self.lock().device(id) {
            entry.handle = Some(handle);
        }
    }

    pub(crate) fn device_handle(&self, id: &str) -> Option<DeviceHandle> {
        self.lock().device(id)?.handle.clone()
    }

    /// Records a device that the machine has attached, and the spec that it ended up with.
    pub(crate) fn mark_attached(&self, device: AttachedDevice, spec: DeviceSpec) {
        let device = Arc::new(device);
        if let Some(entry) = self.lock().device(&device.id) {
            entry.spec = spec;
            entry.is_attached = true;
            entry.attached = Some(Arc::clone(&device));
        }
    }

    /// Returns the attached devices. Only a holder of the machine's lock may call this, so that
    /// nobody else keeps a removed device alive.
    pub(crate) fn attached_devices(&self) -> Vec<Arc<AttachedDevice>> {
        self.lock().devices.iter().filter_map(|entry| entry.attached.clone()).collect()
    }

    /// Returns the IDs of the ports that are declared on a virtio-serial controller.
    pub(crate) fn port_ids(&self, controller: &str) -> Vec<String> {
        self.lock().ports_of(controller).map(|(entry, _)| entry.id.clone()).collect()
    }

    /// Takes an attached device out of its entry, for the caller to destroy.
    pub(crate) fn take_attached(&self, id: &str) -> Option<Arc<AttachedDevice>> {
        self.lock().device(id)?.attached.take()
    }

    /// Removes a device's entry, and frees its back ends.
    pub(crate) fn remove_device(&self, id: &str) {
        let mut tables = self.lock();
        let removed = Vec::from_iter(tables.devices.extract_if(.., |entry| entry.id == id));
        let released = tables.release(id);
        drop(tables);
        drop((removed, released));
    }
}
