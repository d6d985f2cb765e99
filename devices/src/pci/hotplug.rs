//! The registers through which ACPI learns of plugged functions, and ejects them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{PciRoot, SLOTS};
use crate::bus::{BusDevice, read_block};
use crate::lifecycle::Lifecycle;
use crate::state::{Restore, Saved};

/// Three 32-bit registers with a bit for each slot: arrived, asked to leave, and eject.
pub struct Hotplug {
    root: Arc<PciRoot>,
    ejected: Box<dyn Fn(u8) + Send + Sync>,
    /// A read clears these.
    news: [AtomicU32; 2],
}

impl Hotplug {
    /// The size of the register block.
    pub const SIZE: u8 = 12;

    /// `ejected` is called on a vCPU's thread, once the function is off the bus.
    pub fn new(root: Arc<PciRoot>, ejected: impl Fn(u8) + Send + Sync + 'static) -> Self {
        Self { root, ejected: Box::new(ejected), news: Default::default() }
    }

    /// Notes that `slot` has been filled.
    pub fn arrive(&self, slot: u8) {
        self.news[1].fetch_and(!(1 << slot), Ordering::SeqCst);
        self.news[0].fetch_or(1 << slot, Ordering::SeqCst);
    }

    /// Notes that the guest should let go of `slot`.
    pub fn ask_to_leave(&self, slot: u8) {
        self.news[1].fetch_or(1 << slot, Ordering::SeqCst);
    }
}

impl BusDevice for Hotplug {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let slots = match offset {
            0 | 4 => self.news[usize::from(offset == 4)].swap(0, Ordering::SeqCst),
            _ => 0,
        };
        read_block(&slots.to_le_bytes(), 0, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let (8, Ok(mask)) = (offset, data.try_into().map(u32::from_le_bytes)) else { return };
        let chosen = (1..SLOTS).filter(|slot| mask >> slot & 1 != 0);
        chosen.filter(|&slot| self.root.remove(slot)).for_each(&self.ejected);
    }
}

impl Lifecycle for Hotplug {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        self.news.iter().for_each(|news| news.store(0, Ordering::SeqCst));
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.news.each_ref().map(|news| news.load(Ordering::SeqCst))))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let slots: [u32; 2] = saved.read(1)?;
        Ok(Box::new(move || {
            self.news
                .iter()
                .zip(slots)
                .for_each(|(news, slots)| news.store(slots, Ordering::SeqCst))
        }))
    }
}
