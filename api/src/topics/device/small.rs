//! Models with no back end of their own, and those that a headless guest has no use for.

use quoll_vmm::{Entropy, PanicNotifier, Watchdog};

use super::{Build, Built, Entry, model};
use crate::error::{Result, refuse};
use crate::topics::Topic;
use crate::topics::machine::objects::Object;
use crate::wire::{Empty, Rest, object};

const HEADLESS: &str = "left out, since the guest is headless";
const BRIDGE: &str = "left out: its devices go on the root bus, where all slots are hot-pluggable";

pub(crate) const TOPIC: Topic = Topic {
    models: &[
        model!(virtio "virtio-rng", "entropy from the host's kernel", entropy),
        model!(isa "pvpanic", "tells of a guest's panic", |_, Empty {}| Ok(Built::device(PanicNotifier::port()))),
        model!(pci "pvpanic-pci", "tells of a guest's panic", |_, Empty {}| Ok(Built::device(PanicNotifier::pci()))),
        model!(pci "i6300esb", "a watchdog", |_, Empty {}| Ok(Built::device(Watchdog::new()))),
        model!(other "usb-tablet", HEADLESS, headless),
        model!(other "usb-kbd", HEADLESS, headless),
        model!(other "usb-mouse", HEADLESS, headless),
        model!(other "qemu-xhci", HEADLESS, headless),
        model!(other "VGA", HEADLESS, headless),
        model!(other "virtio-vga", HEADLESS, headless),
        model!(virtio "virtio-gpu", HEADLESS, headless),
        model!(virtio "virtio-keyboard", HEADLESS, headless),
        model!(virtio "virtio-mouse", HEADLESS, headless),
        model!(virtio "virtio-tablet", HEADLESS, headless),
        model!(other "pci-bridge", BRIDGE, |build, _: Any| left_out(build, BRIDGE)),
        model!(other "pcie-root-port", BRIDGE, |build, _: Any| left_out(build, BRIDGE)),
        model!(other "vmgenid", "the generation ID, which every machine has", generation),
        model!(other "vmcoreinfo", "left out", |build, _: Any| left_out(build, "left out, so dumps have no VMCOREINFO note")),
    ],
    ..Topic::EMPTY
};

object! {
    struct Any { ..properties: Rest, }
    struct GenerationProperties {
        /// auto
        guid: Option<String>,
    }
    struct EntropyProperties {
        /// the ID of an -object rng-random or rng-builtin
        rng: Option<String>,
        /// no effect
        max_bytes: Option<u64>,
        /// no effect
        period: Option<u32>,
    }
}

fn entropy(build: &mut Build<'_>, properties: EntropyProperties) -> Result<Built> {
    if let Some(id) = properties.rng
        && !matches!(
            build.inventory.machine.objects.claim("object", &id, build.id)?,
            Object::Random(_) | Object::Builtin(_)
        )
    {
        refuse!("the object '{id}' is no source of entropy");
    }
    if properties.max_bytes.is_some() {
        build.notice("the rate is not limited");
    }
    Ok(Built::device(Entropy::new()))
}

fn generation(build: &mut Build<'_>, properties: GenerationProperties) -> Result<Built> {
    if properties.guid.is_some_and(|guid| guid != "auto") {
        build.notice("the guid has no effect: each start and restore draws a new one");
    }
    Ok(Built::Part(Box::new(|| ())))
}

fn left_out(build: &mut Build<'_>, why: &str) -> Result<Built> {
    build.notice(why);
    Ok(Built::Part(Box::new(|| ())))
}

fn headless(build: &mut Build<'_>, _: Any) -> Result<Built> {
    left_out(build, HEADLESS)
}

pub(super) fn is_bridge(entry: &Entry) -> bool {
    matches!(entry.driver.as_str(), "pci-bridge" | "pcie-root-port")
}
