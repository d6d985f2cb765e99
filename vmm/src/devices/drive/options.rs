//! Opening a drive.

use std::io;
use std::path::Path;
use std::sync::Arc;

use quoll_base::broker::{self, Authority};
use quoll_block::{Aio, DetectZeros, Format, Image, OpenOptions};
use quoll_virtio::blk::BlockBackend;

use super::{Drive, DriveState, disk_error, grant_image_access};
use crate::error::{Context, Error, ErrorKind};
use crate::notifier::CallbackScope;
use crate::spec::DriveSpec;
use crate::{Cache, DiskBackend};

/// How to open a [`Drive`]. By default it is writable and locked, and its format is probed.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DriveOptions {
    spec: DriveSpec,
    is_inactive: bool,
}

/// Takes everything from the spec except its path, which is an argument of
/// [`open`](DriveOptions::open).
impl From<DriveSpec> for DriveOptions {
    fn from(spec: DriveSpec) -> Self {
        Self { spec, is_inactive: false }
    }
}

impl DriveOptions {
    /// Sets the image format, which is otherwise probed.
    pub fn format(mut self, format: Format) -> Self {
        self.spec.format = Some(format);
        self
    }

    /// Sets whether the image is opened read-only.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.spec.read_only = read_only;
        self
    }

    /// Sets when writes reach stable storage.
    pub fn cache(mut self, cache: Cache) -> Self {
        self.spec.cache = cache;
        self
    }

    /// Sets whether to bypass the host's page cache with `O_DIRECT`.
    pub fn direct(mut self, direct: bool) -> Self {
        self.spec.direct = direct;
        self
    }

    /// Chooses the asynchronous I/O engine.
    pub fn aio(mut self, aio: Aio) -> Self {
        self.spec.aio = aio;
        self
    }

    /// Sets whether space that the guest discards is returned to the host, as it is by default.
    pub fn discard(mut self, discard: bool) -> Self {
        self.spec.discard = discard;
        self
    }

    /// Sets what happens to a write whose bytes are all zero.
    pub fn detect_zeros(mut self, detect_zeros: DetectZeros) -> Self {
        self.spec.detect_zeros = detect_zeros;
        self
    }

    /// Limits the cache of qcow2 metadata. The default is 32 MiB, which maps 256 GiB.
    #[doc(alias = "l2-cache-size")]
    pub fn metadata_cache(mut self, bytes: usize) -> Self {
        self.spec.metadata_cache = Some(bytes);
        self
    }

    /// Sets whether writes go to a temporary overlay. The overlay is discarded when the drive is
    /// closed, unless [`Drive::commit`] has written it to the image.
    pub fn snapshot(mut self, snapshot: bool) -> Self {
        self.spec.snapshot = snapshot;
        self
    }

    /// Sets whether the image is opened inactive, for the destination of a migration. It is then
    /// neither locked nor written until the VM takes the guest over.
    #[doc(alias = "inactive")]
    pub fn standby(mut self, standby: bool) -> Self {
        self.is_inactive = standby;
        self
    }

    /// Sets whether to open the image as if it had no backing file, so that its unallocated
    /// clusters read as zeros.
    pub fn ignore_backing(mut self, ignore: bool) -> Self {
        self.spec.ignore_backing = ignore;
        self
    }

    /// Sets whether an image may name a backing file on another host. By default it may not.
    pub fn remote_backing(mut self, allowed: bool) -> Self {
        self.spec.remote_backing = allowed;
        self
    }

    /// Sets whether the image is locked against other users. Two writers corrupt a qcow2 image.
    pub fn lock(mut self, lock: bool) -> Self {
        self.spec.lock = lock;
        self
    }

    /// Opens the image, block device or NBD URI at `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Drive, Error> {
        let options = self.image_options().opener(broker::open);
        let image = match options.open(&path) {
            Err(_) if self.spec.auto_read_only => options.read_only(true).open(&path),
            opened => opened,
        };
        let spec = DriveSpec { path: Some(path.as_ref().into()), ..self.spec.clone() };
        self.create_drive(image.map_err(disk_error)?, spec, CallbackScope::default())
    }

    /// Opens a drive whose data the program stores by itself. Errors call it `name`.
    pub fn open_backend(&self, name: &str, backend: impl DiskBackend) -> Result<Drive, Error> {
        let scope = CallbackScope::default();
        let image = self
            .image_options()
            .open_backend(name, ScopedBackend { backend, scope: scope.clone() });
        let spec = DriveSpec { path: None, ..self.spec.clone() };
        self.create_drive(image.map_err(disk_error)?, spec, scope)
    }

    fn image_options(&self) -> OpenOptions {
        let spec = &self.spec;
        let mut options = OpenOptions::new()
            .read_only(spec.read_only)
            .ignore_flushes(spec.cache == Cache::Unsafe)
            .direct(spec.direct)
            .detect_zeros(spec.detect_zeros)
            .snapshot(spec.snapshot)
            .standby(self.is_inactive)
            .ignore_backing(spec.ignore_backing)
            .remote_backing(spec.remote_backing)
            .lock(spec.lock);
        if let Some(format) = spec.format {
            options = options.format(format);
        }
        if let Some(bytes) = spec.metadata_cache {
            options = options.metadata_cache(bytes);
        }
        options
    }

    fn create_drive(
        &self,
        image: Image,
        mut spec: DriveSpec,
        callback_scope: CallbackScope,
    ) -> Result<Drive, Error> {
        grant_image_access(&image);
        let path = image.path().to_owned();
        // A guest can write a qcow2 header to a raw image, so a stored spec must not probe again.
        if spec.path.is_some() {
            let chain = image.chain().map_err(disk_error)?;
            let own_file = chain.get(usize::from(image.is_temporary()));
            spec.format = spec.format.or(own_file.map(|file| file.format));
        }
        let faults = std::mem::take(&mut spec.faults);
        let backend = BlockBackend::new(image, spec.aio, spec.discard)
            .context(ErrorKind::Host, "cannot open a drive")?;
        let drive = Drive {
            backend: Arc::new(backend),
            state: Arc::new(DriveState {
                path: path.into(),
                spec: spec.into(),
                structure: Default::default(),
                chain_during_change: Default::default(),
                authority: Authority::current().into(),
                callback_scope,
                lineages: Default::default(),
            }),
        };
        drive.set_limits(self.spec.limits.clone())?;
        for fault in faults {
            drive.add_fault(fault)?;
        }
        Ok(drive)
    }
}

/// A program's own back end, whose methods may call the handle of the VM that it serves.
struct ScopedBackend<B> {
    backend: B,
    scope: CallbackScope,
}

impl<B: DiskBackend> DiskBackend for ScopedBackend<B> {
    fn size(&self) -> u64 {
        self.backend.size()
    }

    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        self.scope.call(|| self.backend.read_at(target, offset))
    }

    fn write_at(&self, source: &[u8], offset: u64) -> io::Result<()> {
        self.scope.call(|| self.backend.write_at(source, offset))
    }

    fn flush(&self) -> io::Result<()> {
        self.scope.call(|| self.backend.flush())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.scope.call(|| self.backend.discard(offset, len))
    }
}
