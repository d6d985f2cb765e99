//! How to open an image.

use std::path::Path;

use crate::{Error, Format, Image};

/// A builder that opens an [`Image`].
///
/// By default the format is probed, the image is writable, and a write is durable after the next
/// [`Image::flush`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    pub(crate) format: Option<Format>,
    pub(crate) read_only: bool,
    pub(crate) ignore_flushes: bool,
    pub(crate) write_through: bool,
    pub(crate) snapshot: bool,
    pub(crate) unlocked: bool,
}

impl OpenOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the format; `None` probes it.
    ///
    /// An image that is probed as raw refuses writes that would change the probe's answer, or else
    /// a guest could make its disk an overlay on any file of the host.
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.format = format.into();
        self
    }

    /// Opens for reading alone, beside any number of other readers.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Never waits for the host's disk, as `cache=unsafe`. A crash of the host can ruin the image.
    pub fn ignore_flushes(mut self, ignore_flushes: bool) -> Self {
        self.ignore_flushes = ignore_flushes;
        self
    }

    /// Flushes after each write, as `cache=writethrough`.
    pub fn write_through(mut self, write_through: bool) -> Self {
        self.write_through = write_through;
        self
    }

    /// Opens the file for reading alone, and keeps writes in a qcow2 overlay that ends with the
    /// image. The overlay is a file without a name in `TMPDIR`, or else in `/var/tmp`.
    pub fn snapshot(mut self, snapshot: bool) -> Self {
        self.snapshot = snapshot;
        self
    }

    /// Whether to lock the file, as is the default. Two writers ruin a qcow2 image.
    pub fn lock(mut self, lock: bool) -> Self {
        self.unlocked = !lock;
        self
    }

    /// Opens and locks the file or block device at `path`, and its backing files.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Image, Error> {
        Image::with_options(path.as_ref(), self)
    }
}
