//! The device models of disks: virtio-blk, and the IDE and SCSI models that virtio-blk stands in
//! for.

use quoll_vmm::spec::{DiskSpec, Model};
use quoll_vmm::{Device, DiskErrorPolicy};

use super::drive::Media;
use crate::error::{Result, bail};
use crate::inventory::block::options::{
    BlockdevOnError, DiskOptions, given_keys, no_effect_notice,
};
use crate::inventory::machine::MachineType;
use crate::qapi::{OtherMembers, Size, enumeration, object};
use crate::tables::device::{BuiltDevice, DeviceContext};

enumeration! {
    pub(super) enum OnOffAuto { On = "on", Off = "off", Auto = "auto", }
}

object! {
    pub(super) struct DiskProperties {
        /// the ID of a -drive, or the name of a node
        drive: Option<String>,
        "logical_block_size" logical: Option<Size>,
        "physical_block_size" physical: Option<Size>,
        write_cache: Option<OnOffAuto>,
        /// no effect: give the drive file.locking=off
        share_rw: Option<bool>,
        ..disk: DiskOptions,
    }
    pub(super) struct VirtioBlkProperties {
        /// whether the guest may switch the write cache
        config_wce: Option<bool>,
        num_queues: Option<u16>,
        queue_size: Option<u16>,
        discard: Option<bool>,
        write_zeroes: Option<bool>,
        /// no effect
        scsi: Option<bool>,
        /// no effect: each disk has threads of its own
        iothread: Option<String>,
        ..shared: DiskProperties,
    }
    pub(super) struct LegacyDiskProperties {
        /// the order in which disks are tried, without -kernel
        bootindex: Option<i32>,
        /// no effect
        unit: Option<u32>,
        /// no effect
        channel: Option<u32>,
        /// no effect
        scsi_id: Option<u32>,
        /// no effect
        lun: Option<u32>,
        /// no effect
        "device_id" device_id: Option<String>,
        /// no effect
        "rotation_rate" rotation_rate: Option<u16>,
        ..shared: DiskProperties,
    }
    pub(super) struct ScsiControllerProperties { ..properties: OtherMembers, }
}

const VIRTIO_BLK_ID_BYTES: usize = 20;

/// Claims the drive that `keys` names and returns its disk, or `None` if there is no medium.
fn disk(build: &mut DeviceContext<'_>, properties: &DiskProperties) -> Result<Option<DiskSpec>> {
    let Some(name) = &properties.drive else { return Ok(None) };
    let node = build.inventory.drives.claim(name, build.id)?;
    let Some((_, drive_id)) = &node.entry else { return Ok(None) };
    let bytes = |size: Size| u32::try_from(size.0).unwrap_or(u32::MAX);
    let mut disk = DiskSpec::default();
    disk.drive.clone_from(drive_id);
    disk.owns_drive = node.id.is_some();
    disk.logical_block_size = properties.logical.map_or(512, bytes);
    disk.physical_block_size = properties.physical.map_or(disk.logical_block_size, bytes);

    let policy = |own: Option<BlockdevOnError>, drive: Option<BlockdevOnError>| {
        own.and_then(BlockdevOnError::choice).or(drive.and_then(BlockdevOnError::choice))
    };
    let own = &properties.disk;
    let drive = &node.disk;
    disk.serial = own.serial.clone().or(drive.serial.clone()).unwrap_or_default();
    disk.on_read_error = policy(own.rerror, drive.rerror).unwrap_or(DiskErrorPolicy::Report);
    disk.on_write_error = policy(own.werror, drive.werror).unwrap_or(DiskErrorPolicy::StopIfFull);
    disk.write_cache = properties
        .write_cache
        .filter(|mode| *mode != OnOffAuto::Auto)
        .map(|mode| mode == OnOffAuto::On);
    if disk.serial.len() > VIRTIO_BLK_ID_BYTES {
        build.substitute(format_args!(
            "the guest sees only the first {VIRTIO_BLK_ID_BYTES} bytes of serial"
        ))?;
    }
    Ok(Some(disk))
}

pub(super) fn virtio(
    build: &mut DeviceContext<'_>,
    properties: VirtioBlkProperties,
) -> Result<BuiltDevice> {
    let Some(mut disk) = disk(build, &properties.shared)? else {
        match properties.shared.drive {
            Some(_) => bail!("Device needs media, but drive is empty"),
            None => bail!("drive property not set"),
        }
    };
    let ineffective = given_keys([
        ("share-rw", properties.shared.share_rw == Some(true)),
        ("scsi", properties.scsi == Some(true)),
        ("iothread", properties.iothread.is_some()),
    ]);
    if let Some(text) = no_effect_notice(&ineffective) {
        build.substitute(text)?;
    }
    disk.write_cache_switch = properties.config_wce != Some(false);
    disk.discard = properties.discard != Some(false);
    disk.write_zeros = properties.write_zeroes != Some(false);
    disk.queue_size = properties.queue_size.unwrap_or(disk.queue_size);
    disk.queues = properties.num_queues.unwrap_or(disk.queues);
    Ok(BuiltDevice::device(Model::VirtioBlk(disk)))
}

/// Builds a virtio-blk disk in place of an IDE or SCSI disk or CD-ROM.
pub(super) fn legacy(
    build: &mut DeviceContext<'_>,
    properties: LegacyDiskProperties,
    media: Media,
) -> Result<BuiltDevice> {
    let Some(mut disk) = disk(build, &properties.shared)? else {
        if media == Media::Disk {
            bail!("Device needs media; give it a drive with a file");
        }
        return build.leave_out("the drive has no medium");
    };
    build.substitute(
        "served by virtio-blk, as /dev/vdX; its address and other traits have no effect",
    )?;
    build.boot_index = properties.bootindex;
    disk.read_only = media == Media::Cdrom;
    let device = Device::from(Model::VirtioBlk(disk));
    let mmio = build.inventory.machine.kind == MachineType::Microvm && build.vm.is_none();
    Ok(BuiltDevice::device(if mmio { device.mmio() } else { device }))
}

/// Accepts a virtio-scsi controller as a placeholder.
pub(super) fn controller(
    build: &mut DeviceContext<'_>,
    _: ScsiControllerProperties,
) -> Result<BuiltDevice> {
    build.substitute("left out: each of its disks is served by virtio-blk")?;
    Ok(BuiltDevice::Placeholder)
}
