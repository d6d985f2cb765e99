//! Drives: open images, which disks serve to a guest.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use quoll_block::{Format, Image, ImageInfo, OpenOptions};
use quoll_virtio::blk::{Backend, DiskFault, DiskLimits, DiskStatistics};

use crate::error::{Context, Error, ErrorKind};

/// When a disk's writes reach stable storage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cache {
    /// When the guest flushes.
    #[default]
    WriteBack,
    /// Before each write completes, unless the guest turns the disk's write cache on.
    WriteThrough,
    /// When the host likes. A crash of the host may ruin the image.
    Unsafe,
}

/// How to open a [`Drive`]. By default it is writable and locked, and its format is probed.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DriveOptions {
    image: OpenOptions,
    cache: Cache,
}

impl DriveOptions {
    /// The image's format, which is otherwise told from its content.
    pub fn format(self, format: Format) -> Self {
        Self { image: self.image.format(format), ..self }
    }

    /// Whether the image is only read.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { image: self.image.read_only(read_only), ..self }
    }

    /// When writes reach stable storage.
    pub fn cache(self, cache: Cache) -> Self {
        Self { image: self.image.ignore_flushes(cache == Cache::Unsafe), cache }
    }

    /// Whether writes go to a temporary overlay, which ends with the drive, and never to the image.
    pub fn snapshot(self, snapshot: bool) -> Self {
        Self { image: self.image.snapshot(snapshot), ..self }
    }

    /// Whether the image is locked against other users. Two writers ruin a qcow2 image.
    pub fn lock(self, lock: bool) -> Self {
        Self { image: self.image.lock(lock), ..self }
    }

    /// Opens the image or block device at `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Drive, Error> {
        let image = self.image.open(&path).map_err(disk_error)?;
        let backend = Backend::new(image).context(ErrorKind::Host, "cannot open a drive")?;
        Ok(Drive { backend: Arc::new(backend), path: path.as_ref().to_owned(), cache: self.cache })
    }
}

/// An open image, with its counters, limits and faults. Clones share it.
///
/// It serves one [`Disk`](crate::Disk) at a time, and outlives that. The image is closed and
/// unlocked when the last clone and the disk are gone, or by [`close`](Self::close).
///
/// ```no_run
/// use quoll_vmm::{Disk, DiskFault, DiskOperation, Drive, Vm};
///
/// let drive = Drive::options().snapshot(true).open("root.qcow2")?;
/// let vm = Vm::builder().kernel("vmlinuz").device(Disk::on(&drive)).build()?;
/// // One write in a hundred fails with EIO.
/// drive.add_fault(DiskFault::error(5).on(DiskOperation::Write).rate(0.01, 42));
/// vm.run()?;
/// println!("{} writes have failed", drive.statistics().write.failed);
/// # Ok::<(), quoll_vmm::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Drive {
    pub(super) backend: Arc<Backend>,
    path: PathBuf,
    cache: Cache,
}

fn disk_error(error: quoll_block::Error) -> Error {
    ErrorKind::Disk.error(error)
}

impl Drive {
    /// The default options, to open a drive with.
    pub fn options() -> DriveOptions {
        DriveOptions::default()
    }

    /// The path that was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size of the disk in bytes.
    pub fn size(&self) -> u64 {
        self.backend.size()
    }

    /// Whether the image is only read.
    pub fn is_read_only(&self) -> bool {
        self.backend.is_read_only()
    }

    /// The cache mode that it was opened with.
    pub fn cache(&self) -> Cache {
        self.cache
    }

    /// Describes the file that takes the writes, and then each backing file.
    pub fn chain(&self) -> Result<Vec<ImageInfo>, Error> {
        self.if_open(self.backend.with_image(Image::chain))
    }

    /// Makes the disk `size` bytes large, a multiple of 512. A running guest notices by itself.
    pub fn grow(&self, size: u64) -> Result<(), Error> {
        self.if_open(self.backend.grow(size))
    }

    /// What guests have asked of it so far.
    pub fn statistics(&self) -> DiskStatistics {
        self.backend.statistics()
    }

    /// The limits on its rate.
    pub fn limits(&self) -> DiskLimits {
        self.backend.limits()
    }

    /// Replaces the limits on its rate, for the requests that already wait too.
    pub fn set_limits(&self, limits: DiskLimits) {
        self.backend.set_limits(limits);
    }

    /// Adds a fault. A request gets the sum of the delays and the first of the errors that hit it.
    pub fn add_fault(&self, fault: DiskFault) {
        self.backend.add_fault(fault);
    }

    /// Removes all faults, and lets delayed requests go.
    pub fn clear_faults(&self) {
        self.backend.clear_faults();
    }

    /// Flushes, closes and unlocks the image. A disk that is still on it fails every request.
    pub fn close(&self) -> Result<(), Error> {
        self.backend.close().map_err(disk_error)
    }

    /// Whether the image has been closed.
    pub fn is_closed(&self) -> bool {
        self.backend.is_closed()
    }

    fn if_open<T>(&self, result: Option<Result<T, quoll_block::Error>>) -> Result<T, Error> {
        result
            .ok_or("the drive is closed")
            .context(ErrorKind::Disk, self.path.display())?
            .map_err(disk_error)
    }
}
