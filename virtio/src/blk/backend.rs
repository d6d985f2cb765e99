//! An open image with all that outlives the device on it.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quoll_block::{Aio, Image};
use quoll_devices::timer::Timer;

use super::faults::{DiskFault, Faults};
use super::medium::Medium;
use super::request::SECTOR_SIZE;
use super::throttle::{DiskLimits, Throttle};
use crate::Config;

/// What a guest asks of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskOperation {
    /// Read data.
    Read,
    /// Write data, or zeros.
    Write,
    /// Make earlier writes durable.
    Flush,
    /// Give back space.
    Discard,
}

/// The requests of one kind that a drive has answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskCounters {
    /// Those that succeeded.
    pub operations: u64,
    /// Their data.
    pub bytes: u64,
    /// Those that the image or an injected fault failed.
    pub failed: u64,
    /// Those that were malformed or out of range.
    pub invalid: u64,
    /// From arrival to answer, summed over all but the invalid ones.
    pub time: Duration,
}

/// What a drive has done since it was opened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskStatistics {
    /// Reads.
    pub read: DiskCounters,
    /// Writes.
    pub write: DiskCounters,
    /// Flushes.
    pub flush: DiskCounters,
    /// Discards.
    pub discard: DiskCounters,
    /// The end of the furthest write.
    pub highest_write: u64,
    /// When the last request was answered.
    pub last_request: Option<Instant>,
    /// The error number with which the drive has paused its VM, until the request is tried again.
    pub stopped_by: Option<i32>,
}

impl DiskStatistics {
    pub(super) fn of(&mut self, operation: DiskOperation) -> &mut DiskCounters {
        match operation {
            DiskOperation::Read => &mut self.read,
            DiskOperation::Write => &mut self.write,
            DiskOperation::Flush => &mut self.flush,
            DiskOperation::Discard => &mut self.discard,
        }
    }
}

/// What holds requests back or fails them.
#[derive(Debug, Default)]
pub(super) struct Rules {
    pub(super) throttle: Throttle,
    pub(super) faults: Faults,
    /// The faults were cleared, so the requests that they delay may go.
    pub(super) healed: bool,
}

/// What a [`Blk`](super::Blk) serves. One device at a time uses it, and any thread controls it.
#[derive(Debug)]
pub struct Backend {
    pub(super) medium: Medium,
    pub(super) aio: Aio,
    /// Whether the guest's discards reach the image.
    pub(super) discards: bool,
    size: AtomicU64,
    restructurings: AtomicU64,
    closed: AtomicBool,
    read_only: bool,
    pub(super) rules: Mutex<Rules>,
    /// Wakes the device for the requests that wait. It is set with `rules` locked.
    pub(super) timer: Timer,
    pub(super) statistics: Mutex<DiskStatistics>,
    /// That of the device, while there is one.
    pub(super) config: Mutex<Option<Config>>,
}

impl Backend {
    /// With no limits and no faults.
    pub fn new(image: Image, aio: Aio, discards: bool) -> io::Result<Self> {
        Ok(Self {
            size: image.size().into(),
            restructurings: 0.into(),
            closed: false.into(),
            read_only: image.is_read_only(),
            medium: Medium::new(image),
            aio,
            discards,
            rules: Mutex::default(),
            timer: Timer::new()?,
            statistics: Mutex::default(),
            config: Mutex::default(),
        })
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    pub(super) fn sectors(&self) -> u64 {
        self.size() / u64::from(SECTOR_SIZE)
    }

    /// Whether the image refuses writes.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Looks at the image, unless it is closed.
    pub fn with_image<T>(&self, look: impl FnOnce(&Image) -> T) -> Option<T> {
        self.medium.look(look)
    }

    /// Changes the image between two requests, and tells the driver of a new size. `None` if it is
    /// closed.
    pub fn change_image<T>(&self, change: impl FnOnce(&mut Image) -> T) -> Option<T> {
        self.with_medium(|image| {
            let image = image.as_mut()?;
            self.restructurings.fetch_add(1, Ordering::Relaxed);
            let result = change(image);
            if self.size.swap(image.size(), Ordering::AcqRel) != image.size() {
                self.config
                    .lock()
                    .as_ref()
                    .inspect(|it| it.update(0, &self.sectors().to_le_bytes()));
            }
            Some(result)
        })
    }

    /// How often [`change_image`](Self::change_image) has been called.
    pub fn restructurings(&self) -> u64 {
        self.restructurings.load(Ordering::Relaxed)
    }

    /// Closes the image. Later requests fail.
    pub fn close(&self) -> Result<(), quoll_block::Error> {
        let result = self.with_medium(|image| image.take().map_or(Ok(()), Image::close));
        self.closed.store(true, Ordering::Release);
        result
    }

    fn with_medium<T>(&self, change: impl FnOnce(&mut Option<Image>) -> T) -> T {
        let result = self.medium.change(change);
        // Wakes the device, for the requests that have come meanwhile.
        self.change(|_| ());
        result
    }

    /// Whether it is closed. This does not wait for the image.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    /// The counters as they are now.
    pub fn statistics(&self) -> DiskStatistics {
        self.statistics.lock().clone()
    }

    /// The limits in force.
    pub fn limits(&self) -> DiskLimits {
        self.rules.lock().throttle.limits.clone()
    }

    /// Replaces the limits, for the requests that wait too.
    pub fn set_limits(&self, limits: DiskLimits) {
        self.change(|rules| rules.throttle = Throttle::new(limits));
    }

    /// Adds a fault after those that there are.
    pub fn add_fault(&self, fault: DiskFault) {
        self.rules.lock().faults.add(fault);
    }

    /// Removes all faults, and lets delayed requests go.
    pub fn clear_faults(&self) {
        self.change(|rules| (rules.faults, rules.healed) = (Faults::default(), true));
    }

    fn change(&self, change: impl FnOnce(&mut Rules)) {
        let mut rules = self.rules.lock();
        change(&mut rules);
        self.timer.set(Some(Duration::ZERO));
    }
}
