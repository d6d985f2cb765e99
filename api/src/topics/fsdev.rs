//! Shared directories over virtio-9p and virtio-fs: `-fsdev`, `-virtfs`, and Quoll's commands that
//! hot-plug an fsdev.

use std::ffi::OsStr;

use quoll_base::broker::Directory;
use quoll_base::confine::{self, Access, Role};
use quoll_vmm::Share;

use crate::context::MonitorClient;
use crate::error::{Error, ErrorClass, Result, bail};
use crate::inventory::Inventory;
use crate::inventory::backend_table::check_id;
use crate::inventory::fsdev::FsdevOptions;
use crate::qapi::{Empty, QemuOpts, enumeration, keyval, object};
use crate::setup::Setup;
use crate::tables::Topic;
use crate::tables::device::{BuiltDevice, DeviceContext, DeviceModel, model};
use crate::tables::hmp::HmpCommand;
use crate::tables::option::{CliOption, Phase};
use crate::tables::qmp::qmp_command;

pub(crate) const TOPIC: Topic = Topic {
    options: &[
        CliOption::new(
            &["fsdev"],
            "local,id=ID,path=DIR,security_model=none|passthrough|mapped-xattr[,...]",
            "define a host directory to share",
            Phase::Backend,
            |setup, value| add(&mut setup.inventory, keyval(value, "fsdriver")?),
        )
        .keys::<Fsdev>(),
        CliOption::new(
            &["virtfs"],
            "local,path=DIR,mount_tag=TAG,security_model=none|passthrough|mapped-xattr[,...]",
            "define an -fsdev and its virtio-9p or virtio-fs device together",
            Phase::Frontend,
            virtfs,
        )
        .keys::<Virtfs>(),
    ],
    commands: &[
        qmp_command!("x-quoll-fsdev-add", fsdev_add),
        qmp_command!("x-quoll-fsdev-del", remove),
    ],
    hmp: &[
        HmpCommand::new(
            "fsdev_add",
            "local,id=ID,path=DIR,...",
            "add a host directory to share",
            |client, args| {
                fsdev_add(client, keyval(args.rest(), "fsdriver")?).map(|_| String::new())
            },
        ),
        HmpCommand::new("fsdev_del", "ID", "remove an fsdev that is not in use", |client, args| {
            remove(client, IdArgs { id: args.last("id")? }).map(|_| String::new())
        }),
    ],
    report_unused: |inventory| {
        for text in inventory.fsdevs.unused("fsdev") {
            inventory.notice(text);
        }
    },
    ..Topic::EMPTY
};
pub(crate) const MODELS: &[DeviceModel] = &[
    model!(virtio "virtio-9p", "a shared directory, over 9p", virtio_9p),
    model!(virtio "virtio-fs", "a shared directory, over virtio-fs", virtio_fs),
];

enumeration! {
    /// The `protocol` option. The second name is that of Linux's file system type.
    enum Protocol { P9 = "9p", VirtioFs = "virtio-fs", Virtiofs = "virtiofs", }
}

object! {
    struct Fsdev { id: String, ..options: FsdevOptions, }
    struct Virtfs {
        id: Option<String>,
        "mount_tag" tag: String,
        /// the kind of device, which is 9p by default
        protocol: Option<Protocol>,
        ..options: FsdevOptions,
    }
    struct IdArgs { id: String, }
    struct Virtio9pProperties {
        /// the ID of an -fsdev
        fsdev: String,
        /// the tag by which the guest mounts the share
        "mount_tag" tag: String,
    }
    struct VirtioFsProperties {
        /// the ID of an -fsdev
        fsdev: String,
        /// the tag by which the guest mounts the share
        "mount_tag" mount_tag: Option<String>,
        /// the name that vhost-user-fs has for mount_tag
        tag: Option<String>,
    }
}

fn add(inventory: &mut Inventory, Fsdev { id, options }: Fsdev) -> Result<()> {
    // Validate now, so that an error is reported for this option and not for the device that uses
    // it.
    let _ = options.share(&id)?;
    // The grant is made now, because a monitor may add the device later.
    let access = if options.readonly == Some(true) { Access::Read } else { Access::Write };
    confine::grant(Role::Control, &options.path, access);
    inventory.fsdevs.check_free(&id)?;
    let broker = Directory::request(&options.path, access);
    let broker = broker.map_err(|error| Error::from(error).context(options.path.display()))?;
    inventory.fsdevs.put(id, (options, broker))
}

fn fsdev_add(client: &mut MonitorClient, fsdev: Fsdev) -> Result<Empty> {
    check_id(&fsdev.id)?;
    add(&mut client.inventory(), fsdev)?;
    Ok(Empty {})
}

fn remove(client: &mut MonitorClient, IdArgs { id }: IdArgs) -> Result<Empty> {
    let fsdevs = &mut client.inventory().fsdevs;
    if fsdevs.get(&id).is_some_and(|options| options.user.is_some()) {
        bail!("fsdev '{id}' is in use");
    }
    fsdevs
        .remove(&id)
        .map(|_| Empty {})
        .ok_or_else(|| ErrorClass::DeviceNotFound.error(format_args!("fsdev '{id}' not found")))
}

fn virtfs(setup: &mut Setup, value: &OsStr) -> Result<()> {
    let Virtfs { id, tag, protocol, options } = keyval(value, "fsdriver")?;
    let id = id.unwrap_or_else(|| tag.clone());
    let driver = match protocol {
        None | Some(Protocol::P9) => "virtio-9p",
        Some(Protocol::VirtioFs | Protocol::Virtiofs) => "virtio-fs",
    };
    let mut device = QemuOpts::parse(driver, "driver")?;
    device.set("fsdev", &id);
    device.set("mount_tag", tag);
    setup.add_device(device);
    add(&mut setup.inventory, Fsdev { id, options })
}

fn claim_share(build: &mut DeviceContext<'_>, fsdev: &str, tag: &str) -> Result<Share> {
    let (options, broker) = build.inventory.fsdevs.claim("fsdev", fsdev, build.id)?;
    Ok(options.share(tag)?.through_broker(broker.clone()))
}

fn virtio_9p(build: &mut DeviceContext<'_>, properties: Virtio9pProperties) -> Result<BuiltDevice> {
    Ok(BuiltDevice::device(claim_share(build, &properties.fsdev, &properties.tag)?))
}

fn virtio_fs(build: &mut DeviceContext<'_>, properties: VirtioFsProperties) -> Result<BuiltDevice> {
    let tag = match (properties.mount_tag, properties.tag) {
        (Some(tag), None) | (None, Some(tag)) => tag,
        (None, None) => bail!("Parameter 'mount_tag' is missing"),
        (Some(_), Some(_)) => bail!("tag is another name for mount_tag; give only one of them"),
    };
    Ok(BuiltDevice::device(claim_share(build, &properties.fsdev, &tag)?.virtio_fs()))
}
