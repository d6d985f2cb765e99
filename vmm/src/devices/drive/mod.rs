//! Drives: open disk images, which disks serve to a guest.

mod options;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, ReentrantMutex, ReentrantMutexGuard, RwLock};
use quoll_base::broker::{self, Authority};
use quoll_base::confine::{self, Access, Role};
use quoll_base::host::create_private;
use quoll_block::{
    BackingFile, CreateOptions, Format, Image, ImageInfo, OpenOptions, SnapshotInfo,
};
use quoll_block::{DiskFault, DiskLimits, DiskStatistics, WriteLog};
use quoll_virtio::blk::BlockBackend;
use rustix::fs::OFlags;

pub use self::options::DriveOptions;
use crate::error::{Context, Error, ErrorKind};
use crate::files::sync_name;
use crate::notifier::{CallbackScope, Notifier};
use crate::spec::{Cache, DriveSpec};

/// An open disk image, with its statistics, throttling limits and injected faults. Clones refer to
/// the same drive.
///
/// A drive serves one [`Disk`](crate::Disk) at a time, and can outlive it. The image is closed and
/// unlocked when the last clone and the disk are gone, or by [`close`](Self::close).
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// use quoll_vmm::{Disk, DiskFault, DiskOperation, Drive, Vm};
///
/// let drive = Drive::options().snapshot(true).open("root.qcow2")?;
/// let vm = Vm::builder()
///     .kernel("vmlinuz")
/// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=write count=1")
///     .device(Disk::on(&drive))
///     .build()?;
/// // The first write fails with EIO.
/// drive.add_fault(DiskFault::error(5).on(DiskOperation::Write).once())?;
/// vm.run()?;
/// assert_eq!(drive.statistics().write.failed, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Drive {
    pub(super) backend: Arc<BlockBackend>,
    state: Arc<DriveState>,
}

/// The lineage of each internal snapshot of a VM, by the snapshot's name and date. A lineage is the
/// snapshot's ID, followed by those of its ancestors.
pub(crate) type Lineages = HashMap<(String, Duration), Vec<u64>>;

#[derive(Debug)]
struct DriveState {
    path: Mutex<PathBuf>,
    /// The drive's spec, apart from its limits, which the back end has.
    spec: Mutex<DriveSpec>,
    /// The lock for each change of the image's structure, and for changes that belong together.
    structure: ReentrantMutex<()>,
    /// The backing chain that queries get while a change keeps the image locked. A query holds the
    /// read lock while it looks at the image, so that no change can start under it.
    chain_during_change: RwLock<Option<Result<Vec<ImageInfo>, Error>>>,
    /// The authority of the monitor commands that named the drive's files, for reopening them.
    authority: Mutex<Authority>,
    callback_scope: CallbackScope,
    lineages: Mutex<Lineages>,
}

/// Lets the sandbox open the image's files, which are reopened when the drive is activated.
fn grant_image_access(image: &Image) {
    image.backing_paths().for_each(|path| confine::grant(Role::Control, path, Access::Read));
    let writes = !image.is_read_only() && !image.is_temporary();
    confine::grant(Role::Control, image.path(), if writes { Access::Write } else { Access::Read });
}

fn disk_error(error: quoll_block::Error) -> Error {
    match error.kind() {
        quoll_block::ErrorKind::Locked => ErrorKind::Locked.wrap(error),
        _ => ErrorKind::Disk.wrap(error),
    }
}

impl Drive {
    /// Returns the default options for opening a drive.
    pub fn options() -> DriveOptions {
        DriveOptions::default()
    }

    /// Returns the path that was opened, or that of the latest overlay.
    pub fn path(&self) -> PathBuf {
        self.state.path.lock().clone()
    }

    /// Returns the spec that opens this drive as it is now.
    pub fn spec(&self) -> DriveSpec {
        DriveSpec { limits: self.limits(), ..self.state.spec.lock().clone() }
    }

    /// Returns the size of the disk in bytes.
    pub fn size(&self) -> u64 {
        self.backend.size()
    }

    /// Returns whether the image is open read-only.
    pub fn is_read_only(&self) -> bool {
        self.backend.is_read_only()
    }

    /// Returns the cache mode that the drive was opened with.
    pub fn cache(&self) -> Cache {
        self.state.spec.lock().cache
    }

    /// Describes the backing chain: the file that takes the writes, and then each backing file.
    ///
    /// During a long change, such as saving a snapshot, this returns the chain as it was before.
    pub fn chain(&self) -> Result<Vec<ImageInfo>, Error> {
        match &*self.state.chain_during_change.read() {
            Some(chain) => chain.clone(),
            None => self.read_chain(),
        }
    }

    fn read_chain(&self) -> Result<Vec<ImageInfo>, Error> {
        self.if_open(self.backend.with_image(Image::chain))
    }

    /// Grows the disk to `size` bytes, which is a multiple of 512. A running guest is notified.
    #[doc(alias = "block_resize")]
    pub fn grow(&self, size: u64) -> Result<(), Error> {
        self.change(|image| image.grow(size))
    }

    /// Commits the top file into its backing file, or a temporary overlay into the image. The
    /// guest's requests wait meanwhile. A top file with internal snapshots is refused, because
    /// their content would change too.
    pub fn commit(&self) -> Result<(), Error> {
        let _locked = self.lock_structure();
        if !self.snapshots()?.is_empty() && self.chain()?.len() > 1 {
            let message = "its internal snapshots depend on the backing file; delete them first";
            return Err(message).context(ErrorKind::Disk, self.path().display());
        }
        self.change(|image| image.commit(drop).and_then(|()| image.make_empty()))
    }

    /// Takes an external snapshot: freezes the current file, and sends further writes to a new qcow2
    /// overlay at `path`, which names that file by its absolute path.
    ///
    /// ```
    /// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
    /// let drive = quoll_vmm::Drive::options().open("root.qcow2")?;
    /// drive.create_overlay("top.qcow2")?;
    /// drive.grow(32 << 20)?;
    /// // Until a commit, root.qcow2 stays as it is, whatever a guest writes.
    /// std::fs::copy("root.qcow2", "backup.qcow2")?;
    /// drive.commit()?;
    /// assert_eq!(Vec::from_iter(drive.chain()?.iter().map(|file| file.size)), [32 << 20; 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create_overlay(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let _locked = self.lock_structure();
        self.if_open(self.backend.with_image(Image::check_can_be_backing_file))?;
        let (path, chain) = (path.as_ref(), self.chain()?);
        // Image locking prevents this too, unless it is turned off.
        let is_target = |file: &ImageInfo| {
            path.canonicalize()
                .is_ok_and(|target| file.path.canonicalize().is_ok_and(|used| used == target))
        };
        if chain.iter().any(is_target) {
            return Err("the drive is using this file").context(ErrorKind::Disk, path.display());
        }
        let is_file = chain[0].space_used.is_some();
        let base = std::path::absolute(&chain[0].path).ok().filter(|_| is_file);
        let base = BackingFile::new(base.unwrap_or_else(|| self.path()), chain[0].format);
        let overlay = CreateOptions::new(Format::Qcow2).size(self.size()).backing(base);
        let is_new = !path.exists();
        // A later snapshot may put the guest's RAM there. If this fails, the next step says why.
        _ = create_private(path, OFlags::WRONLY | OFlags::APPEND);
        let options = OpenOptions::new().opener(broker::open).backing(false);
        let overlay = overlay.open_with(options).create(path);
        if let Err(error) = overlay.and_then(Image::close) {
            // An older file may be an image that another VM has locked.
            if is_new {
                _ = broker::remove_file(path);
            }
            return Err(disk_error(error));
        }
        (sync_name(path).context(ErrorKind::Disk, path.display()))
            .and_then(|()| self.push_overlay(path))
            .inspect_err(|_| _ = broker::remove_file(path))
    }

    /// Sends further writes to an existing qcow2 overlay, whose backing file is the current file.
    pub fn push_overlay(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let _locked = self.lock_structure();
        self.change(|image| image.push_overlay(&path))?;
        self.state.authority.lock().add_current();
        *self.state.path.lock() = path.as_ref().to_owned();
        let mut spec = self.state.spec.lock();
        spec.path = Some(path.as_ref().to_owned());
        spec.format = Some(Format::Qcow2);
        spec.ignore_backing = false;
        Ok(())
    }

    /// Returns the internal snapshots of the file that takes the writes.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>, Error> {
        match &*self.state.chain_during_change.read() {
            Some(chain) => Ok(chain.clone()?.swap_remove(0).snapshots),
            None => self.if_open(self.backend.with_image(Image::snapshots)),
        }
    }

    /// Takes an internal snapshot of the disk in its qcow2 file, without the VM state.
    pub fn create_snapshot(&self, name: &str) -> Result<(), Error> {
        self.change(|image| image.create_snapshot(name))
    }

    /// Removes the internal snapshot with this name or ID.
    pub fn delete_snapshot(&self, name: &str) -> Result<(), Error> {
        self.change(|image| image.delete_snapshot(name))
    }

    /// Returns the lineages that have been read from the image so far.
    pub(crate) fn lineages(&self) -> MutexGuard<'_, Lineages> {
        self.state.lineages.lock()
    }

    /// Keeps other threads from resizing, committing, snapshotting or closing the drive, so that what
    /// the caller has checked stays true. A VM's machine is always locked before its drives.
    pub(crate) fn lock_structure(&self) -> ReentrantMutexGuard<'_, ()> {
        self.state.structure.lock()
    }

    /// Changes the image's structure, while the guest's requests wait.
    pub(crate) fn change<T>(
        &self,
        change: impl FnOnce(&mut Image) -> Result<T, quoll_block::Error>,
    ) -> Result<T, Error> {
        let _locked = self.lock_structure();
        let authority = self.state.authority.lock().clone();
        let chain = self.read_chain();
        *self.state.chain_during_change.write() = Some(chain);
        let result = authority.in_scope(|| self.backend.change_image(change));
        *self.state.chain_during_change.write() = None;
        self.if_open(result)
    }

    /// Prepares the drive for a disk in the VM of `notifier`.
    pub(super) fn join_vm(&self, notifier: &Notifier) {
        self.state.callback_scope.bind(notifier);
        // The drive may have been opened outside that VM's sandbox.
        self.backend.with_image(grant_image_access);
    }

    pub(crate) fn with_image<T>(&self, read: impl FnOnce(&Image) -> T) -> Result<T, Error> {
        self.if_open(self.backend.with_image(|image| Ok(read(image))))
    }

    /// Returns whether both handles refer to the same drive.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.backend, &other.backend)
    }

    /// Returns whether writes go to a temporary overlay.
    pub(crate) fn is_temporary(&self) -> bool {
        self.backend.with_image(Image::is_temporary) == Some(true)
    }

    /// Returns the log of the ranges that the guest has changed since a snapshot.
    pub(crate) fn write_log(&self) -> MutexGuard<'_, WriteLog> {
        self.backend.write_log()
    }

    /// Flushes the image to stable storage, unless the drive is closed.
    pub(crate) fn flush(&self) -> Result<(), Error> {
        self.backend.with_image(Image::flush).unwrap_or(Ok(())).map_err(disk_error)
    }

    /// Unlocks a writable image, so that another VM can activate it. This does nothing if the drive
    /// is closed, read-only or a temporary overlay.
    pub(crate) fn inactivate(&self) -> Result<(), Error> {
        if self.is_read_only() || self.is_temporary() || self.is_closed() {
            return Ok(());
        }
        self.change(Image::inactivate)
    }

    /// Locks the image again if it is open and inactive.
    pub(crate) fn activate(&self) -> Result<(), Error> {
        match self.backend.with_image(Image::is_inactive) {
            Some(true) => self.change(Image::activate),
            _ => Ok(()),
        }
    }

    /// Returns the I/O statistics since the drive was opened.
    pub fn statistics(&self) -> DiskStatistics {
        self.backend.statistics()
    }

    /// Returns the I/O throttling limits.
    pub fn limits(&self) -> DiskLimits {
        self.backend.limits()
    }

    /// Replaces the I/O throttling limits, also for requests that are waiting already.
    ///
    /// ```
    /// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
    /// use quoll_vmm::{DiskLimits, Drive};
    ///
    /// let drive = Drive::options().open("root.qcow2")?;
    /// let mut limits = DiskLimits::default();
    /// limits.write_bytes.rate = 10 << 20;
    /// limits.requests.rate = 500;
    /// drive.set_limits(limits.clone())?;
    /// // A burst cannot be slower than the average rate.
    /// limits.requests.burst_rate = 100;
    /// assert!(drive.set_limits(limits).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias = "throttle", alias = "rate limit")]
    pub fn set_limits(&self, limits: DiskLimits) -> Result<(), Error> {
        limits.check().context(ErrorKind::Config, self.path().display())?;
        self.backend.set_limits(limits);
        Ok(())
    }

    /// Adds a fault injection rule. A request gets the sum of the delays that match it, and the
    /// first error that does.
    ///
    /// ```
    /// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
    /// use std::time::Duration;
    /// use quoll_vmm::{Disk, DiskFault, DiskOperation, Drive, Vm};
    ///
    /// let (drive, delay) = (Drive::options().open("root.qcow2")?, Duration::from_millis(50));
    /// drive.add_fault(DiskFault::delay(delay).on(DiskOperation::Write))?;
    /// let vm = Vm::builder()
    ///     .kernel("vmlinuz")
    /// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=write count=1")
    ///     .device(Disk::on(&drive))
    ///     .build()?;
    /// vm.run()?;
    /// assert!(drive.statistics().write.time >= delay);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn add_fault(&self, fault: DiskFault) -> Result<(), Error> {
        fault.check().context(ErrorKind::Config, self.path().display())?;
        self.state.spec.lock().faults.push(fault.clone());
        self.backend.add_fault(fault);
        Ok(())
    }

    /// Removes all fault injection rules, and releases the delayed requests.
    pub fn clear_faults(&self) {
        self.state.spec.lock().faults.clear();
        self.backend.clear_faults();
    }

    /// Flushes, closes and unlocks the image. A disk that is still on it fails every request.
    pub fn close(&self) -> Result<(), Error> {
        let _locked = self.lock_structure();
        *self.state.authority.lock() = Authority::default();
        self.backend.close().map_err(disk_error)
    }

    /// Returns whether the image has been closed.
    pub fn is_closed(&self) -> bool {
        self.backend.is_closed()
    }

    /// Converts a result of the back end, in which `None` means that the drive is closed.
    fn if_open<T>(&self, result: Option<Result<T, quoll_block::Error>>) -> Result<T, Error> {
        result
            .ok_or("the drive is closed")
            .context(ErrorKind::Disk, self.path().display())?
            .map_err(disk_error)
    }
}
