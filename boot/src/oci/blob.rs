//! A part of a file on the host, which holds a layer or a JSON document.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use quoll_base::error::io_context;
use rustix::fs::OFlags;

use crate::error_message;

/// A reader of a range of a file. Each clone has its own position.
#[derive(Clone)]
pub(super) struct Blob {
    file: Arc<File>,
    range: Range<u64>,
}

impl Blob {
    /// Opens the whole of a regular file.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // Opening a FIFO must not block.
        let flags = OFlags::NONBLOCK.bits().cast_signed();
        let file = File::options().read(true).custom_flags(flags).open(path);
        file.and_then(Self::new).map_err(|error| io_context(path.display(), error))
    }

    pub(super) fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(error_message("not a regular file"));
        }
        Ok(Self { file: Arc::new(file), range: 0..metadata.len() })
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// Returns another range of the same file.
    pub(super) fn with_range(&self, range: Range<u64>) -> Self {
        Self { file: Arc::clone(&self.file), range }
    }

    /// Returns a value that is equal for blobs that start at the same place of the same file.
    pub(super) fn identity(&self) -> io::Result<(u64, u64, u64)> {
        let metadata = self.file.metadata()?;
        Ok((metadata.dev(), metadata.ino(), self.range.start))
    }

    /// Returns the number of bytes that are left.
    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Read for Blob {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = buffer.len().min(self.len().try_into().unwrap_or(usize::MAX));
        let len = self.file.read_at(&mut buffer[..wanted], self.range.start)?;
        self.range.start += len as u64;
        Ok(len)
    }
}
