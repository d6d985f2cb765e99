//! A vCPU's power-on state, to put it back as it was.

use kvm_bindings::{
    KVM_MAX_MSR_ENTRIES, Msrs, Xsave, kvm_debugregs, kvm_lapic_state, kvm_mp_state, kvm_msr_entry,
    kvm_regs, kvm_sregs, kvm_vcpu_events, kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::{Cap, VcpuFd, VmFd};

use super::Request;
use crate::error::Result;

pub(super) const MSR_TSC: u32 = 0x10;

/// The MTRRs, which KVM keeps but does not list.
fn mtrrs() -> impl Iterator<Item = u32> {
    (0x200..0x210).chain([0x250, 0x258, 0x259, 0x2ff]).chain(0x268..0x270)
}

pub(super) struct VcpuState {
    regs: kvm_regs,
    sregs: kvm_sregs,
    xsave: Xsave,
    xcrs: kvm_xcrs,
    debug: kvm_debugregs,
    lapic: kvm_lapic_state,
    pub(super) msrs: Vec<kvm_msr_entry>,
    events: kvm_vcpu_events,
    mp_state: kvm_mp_state,
}

impl VcpuState {
    /// The state of a vCPU that has not run yet.
    pub(super) fn at_power_on(vm: &VmFd, vcpu: &VcpuFd, listed_msrs: &[u32]) -> Result<Self> {
        let what = "read a vCPU's state";
        let entry = |index| kvm_msr_entry { index, ..Default::default() };
        let wanted: Vec<_> = listed_msrs.iter().copied().chain(mtrrs()).map(entry).collect();
        let mut msrs = transfer_msrs(&wanted, |batch| vcpu.get_msrs(batch))?;
        // Writing zero asks KVM to keep all vCPUs' counters in step.
        msrs.iter_mut().filter(|msr| msr.index == MSR_TSC).for_each(|tsc| tsc.data = 0);
        Ok(Self {
            regs: vcpu.get_regs().asking(what)?,
            sregs: vcpu.get_sregs().asking(what)?,
            xsave: get_xsave(vm, vcpu)?,
            xcrs: vcpu.get_xcrs().asking(what)?,
            debug: vcpu.get_debug_regs().asking(what)?,
            lapic: vcpu.get_lapic().asking(what)?,
            msrs,
            events: vcpu.get_vcpu_events().asking(what)?,
            mp_state: vcpu.get_mp_state().asking(what)?,
        })
    }

    /// The vCPU's present vector registers, in the standard form of XSAVE.
    pub(super) fn read_vectors(&self, vcpu: &VcpuFd) -> Result<Vec<u32>> {
        let what = "read a vCPU's vector registers";
        if self.xsave.as_slice().is_empty() {
            return Ok(vcpu.get_xsave().asking(what)?.region.into());
        }
        let mut xsave = self.xsave.clone();
        // SAFETY: `get_xsave` sized the area for this VM.
        unsafe { vcpu.get_xsave2(&mut xsave) }.asking(what)?;
        Ok([&xsave.as_fam_struct_ref().xsave.region, xsave.as_slice()].concat())
    }

    pub(super) fn write_vectors(&self, vcpu: &VcpuFd, words: &[u32]) -> Result<()> {
        let (mut xsave, mut words) = (self.xsave.clone(), words.iter().copied());
        // SAFETY: only the fixed part changes, and not the length.
        unsafe { xsave.as_mut_fam_struct() }.xsave.region.fill_with(|| words.next().unwrap_or(0));
        xsave.as_mut_slice().fill_with(|| words.next().unwrap_or(0));
        // SAFETY: `get_xsave` sized the area for this VM.
        unsafe { vcpu.set_xsave2(&xsave) }.asking("set a vCPU's vector registers")
    }

    pub(super) fn restore(&self, vcpu: &VcpuFd) -> Result<()> {
        let what = "reset a vCPU";
        // First the MSRs: they take the vCPU out of nested VMX, and stop KVM from writing the
        // clock and other shared pages into memory that the next kernel owns.
        set_msrs(vcpu, &self.msrs)?;
        vcpu.set_regs(&self.regs).asking(what)?;
        // SAFETY: `get_xsave` sized the area for this VM.
        unsafe { vcpu.set_xsave2(&self.xsave) }.asking(what)?;
        vcpu.set_xcrs(&self.xcrs).asking(what)?;
        vcpu.set_sregs(&self.sregs).asking(what)?;
        vcpu.set_debug_regs(&self.debug).asking(what)?;
        vcpu.set_lapic(&self.lapic).asking(what)?;
        vcpu.set_vcpu_events(&self.events).asking(what)?;
        vcpu.set_mp_state(self.mp_state).asking(what)
    }
}

fn get_xsave(vm: &VmFd, vcpu: &VcpuFd) -> Result<Xsave> {
    let what = "read a vCPU's vector registers";
    let size = usize::try_from(vm.check_extension_int(Cap::Xsave2)).unwrap_or(0);
    let extra = size.saturating_sub(size_of::<kvm_xsave>());
    if extra == 0 {
        return Xsave::from_header(vcpu.get_xsave().asking(what)?.into()).asking(what);
    }
    let mut xsave = Xsave::new(extra.div_ceil(4)).asking(what)?;
    // SAFETY: the area has the size that KVM asked for, which is fixed once a vCPU exists.
    unsafe { vcpu.get_xsave2(&mut xsave) }.asking(what)?;
    Ok(xsave)
}

/// Sets those of `msrs` that this vCPU has.
pub(super) fn set_msrs(vcpu: &VcpuFd, msrs: &[kvm_msr_entry]) -> Result<()> {
    transfer_msrs(msrs, |batch| vcpu.set_msrs(batch)).map(drop)
}

/// KVM stops at the first MSR that the vCPU lacks. This goes on behind it, and returns the others.
pub(super) fn transfer_msrs(
    mut rest: &[kvm_msr_entry],
    call: impl Fn(&mut Msrs) -> std::result::Result<usize, kvm_ioctls::Error>,
) -> Result<Vec<kvm_msr_entry>> {
    let what = "reach a vCPU's MSRs";
    let mut done = Vec::new();
    while !rest.is_empty() {
        let size = rest.len().min(KVM_MAX_MSR_ENTRIES - 1);
        let mut batch = Msrs::from_entries(&rest[..size]).asking(what)?;
        let count = call(&mut batch).asking(what)?;
        done.extend(&batch.as_slice()[..count]);
        rest = &rest[size.min(count + 1)..];
    }
    Ok(done)
}
