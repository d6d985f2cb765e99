//! Disks whose bytes a program keeps by itself.

use std::io;
use std::ops::Range;
use std::path::Path;

use super::{Storage, Store};
use crate::iovec::at_most;
use crate::raw::Raw;
use crate::{Error, Extent, Image, IoVec, IoVecMut, OpenOptions, layer};

const CHUNK: usize = 1 << 20;

/// The bytes of a disk. Calls come from several threads at once, may block, and lie within the size.
pub trait DiskBackend: Send + Sync + 'static {
    /// In bytes. It never changes, and a last part of a sector is left out.
    fn size(&self) -> u64;

    /// Fills all of `target`.
    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes all of `source`.
    fn write_at(&self, source: &[u8], offset: u64) -> io::Result<()>;

    /// Makes the writes that have returned durable.
    fn flush(&self) -> io::Result<()>;

    /// These bytes are no longer needed, and may read as anything.
    fn discard(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }
}

struct Custom<B>(B);

/// A long request goes in pieces, since each is copied.
fn pieces(len: usize, offset: u64) -> impl Iterator<Item = (Range<usize>, u64)> {
    (0..len).step_by(CHUNK).map(move |start| (start..len.min(start + CHUNK), offset + start as u64))
}

impl<B: DiskBackend> Storage for Custom<B> {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.size() & !511)
    }

    fn is_fixed(&self) -> bool {
        true
    }

    fn set_len(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()> {
        pieces(target.len(), offset).try_for_each(|(piece, offset)| {
            let mut bytes = vec![0; piece.len()];
            let inside = at_most(bytes.len(), self.len()?.saturating_sub(offset));
            self.0
                .read_at(&mut bytes[..inside], offset)
                .map(|()| target.slice(piece).fill_from(&bytes))
        })
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        pieces(source.len(), offset).try_for_each(|(piece, offset)| {
            let mut bytes = vec![0; piece.len()];
            source.slice(piece).copy_to(&mut bytes);
            self.0.write_at(&bytes, offset)
        })
    }

    fn zero(&self, _: Range<u64>, _: bool) -> io::Result<bool> {
        Ok(false)
    }

    fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        self.0.discard(bytes.start, bytes.end - bytes.start)
    }

    fn extent(&self, bytes: Range<u64>) -> io::Result<Extent> {
        Ok(Extent::data(bytes.end - bytes.start))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.flush()
    }
}

impl OpenOptions {
    /// Opens a raw image on a program's own back end. Errors call it `name`.
    ///
    /// ```
    /// use quoll_block::{DiskBackend, OpenOptions};
    ///
    /// /// Each byte is the number of its sector.
    /// struct Pattern;
    ///
    /// impl DiskBackend for Pattern {
    ///     fn size(&self) -> u64 {
    ///         1 << 40
    ///     }
    ///
    ///     fn read_at(&self, target: &mut [u8], offset: u64) -> std::io::Result<()> {
    ///         target.iter_mut().zip(offset..).for_each(|(byte, at)| *byte = (at / 512) as u8);
    ///         Ok(())
    ///     }
    ///
    ///     fn write_at(&self, _: &[u8], _: u64) -> std::io::Result<()> {
    ///         Err(std::io::ErrorKind::ReadOnlyFilesystem.into())
    ///     }
    ///
    ///     fn flush(&self) -> std::io::Result<()> {
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let (image, mut bytes) = (OpenOptions::new().snapshot(true).open_backend("pattern", Pattern)?, [0; 3]);
    /// image.write_at(&[9], 1535)?;
    /// image.read_at(&mut bytes, 1534)?;
    /// assert_eq!(bytes, [2, 9, 3]);
    /// # Ok::<(), quoll_block::Error>(())
    /// ```
    pub fn open_backend(&self, name: &str, backend: impl DiskBackend) -> Result<Image, Error> {
        let (path, options) = (
            Path::new(name),
            self.clone().standby(false).snapshot(self.snapshot && !self.read_only),
        );
        let raw = Raw::new(Store::new(Box::new(Custom(backend)), self.ignore_flushes), false);
        let layer = raw.and_then(|raw| match options.snapshot {
            true => layer::under_overlay(Box::new(raw), path, &options),
            false => Ok(Box::new(raw)),
        });
        Ok(Image::new(layer.map_err(|kind| Error::new(path, kind))?, path, options))
    }
}
