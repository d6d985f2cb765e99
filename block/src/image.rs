//! [`Image`], the public handle of an open disk image.
//!
//! An image checks each request's range and the image's state, passes the request to the top
//! [`Layer`] of the backing chain, and adds the image's path to errors.

mod activation;
mod backend;
mod chain;
mod saved_overlay;
mod snapshots;
mod vm_state;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::error::Result as LayerResult;
use crate::layer::{self, Layer};
use crate::qcow2::Qcow2;
use crate::{
    DetectZeros, Error, ErrorKind, Extent, Format, IoVec, IoVecMut, OpenOptions, Preallocation,
};

/// An open disk image, with its backing files.
///
/// Calls from several threads run in parallel. A request may have any offset and length within
/// [`size`](Self::size), and succeeds whole or fails. Where requests overlap while one of them
/// writes, each byte comes from either.
///
/// Dropping an image closes it, and can only log a failure; [`close`](Self::close) returns it.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # std::env::set_current_dir(&directory)?;
/// # quoll_block::CreateOptions::new(quoll_block::Format::Qcow2).size(1 << 20).create("disk.qcow2")?;
/// let mut image = quoll_block::Image::open("disk.qcow2")?;
/// let mut bytes = [0; 3];
/// image.write_at(b"old", 0)?;
/// image.create_snapshot("before")?;
/// image.write_at(b"new", 0)?;
/// image.apply_snapshot("before")?;
/// image.read_at(&mut bytes, 0)?;
/// assert_eq!(&bytes, b"old");
/// image.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Image {
    pub(crate) layer: Box<dyn Layer>,
    path: PathBuf,
    /// The absolute path, which stays valid if the working directory changes.
    location: PathBuf,
    pub(crate) options: OpenOptions,
    closed: bool,
}

impl Image {
    /// Opens `path` with the default [`OpenOptions`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        OpenOptions::new().open(path)
    }

    pub(crate) fn with_options(path: &Path, options: &OpenOptions) -> Result<Self, Error> {
        let options = options.clone().snapshot(options.snapshot && !options.read_only);
        let options = options.clone().standby(options.inactive && !options.is_shared());
        let layer = if options.inactive {
            layer::open(path, &options.clone().read_only(true).lock(false), &[])
        } else if options.snapshot {
            layer::open_under_overlay(path, &options)
        } else {
            layer::open(path, &options, &[])
        };
        let image = Self::new(layer.map_err(|kind| Error::new(path, kind))?, path, options);
        if image.options.inactive && !image.needs_inactivation() {
            let options = image.options.clone().standby(false);
            drop(image);
            return Self::with_options(path, &options);
        }
        Ok(image)
    }

    pub(crate) fn new(layer: Box<dyn Layer>, path: &Path, options: OpenOptions) -> Self {
        Self {
            layer,
            path: path.to_owned(),
            location: activation::absolute_location(path),
            options,
            closed: false,
        }
    }

    /// Returns the path that was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the format, as it was given or probed.
    pub fn format(&self) -> Format {
        self.layer.format()
    }

    /// Returns the virtual size of the disk in bytes. That of a raw file is rounded up to a
    /// multiple of 512.
    pub fn size(&self) -> u64 {
        self.layer.size()
    }

    /// Returns the cluster size: the unit in which qcow2 allocates, discards and compresses. A raw
    /// image has none.
    pub fn cluster_size(&self) -> Option<u64> {
        self.layer.qcow2().map(Qcow2::cluster_size)
    }

    /// Returns whether the image was opened read-only.
    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// Resizes the disk to `size` bytes, a multiple of 512. A new part reads as zeros, and **a part
    /// that is cut off is lost**.
    ///
    /// A block device must have grown already.
    pub fn resize(&mut self, size: u64, preallocation: Preallocation) -> Result<(), Error> {
        self.change_structure(|layer| layer.resize(check_disk_size(size)?, preallocation))
    }

    /// Like [`resize`](Self::resize), but refuses to shrink the disk.
    pub fn grow(&mut self, size: u64) -> Result<(), Error> {
        if size < self.size() {
            let remedy = "use `quoll img resize --shrink`";
            return Err(self.error(ErrorKind::unsupported("shrinking", remedy)));
        }
        self.resize(size, Preallocation::Off)
    }

    /// Returns the block status of the bytes from `offset` on. The extent covers at least one byte
    /// and at most `len`, unless that is 0.
    ///
    /// The next extent may be of the same kind.
    #[doc(alias = "block_status")]
    pub fn extent(&self, offset: u64, len: u64) -> Result<Extent, Error> {
        match self.range(offset, len)? {
            bytes if bytes.is_empty() => Ok(Extent::absent(0)),
            bytes => self.layer.extent(bytes).map_err(|kind| self.error(kind)),
        }
    }

    /// Fills `target` with the bytes at `offset`.
    pub fn read_at(&self, target: &mut [u8], offset: u64) -> Result<(), Error> {
        self.read_vectored_at(&mut target.into(), offset)
    }

    /// Writes all of `source` at `offset`.
    pub fn write_at(&self, source: &[u8], offset: u64) -> Result<(), Error> {
        self.write_vectored_at(&source.into(), offset)
    }

    /// Fills `target` with the bytes at `offset`, straight from the file unless they are
    /// compressed.
    pub fn read_vectored_at(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<(), Error> {
        self.range(offset, target.len() as u64)?;
        self.layer.read(target, offset).map_err(|kind| self.error(kind))
    }

    /// Writes all of `source` at `offset`, straight to the file.
    pub fn write_vectored_at(&self, source: &IoVec<'_>, offset: u64) -> Result<(), Error> {
        let len = source.len() as u64;
        if self.detects_zeros(source) {
            self.write_zeros(offset, len, self.options.detect_zeros == DetectZeros::Unmap)
        } else {
            self.change(offset, len, |_| self.layer.write(source, offset))
        }
    }

    pub(crate) fn detects_zeros(&self, source: &IoVec<'_>) -> bool {
        self.options.detect_zeros != DetectZeros::Off && source.is_zero()
    }

    /// Writes whole clusters of a qcow2 image, each compressed if that makes it smaller. The last
    /// cluster of the disk may be short.
    pub fn write_compressed(&self, source: &[u8], offset: u64) -> Result<(), Error> {
        self.change(offset, source.len() as u64, |_| {
            let qcow2 = self.layer.qcow2().ok_or(ErrorKind::NeedsQcow2("compression"))?;
            qcow2.write_compressed(source, offset)
        })
    }

    /// Zeroes `len` bytes at `offset`. With `unmap`, their space is also freed, as by
    /// [`discard`](Self::discard).
    #[doc(alias = "write_zeroes")]
    pub fn write_zeros(&self, offset: u64, len: u64, unmap: bool) -> Result<(), Error> {
        self.change(offset, len, |bytes| self.layer.write_zeros(bytes, unmap))
    }

    /// Frees the space of `len` bytes at `offset` as far as possible, at the latest by the next
    /// flush.
    ///
    /// Each byte then reads as before or as zero; on a raw block device, the device decides.
    #[doc(alias("trim", "unmap"))]
    pub fn discard(&self, offset: u64, len: u64) -> Result<(), Error> {
        self.change(offset, len, |bytes| self.layer.discard(bytes))
    }

    /// Makes every write that has returned durable.
    ///
    /// Once the host has failed to sync the file, every later flush fails too.
    pub fn flush(&self) -> Result<(), Error> {
        self.layer.flush().map_err(|kind| self.error(kind))
    }

    /// Flushes, leaves the metadata clean, and releases the locks.
    pub fn close(mut self) -> Result<(), Error> {
        self.finish()
    }

    fn finish(&mut self) -> Result<(), Error> {
        if std::mem::replace(&mut self.closed, true) || self.options.inactive {
            return Ok(());
        }
        self.layer.flush_clean().map_err(|kind| self.error(kind))
    }

    /// Runs a request that modifies `len` bytes at `offset`, and flushes afterwards in
    /// write-through mode.
    fn change(
        &self,
        offset: u64,
        len: u64,
        change: impl FnOnce(Range<u64>) -> LayerResult<()>,
    ) -> Result<(), Error> {
        self.check_writable()?;
        let bytes = self.range(offset, len)?;
        if !bytes.is_empty() {
            change(bytes).map_err(|kind| self.error(kind))?;
        }
        if self.options.write_through { self.flush() } else { Ok(()) }
    }

    /// Runs a change to the image's structure, which no request may run beside.
    fn change_structure<T>(
        &mut self,
        change: impl FnOnce(&mut dyn Layer) -> LayerResult<T>,
    ) -> Result<T, Error> {
        self.check_writable()?;
        // Snapshots, commits and resizing know only of what is in the overlay's own file.
        self.copy_saved_overlay()?;
        change(&mut *self.layer).map_err(|kind| self.error(kind))
    }

    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        if self.options.inactive {
            let reason = "the image is left to another VM until this one runs";
            return Err(self.error(ErrorKind::Invalid(reason.into())));
        }
        if self.is_read_only() { Err(self.error(ErrorKind::ReadOnly)) } else { Ok(()) }
    }

    pub(crate) fn range(&self, offset: u64, len: u64) -> Result<Range<u64>, Error> {
        match offset.checked_add(len) {
            Some(end) if end <= self.size() => Ok(offset..end),
            _ => Err(self.error(ErrorKind::OutOfRange { offset, len })),
        }
    }

    pub(crate) fn error(&self, kind: ErrorKind) -> Error {
        Error::new(&self.path, kind)
    }
}

/// Returns `size` if it is valid for a disk: a multiple of 512, and below 8 EiB.
pub(crate) fn check_disk_size(size: u64) -> LayerResult<u64> {
    if i64::try_from(size).is_err() {
        return Err(ErrorKind::Invalid("a disk must be smaller than 8 EiB".into()));
    }
    if !size.is_multiple_of(512) {
        return Err(ErrorKind::unsupported("a part of a sector", "give a multiple of 512 bytes"));
    }
    Ok(size)
}

impl Drop for Image {
    fn drop(&mut self) {
        if let Err(error) = self.finish() {
            log::error!("{error}");
        }
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image")
            .field("path", &self.path)
            .field("format", &self.format())
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
