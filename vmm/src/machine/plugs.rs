//! The devices that the user has given the machine, at its start or later.

use std::sync::Arc;

use quoll_devices::chardev::Flush;
use quoll_devices::confine::Role;
use quoll_devices::pci::{PciDevice, SLOTS};
use quoll_devices::power::EVENT_HOTPLUG;
use quoll_virtio::transport::{Attachment, VirtioMmio, VirtioPci};

use super::Machine;
use crate::arch::{Board, Pci};
use crate::buses::Buses;
use crate::devices::{Hardware, Holding, Opening, Site};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::report::Reporter;
use crate::{Device, Drive, EventKind};

/// A device with its back end open, and not yet in the machine.
pub(super) struct Opened {
    id: String,
    slot: Option<u8>,
    mmio: bool,
    boot_index: Option<u32>,
    hardware: Hardware,
}

impl Opened {
    pub(super) fn is_pci(&self) -> bool {
        !self.mmio && !matches!(self.hardware, Hardware::PanicPort(_))
    }
}

pub(crate) struct Plug {
    pub(crate) id: String,
    pub(crate) function: Option<(u8, Arc<dyn PciDevice>)>,
    /// Its name in a state.
    pub(super) part: String,
    pub(super) holding: Option<Holding>,
    pub(super) boot_index: Option<u32>,
    pumps: Vec<Box<dyn Flush>>,
    /// The guest has been asked to let go of it.
    pub(super) leaving: bool,
}

impl Plug {
    fn new(id: String, part: String, boot_index: Option<u32>) -> Self {
        Self {
            id,
            function: None,
            part,
            holding: None,
            boot_index,
            pumps: Vec::new(),
            leaving: false,
        }
    }

    pub(super) fn drive(&self) -> Option<&Drive> {
        if let Some(Holding::Drive(drive)) = &self.holding { Some(drive) } else { None }
    }

    pub(crate) fn slot(&self) -> Option<u8> {
        self.function.as_ref().map(|(slot, _)| *slot)
    }
}

pub(crate) struct Plugs {
    pub(crate) list: Vec<Plug>,
    pub(crate) opening: Opening,
    unnamed: usize,
    reporter: Reporter,
}

fn refusal(why: impl std::fmt::Display) -> Error {
    ErrorKind::Config.error(why)
}

fn no_pci() -> Error {
    refusal("this machine has no PCI bus to plug a device into")
}

impl Plugs {
    pub(super) fn new(reporter: Reporter, opening: Opening) -> Self {
        Self { list: Vec::new(), opening, unnamed: 0, reporter }
    }

    pub(super) fn pumps(&self) -> impl Iterator<Item = &dyn Flush> {
        self.list.iter().flat_map(|plug| &plug.pumps).map(AsRef::as_ref)
    }

    /// In the order in which their disks were added.
    pub(crate) fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.list.iter().filter_map(Plug::drive)
    }

    fn open(&mut self, Device { id, slot, mmio, boot_index, model }: Device) -> Result<Opened> {
        let id = id.unwrap_or_else(|| {
            self.unnamed += 1;
            format!("device[{}]", self.unnamed - 1)
        });
        let site = Site { id, opening: self.opening, reporter: self.reporter.clone() };
        if mmio && slot.is_some() {
            let why = "a device on virtio-mmio has no PCI address; leave that out, or use PCI";
            return Err(refusal(format_args!("{}: {why}", site.id)));
        }
        let hardware = model.open(&site)?;
        if mmio && !matches!(hardware, Hardware::Virtio { .. }) {
            return Err(refusal(format_args!(
                "{}: only a virtio device can be on virtio-mmio",
                site.id
            )));
        }
        Ok(Opened { id: site.id, slot, mmio, boot_index, hardware })
    }

    /// Opens the devices, and gives those on PCI their slots: first to those that name one.
    pub(super) fn open_all(&mut self, devices: Vec<Device>) -> Result<Vec<Opened>> {
        let mut opened =
            devices.into_iter().map(|device| self.open(device)).collect::<Result<Vec<_>>>()?;
        let named: Vec<u8> = opened.iter().filter_map(|device| device.slot).collect();
        let mut free = (1..SLOTS).filter(|slot| !named.contains(slot));
        for device in opened.iter_mut().filter(|device| device.is_pci()) {
            device.slot = device.slot.or_else(|| free.next());
        }
        Ok(opened)
    }

    pub(super) fn install_all(
        &mut self,
        opened: Vec<Opened>,
        board: &mut Board,
        buses: &mut Buses,
        host: &Attachment,
    ) -> Result<()> {
        for device in opened {
            self.check_id(&device.id)?;
            let mut plug = Plug::new(device.id.clone(), String::new(), device.boot_index);
            match device.hardware {
                Hardware::PanicPort(port) => board.add_panic_port(buses, *port)?,
                Hardware::Virtio { kind, role, device: virtio, pumps, holding } if device.mmio => {
                    let site = attachment(kind, role, &plug.id, host);
                    let make = |address, pin| {
                        VirtioMmio::new(virtio, site, address, pin)
                            .context(ErrorKind::Host, &plug.id)
                    };
                    plug.part = board.add_virtio_mmio(buses, kind, make)?;
                    (plug.pumps, plug.holding) = (pumps, holding);
                }
                _ => plug = self.insert(device, board.pci.as_ref().ok_or_else(no_pci)?, host)?,
            }
            self.add(plug);
        }
        Ok(())
    }

    fn check_id(&self, id: &str) -> Result<()> {
        match self.list.iter().any(|plug| plug.id == id) {
            true => Err(refusal(format_args!("Duplicate device ID '{id}'"))),
            false => Ok(()),
        }
    }

    fn insert(&self, device: Opened, pci: &Pci, host: &Attachment) -> Result<Plug> {
        let is_free = |slot: &u8| {
            (1..SLOTS).contains(slot) && self.list.iter().all(|plug| plug.slot() != Some(*slot))
        };
        let slot = match device.slot {
            Some(slot) if is_free(&slot) => slot,
            Some(slot) => {
                return Err(refusal(format_args!(
                    "PCI slot {slot} is not available; there are 1 to 31"
                )));
            }
            None => (1..SLOTS)
                .find(is_free)
                .ok_or_else(|| refusal("a VM has at most 31 PCI devices"))?,
        };
        let (kind, function, pumps, holding): (_, Arc<dyn PciDevice>, _, _) = match device.hardware
        {
            Hardware::Virtio { kind, role, device: virtio, pumps, holding } if !device.mmio => {
                let function = VirtioPci::new(
                    virtio,
                    attachment(kind, role, &device.id, host),
                    pci.root.intx_line(slot).pin(),
                );
                (kind, Arc::new(function.context(ErrorKind::Host, &device.id)?), pumps, holding)
            }
            Hardware::Pci(kind, function) => (kind, function, Vec::new(), None),
            Hardware::Custom(kind, attach) => {
                (kind, attach(host).context(ErrorKind::Host, &device.id)?, Vec::new(), None)
            }
            _ => {
                return Err(refusal(format_args!(
                    "{}: only a PCI device can be hot-plugged",
                    device.id
                )));
            }
        };
        pci.root.insert(slot, Arc::clone(&function));
        let plug = Plug::new(device.id, format!("{kind} in PCI slot {slot}"), device.boot_index);
        Ok(Plug { function: Some((slot, function)), pumps, holding, ..plug })
    }

    fn add(&mut self, plug: Plug) {
        self.reporter.device_ids().push(plug.id.clone());
        self.list.push(plug);
    }

    /// Takes apart the function that has been taken off the bus.
    pub(crate) fn finish_eject(&mut self, board: &Board, slot: u8) {
        // A reset may have done it already, and the slot may have been filled again since.
        if board.pci.as_ref().is_some_and(|pci| pci.root.is_filled(slot)) {
            return;
        }
        let Some(index) = self.list.iter().position(|plug| plug.slot() == Some(slot)) else {
            return;
        };
        let Plug { id, function, pumps, holding, .. } = self.list.remove(index);
        if let Some((_, function)) = function {
            if let Err(error) = function.pause() {
                log::warn!("{id}: the guest's writes may be lost: {error}");
            }
            function.reset();
        }
        drop((pumps, holding));
        self.reporter.device_ids().retain(|known| *known != id);
        self.reporter.emit(EventKind::DeviceRemoved(id));
    }

    /// The functions that the guest has taken off the bus, and the control thread has yet to hear of.
    pub(super) fn ejected<'a>(
        &'a self,
        board: &'a Board,
    ) -> impl Iterator<Item = &'a (u8, Arc<dyn PciDevice>)> {
        let functions = self.list.iter().filter_map(|plug| plug.function.as_ref());
        functions
            .filter(|(slot, _)| board.pci.as_ref().is_some_and(|pci| !pci.root.is_filled(*slot)))
    }

    /// Takes those apart. The vCPUs stand still.
    pub(crate) fn finish_ejects(&mut self, board: &Board) {
        let slots: Vec<u8> = self.ejected(board).map(|(slot, _)| *slot).collect();
        slots.into_iter().for_each(|slot| self.finish_eject(board, slot));
    }

    /// At a reset, no guest is left to ask.
    pub(super) fn finish_leaving(&mut self, board: &Board) {
        for slot in self.list.iter().filter(|plug| plug.leaving).filter_map(Plug::slot) {
            board.pci.as_ref().inspect(|pci| _ = pci.root.remove(slot));
        }
        self.finish_ejects(board);
    }
}

fn attachment(kind: &str, role: Role, id: &str, host: &Attachment) -> Attachment {
    Attachment { name: format!("{kind}:{id}"), role, ..host.clone() }
}

impl Machine {
    pub(crate) fn plug(&mut self, device: Device) -> Result<String> {
        let pci = self.board.pci.as_ref().ok_or_else(no_pci)?;
        device.id.as_deref().map_or(Ok(()), |id| self.plugs.check_id(id))?;
        let host = super::attachment(&self.memory, &self.dirty, &self.accelerator, &self.buses);
        let device = self.plugs.open(device)?;
        let plug = self.plugs.insert(device, pci, &host)?;
        let id = plug.id.clone();
        plug.slot().inspect(|&slot| pci.hotplug.arrive(slot));
        self.plugs.add(plug);
        self.board.power.raise(EVENT_HOTPLUG);
        Ok(id)
    }

    pub(crate) fn unplug(&mut self, id: &str) -> Result<()> {
        let plug = self.plugs.list.iter_mut().find(|plug| plug.id == id);
        let plug =
            plug.ok_or_else(|| ErrorKind::NotFound.error(format_args!("Device '{id}' not found")))?;
        let (Some(slot), Some(pci)) = (plug.slot(), &self.board.pci) else {
            return Err(refusal(format_args!("{id}: only a PCI device can be unplugged")));
        };
        plug.leaving = true;
        pci.hotplug.ask_to_leave(slot);
        self.board.power.raise(EVENT_HOTPLUG);
        Ok(())
    }
}
