//! The AML by which the guest's `acpiphp` notices PCI functions come and go.

use acpi_tables::Aml;
use acpi_tables::aml::{And, Arg, If, Method, MethodCall, Notify, Path, Store, ZERO};
use quoll_devices::pci::SLOTS;

use super::dsdt::{Raw, device, name, registers};
use super::{encode, layout};

const DEVICE_CHECK: u8 = 1;
const EJECT_REQUEST: u8 = 3;

/// The method that the event device calls.
pub(super) const SCAN: &str = "\\_SB_.PCI0.SCAN";

/// What goes into the host bridge's scope.
pub(super) fn slots() -> Vec<u8> {
    let mut body = registers("HPLG", layout::HOTPLUG_PORT, 32, &[*b"CAME", *b"GOES", *b"EJCT"]);
    let mut notifications = Vec::new();
    for slot in 1..SLOTS {
        let (label, bit) = (format!("SL{slot:02X}"), 1_u32 << slot);
        let eject = encode(&Method::new(
            "_EJ0".into(),
            1,
            false,
            vec![&Store::new(&Path::new("EJCT"), &bit)],
        ));
        let address = name("_ADR", &(u32::from(slot) << 16));
        body.extend(device(&label, &[&address, &name("_SUN", &slot), &Raw(eject)]));
        let notify = encode(&Notify::new(&Path::new(&label), &Arg(1)));
        If::new(&And::new(&ZERO, &Arg(0), &bit), vec![&Raw(notify)])
            .to_aml_bytes(&mut notifications);
    }
    Method::new("TELL".into(), 2, false, vec![&Raw(notifications)]).to_aml_bytes(&mut body);
    let tell = |register, what: u8| {
        Raw(encode(&MethodCall::new("TELL".into(), vec![&Path::new(register), &what])))
    };
    let (came, goes) = (tell("CAME", DEVICE_CHECK), tell("GOES", EJECT_REQUEST));
    Method::new("SCAN".into(), 0, true, vec![&came, &goes]).to_aml_bytes(&mut body);
    body
}
