//! From a device's description to a function on the PCI bus.

use std::sync::Arc;

use quoll_block::OpenOptions;
use quoll_devices::interrupt::Wiring;
use quoll_devices::pci::{PciRoot, SLOTS};
use quoll_virtio::net::{Net, Tap};
use quoll_virtio::rng::Rng;
use quoll_virtio::transport::VirtioPci;
use quoll_virtio::{Memory, blk, p9};

use crate::config::NetBackend;
use crate::error::{Context, ErrorKind, Result};
use crate::{Cache, Device, Disk, Nic, Share};

/// A device with its back end open, and not yet in a machine.
pub(super) struct Opened {
    kind: &'static str,
    device: Box<dyn quoll_virtio::Device>,
}

pub(super) fn open(device: Device) -> Result<Opened> {
    Ok(match device {
        Device::Disk(disk) => Opened { kind: "virtio-blk", device: Box::new(open_disk(disk)?) },
        Device::Nic(nic) => Opened { kind: "virtio-net", device: Box::new(open_nic(nic)?) },
        Device::Share(share) => Opened { kind: "virtio-9p", device: Box::new(open_share(share)?) },
        Device::Entropy(_) => Opened { kind: "virtio-rng", device: Box::new(Rng) },
    })
}

fn open_disk(disk: Disk) -> Result<blk::Blk> {
    let image = OpenOptions::new()
        .format(disk.format)
        .read_only(disk.read_only)
        .write_through(disk.cache == Cache::WriteThrough)
        .ignore_flushes(disk.cache == Cache::Unsafe)
        .open(&disk.path);
    let image = image.map_err(|error| ErrorKind::Disk.error(error))?;
    Ok(blk::Blk::new(image, blk::Options { serial: disk.serial }))
}

fn open_nic(nic: Nic) -> Result<Net> {
    let NetBackend::Tap(name) = nic.backend;
    if let Some(mac) = nic.mac.filter(|mac| mac.0[0] & 1 != 0) {
        let why = format!("{mac} is a multicast address; a card's first byte must be even");
        return Err(ErrorKind::Config.error(why));
    }
    let tap = Tap::open(&name).map_err(|error| ErrorKind::Network.error(error))?;
    let mac = nic.mac.map_or_else(|| tap.guest_mac(), |mac| Ok(mac.0));
    let mac = mac.context(ErrorKind::Network, format_args!("TAP interface {}", tap.name()))?;
    Ok(Net::new(Box::new(tap), mac))
}

fn open_share(Share { path, tag, read_only }: Share) -> Result<p9::P9> {
    p9::P9::new(p9::Options { path, tag, read_only }).map_err(|error| ErrorKind::Share.error(error))
}

impl Opened {
    pub(super) fn plug(
        self,
        pci: &PciRoot,
        memory: &Memory,
        wiring: &Arc<dyn Wiring>,
    ) -> Result<()> {
        let full =
            || ErrorKind::Config.error(format!("a VM has at most {} PCI devices", SLOTS - 1));
        let slot = pci.free_slot().ok_or_else(full)?;
        let (name, pin) = (format!("{}.{slot}", self.kind), pci.intx_line(slot).pin());
        let function = VirtioPci::new(&name, self.device, memory.clone(), wiring.clone(), pin);
        pci.insert(
            slot,
            Arc::new(function.context(ErrorKind::Host, format_args!("cannot start {name}"))?),
        );
        Ok(())
    }
}
