//! QEMU's pvpanic: one register through which a kernel says that it has crashed.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use crate::bus::{BusDevice, read_block};
use crate::lifecycle::Lifecycle;
use crate::pci::{BAR_COUNT, ConfigSpace, Header, PciDevice};
use crate::state::{Restore, Saved};

const PANICKED: u8 = 1;
const CRASH_KERNEL_STARTED: u8 = 2;

/// What a kernel reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// It has panicked and stands still.
    Panicked,
    /// It has panicked, and handles that itself with a crash kernel.
    Handled,
}

/// The register, for a port or as a PCI function.
pub struct PvPanic {
    report: Box<dyn Fn(Crash) + Send + Sync>,
    config: Mutex<ConfigSpace>,
}

impl PvPanic {
    /// `report` is called on a vCPU's thread.
    pub fn new(report: impl Fn(Crash) + Send + Sync + 'static) -> Self {
        let header = Header {
            vendor: 0x1b36,
            device: 0x0011,
            revision: 1,
            class: 0x0880,
            ..Header::default()
        };
        let mut config = ConfigSpace::new(header);
        config.add_memory_bar(0, 16);
        Self { report: Box::new(report), config: Mutex::new(config) }
    }
}

impl BusDevice for PvPanic {
    fn read(&self, offset: u64, data: &mut [u8]) {
        read_block(&[PANICKED | CRASH_KERNEL_STARTED], offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match (offset, data) {
            (0, [event, ..]) if event & PANICKED != 0 => (self.report)(Crash::Panicked),
            (0, [event, ..]) if event & CRASH_KERNEL_STARTED != 0 => (self.report)(Crash::Handled),
            _ => {}
        }
    }
}

impl PciDevice for PvPanic {
    fn read_config(&self, offset: u8, data: &mut [u8]) {
        self.config.lock().read(offset, data);
    }

    fn write_config(&self, offset: u8, data: &[u8]) {
        self.config.lock().write(offset, data);
    }

    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT] {
        self.config.lock().mapped_bars()
    }

    fn read_bar(&self, _bar: usize, offset: u64, data: &mut [u8]) {
        self.read(offset, data);
    }

    fn write_bar(&self, _bar: usize, offset: u64, data: &[u8]) {
        self.write(offset, data);
    }
}

impl Lifecycle for PvPanic {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        self.config.lock().reset();
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.config.lock().save()))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let config: Vec<u8> = saved.read(1)?;
        Ok(Box::new(move || self.config.lock().write(0, &config)))
    }
}
