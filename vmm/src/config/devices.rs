//! The devices that a VM can be given.

use std::path::PathBuf;

use quoll_block::Format;

use super::MacAddress;

/// Any device. Each kind converts into this.
#[derive(Debug)]
#[non_exhaustive]
pub enum Device {
    /// virtio-blk.
    Disk(Disk),
    /// virtio-net.
    Nic(Nic),
    /// virtio-9p.
    Share(Share),
    /// virtio-rng.
    Entropy(Entropy),
}

macro_rules! into_device {
    ($($kind:ident),*) => {$(
        impl From<$kind> for Device {
            fn from(device: $kind) -> Self {
                Self::$kind(device)
            }
        }
    )*};
}

into_device!(Disk, Nic, Share, Entropy);

/// When a disk's writes reach stable storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cache {
    /// When the guest flushes.
    #[default]
    WriteBack,
    /// Before each write completes.
    WriteThrough,
    /// When the host likes. A crash of the host may ruin the image.
    Unsafe,
}

/// A disk.
#[derive(Debug)]
#[must_use]
pub struct Disk {
    pub(crate) path: PathBuf,
    pub(crate) format: Option<Format>,
    pub(crate) read_only: bool,
    pub(crate) cache: Cache,
    pub(crate) serial: Option<String>,
}

impl Disk {
    /// A writable disk on the image or block device at `path`.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let cache = Cache::default();
        Self { path: path.into(), format: None, read_only: false, cache, serial: None }
    }

    /// The image's format, which is otherwise told from its content.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Whether the guest may only read.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// When writes reach stable storage.
    pub fn cache(self, cache: Cache) -> Self {
        Self { cache, ..self }
    }

    /// The serial number, of which the guest sees 20 bytes.
    pub fn serial(self, serial: impl Into<String>) -> Self {
        Self { serial: Some(serial.into()), ..self }
    }
}

#[derive(Debug)]
pub(crate) enum NetBackend {
    Tap(String),
}

/// A network card.
#[derive(Debug)]
#[must_use]
pub struct Nic {
    pub(crate) backend: NetBackend,
    pub(crate) mac: Option<MacAddress>,
}

impl Nic {
    /// A card on the host's TAP interface `name`, which is created if there is none. With an empty
    /// name the host picks one.
    pub fn tap(name: impl Into<String>) -> Self {
        Self { backend: NetBackend::Tap(name.into()), mac: None }
    }

    /// The card's address. The default derives from the TAP's own, so it differs between VMs.
    pub fn mac(self, mac: MacAddress) -> Self {
        Self { mac: Some(mac), ..self }
    }
}

/// A folder of the host, which the guest mounts over 9p.
#[derive(Debug)]
#[must_use]
pub struct Share {
    pub(crate) path: PathBuf,
    pub(crate) tag: String,
    pub(crate) read_only: bool,
}

impl Share {
    /// Shares `path` for reading and writing, to be mounted by the name `tag`.
    pub fn new(path: impl Into<PathBuf>, tag: impl Into<String>) -> Self {
        Self { path: path.into(), tag: tag.into(), read_only: false }
    }

    /// Whether the guest may only read.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

/// A source of random numbers, fed by the host's kernel.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Entropy {}

impl Entropy {
    /// The device.
    pub fn new() -> Self {
        Self {}
    }
}
