//! The devices, in AML.

use std::ops::Range;

use acpi_tables::aml::{
    AddressSpace, AddressSpaceCacheable, And, Device, EISAName, Field, FieldAccessType, FieldEntry,
    FieldLockRule, FieldUpdateRule, IO, If, Interrupt, Local, Memory32Fixed, Method, MethodCall,
    Name, Notify, OpRegion, OpRegionSpace, Package, PackageBuilder, Path, ResourceTemplate, Scope,
    Store, ZERO,
};
use acpi_tables::{Aml, AmlSink};
use quoll_devices::pci::{PciRoot, SLOTS};
use quoll_devices::power;
use quoll_virtio::transport::VirtioMmio;

use super::{Board, encode, hotplug, layout};
use crate::Topology;

/// The notification that a button was pressed, or that the generation is new.
const CHANGED: u8 = 0x80;

/// AML that is already encoded.
pub(super) struct Raw(pub(super) Vec<u8>);

impl Aml for Raw {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

pub(super) fn body(topology: Topology, board: &Board) -> Vec<u8> {
    let mut devices = Vec::new();
    if let Some(pci) = &board.pci {
        devices = [host_bridge(&pci.root), ecam_reservation()].concat();
    }
    let address = Package::new(vec![&layout::GENERATION, &ZERO]);
    devices.extend(device(
        "VGEN",
        &[&name("_HID", &"QEMUVGID"), &name("_CID", &"VM_Gen_Counter"), &name("ADDR", &address)],
    ));
    devices.extend(events(board.pci.is_some()));
    for (number, &(address, gsi)) in board.virtio_mmio.iter().enumerate() {
        let shared_level = Interrupt::new(true, false, false, true, gsi);
        let used =
            resources(&[&Memory32Fixed::new(true, address, VirtioMmio::SIZE), &shared_level]);
        devices.extend(device(
            &format!("VM{number:02X}"),
            &[&name("_HID", &"LNRO0005"), &name("_UID", &number), &used],
        ));
    }
    if board.keyboard.is_some() {
        let [data, command] = [0, 4]
            .map(|offset| layout::KEYBOARD_PORT + offset)
            .map(|port| IO::new(port, port, 1, 1));
        let [keyboard, mouse] = [layout::KEYBOARD_IRQ, layout::MOUSE_IRQ]
            .map(|gsi| Interrupt::new(true, true, false, false, gsi));
        devices.extend(device(
            "KBD_",
            &[&name("_HID", &EISAName::new("PNP0303")), &resources(&[&data, &command, &keyboard])],
        ));
        // Linux warns of a controller without a mouse port, and is silent about one that fails its test.
        devices.extend(device(
            "MOU_",
            &[&name("_HID", &EISAName::new("PNP0F13")), &resources(&[&mouse])],
        ));
    }
    if board.has_panic_port {
        let used = resources(&[&IO::new(layout::PANIC_PORT, layout::PANIC_PORT, 1, 1)]);
        devices.extend(device("PEVT", &[&name("_HID", &"QEMU0001"), &used]));
    }
    devices.extend(isa("RTC_", "PNP0B00", 0, layout::RTC_PORT, 2, layout::RTC_IRQ));
    for &number in &board.uarts {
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

pub(super) fn name(name: &str, value: &dyn Aml) -> Name {
    Name::new(name.into(), value)
}

pub(super) fn device(name: &str, children: &[&dyn Aml]) -> Vec<u8> {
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
    device(
        "PCI0",
        &[&id, &name("_UID", &ZERO), &windows, &name("_PRT", &routes), &Raw(hotplug::slots())],
    )
}

/// Linux trusts the MCFG only if a motherboard resource covers it.
fn ecam_reservation() -> Vec<u8> {
    let (start, len) = below_4_gib(layout::ECAM);
    let used = resources(&[&Memory32Fixed::new(true, start, len)]);
    device("ECAM", &[&name("_HID", &EISAName::new("PNP0C02")), &used])
}

/// An operation region of I/O ports, as named fields of `bits` each.
pub(super) fn registers(region: &str, port: u16, bits: usize, names: &[[u8; 4]]) -> Vec<u8> {
    let access = if bits == 8 { FieldAccessType::Byte } else { FieldAccessType::DWord };
    let fields = names.iter().map(|&name| FieldEntry::Named(name, bits)).collect();
    let field = Field::new(
        region.into(),
        access,
        FieldLockRule::NoLock,
        FieldUpdateRule::WriteAsZeroes,
        fields,
    );
    let size = bits / 8 * names.len();
    [encode(&OpRegion::new(region.into(), OpRegionSpace::SystemIO, &port, &size)), encode(&field)]
        .concat()
}

/// The generic event device, and the button that it reports.
fn events(has_pci: bool) -> Vec<u8> {
    let button = device("PWRB", &[&name("_HID", &EISAName::new("PNP0C0C"))]);
    let on = |event: u8, then: &dyn Aml| {
        encode(&If::new(&And::new(&ZERO, &Local(0), &event), vec![then]))
    };
    let mut handler = encode(&Store::new(&Local(0), &Path::new("PEND")));
    handler.extend(on(power::EVENT_BUTTON, &Notify::new(&Path::new("\\_SB_.PWRB"), &CHANGED)));
    handler.extend(on(power::EVENT_GENERATION, &Notify::new(&Path::new("\\_SB_.VGEN"), &CHANGED)));
    if has_pci {
        handler
            .extend(on(power::EVENT_HOTPLUG, &MethodCall::new(hotplug::SCAN.into(), Vec::new())));
    }
    let level_triggered = Interrupt::new(true, false, false, false, layout::POWER_IRQ);
    let events = device(
        "GED_",
        &[
            &name("_HID", &"ACPI0013"),
            &resources(&[&level_triggered]),
            &Raw(registers("EVTS", layout::POWER_PORT + power::EVENTS, 8, &[*b"PEND"])),
            &Method::new("_EVT".into(), 1, true, vec![&Raw(handler)]),
        ],
    );
    [button, events].concat()
}
