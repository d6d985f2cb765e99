//! The x86-64 machine, a PC without firmware: hardware-reduced ACPI, one PCI bus, serial ports and
//! an RTC.

mod acpi;
mod board;
mod boot;
mod cpu_info;
mod cpu_models;
pub(crate) mod cpuid;
mod entry;
mod feature_names;
mod features;
pub(crate) mod layout;
mod paging;
mod registers;
mod smbios;
pub(crate) mod syscalls;

pub(crate) use board::{Board, NMI, Pci};
pub(crate) use boot::{BootImages, Initramfs};
pub use cpu_info::{CpuModel, Processor};
pub use cpuid::CpuCheck;
pub(crate) use cpuid::{CpuRequest, GuestCpuid, check_cpu_compatible};
pub(crate) use entry::{BOOT_MSRS, BootRegisters, Segment};
pub(crate) use features::FeatureSet;
pub(crate) use paging::{Mapping, PageTables};
pub use registers::{Registers, SegmentRegister};

use crate::Topology;
use crate::error::{ErrorKind, Result};

/// EM_X86_64, the `e_machine` of kernels and core files.
pub(crate) const ELF_MACHINE: u16 = 62;

/// The highest APIC ID that an interrupt can reach without interrupt remapping by an IOMMU.
const MAX_APIC_ID: u32 = 254;

/// Returns how many low bits of an APIC ID number the threads of a core, and how many those of a
/// socket.
fn id_bits(topology: Topology) -> (u32, u32) {
    let thread_bits = topology.threads.next_power_of_two().ilog2();
    (thread_bits, thread_bits + topology.cores.next_power_of_two().ilog2())
}

/// Returns the APIC ID of the vCPU with this index.
pub(crate) fn apic_id(topology: Topology, index: u32) -> u32 {
    let (socket, core, thread) = topology.locate(index);
    let (thread_bits, socket_bits) = id_bits(topology);
    socket << socket_bits | core << thread_bits | thread
}

pub(crate) fn check_topology(topology: Topology) -> Result<()> {
    let count = topology.count();
    if count == 0 {
        return Err(ErrorKind::Config.error("a VM needs at least one vCPU"));
    }
    if count > MAX_APIC_ID + 1 || apic_id(topology, count - 1) > MAX_APIC_ID {
        return Err(ErrorKind::Config.error(format!(
            "{count} vCPUs are too many: at most 255 fit, with cores and threads counted up to powers of two"
        )));
    }
    Ok(())
}
