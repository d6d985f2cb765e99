//! A vCPU's state as it is saved, and the order in which KVM must be given it.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use kvm_bindings::nested::KvmNestedStateBuffer;
use kvm_bindings::{
    kvm_debugregs, kvm_lapic_state, kvm_mp_state, kvm_msr_entry, kvm_regs, kvm_sregs,
    kvm_vcpu_events, kvm_xcrs,
};
use kvm_ioctls::VcpuFd;
use quoll_devices::state::{Saved, ensure, short_list};
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::Request;
use super::state::{MSR_TSC, VcpuState, set_msrs, transfer_msrs};
use crate::error::Result;

const MSR_TSC_DEADLINE: u32 = 0x6e0;
const CR4_VMX: u64 = 1 << 13;
const EFER_SVM: u64 = 1 << 12;

/// What the vCPUs of a VM know of their time-stamp counter.
#[derive(Default)]
pub(super) struct Tsc {
    pub(super) host_khz: AtomicU32,
    /// What the first vCPU was restored to. KVM gives one offset to all that are given one value.
    restored: AtomicU64,
}

/// KVM's structs are kept as their bytes.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedVcpu {
    mp_state: kvm_mp_state,
    regs: kvm_regs,
    sregs: kvm_sregs,
    xsave: Vec<u32>,
    xcrs: kvm_xcrs,
    debug: kvm_debugregs,
    lapic: kvm_lapic_state,
    #[serde(deserialize_with = "short_list")]
    msrs: Vec<(u32, u64)>,
    events: kvm_vcpu_events,
    pub(super) tsc_khz: u32,
    /// Empty unless the guest has switched its own virtualisation on.
    nested: Vec<u8>,
}

impl SavedVcpu {
    /// `shape` tells which MSRs there are, and the size of the vector registers.
    pub(super) fn take(vcpu: &VcpuFd, shape: &VcpuState) -> Result<Self> {
        let what = "read a vCPU's state";
        // First, since it has the vCPU take a pending INIT; and the events last, which all change.
        let mp_state = vcpu.get_mp_state().asking(what)?;
        let (sregs, mut nested) = (vcpu.get_sregs().asking(what)?, Vec::new());
        if sregs.cr4 & CR4_VMX != 0 || sregs.efer & EFER_SVM != 0 {
            let mut state = KvmNestedStateBuffer::empty();
            vcpu.nested_state(&mut state).asking("read the state of the guest's own VMs")?;
            nested.extend(state.as_bytes().iter().take(state.size as usize));
        }
        let msrs = transfer_msrs(&shape.msrs, |batch| vcpu.get_msrs(batch))?;
        Ok(Self {
            mp_state,
            regs: vcpu.get_regs().asking(what)?,
            sregs,
            xsave: shape.read_vectors(vcpu)?,
            xcrs: vcpu.get_xcrs().asking(what)?,
            debug: vcpu.get_debug_regs().asking(what)?,
            lapic: vcpu.get_lapic().asking(what)?,
            msrs: msrs.iter().map(|msr| (msr.index, msr.data)).collect(),
            tsc_khz: vcpu.get_tsc_khz().unwrap_or(0),
            nested,
            events: vcpu.get_vcpu_events().asking(what)?,
        })
    }

    pub(super) fn read(saved: &Saved) -> std::result::Result<Self, String> {
        let this: Self = saved.read(1)?;
        // KVM reads as much as the state says that it has.
        ensure(this.nested_state().is_none_or(|it| it.size as usize == this.nested.len()))?;
        ensure(this.nested.len() <= size_of::<KvmNestedStateBuffer>()).map(|()| this)
    }

    fn nested_state(&self) -> Option<KvmNestedStateBuffer> {
        let mut state = KvmNestedStateBuffer::empty();
        state.as_mut_bytes().iter_mut().zip(&self.nested).for_each(|(to, from)| *to = *from);
        (!self.nested.is_empty()).then_some(state)
    }

    /// The vCPU is in its power-on state, and the VM's first comes first.
    pub(super) fn give(
        &self,
        vcpu: &VcpuFd,
        shape: &VcpuState,
        tsc: &Tsc,
        is_first: bool,
    ) -> Result<()> {
        let what = "restore a vCPU";
        let entry = |(index, data)| kvm_msr_entry { index, data, reserved: 0 };
        let value = |wanted| self.msrs.iter().find(|msr| msr.0 == wanted).map_or(0, |msr| msr.1);
        if self.tsc_khz != 0 && vcpu.get_tsc_khz().is_ok_and(|khz| khz != self.tsc_khz) {
            vcpu.set_tsc_khz(self.tsc_khz).asking("set the rate of the guest's TSC")?;
        }
        if is_first {
            tsc.restored.store(value(MSR_TSC), Ordering::Relaxed);
            // KVM takes a value within a second of the last for a wish to keep the old offset.
            set_msrs(vcpu, &[entry((MSR_TSC, value(MSR_TSC) ^ 1 << 50))])?;
        }
        set_msrs(vcpu, &[entry((MSR_TSC, tsc.restored.load(Ordering::Relaxed)))])?;
        vcpu.set_regs(&self.regs).asking(what)?;
        shape.write_vectors(vcpu, &self.xsave)?;
        vcpu.set_xcrs(&self.xcrs).asking(what)?;
        // The APIC's mode is in there, and its timer's mode decides whether a deadline is taken.
        vcpu.set_sregs(&self.sregs).asking(what)?;
        vcpu.set_debug_regs(&self.debug).asking(what)?;
        vcpu.set_lapic(&self.lapic).asking(what)?;
        let others =
            self.msrs.iter().copied().filter(|msr| ![MSR_TSC, MSR_TSC_DEADLINE].contains(&msr.0));
        let deadline = (MSR_TSC_DEADLINE, value(MSR_TSC_DEADLINE));
        set_msrs(vcpu, &others.chain([deadline]).map(entry).collect::<Vec<_>>())?;
        if let Some(state) = self.nested_state() {
            vcpu.set_nested_state(&state).asking("restore the guest's own VMs")?;
        }
        vcpu.set_vcpu_events(&self.events).asking(what)?;
        vcpu.set_mp_state(self.mp_state).asking(what)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// That encoding is `kvm-bindings`' own, and an upgrade must not change it.
    #[test]
    fn a_struct_of_kvms_is_saved_as_its_length_and_its_bytes() {
        let regs = kvm_regs { rax: 1, rip: 2, ..kvm_regs::default() };
        let mut bytes = [0; 2 + 144];
        (bytes[0], bytes[1], bytes[2], bytes[2 + 128]) = (144, 1, 1, 2);
        assert_eq!(postcard::to_allocvec(&regs).unwrap(), bytes);
    }
}
