//! Disks.

use std::path::PathBuf;

use quoll_block::Format;
use quoll_virtio::blk::{Blk, DiskAction, DiskError, DiskErrorPolicy, Options};

use super::{Cache, Drive, DriveOptions, Hardware, Holding, Model, Opening, Site};
use crate::error::{Context, ErrorKind, Result};
use crate::report::Notice;
use crate::{EventKind, RunState};

#[derive(Debug)]
enum Source {
    Path(PathBuf),
    Drive(Drive),
}

/// A disk.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// use quoll_vmm::{Cause, Disk, Format, Vm};
///
/// let vm = Vm::builder()
///     .kernel("vmlinuz")
/// #   .accel(quoll_vmm::Accel::Software).kernel("poller").cmdline("job=read count=1")
///     .device(Disk::new("root.qcow2").format(Format::Qcow2).serial("root").read_only(true))
///     .build()?;
/// assert_eq!(vm.run()?, Cause::GuestShutdown);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Disk {
    source: Source,
    format: Option<Format>,
    cache: Option<Cache>,
    write_cache: Option<bool>,
    options: Options,
}

impl Disk {
    /// A writable disk on the image or block device at `path`, which is opened with the VM.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self::from_source(Source::Path(path.into()))
    }

    /// A disk on an open drive, through which it can be watched, grown, throttled and made to fail.
    pub fn on(drive: &Drive) -> Self {
        Self::from_source(Source::Drive(drive.clone()))
    }

    fn from_source(source: Source) -> Self {
        Self { source, format: None, cache: None, write_cache: None, options: Options::default() }
    }

    /// The image's format, which is otherwise told from its content. An open drive has its own.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// When writes reach stable storage. An open drive has its own mode.
    pub fn cache(self, cache: Cache) -> Self {
        Self { cache: Some(cache), ..self }
    }

    /// Whether the guest may only read.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.options.read_only = read_only;
        self
    }

    /// The serial number, of which the guest sees 20 bytes.
    pub fn serial(mut self, serial: impl Into<String>) -> Self {
        self.options.serial = serial.into();
        self
    }

    /// The unit of the guest's requests, and the one that it should prefer. Both are 512 by default.
    pub fn block_sizes(mut self, logical: u32, physical: u32) -> Self {
        (self.options.logical_block_size, self.options.physical_block_size) = (logical, physical);
        self
    }

    /// Whether the disk starts with its write cache on, whatever the cache mode says.
    pub fn write_cache(self, on: bool) -> Self {
        Self { write_cache: Some(on), ..self }
    }

    /// Whether the guest may switch the write cache, as is the default.
    pub fn write_cache_switch(mut self, on: bool) -> Self {
        self.options.write_cache_switch = on;
        self
    }

    /// The number of queues, from 1, the default, to 64.
    pub fn queues(mut self, count: u16) -> Self {
        self.options.queues = count;
        self
    }

    /// The most requests in each queue: a power of two up to 1024, and 256 by default.
    pub fn queue_size(mut self, size: u16) -> Self {
        self.options.queue_size = size;
        self
    }

    /// Whether the guest is offered requests to discard, as is the default.
    pub fn offer_discard(mut self, on: bool) -> Self {
        self.options.discard = on;
        self
    }

    /// Whether the guest is offered requests to write zeros, as is the default.
    pub fn offer_write_zeros(mut self, on: bool) -> Self {
        self.options.write_zeros = on;
        self
    }

    /// The response to a failed read. The default is to report it.
    pub fn on_read_error(mut self, policy: DiskErrorPolicy) -> Self {
        self.options.on_read_error = policy;
        self
    }

    /// The response to a failed write or flush. The default is to report it.
    pub fn on_write_error(mut self, policy: DiskErrorPolicy) -> Self {
        self.options.on_write_error = policy;
        self
    }

    /// Whether the drive is closed when the disk leaves the VM, whoever else holds it.
    #[doc(hidden)]
    pub fn closes_drive(mut self, closes: bool) -> Self {
        self.options.closes_backend = closes;
        self
    }
}

impl Model for Disk {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let Self { source, format, cache, write_cache, mut options } = *self;
        let drive = match source {
            Source::Path(path) => {
                let how = Drive::options().read_only(options.read_only);
                let how = how
                    .snapshot(site.opening == Opening::Overlay)
                    .standby(site.opening == Opening::Standby);
                let how = format.into_iter().fold(how, DriveOptions::format);
                how.cache(cache.unwrap_or_default()).open(path)?
            }
            Source::Drive(drive) if format.is_none() && cache.is_none() => {
                // It may have been opened outside this sandbox.
                drive.backend.with_image(super::drive::grant);
                drive
            }
            Source::Drive(_) => {
                let why = "the drive is open already; give the format and cache in its options";
                return Err(why).context(ErrorKind::Config, &site.id);
            }
        };
        match site.opening {
            Opening::Plain => drive.take_over()?,
            Opening::Overlay if !drive.is_temporary() && !drive.is_read_only() => {
                let why = "a clone's drive must be read-only, or be opened with `snapshot`";
                return Err(why).context(ErrorKind::Config, &site.id);
            }
            Opening::Overlay | Opening::Standby => {}
        }
        options.write_cache = write_cache.unwrap_or(drive.cache() != Cache::WriteThrough);
        let (id, reporter) = (site.id.clone(), site.reporter.clone());
        let report = move |error: DiskError| {
            let stops = error.action == DiskAction::Stop;
            reporter.emit(EventKind::DiskFailed { device: id.clone(), error });
            if stops {
                reporter.post(Notice::Stop(RunState::IoError));
            }
        };
        let device = Blk::new(drive.backend.clone(), options, report)
            .context(ErrorKind::Config, &site.id)?;
        Ok(Hardware::holding("virtio-blk", super::Role::Disk, device, Some(Holding::Drive(drive))))
    }
}

into_device!(Disk);
