//! The ACPI tables.
//!
//! The machine is hardware-reduced: Linux then sets up no PIC, PIT, SCI or PM timer, and each of
//! those would cost exits at boot.

mod dsdt;
mod hotplug;

use acpi_tables::Aml;
use acpi_tables::fadt::{FADTBuilder, Flags};
use acpi_tables::gas::{AccessSize, AddressSpace, GAS};
use acpi_tables::mcfg::MCFG;
use acpi_tables::rsdp::Rsdp;
use acpi_tables::sdt::Sdt;
use acpi_tables::xsdt::XSDT;
use quoll_devices::arch::x86_64::Rtc;

use quoll_devices::power;

use super::{Board, apic_id, layout};
use crate::Topology;

const OEM: [u8; 6] = *b"QUOLL ";
const TABLE: [u8; 8] = *b"QUOLLVM ";
const REVISION: u32 = 1;
const HEADER_SIZE: u32 = 36;

/// The FADT's boot flag that there is no VGA. With the one for an 8042 clear, Linux looks for that
/// only where the DSDT names it.
const NO_VGA: u16 = 1 << 2;

/// All tables, to be placed at [`layout::ACPI`], the RSDP first.
pub(super) fn tables(topology: Topology, board: &Board) -> Vec<u8> {
    let mut bytes = vec![0; Rsdp::len()];
    let mut add = |table: &dyn Aml| {
        bytes.resize(bytes.len().next_multiple_of(16), 0);
        let address = layout::ACPI + bytes.len() as u64;
        table.to_aml_bytes(&mut bytes);
        address
    };
    let mut dsdt = Sdt::new(*b"DSDT", HEADER_SIZE, 2, OEM, TABLE, REVISION);
    dsdt.append_slice(&dsdt::body(topology, board));
    let dsdt = add(&dsdt);
    let mut mcfg = MCFG::new(OEM, TABLE, REVISION);
    mcfg.add_ecam(layout::ECAM.start, 0, 0, 0);

    let mut xsdt = XSDT::new(OEM, TABLE, REVISION);
    let mcfg = board.pci.as_ref().map(|_| &mcfg as &dyn Aml);
    for table in [&fadt(dsdt) as &dyn Aml, &madt(topology)].into_iter().chain(mcfg) {
        xsdt.add_entry(add(table));
    }
    let rsdp = encode(&Rsdp::new(OEM, add(&xsdt)));
    bytes[..rsdp.len()].copy_from_slice(&rsdp);
    bytes
}

fn encode(item: &dyn Aml) -> Vec<u8> {
    let mut bytes = Vec::new();
    item.to_aml_bytes(&mut bytes);
    bytes
}

fn fadt(dsdt: u64) -> impl Aml {
    let register = |offset| {
        let port = u64::from(layout::POWER_PORT) + offset;
        GAS::new(AddressSpace::SystemIo, 8, 0, AccessSize::ByteAccess, port)
    };
    let mut fadt = FADTBuilder::new(OEM, TABLE, REVISION)
        .dsdt_64(dsdt)
        .flag(Flags::HwReducedAcpi)
        .flag(Flags::ResetRegSup)
        // These two say that neither button is a fixed feature.
        .flag(Flags::PwrButton)
        .flag(Flags::SlpButton);
    (fadt.major_version, fadt.fadt_minor_version) = (6, 3);
    (fadt.reset_reg, fadt.reset_value) = (register(power::RESET), power::RESET_VALUE);
    fadt.sleep_control_reg = register(power::SLEEP_CONTROL);
    fadt.sleep_status_reg = register(power::SLEEP_STATUS);
    fadt.iapc_boot_arch = NO_VGA.into();
    fadt.century = Rtc::CENTURY;
    fadt.finalize()
}

fn madt(topology: Topology) -> Sdt {
    let mut body = [layout::LOCAL_APIC.to_le_bytes(), [0; 4]].concat();
    for index in 0..topology.count() {
        // An enabled local APIC. Both numbers are below 255.
        let ([uid, ..], [id, ..]) = (index.to_le_bytes(), apic_id(topology, index).to_le_bytes());
        body.extend([0, 8, uid, id, 1, 0, 0, 0]);
    }
    // The IOAPIC, from GSI 0 on.
    body.extend([[1, 12, 0, 0], layout::IOAPIC.to_le_bytes(), [0; 4]].concat());
    // LINT1 of every processor is the NMI.
    body.extend([4, 6, 0xff, 0, 0, 1]);
    let mut madt = Sdt::new(*b"APIC", HEADER_SIZE, 5, OEM, TABLE, REVISION);
    madt.append_slice(&body);
    madt
}
