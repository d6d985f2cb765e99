//! The root of the bus: its slots, and the guest's ways to reach them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::config::{COMMAND, COMMAND_MEMORY, FIRST_BAR, INTERRUPT_LINE};
use super::{ConfigSpace, Header, PciDevice};
use crate::bus::BusDevice;
use crate::interrupt::IrqLine;
use crate::lifecycle::Lifecycle;
use crate::state::{Restore, Saved};

/// Slots on the bus. The host bridge has the first.
pub const SLOTS: u8 = 32;

/// The size of the memory-mapped configuration space of one bus.
pub const ECAM_SIZE: u64 = 1 << 20;

/// QEMU's generic host bridge, for which no guest has a driver or a quirk.
const HOST_BRIDGE: Header = Header {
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

/// The bus, with the work that firmware would do for it.
pub struct PciRoot {
    bridge: ConfigSpace,
    slots: RwLock<[Option<Slot>; SLOTS as usize]>,
    lines: Vec<IrqLine>,
    window: Range<u64>,
}

impl PciRoot {
    /// An empty bus whose BARs go into `window`, and whose slots share `lines` in turn.
    pub fn new(window: Range<u64>, lines: Vec<IrqLine>) -> Self {
        let slots = RwLock::new([const { None }; SLOTS as usize]);
        Self { bridge: ConfigSpace::new(HOST_BRIDGE), slots, lines, window }
    }

    /// The line that INTA of `slot` drives.
    pub fn intx_line(&self, slot: u8) -> &IrqLine {
        &self.lines[usize::from(slot) % self.lines.len()]
    }

    /// Whether `slot` has a function.
    pub fn is_filled(&self, slot: u8) -> bool {
        self.device(slot).is_some()
    }

    /// Takes the function out of `slot`, and says if there was one.
    pub fn remove(&self, slot: u8) -> bool {
        let removed = self.slots.write()[usize::from(slot)].take();
        removed.is_some()
    }

    /// The addresses that the BARs of `slot` decode.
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
        (1..SLOTS).filter_map(|slot| Some((slot, self.device(slot)?)))
    }

    /// Reads configuration space; `address` is laid out as in ECAM.
    pub fn read_config(&self, address: u64, data: &mut [u8]) {
        match decode(address, data.len()) {
            Some((0, offset)) => self.bridge.read(offset, data),
            Some((slot, offset)) => {
                self.device(slot).inspect(|device| device.read_config(offset, data));
            }
            None => {}
        }
    }

    /// Writes configuration space; `address` is laid out as in ECAM.
    pub fn write_config(&self, address: u64, data: &[u8]) {
        if let Some((slot, offset)) = decode(address, data.len())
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

    /// Sizes and places a function's BARs from `next` on, and tells it its interrupt line.
    fn set_up(&self, slot: u8, device: &dyn PciDevice, next: &mut u64) {
        for offset in (FIRST_BAR..).step_by(4).take(super::BAR_COUNT) {
            let mut mask = [0xff; 4];
            device.write_config(offset, &mask);
            device.read_config(offset, &mut mask);
            let size = u64::from(u32::from_le_bytes(mask).wrapping_neg());
            let start = next.checked_next_multiple_of(size).filter(|s| s + size <= self.window.end);
            device.write_config(offset, &start.unwrap_or(0).to_le_bytes()[..4]);
            *next = start.map_or(*next, |start| start + size);
        }
        device.write_config(INTERRUPT_LINE, &self.intx_line(slot).gsi().to_le_bytes()[..1]);
        device.write_config(COMMAND, &COMMAND_MEMORY.to_le_bytes());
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

/// The slot and register of an access to function 0 on bus 0 that stays within one dword.
fn decode(address: u64, len: usize) -> Option<(u8, u8)> {
    let slot = u8::try_from(address >> 15).ok().filter(|&slot| slot < SLOTS)?;
    let offset = u8::try_from(address & 0x7fff).ok()?;
    (usize::from(offset % 4) + len <= 4).then_some((slot, offset))
}

impl Lifecycle for PciRoot {
    fn pause(&self) -> io::Result<()> {
        // Every device is paused, whichever fails.
        let results: Vec<_> = self.devices().map(|(_, device)| device.pause()).collect();
        results.into_iter().collect()
    }

    fn resume(&self) {
        self.devices().for_each(|(_, device)| device.resume());
    }

    fn reset(&self) {
        let mut next = self.window.start;
        for (slot, device) in self.devices() {
            device.reset();
            self.set_up(slot, &*device, &mut next);
        }
    }

    fn save(&self) -> Result<Saved, String> {
        // Each function is a part of its own, which comes before the bus.
        Ok(Saved::new(1, &()))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        saved.read(1).map(|()| Box::new(|| (1..SLOTS).for_each(|slot| self.remap(slot))) as _)
    }
}

/// The memory-mapped configuration space, [`ECAM_SIZE`] bytes long.
pub struct Ecam(pub Arc<PciRoot>);

impl BusDevice for Ecam {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.0.read_config(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.0.write_config(offset, data);
    }
}

/// The window that BARs lie in, to be mapped where [`PciRoot::new`] was told.
pub struct Window(pub Arc<PciRoot>);

impl BusDevice for Window {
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
