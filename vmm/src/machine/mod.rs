//! The assembled machine: RAM, vCPUs and devices, and the order in which they stop and start.

mod buses;
mod plugs;
mod vcpus;

use std::ops::Range;
use std::sync::Arc;

use quoll_devices::chardev::Flush;
use quoll_devices::interrupt::Wiring;
use quoll_devices::power::EVENT_BUTTON;
use quoll_virtio::Memory;

pub(crate) use self::buses::Buses;
use self::plugs::Plugs;
pub(crate) use self::vcpus::Gate;
use self::vcpus::Vcpus;
use crate::accel::{self, Accelerator};
use crate::arch::{self, Board, Feature, Images};
use crate::debug::Planted;
use crate::error::{Context, ErrorKind, Result};
use crate::vm::Reporter;
use crate::{Topology, VmBuilder, memory};

/// Fields are dropped in this order, so the vCPUs end before what they use.
pub(crate) struct Machine {
    pub(crate) vcpus: Vcpus,
    pub(crate) buses: Arc<Buses>,
    pub(crate) board: Board,
    pub(crate) plugs: Plugs,
    pub(crate) accelerator: Arc<dyn Accelerator>,
    pub(crate) topology: Topology,
    pub(crate) planted: Planted,
    images: Option<Images>,
    /// What describes the board to its guest, with the address of each part.
    firmware: Vec<(u64, Vec<u8>)>,
    pub(crate) ram: Vec<Range<u64>>,
    pub(crate) memory: Memory,
}

impl Machine {
    /// Builds a paused machine, ready to boot.
    pub(crate) fn new(config: VmBuilder, reporter: &Reporter) -> Result<Self> {
        let VmBuilder { topology, tracer, .. } = &config;
        let (topology, tracer) = (*topology, tracer.clone());
        // The user's input is checked before the host is, since that is the likelier fault.
        let mut ram = Vec::new();
        if !config.empty {
            arch::check_topology(topology)?;
            ram = arch::layout::ram(config.memory)?;
        }
        let features = config.cpu_features.iter().map(|(name, on)| Feature::new(name, *on));
        let features = features.collect::<Result<Vec<_>>>()?;
        let images = Images::open(&config.boot, &ram)?;
        let mut plugs = Plugs::new(reporter.clone());
        let opened = plugs.open_all(config.devices)?;

        let memory = memory::allocate(&ram, config.memory_file.as_ref())?;
        let accelerator = accel::create(config.accel, &memory, topology, &features)?;
        let mut buses = Buses { tracer, ..Buses::default() };
        let mut board = Board::new(&mut buses, accelerator.clone(), reporter, config.rtc_offset)?;
        board.add_keyboard(&mut buses, config.keyboard);
        if config.pci || opened.iter().any(|device| device.is_pci()) {
            board.add_pci(&mut buses, reporter);
        }
        for (number, chardev) in config.serials.into_iter().enumerate() {
            chardev.map_or(Ok(()), |chardev| board.add_serial(&mut buses, number, chardev))?;
        }
        let wiring: Arc<dyn Wiring> = accelerator.clone();
        plugs.install_all(opened, &mut board, &mut buses, (&memory, &wiring))?;
        let firmware = board.firmware(topology, &config.identity)?;

        let buses = Arc::new(buses);
        let vcpus = Vcpus::new(&*accelerator, topology.count(), &buses, reporter)?;
        let mut machine = Self {
            vcpus,
            buses,
            board,
            plugs,
            accelerator,
            topology,
            planted: Planted::default(),
            images,
            firmware,
            ram,
            memory,
        };
        machine.reset()?;
        Ok(machine)
    }

    /// Stops everything, even if a part fails. Then nothing touches guest memory.
    pub(crate) fn pause(&self) -> Result<()> {
        self.vcpus.pause();
        let clock = self.accelerator.pause();
        let results: Vec<_> = self.board.devices.iter().map(|device| device.pause()).collect();
        let synced: std::io::Result<()> = results.into_iter().collect();
        synced.context(ErrorKind::Disk, "the guest's writes may be lost").and(clock)
    }

    pub(crate) fn check_bootable(&self) -> Result<()> {
        if self.images.is_none() && self.topology.count() > 0 {
            let why =
                "no kernel is given; Quoll has no firmware, and boots a Linux kernel directly";
            return Err(ErrorKind::Boot.error(why));
        }
        Ok(())
    }

    /// Lets all but the vCPUs run; the [`Reporter`] opens their gate.
    pub(crate) fn resume_devices(&self) -> Result<()> {
        self.accelerator.resume()?;
        self.board.devices.iter().for_each(|device| device.resume());
        Ok(())
    }

    /// Makes the paused machine ready to boot. RAM keeps what is not loaded over, as in a PC.
    pub(crate) fn reset(&mut self) -> Result<()> {
        self.plugs.finish_leaving(&self.board);
        self.board.devices.iter().for_each(|device| device.reset());
        self.accelerator.reset()?;
        let entry = self.images.as_ref().map(|images| images.load(&self.memory, &self.firmware));
        self.vcpus.reset(entry.transpose()?.as_ref())
    }

    pub(crate) fn press_power_button(&self) {
        self.board.power.raise(EVENT_BUTTON);
    }

    pub(crate) fn inject_nmi(&self) {
        self.accelerator.send_msi(arch::NMI);
    }

    /// Waits until the guest's output has reached its readers, or until `cancelled` says so.
    pub(crate) fn flush_output(&self, cancelled: impl Fn() -> bool) {
        self.board.pumps.iter().for_each(|pump| pump.flush(&cancelled));
        self.plugs.pumps().for_each(|pump| pump.flush(&cancelled));
    }
}
