//! The models that `-device` knows.

use quoll_vmm::{Device, Entropy, Share};

use super::backends::{Backends, Folder};
use super::params::Params;
use crate::error::{Result, nearest, refuse};

struct Model {
    /// QEMU's name, then its aliases.
    names: &'static [&'static str],
    build: fn(&mut Params, &mut Backends) -> Result<Device>,
}

const MODELS: &[Model] = &[
    Model {
        names: &["virtio-blk-pci", "virtio-blk", "virtio-blk-pci-non-transitional"],
        build: disk,
    },
    Model {
        names: &["virtio-net-pci", "virtio-net", "virtio-net-pci-non-transitional"],
        build: nic,
    },
    Model {
        names: &["virtio-9p-pci", "virtio-9p", "virtio-9p-pci-non-transitional"],
        build: share,
    },
    Model {
        names: &["virtio-rng-pci", "virtio-rng", "virtio-rng-pci-non-transitional"],
        build: |_, _| Ok(Entropy::new().into()),
    },
];

pub(super) fn build(mut params: Params, backends: &mut Backends) -> Result<Device> {
    let name = params.require_text("driver")?;
    let Some(model) = MODELS.iter().find(|model| model.names.contains(&name.as_str())) else {
        let known: Vec<_> = MODELS.iter().map(|model| model.names[0]).collect();
        let hint = nearest(&name, known.clone()).map_or_else(|| known.join(", "), String::from);
        refuse!("'{name}' is not a valid device model name; use {hint}");
    };
    let device = (model.build)(&mut params, backends)?;
    params.take("id");
    params.finish().map(|()| device)
}

fn disk(params: &mut Params, backends: &mut Backends) -> Result<Device> {
    let disk = backends.drives.claim("drive", &params.require_text("drive")?)?;
    Ok(params.text("serial").into_iter().fold(disk, |disk, serial| disk.serial(serial)).into())
}

fn nic(params: &mut Params, backends: &mut Backends) -> Result<Device> {
    let nic = backends.netdevs.claim("netdev", &params.require_text("netdev")?)?;
    Ok(params.parsed("mac")?.into_iter().fold(nic, |nic, mac| nic.mac(mac)).into())
}

fn share(params: &mut Params, backends: &mut Backends) -> Result<Device> {
    let Folder { path, read_only } =
        backends.fsdevs.claim("fsdev", &params.require_text("fsdev")?)?;
    Ok(Share::new(path, params.require_text("mount_tag")?).read_only(read_only).into())
}
