//! What runs the guest's instructions, behind two narrow traits.

mod kvm;
mod none;

use std::sync::Arc;

pub use kvm::check_kvm;
pub(crate) use kvm::host_cpuid;
use quoll_devices::interrupt::{MsiMessage, Wiring};
use quoll_virtio::Memory;

use crate::arch::{Entry, Feature};
use crate::error::Result;
use crate::{Counter, Registers, Topology, Trap};

/// A VM's processors and interrupt controllers. No vCPU runs during these calls.
pub(crate) trait Accelerator: Wiring {
    fn create_vcpu(&self, index: u32) -> Result<Box<dyn Vcpu>>;

    /// Delivers one message, without the set-up that makes a sender quick.
    fn send_msi(&self, message: MsiMessage);

    fn counters(&self) -> Result<Vec<Counter>>;

    /// Stops the guest's clock.
    fn pause(&self) -> Result<()>;

    /// Lets the guest's clock run on from where it stopped.
    fn resume(&self) -> Result<()>;

    /// Puts the interrupt controllers and timers into their power-on state.
    fn reset(&self) -> Result<()>;
}

/// One processor. Only `attach` and `run` are tied to its own thread.
pub(crate) trait Vcpu: Send {
    /// Makes the calling thread the one that runs this vCPU.
    fn attach(&mut self) -> Result<Kick>;

    /// Runs the guest until it needs the monitor. The next call completes a read with its `data`.
    fn run(&mut self) -> Result<Exit<'_>>;

    /// Tells the guest that it has been paused, so that its watchdogs do not fire.
    fn note_pause(&mut self);

    /// Returns to the power-on state; with `entry`, as the processor that boots.
    fn reset(&mut self, entry: Option<&Entry>) -> Result<()>;

    fn registers(&self) -> Result<Registers>;

    fn set_registers(&mut self, registers: &Registers) -> Result<()>;

    fn set_traps(&mut self, traps: Traps) -> Result<()>;

    fn counters(&self) -> Result<Vec<Counter>>;
}

/// Where a vCPU stops for a debugger.
#[derive(Clone, Default)]
pub(crate) struct Traps {
    /// One for each debug register in use.
    pub(crate) hardware: Vec<Trap>,
    /// The addresses of the debugger's break instructions. Any other is the guest's own.
    pub(crate) planted: Vec<u64>,
    pub(crate) step: bool,
}

/// Makes the present or next [`Vcpu::run`] return [`Exit::Kicked`]. Valid while the thread lives.
pub(crate) type Kick = Box<dyn Fn() + Send + Sync>;

/// Why [`Vcpu::run`] returned.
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
    /// No access is half done, so the vCPU's state is whole.
    Kicked,
    /// The processor has shut down, which resets a PC.
    TripleFault,
    Trapped(Trap),
}

pub(crate) fn create(
    memory: &Memory,
    topology: Topology,
    features: &[Feature],
) -> Result<Arc<dyn Accelerator>> {
    if topology.count() == 0 {
        return Ok(Arc::new(none::NoProcessors));
    }
    Ok(Arc::new(kvm::KvmVm::new(memory, topology, features)?))
}
