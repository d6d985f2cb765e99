//! Files and block devices of the host.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use super::{Storage, lock};
use crate::error::{ErrorKind, Result};
use crate::{IoVec, IoVecMut};

/// The same for all names of a file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(|metadata| Self::new(&metadata))
    }

    fn new(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

/// An open and locked file.
pub(crate) struct HostFile {
    file: File,
    id: FileId,
}

impl HostFile {
    pub(crate) fn open(path: &Path, writable: bool, locked: bool) -> Result<Self> {
        // An image can name anything as its backing file, and opening a pipe would hang.
        let metadata = fs::metadata(path).map_err(ErrorKind::io("open"))?;
        if !metadata.is_file() && !metadata.file_type().is_block_device() {
            return Err(ErrorKind::NotAFile);
        }
        let action = if writable { "open for writing" } else { "open" };
        let file = File::options().read(true).write(writable).open(path);
        let this = Self { file: file.map_err(ErrorKind::io(action))?, id: FileId::new(&metadata) };
        if locked {
            lock::acquire(&this.file, writable)?;
        }
        Ok(this)
    }

    /// An empty file without a name.
    pub(crate) fn temporary(folder: &Path) -> io::Result<Self> {
        let file = tempfile::tempfile_in(folder)?;
        Ok(Self { id: FileId::new(&file.metadata()?), file })
    }

    pub(crate) fn id(&self) -> FileId {
        self.id
    }

    /// One `preadv` or `pwritev`, of as many pieces as the host takes.
    ///
    /// # Safety
    ///
    /// The pieces must be valid for what `call` does to them.
    unsafe fn transfer(
        &self,
        call: unsafe extern "C" fn(i32, *const libc::iovec, i32, libc::off_t) -> isize,
        pieces: &[libc::iovec],
        offset: u64,
    ) -> io::Result<usize> {
        let count = i32::try_from(pieces.len()).unwrap_or(i32::MAX).min(libc::UIO_MAXIOV);
        let offset = offset.try_into().map_err(|_| io::ErrorKind::FileTooLarge)?;
        loop {
            // SAFETY: there are at least `count` pieces, and the caller vouches for them.
            let done = unsafe { call(self.file.as_raw_fd(), pieces.as_ptr(), count, offset) };
            match usize::try_from(done).map_err(|_| io::Error::last_os_error()) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }
}

impl Storage for HostFile {
    fn len(&self) -> io::Result<u64> {
        // Unlike `stat`, this knows the size of a block device.
        (&self.file).seek(SeekFrom::End(0))
    }

    fn read(&self, target: &mut IoVecMut<'_>, offset: u64) -> io::Result<()> {
        let (mut done, len) = (0, target.len());
        while done < len {
            let mut rest = target.slice(done..len);
            // SAFETY: the pieces of an `IoVecMut` are writable.
            match unsafe { self.transfer(libc::preadv, rest.pieces(), offset + done as u64) }? {
                0 => {
                    rest.zero();
                    break;
                }
                count => done += count,
            }
        }
        Ok(())
    }

    fn write(&self, source: &IoVec<'_>, offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < source.len() {
            let rest = source.slice(done..source.len());
            // SAFETY: the pieces of an `IoVec` are readable.
            match unsafe { self.transfer(libc::pwritev, rest.pieces(), offset + done as u64) }? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

impl Drop for HostFile {
    fn drop(&mut self) {
        // Closing is not enough while a child of this process is between `fork` and `exec`.
        lock::release(&self.file);
    }
}
