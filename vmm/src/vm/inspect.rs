//! What a running machine is made of.

use std::collections::BTreeMap;
use std::ops::Range;

use super::VmHandle;
use crate::Error;
use crate::arch::apic_id;

/// A vCPU.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct VcpuInfo {
    /// Its socket.
    pub socket: u32,
    /// Its core in that socket.
    pub core: u32,
    /// Its thread in that core.
    pub thread: u32,
    /// The ID by which the guest knows it.
    pub apic_id: u32,
    /// The host thread that runs it, for pinning.
    pub host_thread: i32,
}

/// A function on the PCI bus.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PciFunction {
    /// Its slot.
    pub slot: u8,
    /// The ID of its device; `None` for the host bridge.
    pub id: Option<String>,
    /// The header of its configuration space.
    pub header: [u8; 64],
    /// The addresses that each BAR decodes at present.
    pub bars: [Option<Range<u64>>; 6],
}

/// A named range of ports or physical addresses.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Region {
    /// What is there.
    pub name: String,
    /// Where.
    pub range: Range<u64>,
    /// Whether these are I/O ports.
    pub is_ports: bool,
}

impl VmHandle {
    /// Which of KVM and software runs the guest; `None` in a machine without vCPUs.
    pub fn accel(&self) -> Result<Option<crate::Accel>, Error> {
        self.0.with_machine(|machine| Ok(machine.accelerator.kind()))
    }

    /// The vCPUs, in the order of their indices.
    ///
    /// ```
    /// use quoll_vmm::{Topology, Vm};
    ///
    /// let vm = Vm::builder()
    /// #   .accel(quoll_vmm::Accel::Software)
    ///     .topology(Topology::new(2, 2, 1))
    ///     .build()?;
    /// assert_eq!(Vec::from_iter(vm.vcpus()?.iter().map(|vcpu| vcpu.socket)), [0, 0, 1, 1]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn vcpus(&self) -> Result<Vec<VcpuInfo>, Error> {
        self.0.with_machine(|machine| {
            let describe = |(index, &host_thread)| {
                let (socket, core, thread) = machine.topology.place(index);
                VcpuInfo {
                    socket,
                    core,
                    thread,
                    apic_id: apic_id(machine.topology, index),
                    host_thread,
                }
            };
            Ok((0..).zip(&machine.vcpus.thread_ids).map(describe).collect())
        })
    }

    /// The size of the guest's RAM in bytes.
    pub fn memory_size(&self) -> Result<u64, Error> {
        self.0.with_machine(|machine| Ok(machine.ram_size()))
    }

    /// The functions on the PCI bus, by slot; none if there is no bus.
    pub fn pci_functions(&self) -> Result<Vec<PciFunction>, Error> {
        self.0.with_machine(|machine| {
            let Some(pci) = &machine.board.pci else { return Ok(Vec::new()) };
            let devices = machine
                .plugs
                .list
                .iter()
                .filter_map(|plug| Some((plug.slot()?, Some(plug.id.clone()))));
            let describe = |(slot, id): (u8, _)| {
                let mut header = [0xff; 64];
                let addresses = (u64::from(slot) << 15..).step_by(4);
                header
                    .chunks_mut(4)
                    .zip(addresses)
                    .for_each(|(word, at)| pci.root.read_config(at, word));
                PciFunction { slot, id, header, bars: pci.root.bars(slot) }
            };
            let mut functions: Vec<_> = devices.chain([(0, None)]).map(describe).collect();
            functions.sort_by_key(|function| function.slot);
            Ok(functions)
        })
    }

    /// RAM and the monitor's devices in the guest's address spaces, without the PCI BARs.
    pub fn regions(&self) -> Result<Vec<Region>, Error> {
        self.0.with_machine(|machine| {
            let region = |is_ports| {
                move |(name, range): (&str, _)| Region { name: name.into(), range, is_ports }
            };
            let memory = machine
                .ram
                .iter()
                .map(|range| ("ram", range.clone()))
                .chain(machine.buses.mmio.map());
            let mut regions: Vec<_> = memory
                .map(region(false))
                .chain(machine.buses.ports.map().map(region(true)))
                .collect();
            regions.sort_by_key(|region| (region.is_ports, region.range.start));
            Ok(regions)
        })
    }

    /// Each interrupt line that has a device, and how often it has risen. MSIs are not counted.
    pub fn interrupt_counts(&self) -> Result<BTreeMap<u32, u64>, Error> {
        self.0.with_machine(|machine| {
            Ok(machine.board.lines.iter().map(|(gsi, line)| (*gsi, line.rises())).collect())
        })
    }
}
