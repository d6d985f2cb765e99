//! The PCI bus, as the monitors show it.

use std::fmt::Write;

use quoll_vmm::PciFunction;

use super::given_id;
use crate::context::Call;
use crate::error::Result;
use crate::wire::{Empty, object};

object! {
    pub(super) struct BusInfo { bus: u8, devices: Vec<DeviceInfo>, }
    pub(super) struct ClassInfo { class: u16, desc: Option<String>, }
    pub(super) struct Ids { device: u16, vendor: u16, subsystem: Option<u16>, subsystem_vendor: Option<u16>, }
    pub(super) struct BarInfo {
        bar: u8,
        r#type: String,
        address: i64,
        size: u64,
        prefetch: bool,
        "mem_type_64" is_64_bit: bool,
    }
    pub(super) struct DeviceInfo {
        bus: u8,
        slot: u8,
        function: u8,
        "class_info" class_info: ClassInfo,
        id: Ids,
        irq: Option<u8>,
        "irq_pin" irq_pin: u8,
        "qdev_id" qdev_id: String,
        regions: Vec<BarInfo>,
    }
}

const CLASSES: [(u16, &str); 3] =
    [(0x0100, "SCSI controller"), (0x0200, "Ethernet controller"), (0x0600, "Host bridge")];

fn device_info(PciFunction { slot, id, header, bars, .. }: PciFunction) -> DeviceInfo {
    let word = |offset: usize| u16::from_le_bytes([header[offset], header[offset + 1]]);
    let (class, irq_pin) = (word(0x0a), header[0x3d]);
    let regions = (0..).zip(bars).filter_map(|(bar, range)| {
        let range = range?;
        let (address, size) = (range.start.cast_signed(), range.end - range.start);
        Some(BarInfo {
            bar,
            r#type: "memory".into(),
            address,
            size,
            prefetch: false,
            is_64_bit: false,
        })
    });
    DeviceInfo {
        bus: 0,
        slot,
        function: 0,
        class_info: ClassInfo {
            class,
            desc: CLASSES
                .iter()
                .find(|(known, _)| *known == class)
                .map(|(_, desc)| desc.to_string()),
        },
        id: Ids {
            device: word(2),
            vendor: word(0),
            subsystem: Some(word(0x2e)),
            subsystem_vendor: Some(word(0x2c)),
        },
        irq: (irq_pin != 0).then_some(header[0x3c]),
        irq_pin,
        qdev_id: id.as_deref().and_then(given_id).unwrap_or_default().into(),
        regions: regions.collect(),
    }
}

pub(super) fn query(call: &mut Call, _: Empty) -> Result<Vec<BusInfo>> {
    let devices: Vec<_> = call.vm.pci_functions()?.into_iter().map(device_info).collect();
    Ok(Vec::from_iter((!devices.is_empty()).then_some(BusInfo { bus: 0, devices })))
}

pub(super) fn describe(call: &Call) -> Result<String> {
    let mut text = String::new();
    for DeviceInfo { slot, class_info, id, irq, qdev_id, regions, .. } in
        call.vm.pci_functions()?.into_iter().map(device_info)
    {
        let class = class_info.desc.unwrap_or_else(|| format!("Class {:04x}", class_info.class));
        let _ = writeln!(
            text,
            "  Bus  0, device {slot:3}, function 0:\n    {class}: PCI device {:04x}:{:04x}",
            id.vendor, id.device
        );
        text.extend(irq.map(|irq| format!("      IRQ {irq}, pin A\n")));
        for BarInfo { bar, address, size, .. } in regions {
            let _ = writeln!(
                text,
                "      BAR{bar}: 32 bit memory at {address:#010x} [{:#010x}].",
                address.cast_unsigned() + size - 1
            );
        }
        let _ = writeln!(text, "      id \"{qdev_id}\"");
    }
    Ok(text)
}
