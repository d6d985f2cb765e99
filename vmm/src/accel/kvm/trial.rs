//! A short run that tells a full KVM from one that interprets kernel code.

use std::arch::x86_64::__cpuid;

use kvm_ioctls::{Kvm, VcpuExit};
use vm_memory::{Bytes, GuestAddress};

use super::{RawVm, Request, kvm_cpuid, open, supported_cpuid, vcpu};
use crate::arch::Entry;
use crate::error::{Error, ErrorKind};
use crate::memory;

const START: u64 = 0x1_0000;

/// `cmpxchg16b [rsi]; hlt`. Linux needs that instruction early, and KVM's interpreter lacks it.
const PROGRAM: [u8; 5] = [0x48, 0x0f, 0xc7, 0x0e, 0xf4];

/// Finds out by a trial of a few milliseconds whether this host's KVM can run a stock kernel.
///
/// The error says why not: `/dev/kvm` is missing, is not permitted, or has no hardware behind it.
///
/// ```
/// use quoll_vmm::{Accel, Vm, check_kvm};
///
/// let accel = check_kvm().inspect_err(|why| eprintln!("{why}")).map_or(Accel::Software, |()| Accel::Kvm);
/// let vm = Vm::builder().accel(accel).build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn check_kvm() -> Result<(), Error> {
    run(&open()?)
}

/// A trial VM delays the start, and a KVM on a processor with VT-x or AMD-V is a full one.
pub(super) fn run_if_in_doubt(kvm: &Kvm) -> Result<(), Error> {
    let (vmx, svm) = (__cpuid(1).ecx >> 5 & 1, __cpuid(0x8000_0001).ecx >> 2 & 1);
    if vmx | svm != 0 { Ok(()) } else { run(kvm) }
}

fn run(kvm: &Kvm) -> Result<(), Error> {
    let memory = memory::allocate(std::slice::from_ref(&(0..2 * START)), None)?;
    let entry = Entry { rsi: START + 16, ..Entry::long_mode(&memory, START)? };
    memory.write_slice(&PROGRAM, GuestAddress(START)).asking("load a trial")?;
    let vm = RawVm::new(kvm, &memory)?;
    let mut cpu = vm.fd.create_vcpu(0).asking("create a vCPU")?;
    cpu.set_cpuid2(&kvm_cpuid(&supported_cpuid(kvm)?)?).asking("set the CPU's features")?;
    vcpu::enter(&cpu, &entry)?;
    loop {
        match cpu.run() {
            Ok(VcpuExit::Hlt) => return Ok(()),
            Err(error) if error.errno() == libc::EINTR => {}
            _ => {
                return Err(ErrorKind::Accelerator.error(
                    "this host's KVM is partial: it has no VT-x or AMD-V behind it and cannot run \
                     a stock kernel; use a host with hardware or nested virtualisation",
                ));
            }
        }
    }
}
