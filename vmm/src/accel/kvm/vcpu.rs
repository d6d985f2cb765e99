//! A KVM vCPU.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use kvm_bindings::{KVM_INTERNAL_ERROR_EMULATION, kvm_msr_entry, kvm_segment};
use kvm_ioctls::{VcpuExit, VcpuFd};
use quoll_devices::state::Saved;
use quoll_virtio::Memory;

use super::saved::{SavedVcpu, Tsc};
use super::state::{VcpuState, set_msrs};
use super::{RawVm, Request, counters, debug, kick, kvm_cpuid};
use crate::accel::{Exit, Kick, Traps, Vcpu};
use crate::arch::cpuid::Leaf;
use crate::arch::{BOOT_MSRS, Entry, Segment};
use crate::error::{Error, ErrorKind, Result};
use crate::{Counter, Registers};

pub(super) struct KvmVcpu {
    fd: VcpuFd,
    power_on: VcpuState,
    /// Since the last reset.
    has_run: bool,
    is_first: bool,
    cpuid: Vec<Leaf>,
    tsc: Arc<Tsc>,
    traps: Traps,
    /// What the trial at the start has found; a sandbox forbids another.
    pub(super) partial: Option<Error>,
    /// The vCPU keeps the VM alive in the kernel, and the VM uses this.
    _memory: Memory,
}

impl KvmVcpu {
    pub(super) fn new(
        vm: &RawVm,
        apic_id: u32,
        cpuid: &[Leaf],
        msrs: &[u32],
        tsc: Arc<Tsc>,
    ) -> Result<Self> {
        let fd = vm.fd.create_vcpu(apic_id.into()).asking("create a vCPU")?;
        fd.set_cpuid2(&kvm_cpuid(cpuid)?).asking("set the CPU's features")?;
        set_msrs(&fd, &BOOT_MSRS.map(|(index, data)| kvm_msr_entry { index, data, reserved: 0 }))?;
        let power_on = VcpuState::at_power_on(&vm.fd, &fd, msrs)?;
        tsc.host_khz.store(fd.get_tsc_khz().unwrap_or(0), Ordering::Relaxed);
        Ok(Self {
            is_first: apic_id == 0,
            cpuid: cpuid.into(),
            tsc,
            fd,
            power_on,
            has_run: false,
            traps: Traps::default(),
            partial: None,
            _memory: vm.memory.clone(),
        })
    }

    fn failure(&mut self, what: &str) -> Error {
        let rip = self.fd.get_regs().map_or(0, |regs| regs.rip);
        ErrorKind::Accelerator.error(format!("KVM {what} (guest at {rip:#x})"))
    }

    fn internal_error(&mut self) -> Error {
        // SAFETY: the exit reason was KVM_EXIT_INTERNAL_ERROR, which selects this member.
        let code = unsafe { self.fd.get_kvm_run().__bindgen_anon_1.internal.suberror };
        if code != KVM_INTERNAL_ERROR_EMULATION {
            return self.failure(&format!("stopped with internal error {code}"));
        }
        let failure = self.failure("failed to emulate an instruction");
        let why = self.partial.as_ref().map_or_else(
            || "the guest has probably jumped to an address without RAM".to_owned(),
            |partial| partial.to_string(),
        );
        ErrorKind::Accelerator.error(format!("{failure}: {why}"))
    }

    fn port_width(&mut self) -> usize {
        // SAFETY: the exit reason was KVM_EXIT_IO, which selects this member.
        usize::from(unsafe { self.fd.get_kvm_run().__bindgen_anon_1.io.size }).max(1)
    }
}

/// Points a vCPU in its power-on state at `entry`.
pub(super) fn enter(vcpu: &VcpuFd, entry: &Entry) -> Result<()> {
    let what = "set the boot registers";
    let mut sregs = vcpu.get_sregs().asking(what)?;
    let data = segment(Segment::DATA);
    (sregs.cs, sregs.tr) = (segment(entry.code), segment(Segment::TASK));
    (sregs.ds, sregs.es, sregs.fs, sregs.gs, sregs.ss) = (data, data, data, data, data);
    (sregs.gdt.base, sregs.gdt.limit) = entry.gdt;
    (sregs.idt.base, sregs.idt.limit) = (0, 0);
    (sregs.cr0, sregs.cr3, sregs.cr4, sregs.efer) = (entry.cr0, entry.cr3, entry.cr4, entry.efer);
    vcpu.set_sregs(&sregs).asking(what)?;
    let Entry { rip, rsp, rsi, rbx, .. } = *entry;
    vcpu.set_regs(&kvm_bindings::kvm_regs { rip, rsp, rsi, rbx, rflags: 2, ..Default::default() })
        .asking(what)
}

fn segment(segment: Segment) -> kvm_segment {
    let [access, flags] = segment.attributes.to_le_bytes();
    kvm_segment {
        limit: segment.limit,
        selector: segment.selector,
        type_: access & 0xf,
        s: access >> 4 & 1,
        present: access >> 7,
        l: flags >> 5 & 1,
        db: flags >> 6 & 1,
        g: flags >> 7,
        ..Default::default()
    }
}

impl Vcpu for KvmVcpu {
    fn attach(&mut self) -> Result<Kick> {
        kick::arm(&self.fd).asking("take a signal mask")
    }

    fn run(&mut self) -> Result<Exit<'_>> {
        self.has_run = true;
        // The data is held by pointer, since other fields of the exit need `self` again.
        let (address, data, is_port, is_write) = match self.fd.run() {
            Ok(VcpuExit::IoIn(port, data)) => (port.into(), &raw mut *data, true, false),
            Ok(VcpuExit::IoOut(port, data)) => {
                (port.into(), (&raw const *data).cast_mut(), true, true)
            }
            Ok(VcpuExit::MmioRead(address, data)) => (address, &raw mut *data, false, false),
            Ok(VcpuExit::MmioWrite(address, data)) => {
                (address, (&raw const *data).cast_mut(), false, true)
            }
            Ok(VcpuExit::Debug(exit)) => {
                return Ok(debug::classify(&self.fd, &self.traps, exit)?
                    .map_or(Exit::Kicked, Exit::Trapped));
            }
            Ok(VcpuExit::Shutdown) => return Ok(Exit::TripleFault),
            Ok(VcpuExit::InternalError) => return Err(self.internal_error()),
            Ok(other) => {
                let what = format!("stopped the guest with {other:x?}");
                return Err(self.failure(&what));
            }
            // EAGAIN comes when a secondary vCPU is started.
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => {
                kick::acknowledge();
                return Ok(Exit::Kicked);
            }
            Err(error) => return Err(self.failure(&format!("could not run the guest: {error}"))),
        };
        let port = u16::try_from(address).ok().filter(|_| is_port);
        let port = port.map(|port| (port, self.port_width()));
        // SAFETY: the data lies in the vCPU's shared mapping, and `self` stays borrowed while it is
        // used. A port's data is on a page of its own, which `port_width` did not borrow.
        Ok(unsafe {
            match (port, is_write) {
                (Some((port, width)), false) => Exit::PortRead { port, width, data: &mut *data },
                (Some((port, width)), true) => Exit::PortWrite { port, width, data: &*data },
                (None, false) => Exit::MmioRead { address, data: &mut *data },
                (None, true) => Exit::MmioWrite { address, data: &*data },
            }
        })
    }

    fn save(&self) -> Result<Saved> {
        Ok(Saved::new(1, &SavedVcpu::take(&self.fd, &self.power_on)?))
    }

    fn restore(&mut self, saved: &Saved, cpuid: Vec<Leaf>) -> Result<()> {
        // KVM refuses once the vCPU has run. The guest then keeps this one, which has all features.
        if cpuid != self.cpuid && self.fd.set_cpuid2(&kvm_cpuid(&cpuid)?).is_ok() {
            self.cpuid = cpuid;
        }
        self.has_run = true;
        let saved = SavedVcpu::read(saved).map_err(crate::error::refusal)?;
        saved.give(&self.fd, &self.power_on, &self.tsc, self.is_first)?;
        // For the guest's detectors of lock-ups.
        self.note_pause();
        Ok(())
    }

    fn registers(&self) -> Result<Registers> {
        debug::registers(&self.fd)
    }

    fn set_registers(&mut self, registers: &Registers) -> Result<()> {
        self.has_run = true;
        debug::set_registers(&self.fd, registers)
    }

    fn set_traps(&mut self, traps: Traps) -> Result<()> {
        debug::set_traps(&self.fd, &traps).map(|()| self.traps = traps)
    }

    fn counters(&self) -> Result<Vec<Counter>> {
        counters::read(&self.fd)
    }

    fn note_pause(&mut self) {
        // It fails while the guest does not use kvmclock.
        let _ = self.fd.kvmclock_ctrl();
    }

    fn reset(&mut self, entry: Option<&Entry>) -> Result<()> {
        if std::mem::take(&mut self.has_run) {
            self.power_on.restore(&self.fd)?;
        }
        entry.map_or(Ok(()), |entry| enter(&self.fd, entry))
    }
}
