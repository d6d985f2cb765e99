//! Looking into a guest: its registers, its memory and the accelerator's counters.

mod core_file;
mod stall;
mod traps;

pub use traps::{Motion, Trap};
use vm_memory::{Bytes, GuestAddress};

use crate::accel::Vcpu;
use crate::arch::PageTables;
use crate::error::Result;
use crate::machine::Machine;
use crate::{Error, ErrorKind, Registers, VmHandle};

const PAGE: u64 = 4096;

/// A place in the guest's RAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A guest-physical address.
    Physical(u64),
    /// An address under the present page tables of the vCPU with this index.
    Virtual(u32, u64),
}

/// One of the accelerator's statistics.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// The accelerator's name for it, such as `exits`.
    pub name: String,
    /// Its value.
    pub value: CounterValue,
    /// How the value comes about.
    pub kind: CounterKind,
    /// What it measures; `None` for a plain count.
    pub unit: Option<CounterUnit>,
    /// The value is in units times this base to the power of `exponent`.
    pub base: u8,
    /// See `base`.
    pub exponent: i16,
}

/// How the value of a [`Counter`] comes about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CounterKind {
    /// It only grows.
    Cumulative,
    /// A present level.
    Instant,
    /// The highest level so far.
    Peak,
    /// Buckets of this width.
    LinearHistogram(u32),
    /// Each bucket is twice as wide as the one before.
    Log2Histogram,
}

/// What a [`Counter`] measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CounterUnit {
    /// A size.
    Bytes,
    /// A time.
    Seconds,
    /// A time in the processor's cycles.
    Cycles,
}

/// The value of a [`Counter`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CounterValue {
    /// A count or a level.
    Number(u64),
    /// Whether something holds.
    Flag(bool),
    /// A count for each bucket.
    Histogram(Vec<u64>),
}

impl Machine {
    /// Calls `access` with each physically contiguous piece of `len` bytes: its address and its
    /// place among them. The vCPUs must stand still.
    fn scatter(
        &self,
        start: Address,
        len: usize,
        mut access: impl FnMut(GuestAddress, std::ops::Range<usize>) -> bool,
    ) -> Result<()> {
        let (registers, start) = match start {
            Address::Physical(address) => (None, address),
            Address::Virtual(vcpu, address) => (Some(self.vcpus.get(vcpu)?.registers()?), address),
        };
        let tables = registers.map(|registers| PageTables::new(&self.memory, &registers));
        let mut done = 0;
        while done < len {
            let address = start.wrapping_add(done as u64);
            let end = len.min(done + usize::try_from(PAGE - address % PAGE).unwrap_or(1));
            let physical =
                tables.as_ref().map_or(Some(address), |tables| tables.translate(address));
            if !physical.is_some_and(|physical| access(GuestAddress(physical), done..end)) {
                return Err(
                    ErrorKind::Guest.error(format_args!("Cannot access memory at {address:#x}"))
                );
            }
            done = end;
        }
        Ok(())
    }

    fn read(&self, address: Address, data: &mut [u8]) -> Result<()> {
        self.scatter(address, data.len(), |at, part| {
            self.memory.read_slice(&mut data[part], at).is_ok()
        })
    }

    fn write(&self, address: Address, data: &[u8]) -> Result<()> {
        self.scatter(address, data.len(), |at, part| {
            let written = self.memory.write_slice(&data[part], at);
            self.dirty.mark(at.0, 1);
            written.is_ok()
        })
    }
}

/// These calls stop the vCPUs of a running guest for a moment, and send no event for that.
impl VmHandle {
    fn with_vcpu<T>(
        &self,
        index: u32,
        access: impl FnOnce(&mut dyn Vcpu) -> Result<T>,
    ) -> Result<T> {
        self.0.while_still(|machine| access(&mut **machine.vcpus.get(index)?))
    }

    /// The registers of the vCPU with this index.
    pub fn registers(&self, vcpu: u32) -> std::result::Result<Registers, Error> {
        self.with_vcpu(vcpu, |vcpu| vcpu.registers())
    }

    /// Sets a vCPU's general, x87 and SSE registers, its flags and its instruction pointer. The
    /// other fields are not used.
    pub fn set_registers(
        &self,
        vcpu: u32,
        registers: &Registers,
    ) -> std::result::Result<(), Error> {
        self.with_vcpu(vcpu, |vcpu| vcpu.set_registers(registers))
    }

    /// Copies from the guest's RAM. Devices' registers cannot be read like this.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
    /// use quoll_vmm::Address;
    ///
    /// let (next, mut code) = (Address::Virtual(0, vm.registers(0)?.rip), [0; 2]);
    /// vm.write_memory(next, &[0xeb, 0xfe])?;
    /// vm.read_memory(next, &mut code)?;
    /// assert_eq!(code, [0xeb, 0xfe]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read_memory(&self, address: Address, data: &mut [u8]) -> std::result::Result<(), Error> {
        self.0.while_still(|machine| machine.read(address, data))
    }

    /// Copies into the guest's RAM, whatever its page tables forbid.
    pub fn write_memory(&self, address: Address, data: &[u8]) -> std::result::Result<(), Error> {
        self.0.while_still(|machine| machine.write(address, data))
    }

    /// The accelerator's statistics: those of one vCPU, or with `None` those of the whole VM.
    pub fn counters(&self, vcpu: Option<u32>) -> std::result::Result<Vec<Counter>, Error> {
        match vcpu {
            Some(index) => self.with_vcpu(index, |vcpu| vcpu.counters()),
            None => self.0.with_machine(|machine| machine.accelerator.counters()),
        }
    }
}
