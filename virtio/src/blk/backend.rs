//! The block back end: an open image with its throttling, fault injection and statistics, which
//! outlive the device.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use quoll_base::timer::Timer;
use quoll_block::{
    Aio, DiskFault, DiskLimits, DiskStatistics, FaultInjector, Image, Throttle, WriteLog,
};

use super::image_lock::ImageLock;
use super::request::SECTOR_SIZE;
use crate::DeviceConfig;

/// The policies that delay or fail requests.
#[derive(Debug, Default)]
pub(super) struct Policies {
    pub(super) throttle: Throttle,
    pub(super) faults: FaultInjector,
    /// True if the faults were cleared, so the requests that they have delayed may go on.
    pub(super) faults_cleared: bool,
}

/// The back end of a [`VirtioBlk`](super::VirtioBlk). One device at a time uses it, and any thread
/// may control it.
#[derive(Debug)]
pub struct BlockBackend {
    pub(super) image_lock: ImageLock,
    pub(super) aio: Aio,
    /// True if the guest's discards reach the image.
    pub(super) discards: bool,
    size: AtomicU64,
    write_log: Mutex<WriteLog>,
    closed: AtomicBool,
    read_only: bool,
    pub(super) policies: Mutex<Policies>,
    /// The timer that wakes the device for its pending requests. It is set with `policies` locked.
    pub(super) timer: Timer,
    pub(super) statistics: Mutex<DiskStatistics>,
    /// The configuration space of the attached device, if there is one.
    pub(super) config: Mutex<Option<DeviceConfig>>,
}

impl BlockBackend {
    /// Creates a back end with no limits and no faults.
    pub fn new(image: Image, aio: Aio, discards: bool) -> io::Result<Self> {
        Ok(Self {
            size: image.size().into(),
            write_log: Mutex::default(),
            closed: false.into(),
            read_only: image.is_read_only(),
            image_lock: ImageLock::new(image),
            aio,
            discards,
            policies: Mutex::default(),
            timer: Timer::new()?,
            statistics: Mutex::default(),
            config: Mutex::default(),
        })
    }

    /// Returns the image's size in bytes.
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    pub(super) fn sectors(&self) -> u64 {
        self.size() / u64::from(SECTOR_SIZE)
    }

    /// Returns whether the image refuses writes.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Calls `inspect` with the image. Returns `None` if the image is closed.
    pub fn with_image<T>(&self, inspect: impl FnOnce(&Image) -> T) -> Option<T> {
        self.image_lock.with_shared(inspect)
    }

    /// Changes the image while no request uses it, and tells the driver if its size has changed.
    /// Returns `None` if the image is closed.
    pub fn change_image<T>(&self, change: impl FnOnce(&mut Image) -> T) -> Option<T> {
        self.with_exclusive_image(|image| {
            let image = image.as_mut()?;
            self.write_log().stop();
            let result = change(image);
            if self.size.swap(image.size(), Ordering::AcqRel) != image.size()
                && let Some(config) = &*self.config.lock()
            {
                config.update(0, &self.sectors().to_le_bytes());
            }
            Some(result)
        })
    }

    /// Returns the log of the guest's writes, which [`change_image`](Self::change_image) stops.
    pub fn write_log(&self) -> MutexGuard<'_, WriteLog> {
        self.write_log.lock()
    }

    /// Closes the image. Later requests fail.
    pub fn close(&self) -> Result<(), quoll_block::Error> {
        let result = self.with_exclusive_image(|image| image.take().map_or(Ok(()), Image::close));
        self.closed.store(true, Ordering::Release);
        result
    }

    fn with_exclusive_image<T>(&self, change: impl FnOnce(&mut Option<Image>) -> T) -> T {
        let result = self.image_lock.with_exclusive(change);
        // This wakes the device for the requests that have arrived meanwhile.
        self.update_policies(|_| ());
        result
    }

    /// Returns whether the image is closed, without waiting for a change of the image to end.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    /// Returns a copy of the current statistics.
    pub fn statistics(&self) -> DiskStatistics {
        self.statistics.lock().clone()
    }

    /// Returns the throttling limits in force.
    pub fn limits(&self) -> DiskLimits {
        self.policies.lock().throttle.limits().clone()
    }

    /// Replaces the throttling limits, also for the requests that are waiting.
    pub fn set_limits(&self, limits: DiskLimits) {
        self.update_policies(|policies| policies.throttle = Throttle::new(limits));
    }

    /// Appends a fault injection rule.
    pub fn add_fault(&self, fault: DiskFault) {
        self.policies.lock().faults.add(fault);
    }

    /// Removes all fault injection rules, and releases the requests that they have delayed.
    pub fn clear_faults(&self) {
        self.update_policies(|policies| {
            policies.faults = FaultInjector::default();
            policies.faults_cleared = true;
        });
    }

    fn update_policies(&self, change: impl FnOnce(&mut Policies)) {
        let mut policies = self.policies.lock();
        change(&mut policies);
        self.timer.set(Some(Duration::ZERO));
    }
}
