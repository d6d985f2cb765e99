//! The assembled machine, and the order in which its parts are paused, resumed and reset.
//!
//! A [`Machine`] is only a bundle of parts, each of which owns its state: the [`Vcpus`], the board,
//! the [`Devices`], the [`Bootloader`] and the [`GuestRam`]. Operations that change the machine hold
//! the VM's machine lock throughout. Queries use a [`MachineView`] instead, and so never wait for
//! them.

mod boot;
mod devices;
#[cfg(feature = "disk-boot")]
mod disk_boot;
mod ram;
mod save;
mod vcpus;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use quoll_base::confine::Role;
use quoll_devices::chardev::Flush;
use quoll_devices::interrupt::IrqLine;
use quoll_devices::pci::PciRoot;
use quoll_devices::power::GED_EVENT_POWER_BUTTON;
use quoll_virtio::transport::DeviceContext;

use self::boot::Bootloader;
pub(crate) use self::devices::{AttachedDevice, Devices};
#[cfg(feature = "run")]
pub(crate) use self::disk_boot::DriveMedium;
pub(crate) use self::ram::GuestRam;
pub(crate) use self::vcpus::{RandomStall, Vcpus};
use crate::accel::{self, Accelerator};
use crate::arch::{self, Board, BootImages, CpuRequest};
use crate::buses::Buses;
use crate::debug::SoftwareBreakpoints;
use crate::devices::ImageAccess;
use crate::error::{Context, ErrorKind, Result, config_error};
use crate::notifier::Notifier;
use crate::{Topology, VmBuilder};

/// The vCPUs, devices and RAM of a VM.
///
/// The fields are dropped in this order, so the vCPUs end before anything that they use.
pub(crate) struct Machine {
    pub(crate) vcpus: Vcpus,
    pub(crate) board: Board,
    pub(crate) devices: Devices,
    pub(crate) accelerator: Arc<dyn Accelerator>,
    pub(crate) breakpoints: SoftwareBreakpoints,
    bootloader: Bootloader,
    pub(crate) ram: GuestRam,
}

/// The parts of a machine that can be read at any time, without its lock.
pub(crate) struct MachineView {
    pub(crate) topology: Topology,
    pub(crate) vcpu_thread_ids: Vec<i32>,
    pub(crate) vcpus: Vec<vcpus::SharedVcpu>,
    pub(crate) ram: Vec<Range<u64>>,
    pub(crate) buses: Arc<Buses>,
    pub(crate) pci: Option<Arc<PciRoot>>,
    pub(crate) irq_lines: BTreeMap<u32, IrqLine>,
    pub(crate) accelerator: Arc<dyn Accelerator>,
}

impl Machine {
    /// Builds a paused machine that is ready to boot.
    pub(crate) fn new(builder: VmBuilder, notifier: &Notifier) -> Result<(Self, MachineView)> {
        let spec = &builder.machine;
        let registry = &builder.registry;
        // The user's input is checked before the host is, since that is the likelier fault.
        let mut topology = Topology::new(0, 1, 1);
        let mut ram_ranges = Vec::new();
        if !spec.empty {
            topology = spec.cpu.topology;
            arch::check_topology(topology)?;
            ram_ranges = arch::layout::ram(spec.memory.size)?;
        }
        let cpu = CpuRequest::new(&spec.cpu.model, &spec.cpu.feature_changes()?, spec.cpu.check)?;
        let images = BootImages::open(&spec.boot, builder.initramfs, &ram_ranges)?;
        registry.open_all()?;
        let mut devices = Devices::new(registry.clone(), notifier.clone(), builder.image_access);
        let opened = devices.open_declared()?;
        let ram = GuestRam::new(ram_ranges, &spec.memory, registry)?;
        if let Some(name) = builder.attached_fds.iter().find(|name| registry.has_fd(name)) {
            let message =
                format_args!("the spec does not use the attached file descriptor '{name}'");
            return Err(config_error(message));
        }

        let accelerator = accel::create(spec.accel, &ram.memory, topology, &cpu)?;
        let mut buses = Buses { tracer: builder.tracer.clone(), ..Buses::default() };
        let mut board = Board::new(&mut buses, accelerator.clone(), notifier, spec.rtc_offset)?;
        board.add_keyboard(&mut buses, spec.keyboard == Some(true));
        if spec.pci || opened.iter().any(|device| device.is_pci()) {
            board.add_pci(&mut buses, notifier);
        }
        for (number, chardev) in registry.take_serial_ports()?.into_iter().enumerate() {
            if let Some(chardev) = chardev {
                board.add_serial(&mut buses, number, chardev)?;
            }
        }
        let device_context = DeviceContext {
            name: String::new(),
            role: Role::Device,
            memory: ram.memory.clone(),
            dirty: Arc::clone(&ram.dirty_log),
            vm_ops: accelerator.clone(),
            tracer: builder.tracer,
        };
        devices.attach_all(opened, &mut board, &mut buses, device_context)?;
        let tables = board.firmware_tables(topology, &spec.smbios)?;

        let buses = Arc::new(buses);
        let awaits_snapshot = builder.image_access != ImageAccess::Normal;
        let vcpus = Vcpus::new(&*accelerator, topology, awaits_snapshot, &buses, notifier)?;
        let view = MachineView {
            topology,
            vcpu_thread_ids: vcpus.thread_ids().to_vec(),
            vcpus: vcpus.shared(),
            ram: ram.ranges.clone(),
            buses,
            pci: board.pci.as_ref().map(|pci| Arc::clone(&pci.root)),
            irq_lines: board.lines.clone(),
            accelerator: Arc::clone(&accelerator),
        };
        let mut machine = Self {
            vcpus,
            board,
            devices,
            accelerator,
            breakpoints: SoftwareBreakpoints::default(),
            bootloader: Bootloader::new(images, &spec.boot.cmdline, tables),
            ram,
        };
        // A machine that is about to be restored has no use for a kernel yet.
        if !awaits_snapshot {
            machine.reset()?;
        }
        Ok((machine, view))
    }

    /// Stops the vCPUs and the guest's clock, and quiesces the devices, even if a part fails.
    /// Afterwards nothing touches guest memory.
    pub(crate) fn pause(&self) -> Result<()> {
        self.vcpus.stop();
        let clock = self.accelerator.pause();
        let mut synced = Ok(());
        for (_, device) in &self.board.devices {
            synced = synced.and(device.pause());
        }
        synced = synced.and(self.devices.pause_ejected(&self.board));
        synced.context(ErrorKind::Disk, "the guest's writes may be lost").and(clock)
    }

    /// Fails if the vCPUs would have nothing to run.
    pub(crate) fn check_bootable(&self) -> Result<()> {
        if self.vcpus.topology.count() == 0 {
            return Ok(());
        }
        self.bootloader.check_has_guest()
    }

    /// Resumes everything but the vCPUs, which the [`Notifier`] starts.
    pub(crate) fn resume_devices(&self) -> Result<()> {
        self.accelerator.resume()?;
        for (_, device) in &self.board.devices {
            device.resume();
        }
        Ok(())
    }

    /// Makes the paused machine ready to boot. As in a PC, the RAM keeps what is not loaded over.
    pub(crate) fn reset(&mut self) -> Result<()> {
        self.devices.complete_unplugs(&self.board);
        for (_, device) in &self.board.devices {
            device.reset();
        }
        self.accelerator.reset()?;
        let entry = self.bootloader.load(&self.ram, &self.devices, &self.board)?;
        self.ram.note_reset(&*self.accelerator)?;
        self.vcpus.reset(entry.as_ref())
    }

    pub(crate) fn press_power_button(&self) {
        self.board.power.raise(GED_EVENT_POWER_BUTTON);
    }

    pub(crate) fn inject_nmi(&self) {
        self.accelerator.send_msi(arch::NMI);
    }

    /// Waits until the guest's output has reached its readers, or until `cancelled` returns true.
    pub(crate) fn flush_output(&self, cancelled: impl Fn() -> bool) {
        for worker in &self.board.serial_workers {
            worker.flush(&cancelled);
        }
        self.devices.flush_output(&cancelled);
    }
}
