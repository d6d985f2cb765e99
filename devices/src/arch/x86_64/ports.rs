//! Port-I/O access to PCI, and the PC's old ways to reset.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::bus::BusDevice;
use crate::lifecycle::Lifecycle;
use crate::pci::PciRoot;
use crate::power::{PowerRequest, PowerSwitch};
use crate::state::{Restore, Saved};

const CONFIG_ENABLE: u32 = 1 << 31;
const RESET_CPU: u8 = 1 << 2;

/// Ports 0xcf8 to 0xcff: configuration mechanism 1, with the reset control register in its midst.
pub struct PciConfigPorts {
    root: Arc<PciRoot>,
    switch: PowerSwitch,
    address: AtomicU32,
}

impl PciConfigPorts {
    /// The ports of `root`.
    pub fn new(root: Arc<PciRoot>, switch: PowerSwitch) -> Self {
        Self { root, switch, address: AtomicU32::new(0) }
    }

    /// The ECAM address that an access to the data ports means.
    fn target(&self, offset: u64) -> Option<u64> {
        let address = self.address.load(Ordering::Relaxed);
        let ecam = u64::from((address & 0x00ff_ff00) << 4 | address & 0xfc);
        (address & CONFIG_ENABLE != 0).then_some(ecam + offset.checked_sub(4)?)
    }
}

impl BusDevice for PciConfigPorts {
    fn read(&self, offset: u64, data: &mut [u8]) {
        match (offset, data.len(), self.target(offset)) {
            (0, 4, _) => data.copy_from_slice(&self.address.load(Ordering::Relaxed).to_le_bytes()),
            (1, 1, _) => data.fill(0),
            (_, _, Some(address)) => self.root.read_config(address, data),
            _ => {}
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match (offset, data, self.target(offset)) {
            (0, &[a, b, c, d], _) => {
                self.address.store(u32::from_le_bytes([a, b, c, d]), Ordering::Relaxed);
            }
            (1, [control], _) if control & RESET_CPU != 0 => (self.switch)(PowerRequest::Reset),
            (_, _, Some(address)) => self.root.write_config(address, data),
            _ => {}
        }
    }
}

impl Lifecycle for PciConfigPorts {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        self.address.store(0, Ordering::Relaxed);
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.address.load(Ordering::Relaxed)))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let address = saved.read(1)?;
        Ok(Box::new(move || self.address.store(address, Ordering::Relaxed)))
    }
}

/// Port 0x64 of a keyboard controller that is absent but for its reset line.
pub struct KeyboardReset(pub PowerSwitch);

impl BusDevice for KeyboardReset {
    fn read(&self, _offset: u64, data: &mut [u8]) {
        // An empty bus, except that a command may be sent: Linux polls for that before a reset.
        data.fill(!0b10);
    }

    fn write(&self, _offset: u64, data: &[u8]) {
        if data == [super::keyboard::PULSE_RESET] {
            (self.0)(PowerRequest::Reset);
        }
    }
}
