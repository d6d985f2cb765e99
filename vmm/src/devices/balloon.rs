//! The memory balloon.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quoll_virtio::balloon::{self, Controls, Options, PAGE_SIZE};

use super::{Hardware, Model, Site};
use crate::error::{Context, ErrorKind, Result};
use crate::{Error, EventKind};

/// A balloon, which takes RAM from the guest and gives it back to the host.
///
/// Give the VM a clone, and keep one to control it.
///
/// ```
/// use quoll_vmm::{Balloon, Vm};
///
/// let balloon = Balloon::new()?.deflate_on_oom(true);
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(balloon.clone())
///     .build()?;
/// balloon.resize(64 << 20);
/// // It grows once the guest runs, and `EventKind::BalloonResized` tells of that.
/// assert_eq!(balloon.size(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Balloon {
    controls: Arc<Controls>,
    options: Options,
}

/// What a guest says about its memory. Sizes are in bytes; `None` where it says nothing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MemoryStatistics {
    /// When the guest said it.
    pub time: SystemTime,
    /// Swapped in so far.
    pub swap_in: Option<u64>,
    /// Swapped out so far.
    pub swap_out: Option<u64>,
    /// Page faults that needed I/O.
    pub major_faults: Option<u64>,
    /// Other page faults.
    pub minor_faults: Option<u64>,
    /// Not used for anything.
    pub free: Option<u64>,
    /// All that the guest has.
    pub total: Option<u64>,
    /// What new programs could use without swapping.
    pub available: Option<u64>,
    /// Used to cache disks.
    pub disk_caches: Option<u64>,
    /// Huge pages that were allocated.
    pub huge_page_allocations: Option<u64>,
    /// Huge pages that could not be.
    pub huge_page_failures: Option<u64>,
}

impl Balloon {
    /// An empty balloon.
    pub fn new() -> std::result::Result<Self, Error> {
        let controls = Controls::new().context(ErrorKind::Host, "cannot make a balloon")?;
        Ok(Self { controls: Arc::new(controls), options: Options::default() })
    }

    /// Whether the guest may take pages back when it runs out.
    pub fn deflate_on_oom(mut self, on: bool) -> Self {
        self.options.deflate_on_oom = on;
        self
    }

    /// Whether the guest reports its free pages, so that they cost the host nothing.
    pub fn free_page_reporting(mut self, on: bool) -> Self {
        self.options.free_page_reporting = on;
        self
    }

    /// Asks the guest to give up this many bytes in all.
    pub fn resize(&self, bytes: u64) {
        self.controls.set_target(u32::try_from(bytes / PAGE_SIZE).unwrap_or(u32::MAX));
    }

    /// The bytes that the guest says it has given up.
    pub fn size(&self) -> u64 {
        u64::from(self.controls.pages()) * PAGE_SIZE
    }

    /// Asks the guest for statistics now and after each `interval`, or with `None` no more.
    pub fn set_statistics_interval(&self, interval: Option<Duration>) {
        self.controls.set_interval(interval);
    }

    /// How often the guest is asked for statistics.
    pub fn statistics_interval(&self) -> Option<Duration> {
        self.controls.interval()
    }

    /// The guest's newest statistics. It sends the first when its driver starts.
    pub fn statistics(&self) -> Option<MemoryStatistics> {
        let (time, values) = self.controls.report()?;
        Some(MemoryStatistics {
            time,
            swap_in: values[0],
            swap_out: values[1],
            major_faults: values[2],
            minor_faults: values[3],
            free: values[4],
            total: values[5],
            available: values[6],
            disk_caches: values[7],
            huge_page_allocations: values[8],
            huge_page_failures: values[9],
        })
    }
}

impl Model for Balloon {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let reporter = site.reporter.clone();
        let resized = move |pages| {
            reporter.emit(EventKind::BalloonResized { bytes: u64::from(pages) * PAGE_SIZE })
        };
        Ok(Hardware::virtio(
            "virtio-balloon",
            balloon::Balloon::new(self.controls, self.options, resized),
        ))
    }
}

into_device!(Balloon);
