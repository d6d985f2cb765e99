//! Shared folders.

use std::ffi::OsStr;
use std::path::PathBuf;

use quoll_vmm::Share;

use super::device::{Build, Built, model};
use crate::cmdline::{Opt, Phase, Setup};
use crate::context::{Call, Inventory, Shelf, check_id};
use crate::error::{Class, Result, refuse};
use crate::hmp;
use crate::qmp::command;
use crate::topics::Topic;
use crate::wire::{Empty, KeyList, enumeration, keyval, object};

pub(super) const TOPIC: Topic = Topic {
    options: &[
        Opt::new(
            &["fsdev"],
            "local,id=ID,path=DIR,security_model=none[,readonly=on]",
            "a folder to share",
            Phase::Backend,
            |setup, value| add(&mut setup.inventory, keyval(value, "fsdriver")?),
        )
        .keys::<Fsdev>(),
        Opt::new(
            &["virtfs"],
            "local,path=DIR,mount_tag=TAG,security_model=none[,readonly=on]",
            "-fsdev and its -device in one",
            Phase::Frontend,
            virtfs,
        )
        .keys::<Virtfs>(),
    ],
    models: &[model!(virtio "virtio-9p", "a shared folder", share)],
    commands: &[command!("x-quoll-fsdev-add", add_now), command!("x-quoll-fsdev-del", remove)],
    hmp: &[
        hmp::Command::new(
            "fsdev_add",
            "local,id=ID,path=DIR,...",
            "add a folder for a share",
            |call, words| add_now(call, keyval(words.rest(), "fsdriver")?).map(|_| String::new()),
        ),
        hmp::Command::new(
            "fsdev_del",
            "ID",
            "remove a folder that is not in use",
            |call, words| remove(call, Id { id: words.last("id")? }).map(|_| String::new()),
        ),
    ],
    review: |inventory| {
        inventory.folders.unused("fsdev").into_iter().for_each(|text| inventory.notice(text))
    },
    release: |inventory, device| inventory.folders.release(device),
    ..Topic::EMPTY
};

pub(crate) type Folders = Shelf<Folder>;

enumeration! {
    pub(crate) enum Driver { Local = "local", }
    pub(crate) enum SecurityModel {
        None = "none", Passthrough = "passthrough", Mapped = "mapped", MappedXattr = "mapped-xattr", MappedFile = "mapped-file",
    }
    /// Inode numbers are always kept distinct, which suits both.
    pub(crate) enum Multidevs { Remap = "remap", Warn = "warn", }
}

object! {
    pub(crate) struct Folder {
        fsdriver: Option<Driver>,
        path: PathBuf,
        "security_model" security_model: SecurityModel,
        readonly: Option<bool>,
        multidevs: Option<Multidevs>,
    }
    struct Fsdev { id: String, ..folder: Folder, }
    struct Virtfs { id: Option<String>, "mount_tag" tag: String, ..folder: Folder, }
    struct Id { id: String, }
    struct Properties {
        /// the ID of an -fsdev
        fsdev: String,
        /// the name that the guest mounts
        "mount_tag" tag: String,
    }
}

fn add(inventory: &mut Inventory, Fsdev { id, folder }: Fsdev) -> Result<()> {
    match folder.security_model {
        SecurityModel::None => {}
        SecurityModel::Passthrough => {
            inventory.notice(format_args!("-fsdev '{id}': passthrough is served as none, which ignores a refused change of owner"));
        }
        mapped => refuse!("security_model={mapped} is not available; use security_model=none"),
    }
    inventory.folders.put(id, folder)
}

fn add_now(call: &mut Call, fsdev: Fsdev) -> Result<Empty> {
    check_id(&fsdev.id)?;
    let mut inventory = call.inventory();
    add(&mut inventory, fsdev)?;
    inventory.publish_notices();
    Ok(Empty {})
}

fn remove(call: &mut Call, Id { id }: Id) -> Result<Empty> {
    let folders = &mut call.inventory().folders;
    if folders.get(&id).is_some_and(|folder| folder.user.is_some()) {
        refuse!("fsdev '{id}' is in use");
    }
    folders
        .remove(&id)
        .map(|_| Empty {})
        .ok_or_else(|| Class::DeviceNotFound.error(format_args!("fsdev '{id}' not found")))
}

fn virtfs(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let Virtfs { id, tag, folder } = keyval(value, "fsdriver")?;
    let id = id.unwrap_or_else(|| tag.clone());
    let mut device = KeyList::parse("virtio-9p", "driver")?;
    device.set("fsdev", &id);
    device.set("mount_tag", tag);
    setup.add_device(device);
    add(&mut setup.inventory, Fsdev { id, folder })
}

fn share(build: &mut Build<'_>, properties: Properties) -> Result<Built> {
    let folder = build.inventory.folders.claim("fsdev", &properties.fsdev, build.id)?;
    Ok(Built::device(
        Share::new(&folder.path, properties.tag).read_only(folder.readonly.unwrap_or(false)),
    ))
}
