//! Drives and disks.

use std::ffi::OsStr;
use std::path::PathBuf;

use quoll_vmm::{Cache, Disk, Format};

use super::device::{Build, Built, model};
use crate::cmdline::{Opt, Phase, Setup};
use crate::context::Shelf;
use crate::error::{Result, refuse};
use crate::topics::Topic;
use crate::wire::{KeyList, Parsed, enumeration, keyval, object};

pub(super) const TOPIC: Topic = Topic {
    options: &[Opt::new(
        &["drive"],
        "file=FILE,if=virtio|none[,id=ID][,format=qcow2|raw]",
        "a disk",
        Phase::Backend,
        drive,
    )
    .keys::<Drive>()],
    models: &[model!(virtio "virtio-blk", "a disk", disk)],
    review: |inventory| {
        inventory.drives.unused("drive").into_iter().for_each(|text| inventory.notice(text))
    },
    release: |inventory, device| inventory.drives.release(device),
    ..Topic::EMPTY
};

pub(crate) type Drives = Shelf<Drive>;

enumeration! {
    pub(crate) enum Interface { Virtio = "virtio", None = "none", }
    pub(crate) enum CacheMode { WriteBack = "writeback", WriteThrough = "writethrough", Unsafe = "unsafe", }
}

object! {
    pub(crate) struct Drive {
        file: PathBuf,
        r#if: Interface,
        id: Option<String>,
        format: Option<Parsed<Format>>,
        readonly: Option<bool>,
        read_only: Option<bool>,
        cache: Option<CacheMode>,
    }
    struct Properties {
        /// the ID of a -drive
        drive: String,
        serial: Option<String>,
    }
}

fn drive(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let drive: Drive = keyval(value, "")?;
    let id = match (&drive.id, drive.r#if) {
        (Some(id), _) => id.clone(),
        (None, Interface::Virtio) => format!("virtio{}", setup.inventory.drives.iter().count()),
        (None, Interface::None) => refuse!("with if=none, a drive needs an id for its -device"),
    };
    if drive.r#if == Interface::Virtio {
        let mut device = KeyList::parse("virtio-blk", "driver")?;
        device.set("drive", &id);
        setup.add_device_last(device);
    }
    setup.inventory.drives.put(id, drive)
}

fn disk(build: &mut Build<'_>, properties: Properties) -> Result<Built> {
    let drive = build.inventory.drives.claim("drive", &properties.drive, build.id)?;
    let cache = match drive.cache {
        None | Some(CacheMode::WriteBack) => Cache::WriteBack,
        Some(CacheMode::WriteThrough) => Cache::WriteThrough,
        Some(CacheMode::Unsafe) => Cache::Unsafe,
    };
    let disk = Disk::new(&drive.file)
        .cache(cache)
        .read_only(drive.readonly.or(drive.read_only).unwrap_or(false));
    let disk = drive.format.into_iter().fold(disk, |disk, format| disk.format(format.0));
    Ok(Built::device(properties.serial.into_iter().fold(disk, Disk::serial)))
}
