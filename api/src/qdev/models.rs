//! The list of all device models, the lookup of a model by name, and `-device help`.

use crate::error::{Error, Result, closest_match};
use crate::tables::device::{Bus, DeviceModel};
use crate::topics::{balloon, block, chardev, fsdev, misc_devices, net};

/// The models of each topic, in the order in which `-device help` lists them.
const MODELS: &[&[DeviceModel]] = &[
    block::MODELS,
    net::MODELS,
    fsdev::MODELS,
    chardev::ports::MODELS,
    balloon::MODELS,
    misc_devices::MODELS,
];

/// Iterates over all device models.
pub(crate) fn models() -> impl Iterator<Item = &'static DeviceModel> + Clone {
    MODELS.iter().copied().flatten()
}

/// Name prefixes of QEMU's models that Quoll lacks, each with the nearest thing that works.
const UNSUPPORTED_MODELS: [(&str, &str); 10] = [
    ("isa-serial", "use -serial chardev:ID"),
    (
        "vhost-user-fs",
        "Quoll needs no virtiofsd; use -virtfs local,path=DIR,mount_tag=TAG,security_model=none,protocol=virtio-fs",
    ),
    ("vhost-vsock", "use virtio-vsock-pci,guest-cid=CID,path=SOCKET"),
    ("vhost-", "use the virtio device of that kind"),
    ("vfio", "Quoll cannot pass a host's device through"),
    ("tpm", "Quoll has no TPM"),
    ("nvdimm", "give the image as a virtio-blk disk"),
    ("nvme", "use virtio-blk-pci"),
    ("pc-dimm", "give the VM all its memory with -m"),
    ("ivshmem", "use ivshmem-plain"),
];

/// Looks up the model that `driver` names. Also returns whether the name selects virtio-mmio (true)
/// or PCI (false), if it selects a transport.
pub(crate) fn find(driver: &str) -> Result<(&'static DeviceModel, Option<bool>)> {
    let found = models().find_map(|model| match (driver.strip_prefix(model.name)?, model.bus) {
        ("", _) => Some((model, None)),
        ("-pci" | "-pci-non-transitional", Bus::Virtio) => Some((model, Some(false))),
        ("-device", Bus::Virtio) => Some((model, Some(true))),
        _ => None,
    });
    found.ok_or_else(|| {
        let names: Vec<_> = models().flat_map(DeviceModel::names).map(|(name, _)| name).collect();
        let unsupported = UNSUPPORTED_MODELS
            .iter()
            .find(|(start, _)| driver.starts_with(start))
            .map(|(_, hint)| hint.to_string());
        let hint = unsupported.or_else(|| {
            closest_match(driver, names.iter().map(String::as_str))
                .map(|name| format!("use {name}"))
        });
        Error::new(format_args!(
            "'{driver}' is not a valid device model name; {}",
            hint.as_deref().unwrap_or("-device help lists them")
        ))
    })
}

/// Returns the output of `-device help`, or of `-device MODEL,help`.
pub(super) fn help(subject: Option<&str>) -> Result<String> {
    if let Some(driver) = subject.map(|subject| subject.trim_start_matches("driver=")) {
        return Ok(format!("{driver} options:\n{}", find(driver)?.0.layout().help()));
    }
    let lines = models().filter(|model| model.is_emulated).flat_map(|model| {
        model.names().into_iter().map(|(name, mmio)| {
            let bus = match model.bus {
                Bus::Virtio if mmio => ", bus virtio-bus".into(),
                Bus::Virtio => format!(", bus PCI, alias \"{}\"", model.name),
                Bus::Pci => ", bus PCI".into(),
                Bus::Isa => ", bus ISA".into(),
                Bus::Other => String::new(),
            };
            format!("name \"{name}\"{bus}, desc \"{}\"\n", model.description)
        })
    });
    Ok(lines.collect())
}
