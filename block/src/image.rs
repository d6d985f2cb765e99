//! An open image.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::layer::{self, Layer};
use crate::{Error, ErrorKind, Format, ImageInfo, IoVec, IoVecMut, OpenOptions};

/// An open disk image, with its backing files.
///
/// Calls from several threads run in parallel. A request may have any offset and length within
/// [`size`](Self::size), and succeeds whole or fails. Where requests overlap while one of them
/// writes, each byte comes from either.
///
/// Dropping an image closes it, and can only log a failure; [`close`](Self::close) returns it.
pub struct Image {
    layer: Box<dyn Layer>,
    path: PathBuf,
    options: OpenOptions,
    closed: bool,
}

impl Image {
    /// Opens `path` with the default [`OpenOptions`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        OpenOptions::new().open(path)
    }

    pub(crate) fn with_options(path: &Path, options: &OpenOptions) -> Result<Self, Error> {
        let layer = if options.snapshot && !options.read_only {
            layer::open_under_overlay(path, options)
        } else {
            layer::open(path, options, &[])
        };
        let layer = layer.map_err(|kind| Error::new(path, kind))?;
        Ok(Self { layer, path: path.to_owned(), options: options.clone(), closed: false })
    }

    /// The path that was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The format, as given or probed.
    pub fn format(&self) -> Format {
        self.layer.format()
    }

    /// The size of the disk in bytes. That of a raw file is rounded up to a multiple of 512.
    pub fn size(&self) -> u64 {
        self.layer.size()
    }

    /// Whether writes are refused.
    pub fn is_read_only(&self) -> bool {
        self.options.read_only
    }

    /// Describes the image's file, and then each backing file.
    pub fn chain(&self) -> Result<Vec<ImageInfo>, Error> {
        let overlay = (self.options.snapshot && !self.is_read_only()).then(layer::overlay_folder);
        self.layer.chain(overlay.as_ref().unwrap_or(&self.path)).map_err(|kind| self.error(kind))
    }

    /// Makes the disk `size` bytes large, a multiple of 512. The new part reads as zeros.
    ///
    /// A block device must have grown already.
    pub fn grow(&mut self, size: u64) -> Result<(), Error> {
        let result = if self.is_read_only() {
            Err(ErrorKind::ReadOnly)
        } else if size < self.size() {
            Err(ErrorKind::unsupported("shrinking", "use `qemu-img resize --shrink`"))
        } else if !size.is_multiple_of(512) {
            Err(ErrorKind::unsupported("a part of a sector", "give a multiple of 512 bytes"))
        } else {
            self.layer.grow(size)
        };
        result.map_err(|kind| self.error(kind))
    }

    /// Fills `target` with the bytes at `offset`.
    pub fn read_at(&self, target: &mut [u8], offset: u64) -> Result<(), Error> {
        self.read_vectored_at(&mut target.into(), offset)
    }

    /// Writes all of `source` at `offset`.
    pub fn write_at(&self, source: &[u8], offset: u64) -> Result<(), Error> {
        self.write_vectored_at(&source.into(), offset)
    }

    /// Fills `target` with the bytes at `offset`, straight from the file unless they are compressed.
    pub fn read_vectored_at(&self, target: &mut IoVecMut<'_>, offset: u64) -> Result<(), Error> {
        self.check_range(offset, target.len())?;
        self.layer.read(target, offset).map_err(|kind| self.error(kind))
    }

    /// Writes all of `source` at `offset`, straight to the file.
    pub fn write_vectored_at(&self, source: &IoVec<'_>, offset: u64) -> Result<(), Error> {
        if self.is_read_only() {
            return Err(self.error(ErrorKind::ReadOnly));
        }
        self.check_range(offset, source.len())?;
        self.layer.write(source, offset).map_err(|kind| self.error(kind))?;
        if self.options.write_through { self.flush() } else { Ok(()) }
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
        if std::mem::replace(&mut self.closed, true) {
            return Ok(());
        }
        self.layer.close().map_err(|kind| self.error(kind))
    }

    fn check_range(&self, offset: u64, len: usize) -> Result<(), Error> {
        match offset.checked_add(len as u64) {
            Some(end) if end <= self.size() => Ok(()),
            _ => Err(self.error(ErrorKind::OutOfRange { offset, len })),
        }
    }

    fn error(&self, kind: ErrorKind) -> Error {
        Error::new(&self.path, kind)
    }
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
