//! The devices, in AML.

use std::ops::Range;

use acpi_tables::Aml;
use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, And, Device, EISAName, Field, FieldAccessType, FieldEntry,
    FieldLockRule, FieldUpdateRule, IO, If, Interrupt, Memory32Fixed, Method, Name, Notify,
    OpRegion, OpRegionSpace, Package, PackageBuilder, Path, ResourceTemplate, Scope, ZERO,
};
use quoll_devices::pci::{PciRoot, SLOTS};
use quoll_devices::power;

use super::{encode, layout};
use crate::Topology;

const BUTTON_PRESSED: u8 = 0x80;

pub(super) fn body(topology: Topology, uarts: &[usize], pci: &PciRoot) -> Vec<u8> {
    let mut devices = [host_bridge(pci), ecam_reservation(), power_button()].concat();
    devices.extend(isa("RTC_", "PNP0B00", 0, layout::RTC_PORT, 2, layout::RTC_IRQ));
    for &number in uarts {
        let (port, gsi) = layout::SERIAL[number];
        devices.extend(isa(&format!("COM{}", number + 1), "PNP0501", number + 1, port, 8, gsi));
    }
    for index in 0..topology.count() {
        let processor = [&name("_HID", &"ACPI0007") as &dyn Aml, &name("_UID", &index)];
        devices.extend(device(&format!("C{index:03X}"), &processor));
    }
    let off = name("_S5_", &Package::new(vec![&power::SLEEP_TYPE_OFF, &ZERO]));
    [Scope::raw("\\_SB_".into(), devices), encode(&off)].concat()
}

fn name(name: &str, value: &dyn Aml) -> Name {
    Name::new(name.into(), value)
}

fn device(name: &str, children: &[&dyn Aml]) -> Vec<u8> {
    encode(&Device::new(name.into(), children.to_vec()))
}

fn resources(items: &[&dyn Aml]) -> Name {
    name("_CRS", &ResourceTemplate::new(items.to_vec()))
}

/// The start and length of a range in the hole below 4 GiB.
fn below_4_gib(range: Range<u64>) -> (u32, u32) {
    let narrow = |value| u32::try_from(value).expect("the layout keeps this range below 4 GiB");
    (narrow(range.start), narrow(range.end - range.start))
}

fn isa(label: &str, id: &str, uid: usize, port: u16, len: u8, gsi: u32) -> Vec<u8> {
    let edge_triggered = Interrupt::new(true, true, false, false, gsi);
    let used = resources(&[&IO::new(port, port, 1, len), &edge_triggered]);
    device(label, &[&name("_HID", &EISAName::new(id)), &name("_UID", &uid), &used])
}

fn host_bridge(pci: &PciRoot) -> Vec<u8> {
    let ((start, len), config) = (below_4_gib(layout::PCI_WINDOW), layout::PCI_CONFIG_PORT);
    let uncached = AddressSpaceCacheable::NotCacheable;
    let windows = resources(&[
        &AddressSpace::new_bus_number(0_u16, 0),
        &IO::new(config, config, 1, 8),
        &AddressSpace::new_memory(uncached, true, start, start + (len - 1), None),
    ]);
    let mut routes = PackageBuilder::new();
    for slot in 1..SLOTS {
        let (any_function, gsi) = (u32::from(slot) << 16 | 0xffff, pci.intx_line(slot).gsi());
        routes.add_element(&Package::new(vec![&any_function, &ZERO, &ZERO, &gsi]));
    }
    let id = name("_HID", &EISAName::new("PNP0A03"));
    device("PCI0", &[&id, &name("_UID", &ZERO), &windows, &name("_PRT", &routes)])
}

/// Linux trusts the MCFG only if a motherboard resource covers it.
fn ecam_reservation() -> Vec<u8> {
    let (start, len) = below_4_gib(layout::ECAM);
    let used = resources(&[&Memory32Fixed::new(true, start, len)]);
    device("ECAM", &[&name("_HID", &EISAName::new("PNP0C02")), &used])
}

/// The button, and the generic event device that reports it.
fn power_button() -> Vec<u8> {
    let button = device("PWRB", &[&name("_HID", &EISAName::new("PNP0C0C"))]);
    let port = u64::from(layout::POWER_PORT) + power::EVENTS;
    let (pending, target) = (Path::new("PEND"), Path::new("\\_SB_.PWRB"));
    let field = Field::new(
        "EVTS".into(),
        FieldAccessType::Byte,
        FieldLockRule::NoLock,
        FieldUpdateRule::WriteAsZeroes,
        vec![FieldEntry::Named(*b"PEND", 8)],
    );
    let (pressed, notify) =
        (And::new(&ZERO, &pending, &power::EVENT_BUTTON), Notify::new(&target, &BUTTON_PRESSED));
    let level_triggered = Interrupt::new(true, false, false, false, layout::POWER_IRQ);
    let events = device(
        "GED_",
        &[
            &name("_HID", &"ACPI0013"),
            &resources(&[&level_triggered]),
            &OpRegion::new("EVTS".into(), OpRegionSpace::SystemIO, &port, &1_u8),
            &field,
            &Method::new("_EVT".into(), 1, true, vec![&If::new(&pressed, vec![&notify])]),
        ],
    );
    [button, events].concat()
}
