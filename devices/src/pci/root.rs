//! The PCI root bus: its host bridge and slots, ECAM, and the MMIO window for BARs.
//!
//! There is no firmware, so a reset assigns the BARs and the interrupt lines. For ECAM, see the PCI
//! Express Base Specification, "PCI Express Enhanced Configuration Access Mechanism (ECAM)".

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::config::{PCI_BASE_ADDRESS_0, PCI_COMMAND, PCI_COMMAND_MEMORY, PCI_INTERRUPT_LINE};
use super::{ConfigSpace, PciDevice, PciHeader};
use crate::bus::BusDevice;
use crate::interrupt::IrqLine;
use crate::lifecycle::Lifecycle;
use quoll_base::snapshot::{RestoreFn, SavedState};

/// The number of slots on the bus. The host bridge is in slot 0.
pub const NUM_SLOTS: u8 = 32;

/// The size of the memory-mapped configuration space (ECAM) of one bus.
pub const ECAM_SIZE: u64 = 1 << 20;

/// The IDs of QEMU's generic host bridge, for which no guest has a driver or a quirk.
const HOST_BRIDGE: PciHeader = PciHeader {
    vendor: 0x1b36,
    device: 0x0008,
    revision: 0,
    class: 0x0600,
    subsystem_vendor: 0x1af4,
    subsystem: 0x1100,
    has_intx: false,
};

struct Slot {
    device: Arc<dyn PciDevice>,
    bars: [Option<Range<u64>>; super::BAR_COUNT],
}

/// The root bus. It also does the resource assignment that firmware would do.
pub struct PciRoot {
    bridge: ConfigSpace,
    slots: RwLock<[Option<Slot>; NUM_SLOTS as usize]>,
    lines: Vec<IrqLine>,
    window: Range<u64>,
}

impl PciRoot {
    /// Creates an empty bus whose BARs are placed in `window`, and whose slots use `lines`
    /// round-robin for INTx.
    pub fn new(window: Range<u64>, lines: Vec<IrqLine>) -> Self {
        let slots = RwLock::new([const { None }; NUM_SLOTS as usize]);
        Self { bridge: ConfigSpace::new(HOST_BRIDGE), slots, lines, window }
    }

    /// Returns the line that INTA of `slot` drives.
    pub fn intx_line(&self, slot: u8) -> &IrqLine {
        &self.lines[usize::from(slot) % self.lines.len()]
    }

    /// Returns whether `slot` has a function.
    pub fn is_occupied(&self, slot: u8) -> bool {
        self.device(slot).is_some()
    }

    /// Removes the function from `slot`, and returns whether there was one.
    pub fn remove(&self, slot: u8) -> bool {
        let removed = self.slots.write()[usize::from(slot)].take();
        removed.is_some()
    }

    /// Returns the addresses that the BARs of `slot` decode.
    pub fn bars(&self, slot: u8) -> [Option<Range<u64>>; super::BAR_COUNT] {
        self.device(slot).map(|device| device.mapped_bars()).unwrap_or_default()
    }

    /// Puts `device` into an empty slot. Its BARs are placed by the guest, or at the next reset.
    pub fn insert(&self, slot: u8, device: Arc<dyn PciDevice>) {
        self.slots.write()[usize::from(slot)] = Some(Slot { device, bars: Default::default() });
    }

    fn device(&self, slot: u8) -> Option<Arc<dyn PciDevice>> {
        Some(Arc::clone(&self.slots.read().get(usize::from(slot))?.as_ref()?.device))
    }

    fn devices(&self) -> impl Iterator<Item = (u8, Arc<dyn PciDevice>)> {
        (1..NUM_SLOTS).filter_map(|slot| Some((slot, self.device(slot)?)))
    }

    /// Reads configuration space. `address` is an offset into ECAM.
    pub fn read_config(&self, address: u64, data: &mut [u8]) {
        match decode_ecam(address, data.len()) {
            Some((0, offset)) => self.bridge.read(offset, data),
            Some((slot, offset)) => {
                if let Some(device) = self.device(slot) {
                    device.read_config(offset, data);
                }
            }
            None => {}
        }
    }

    /// Writes configuration space. `address` is an offset into ECAM.
    pub fn write_config(&self, address: u64, data: &[u8]) {
        if let Some((slot, offset)) = decode_ecam(address, data.len())
            && let Some(device) = self.device(slot)
        {
            device.write_config(offset, data);
            self.remap(slot);
        }
    }

    fn remap(&self, slot: u8) {
        if let Some(slot) = &mut self.slots.write()[usize::from(slot)] {
            slot.bars = slot.device.mapped_bars();
        }
    }

    /// Sizes a function's BARs, places them from the address `next` on, and sets its Interrupt Line
    /// register.
    fn assign_resources(&self, slot: u8, device: &dyn PciDevice, next: &mut u64) {
        for offset in (PCI_BASE_ADDRESS_0..).step_by(4).take(super::BAR_COUNT) {
            let mut mask = [0xff; 4];
            device.write_config(offset, &mask);
            device.read_config(offset, &mut mask);
            let size = u64::from(u32::from_le_bytes(mask).wrapping_neg());
            let start = next.checked_next_multiple_of(size).filter(|s| s + size <= self.window.end);
            device.write_config(offset, &start.unwrap_or(0).to_le_bytes()[..4]);
            *next = start.map_or(*next, |start| start + size);
        }
        device.write_config(PCI_INTERRUPT_LINE, &self.intx_line(slot).gsi().to_le_bytes()[..1]);
        device.write_config(PCI_COMMAND, &PCI_COMMAND_MEMORY.to_le_bytes());
        self.remap(slot);
    }

    fn find_bar(&self, address: u64) -> Option<(Arc<dyn PciDevice>, usize, u64)> {
        self.slots.read().iter().flatten().find_map(|slot| {
            slot.bars.iter().enumerate().find_map(|(bar, range)| {
                let range = range.as_ref().filter(|range| range.contains(&address))?;
                Some((Arc::clone(&slot.device), bar, address - range.start))
            })
        })
    }
}

/// Returns the slot and register of an ECAM access, if it is for function 0 on bus 0 and stays
/// within one dword.
fn decode_ecam(address: u64, len: usize) -> Option<(u8, u8)> {
    let slot = u8::try_from(address >> 15).ok().filter(|&slot| slot < NUM_SLOTS)?;
    let offset = u8::try_from(address & 0x7fff).ok()?;
    (usize::from(offset % 4) + len <= 4).then_some((slot, offset))
}

impl Lifecycle for PciRoot {
    fn pause(&self) -> io::Result<()> {
        // Every device is paused, even if an earlier one fails.
        let results: Vec<_> = self.devices().map(|(_, device)| device.pause()).collect();
        results.into_iter().collect()
    }

    fn resume(&self) {
        for (_, device) in self.devices() {
            device.resume();
        }
    }

    fn reset(&self) {
        let mut next = self.window.start;
        for (slot, device) in self.devices() {
            device.reset();
            self.assign_resources(slot, &*device, &mut next);
        }
    }

    fn save(&self) -> Result<SavedState, String> {
        // Each function has its own section in a snapshot, which is restored before that of the
        // bus.
        Ok(SavedState::new(1, &()))
    }

    fn prepare_restore(&self, saved: &SavedState) -> Result<RestoreFn<'_>, String> {
        saved.decode::<()>(1)?;
        Ok(Box::new(|| {
            for slot in 1..NUM_SLOTS {
                self.remap(slot);
            }
        }))
    }
}

/// The memory-mapped configuration space (ECAM), which is [`ECAM_SIZE`] bytes long.
pub struct Ecam(pub Arc<PciRoot>);

impl BusDevice for Ecam {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.0.read_config(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.0.write_config(offset, data);
    }
}

/// The MMIO window in which BARs lie. It must be mapped at the range that was given to
/// [`PciRoot::new`].
pub struct MmioWindow(pub Arc<PciRoot>);

impl BusDevice for MmioWindow {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let Some((device, bar, offset)) = self.0.find_bar(self.0.window.start + offset) {
            device.read_bar(bar, offset, data);
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if let Some((device, bar, offset)) = self.0.find_bar(self.0.window.start + offset) {
            device.write_bar(bar, offset, data);
        }
    }
}
