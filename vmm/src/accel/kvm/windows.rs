//! Devices' memory that the guest reaches without an exit.

use std::sync::Arc;

use kvm_bindings::kvm_userspace_memory_region;
use vm_memory::{GuestMemoryBackend, MmapRegion};

use super::KvmVm;

/// A memory slot, which ends on drop.
pub(super) struct Window {
    vm: Arc<KvmVm>,
    slot: u32,
    memory: Arc<MmapRegion>,
}

impl Window {
    /// KVM refuses one that overlaps RAM or another.
    pub(super) fn open(vm: Arc<KvmVm>, address: u64, memory: Arc<MmapRegion>) -> Option<Self> {
        let mut taken = vm.windows.lock();
        let first = u32::try_from(vm.vm.memory.num_regions()).ok()?;
        let slot = (first..u32::MAX).find(|slot| !taken.contains(slot))?;
        let region = kvm_userspace_memory_region {
            slot,
            flags: 0,
            guest_phys_addr: address,
            memory_size: memory.size() as u64,
            userspace_addr: memory.as_ptr() as u64,
        };
        // SAFETY: no Rust reference covers the mapping, and it outlives the slot.
        unsafe { vm.vm.fd.set_user_memory_region(region) }.ok()?;
        taken.push(slot);
        drop(taken);
        Some(Self { vm, slot, memory })
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        let nothing = kvm_userspace_memory_region { slot: self.slot, ..Default::default() };
        // SAFETY: a slot of no size is removed.
        match unsafe { self.vm.vm.fd.set_user_memory_region(nothing) } {
            Ok(()) => self.vm.windows.lock().retain(|slot| *slot != self.slot),
            // The guest can still reach the mapping, so it must stay.
            Err(_) => std::mem::forget(Arc::clone(&self.memory)),
        }
    }
}
