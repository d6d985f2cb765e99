//! Disks.

use std::path::PathBuf;

use quoll_block::{Format, OpenOptions};
use quoll_virtio::blk;

use super::{Hardware, Model, Site};
use crate::error::{ErrorKind, Result};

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
    path: PathBuf,
    format: Option<Format>,
    read_only: bool,
    cache: Cache,
    serial: Option<String>,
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

impl Model for Disk {
    fn open(self: Box<Self>, _: &Site) -> Result<Hardware> {
        let image = OpenOptions::new()
            .format(self.format)
            .read_only(self.read_only)
            .write_through(self.cache == Cache::WriteThrough)
            .ignore_flushes(self.cache == Cache::Unsafe)
            .open(&self.path);
        let image = image.map_err(|error| ErrorKind::Disk.error(error))?;
        Ok(Hardware::virtio(
            "virtio-blk",
            blk::Blk::new(image, blk::Options { serial: self.serial }),
        ))
    }
}

into_device!(Disk);
