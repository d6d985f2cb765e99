//! The accelerators, which run the guest's instructions: KVM and the software CPU (a JIT).
//!
//! The rest of the VMM sees only the traits [`Accelerator`] and [`Vcpu`], whose VM exits are plain
//! data. A machine without vCPUs has a third accelerator, which does nothing.

mod kvm;
mod none;
#[cfg(feature = "software-cpu")]
mod soft;

use std::sync::Arc;
use std::time::Duration;

pub use kvm::check_kvm;
use quoll_base::memory::Memory;
use quoll_base::snapshot::SavedState;
use quoll_devices::interrupt::{MsiMessage, VmOps};
use vm_memory::GuestMemoryBackend;
use vm_memory::bitmap::AtomicBitmap;

use crate::arch::cpuid::{self, Leaf};
use crate::arch::{BootRegisters, CpuCheck, CpuRequest, GuestCpuid};
use crate::buses::Buses;
use crate::error::{ErrorKind, Result};
use crate::memory::PageSet;
use crate::{Counter, Registers, Topology, Trap};

/// The accelerator that runs a guest's instructions.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    serde::Serialize,
    serde::Deserialize,
    schemars::JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Accel {
    /// Uses KVM if it can run a stock kernel. Otherwise uses the software CPU, and logs a warning
    /// that says why.
    #[default]
    Auto,
    /// Uses KVM, and fails if it is not available.
    Kvm,
    /// Uses Quoll's software CPU, which needs nothing from the host and is many times slower.
    #[doc(alias = "tcg")]
    #[serde(alias = "tcg")]
    Software,
}

/// The VM-wide side of an accelerator: its interrupt controllers, timers, clock and dirty log.
///
/// The vCPUs must be stopped for the calls that save or change that state.
pub(crate) trait Accelerator: VmOps {
    /// Returns which accelerator this is, or `None` for a machine without vCPUs.
    fn kind(&self) -> Option<Accel>;

    /// Creates a vCPU. The vCPU may dispatch port I/O and MMIO to `buses` itself, or return them as
    /// exits from [`Vcpu::run`].
    fn create_vcpu(&self, index: u32, buses: &Arc<Buses>) -> Result<Box<dyn Vcpu>>;

    /// Injects one MSI directly, without the irqfd and GSI route that make an `MsiSender` fast.
    fn send_msi(&self, message: MsiMessage);

    /// Returns the accelerator's statistics for the whole VM.
    fn counters(&self) -> Result<Vec<Counter>>;

    /// Stops the guest's clock.
    fn pause(&self) -> Result<()>;

    /// Restarts the guest's clock from the value at which it stopped.
    fn resume(&self) -> Result<()>;

    /// Puts the interrupt controllers and timers into their power-on state.
    fn reset(&self) -> Result<()>;

    /// Returns the CPUID table that all vCPUs share, or `None` for a machine without vCPUs.
    fn cpuid(&self) -> Option<&GuestCpuid>;

    /// Returns the time on the guest's clock.
    fn clock(&self) -> Result<Duration>;

    /// Saves the interrupt controllers, the timers and the clock.
    fn save(&self) -> Result<SavedState>;

    /// Fails if the accelerator could not restore `saved`, or its vCPUs could not restore `vcpus`.
    /// `cpuid` is the table that was saved with them. The vCPUs may be running.
    fn check(
        &self,
        saved: &SavedState,
        vcpus: &[SavedState],
        cpuid: &[Leaf],
    ) -> std::result::Result<(), String>;

    /// Restores a state that has passed [`check`](Self::check), and leaves the clock stopped.
    fn restore(&self, saved: &SavedState) -> Result<()>;

    /// Starts the dirty log of the pages that vCPUs write, or stops it if `pages` is `None`. An
    /// accelerator may mark `pages` directly, or keep a log of its own.
    fn set_dirty_log(&self, pages: Option<Arc<AtomicBitmap>>) -> Result<()>;

    /// Adds the pages in the accelerator's own dirty log to `pages`, and clears that log.
    fn collect_dirty_log(&self, pages: &mut PageSet) -> Result<()>;
}

/// One vCPU. Only `attach` and `run` must be called on the vCPU's own thread.
pub(crate) trait Vcpu: Send {
    /// Makes the calling thread the one that runs this vCPU, and returns the function that kicks
    /// it.
    fn attach(&mut self) -> Result<Kick>;

    /// Prepares to run a restored guest, while the thread is idle and waits for the snapshot.
    fn warm_up(&mut self) {}

    /// Runs the guest until a VM exit needs the VMM. After a read, the next call gives the guest
    /// what the caller has put into the exit's `data`.
    fn run(&mut self) -> Result<Exit<'_>>;

    /// Tells the guest that it has been paused, so that its watchdogs do not fire.
    fn notify_paused(&mut self);

    /// Returns to the power-on state. With `entry`, this vCPU is the bootstrap processor (BSP), and
    /// starts with those registers.
    fn reset(&mut self, entry: Option<&BootRegisters>) -> Result<()>;

    fn save(&self) -> Result<SavedState>;

    /// Restores a state that has passed [`Accelerator::check`]. The vCPUs must have been reset, and
    /// must be restored in the order of their indices.
    fn restore(&mut self, saved: &SavedState, cpuid: Vec<Leaf>) -> Result<()>;

    /// Returns the code that this vCPU has translated, if it is of a kind that translates.
    fn share_translations(&mut self) -> Option<Translations> {
        None
    }

    /// Lets a restored vCPU start with the code that the original had translated.
    fn inherit_translations(&mut self, _: Translations) {}

    fn registers(&self) -> Result<Registers>;

    fn set_registers(&mut self, registers: &Registers) -> Result<()>;

    /// Replaces the debugger's breakpoints, watchpoints and single-stepping.
    fn set_guest_debug(&mut self, debug: GuestDebug) -> Result<()>;

    fn counters(&self) -> Result<Vec<Counter>>;
}

/// The host code that a vCPU has generated for its guest. It is only a cache, and is never stored.
pub(crate) type Translations = Arc<dyn std::any::Any + Send + Sync>;

/// The conditions on which a vCPU stops for a debugger.
#[derive(Clone, Default)]
pub(crate) struct GuestDebug {
    /// The hardware breakpoints and watchpoints, one for each of DR0 to DR3 that is in use.
    pub(crate) hardware: Vec<Trap>,
    /// The guest virtual addresses (GVAs) of the debugger's INT3 instructions. An INT3 anywhere
    /// else is the guest's own.
    pub(crate) software_breakpoints: Vec<u64>,
    pub(crate) single_step: bool,
}

/// Kicks a vCPU: makes the current or the next [`Vcpu::run`] return [`Exit::Kicked`]. A kick is
/// valid only while the vCPU's thread lives.
pub(crate) type Kick = Box<dyn Fn() + Send + Sync>;

/// A VM exit: the reason why [`Vcpu::run`] returned.
pub(crate) enum Exit<'a> {
    /// `data` holds one access of `width` bytes, or several for a string instruction.
    PortRead {
        port: u16,
        width: usize,
        data: &'a mut [u8],
    },
    PortWrite {
        port: u16,
        width: usize,
        data: &'a [u8],
    },
    MmioRead {
        address: u64,
        data: &'a mut [u8],
    },
    MmioWrite {
        address: u64,
        data: &'a [u8],
    },
    /// The vCPU was interrupted. No I/O access is half done, so its state can be saved.
    Kicked,
    /// The processor has shut down after a triple fault, which resets a PC.
    TripleFault,
    /// The vCPU has reached a debugger's breakpoint or watchpoint, or finished a single step.
    Trapped(Trap),
}

/// Creates the accelerator that `accel` selects, with the guest's RAM mapped into it.
pub(crate) fn create(
    accel: Accel,
    memory: &Memory,
    topology: Topology,
    cpu: &CpuRequest,
) -> Result<Arc<dyn Accelerator>> {
    if topology.count() == 0 {
        return Ok(Arc::new(none::NoAccelerator));
    }
    let uses_kvm = match accel {
        Accel::Auto if cfg!(feature = "software-cpu") => kvm::probe_if_in_doubt()
            .inspect_err(|why| log::warn!("running on the software CPU, because {why}"))
            .is_ok(),
        chosen => chosen != Accel::Software,
    };
    if uses_kvm {
        return Ok(Arc::new(kvm::KvmVm::new(memory, topology, cpu, accel == Accel::Kvm)?));
    }
    #[cfg(feature = "software-cpu")]
    return Ok(Arc::new(soft::SoftVm::new(memory, topology, cpu)?));
    #[cfg(not(feature = "software-cpu"))]
    Err(crate::error::missing_feature("the software CPU", "software-cpu"))
}

/// Returns every CPUID feature that the accelerator can give a guest on this host.
fn supported_cpuid(accel: Accel) -> Result<Vec<Leaf>> {
    let uses_kvm = match accel {
        Accel::Auto if cfg!(feature = "software-cpu") => kvm::probe_if_in_doubt().is_ok(),
        chosen => chosen != Accel::Software,
    };
    if uses_kvm {
        return kvm::host_cpuid();
    }
    #[cfg(feature = "software-cpu")]
    return Ok(soft::supported_cpuid());
    #[cfg(not(feature = "software-cpu"))]
    Err(crate::error::missing_feature("the software CPU", "software-cpu"))
}

/// Fails if the RAM ends beyond the physical address width (MAXPHYADDR) that CPUID reports.
fn check_physical_address_bits(memory: &Memory, cpuid: &[Leaf]) -> Result<()> {
    let bits = cpuid::physical_address_bits(cpuid);
    if memory.last_addr().0 >> bits != 0 {
        return Err(ErrorKind::Config.error(format!(
            "the RAM does not fit into the CPU's {bits} physical address bits; give the guest less"
        )));
    }
    Ok(())
}

impl crate::Processor {
    /// Returns the processor that a guest gets on this host, with `changes` applied as by
    /// [`VmBuilder::cpu_feature`](crate::VmBuilder::cpu_feature).
    ///
    /// ```
    /// use quoll_vmm::{Accel, Processor};
    ///
    /// let plain = Processor::of_host(Accel::Software, &[])?;
    /// assert_ne!(Processor::of_host(Accel::Software, &[("popcnt", false)])?, plain);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn of_host(accel: Accel, changes: &[(&str, bool)]) -> Result<Self> {
        Self::of_model(accel, "host", changes)
    }

    /// Returns the processor like [`of_host`](Self::of_host), for a named
    /// [`cpu_model`](crate::VmBuilder::cpu_model).
    ///
    /// ```
    /// use quoll_vmm::{Accel, Processor};
    ///
    /// let processor = Processor::of_model(Accel::Software, "x86-64-v3", &[])?;
    /// assert!(processor.unavailable.contains(&"avx2"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn of_model(accel: Accel, model: &str, changes: &[(&str, bool)]) -> Result<Self> {
        let request = CpuRequest::new(model, changes, CpuCheck::Off)?;
        Ok(Self::new(request.resolve(&supported_cpuid(accel)?)))
    }
}

impl crate::CpuModel {
    /// Returns every CPU model, with the features that it would lack on this host.
    ///
    /// ```
    /// use quoll_vmm::{Accel, CpuModel};
    ///
    /// let models = CpuModel::all(Accel::Software)?;
    /// assert!(models.iter().any(|model| model.name == "x86-64-v2" && model.unavailable.is_empty()));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn all(accel: Accel) -> Result<Vec<Self>> {
        Self::all_on(&supported_cpuid(accel)?)
    }

    /// Returns whether a CPU model has this name.
    pub fn exists(name: &str) -> bool {
        CpuRequest::new(name, &[] as &[(&str, bool)], CpuCheck::Off).is_ok()
    }
}
