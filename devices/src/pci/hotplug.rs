//! ACPI PCI hot-plug: the registers through which the DSDT's methods learn of plugged functions,
//! and eject them.
//!
//! The three registers are laid out like the first three of the PCI block in QEMU's
//! `docs/specs/acpi_pci_hotplug.rst`. For the guest's side, see the ACPI Specification 6.5, "Device
//! Object Notifications" and "_EJx (Eject)".

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{NUM_SLOTS, PciRoot};
use crate::bus::{BusDevice, read_block};
use crate::lifecycle::Lifecycle;
use quoll_base::snapshot::{RestoreFn, SavedState};

const PLUGGED_REG: u64 = 0;
const UNPLUG_REQUESTED_REG: u64 = 4;
const EJECT_REG: u64 = 8;
const PLUGGED: usize = 0;
const UNPLUG_REQUESTED: usize = 1;

/// The hot-plug controller. It has three 32-bit registers with one bit for each slot: plugged,
/// unplug requested, and eject.
pub struct AcpiPciHotplug {
    root: Arc<PciRoot>,
    ejected: Box<dyn Fn(u8) + Send + Sync>,
    /// The pending events, indexed by `PLUGGED` and `UNPLUG_REQUESTED`. A read clears them.
    pending: [AtomicU32; 2],
}

impl AcpiPciHotplug {
    /// The size of the register block.
    pub const SIZE: u8 = 12;

    /// Creates the controller. `ejected` is called on a vCPU's thread, after the function has left
    /// the bus.
    pub fn new(root: Arc<PciRoot>, ejected: impl Fn(u8) + Send + Sync + 'static) -> Self {
        Self { root, ejected: Box::new(ejected), pending: Default::default() }
    }

    /// Records that a function has been plugged into `slot`.
    pub fn notify_plugged(&self, slot: u8) {
        self.pending[UNPLUG_REQUESTED].fetch_and(!(1 << slot), Ordering::SeqCst);
        self.pending[PLUGGED].fetch_or(1 << slot, Ordering::SeqCst);
    }

    /// Records a request that the guest release and eject `slot`.
    pub fn request_unplug(&self, slot: u8) {
        self.pending[UNPLUG_REQUESTED].fetch_or(1 << slot, Ordering::SeqCst);
    }
}

impl BusDevice for AcpiPciHotplug {
    fn read(&self, offset: u64, data: &mut [u8]) {
        let slots = match offset {
            PLUGGED_REG => self.pending[PLUGGED].swap(0, Ordering::SeqCst),
            UNPLUG_REQUESTED_REG => self.pending[UNPLUG_REQUESTED].swap(0, Ordering::SeqCst),
            _ => 0,
        };
        read_block(&slots.to_le_bytes(), 0, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if offset != EJECT_REG {
            return;
        }
        let Ok(mask) = data.try_into().map(u32::from_le_bytes) else { return };
        for slot in 1..NUM_SLOTS {
            if mask >> slot & 1 != 0 && self.root.remove(slot) {
                (self.ejected)(slot);
            }
        }
    }
}

impl Lifecycle for AcpiPciHotplug {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        for pending in &self.pending {
            pending.store(0, Ordering::SeqCst);
        }
    }

    fn save(&self) -> Result<SavedState, String> {
        Ok(SavedState::new(
            1,
            &self.pending.each_ref().map(|pending| pending.load(Ordering::SeqCst)),
        ))
    }

    fn prepare_restore(&self, saved: &SavedState) -> Result<RestoreFn<'_>, String> {
        let slots: [u32; 2] = saved.decode(1)?;
        Ok(Box::new(move || {
            for (pending, slots) in self.pending.iter().zip(slots) {
                pending.store(slots, Ordering::SeqCst);
            }
        }))
    }
}
