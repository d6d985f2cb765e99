//! The assembled machine: RAM, vCPUs and devices, and the order in which they stop and start.

mod devices;
mod vcpus;

use std::sync::Arc;

use quoll_devices::bus::Bus;
use quoll_devices::interrupt::Wiring;
use quoll_devices::power::PowerSwitch;
use quoll_virtio::Memory;

pub(crate) use self::vcpus::Notice;
use self::vcpus::{Gate, Vcpus};
use crate::accel::{self, Accelerator};
use crate::arch::{self, Board, Images};
use crate::error::{Context, ErrorKind, Result};
use crate::{VmBuilder, memory};

/// What a vCPU reaches besides RAM.
pub(crate) struct Buses {
    pub(crate) ports: Bus,
    pub(crate) mmio: Bus,
}

/// Fields are dropped in this order, so the vCPUs end before what they use.
pub(crate) struct Machine {
    vcpus: Vcpus,
    board: Board,
    accelerator: Arc<dyn Accelerator>,
    images: Images,
    memory: Memory,
}

impl Machine {
    /// Builds a paused machine, ready to boot. A vCPU stops them all before it calls `notify`.
    pub(crate) fn new(
        config: VmBuilder,
        notify: impl Fn(Notice) + Send + Sync + 'static,
    ) -> Result<Self> {
        // The user's input is checked before the host is, since that is the likelier fault.
        arch::check_topology(config.topology)?;
        let ram = arch::layout::ram(config.memory)?;
        let images = Images::open(&config.boot, &ram)?;
        let opened = config.devices.into_iter().map(devices::open).collect::<Result<Vec<_>>>()?;

        let memory = memory::allocate(&ram)?;
        let accelerator = accel::create(&memory, config.topology)?;
        let wiring: Arc<dyn Wiring> = accelerator.clone();
        let gate = Arc::new(Gate::new(notify));
        let switch: PowerSwitch = {
            let gate = Arc::clone(&gate);
            Arc::new(move |request| gate.stop_for(Notice::Power(request)))
        };
        let board = Board::new(&wiring, &switch, config.topology, config.serials)?;
        for device in opened {
            device.plug(&board.pci, &memory, &wiring)?;
        }
        let vcpus = Vcpus::new(&*accelerator, config.topology.count(), &board.buses, gate)?;
        let machine = Self { vcpus, board, accelerator, images, memory };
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

    pub(crate) fn resume(&self) -> Result<()> {
        self.accelerator.resume()?;
        self.board.devices.iter().for_each(|device| device.resume());
        self.vcpus.resume();
        Ok(())
    }

    /// Makes the paused machine ready to boot. RAM keeps what is not loaded over, as in a PC.
    pub(crate) fn reset(&self) -> Result<()> {
        self.board.devices.iter().for_each(|device| device.reset());
        self.accelerator.reset()?;
        let entry = self.images.load(&self.memory, &self.board.firmware)?;
        self.vcpus.reset(&entry)
    }

    pub(crate) fn press_power_button(&self) {
        self.board.power.press_button();
    }

    /// Waits until the guest's output has reached its readers, or until `cancelled` says so.
    pub(crate) fn flush_output(&self, cancelled: impl Fn() -> bool) {
        self.board.pumps.iter().for_each(|pump| pump.flush(&cancelled));
    }
}
