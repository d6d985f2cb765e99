//! The part of a spec that describes a device.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MemoryFile, encoding};
use crate::{DiskErrorPolicy, IdRange, MacAddress, SecurityModel, ShareCache};

/// A device, and its place in the machine. A `DeviceSpec` converts into a
/// [`Device`](crate::Device), so it can be added to a builder or hot-plugged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DeviceSpec {
    /// The ID by which events and commands refer to the device. The default is like `device[0]`.
    pub id: Option<String>,
    /// What the device is.
    #[serde(flatten)]
    pub model: Model,
    /// The bus of a virtio device.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub transport: Transport,
    /// The PCI slot, from 1 to 31. The default is the lowest free one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<u8>,
    /// The position of a disk in the boot order, lowest first. Disks without one come last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boot_index: Option<u32>,
}

impl From<Model> for DeviceSpec {
    fn from(model: Model) -> Self {
        Self { id: None, model, transport: Transport::default(), slot: None, boot_index: None }
    }
}

/// The transport of a virtio device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Transport {
    /// Virtio over PCI.
    #[default]
    Pci,
    /// Virtio over MMIO. Such a device cannot be hot-plugged or unplugged.
    Mmio,
}

/// The device models, under the names that QEMU gives them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Model {
    /// A disk.
    VirtioBlk(DiskSpec),
    /// A NIC.
    VirtioNet(NicSpec),
    /// A host directory that the guest mounts over 9p.
    #[serde(rename = "virtio-9p")]
    Virtio9p(ShareSpec),
    /// A controller for consoles and named ports.
    VirtioSerial {
        /// One more than the highest port number, from 1 to 511.
        max_ports: u16,
    },
    /// A port of a virtio-serial controller, which must come earlier in the list of devices.
    #[serde(rename = "virtserialport")]
    VirtioPort(PortSpec),
    /// A memory balloon.
    VirtioBalloon(BalloonSpec),
    /// An entropy source that is fed by the host's kernel.
    VirtioRng {},
    /// Stream sockets between the host and the guest.
    VirtioVsock {
        /// The guest's context ID, which is 3 or more.
        guest_cid: u32,
        /// The Unix socket through which other programs connect, as with Firecracker.
        path: Option<PathBuf>,
    },
    /// The pvpanic device at I/O port 0x505.
    Pvpanic {},
    /// The pvpanic device as a PCI function.
    PvpanicPci {},
    /// Intel's 6300ESB watchdog.
    I6300esb {},
    /// Memory that the guest shares with other programs.
    IvshmemPlain {
        /// The file that holds the memory.
        file: MemoryFile,
        /// The size in bytes, which is a power of two up to 256 MiB.
        #[serde(deserialize_with = "encoding::Size::deserialize")]
        #[schemars(with = "encoding::Size")]
        size: u64,
    },
    /// A device of the program's own, which it attaches under this device's ID.
    Custom {
        /// The name under which snapshots know the model.
        kind: String,
    },
    /// A host directory that the guest mounts over virtio-fs.
    VirtioFs(ShareSpec),
}

/// A virtio-blk disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DiskSpec {
    /// The ID of the drive that holds the data.
    pub drive: String,
    /// Whether the drive is closed and removed when the disk is unplugged.
    pub owns_drive: bool,
    /// Whether the guest may only read, even if the drive is writable.
    pub read_only: bool,
    /// The serial number, of which the guest sees the first 20 bytes.
    pub serial: String,
    /// The size in bytes of the smallest request.
    pub logical_block_size: u32,
    /// The request size in bytes that the guest should prefer.
    pub physical_block_size: u32,
    /// Whether the write cache starts enabled. By default, the drive's cache mode decides.
    pub write_cache: Option<bool>,
    /// Whether the guest may turn the write cache on and off.
    pub write_cache_switch: bool,
    /// The number of virtqueues, from 1 to 64.
    pub queues: u16,
    /// The size of each virtqueue, which is a power of two up to 1,024.
    pub queue_size: u16,
    /// Whether the guest is offered discard requests.
    pub discard: bool,
    /// Whether the guest is offered write-zeroes requests.
    pub write_zeros: bool,
    /// The response to a failed read.
    pub on_read_error: DiskErrorPolicy,
    /// The response to a failed write or flush.
    pub on_write_error: DiskErrorPolicy,
}

impl Default for DiskSpec {
    fn default() -> Self {
        Self {
            drive: String::new(),
            owns_drive: false,
            read_only: false,
            serial: String::new(),
            logical_block_size: 512,
            physical_block_size: 512,
            write_cache: None,
            write_cache_switch: true,
            queues: 1,
            queue_size: 256,
            discard: true,
            write_zeros: true,
            on_read_error: DiskErrorPolicy::Report,
            on_write_error: DiskErrorPolicy::Report,
        }
    }
}

/// A virtio-net NIC.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NicSpec {
    /// The ID of the network back end. Without one, the NIC is connected to nothing.
    pub network: Option<String>,
    /// The MAC address. By default, the back end provides one.
    pub mac: Option<MacAddress>,
    /// The MTU that the guest is told to use.
    pub mtu: Option<u16>,
    /// The link speed in Mbit/s that the guest is told. It limits nothing.
    pub speed: Option<u32>,
    /// Whether the guest is told that the link is full duplex or half duplex.
    pub full_duplex: Option<bool>,
    /// The size of each receive queue: 256, 512 or 1,024.
    pub rx_queue_size: u16,
    /// The size of each transmit queue: 256, 512 or 1,024.
    pub tx_queue_size: u16,
    /// A mask of the virtio feature bits that are not offered.
    pub disabled_features: u64,
}

impl Default for NicSpec {
    fn default() -> Self {
        Self {
            network: None,
            mac: None,
            mtu: None,
            speed: None,
            full_duplex: None,
            rx_queue_size: 256,
            tx_queue_size: 256,
            disabled_features: 0,
        }
    }
}

/// A host directory that the guest mounts over 9p or virtio-fs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ShareSpec {
    /// The host directory.
    pub path: PathBuf,
    /// The mount tag, by which the guest mounts the share.
    pub tag: String,
    /// Whether the guest may only read.
    #[serde(default)]
    pub read_only: bool,
    /// Where the guest's owners and modes are stored.
    #[serde(default)]
    pub security_model: SecurityModel,
    /// The host's mode for new files under `mapped_xattr`. The default is 0600.
    pub file_mode: Option<u32>,
    /// The host's mode for new directories under `mapped_xattr`. The default is 0700.
    pub directory_mode: Option<u32>,
    /// Whether the guest is kept out of other file systems that are mounted under the directory.
    #[serde(default)]
    pub one_file_system: bool,
    /// Whether the host starts to write each change to its disk at once.
    #[serde(default)]
    pub write_out: bool,
    /// The user IDs that the guest sees under other numbers than the host.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub uid_map: Vec<IdRange>,
    /// The group IDs that the guest sees under other numbers than the host.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub gid_map: Vec<IdRange>,
    /// How long the guest may cache what it has read, only for virtio-fs. The default is `auto`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<ShareCache>,
    /// Whether the guest gathers writes in its page cache, only for virtio-fs.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub writeback: bool,
    /// Whether file locks stay within the guest, only for virtio-fs.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub local_locks: bool,
    /// Whether the guest can set and enforce POSIX ACLs, only for virtio-fs.
    #[serde(default, skip_serializing_if = "encoding::is_default")]
    pub posix_acl: bool,
}

/// A port of a virtio-serial controller.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PortSpec {
    /// The controller's device ID.
    pub controller: String,
    /// The ID of the character device. Without one, output is discarded.
    pub chardev: Option<String>,
    /// Whether the port is a console, which Linux calls `hvcN`.
    pub console: bool,
    /// The name under which Linux lists the port in `/dev/virtio-ports`.
    pub name: Option<String>,
    /// The port number. The default is the lowest free one; 0 is reserved for a console.
    pub number: Option<u16>,
}

/// A memory balloon.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BalloonSpec {
    /// Whether the guest may take pages back when it runs out of memory.
    pub deflate_on_oom: bool,
    /// Whether the guest reports its free pages, so that the host can reclaim them.
    pub free_page_reporting: bool,
    /// The interval at which the guest is asked for memory statistics.
    pub statistics_interval_ms: Option<u64>,
}
