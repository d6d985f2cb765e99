//! virtio-blk: a disk on a [`Backend`].

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use quoll_block::Image;
use quoll_devices::log_limit::LogLimit;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_TOPOLOGY, virtio_blk_config,
};
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;

pub use self::backend::{Backend, DiskCounters, DiskOperation, DiskStatistics};
pub use self::faults::DiskFault;
pub use self::policy::{DiskAction, DiskError, DiskErrorPolicy};
use self::request::{Disk, SECTOR_SIZE};
pub use self::throttle::{DiskLimit, DiskLimits};
use self::waiting::Waiting;
use crate::{Config, Device, Fault, Identity, Pool, Queue, Wake};

mod backend;
mod faults;
mod policy;
mod request;
#[cfg(test)]
mod tests;
mod throttle;
mod waiting;

const QUEUE_SIZE: u16 = 256;
const MAX_QUEUES: u16 = 64;
/// The most requests that wait on the host at once.
const THREADS: usize = 16;
const WRITE_CACHE: usize = offset_of!(virtio_blk_config, wce);

/// The properties of a [`Blk`].
#[derive(Clone, Debug)]
pub struct Options {
    /// The serial number, of which the guest sees the first 20 bytes.
    pub serial: String,
    /// Refuses writes even if the image takes them.
    pub read_only: bool,
    /// The unit of requests.
    pub logical_block_size: u32,
    /// The unit that the guest should prefer.
    pub physical_block_size: u32,
    /// Whether writes are durable only after a flush.
    pub write_cache: bool,
    /// Whether the guest may change that.
    pub write_cache_switch: bool,
    /// The number of queues.
    pub queues: u16,
    /// For reads.
    pub on_read_error: DiskErrorPolicy,
    /// For writes and flushes.
    pub on_write_error: DiskErrorPolicy,
    /// Closes the back end when the device leaves its machine.
    pub closes_backend: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            serial: String::new(),
            read_only: false,
            logical_block_size: SECTOR_SIZE,
            physical_block_size: SECTOR_SIZE,
            write_cache: true,
            write_cache_switch: true,
            queues: 1,
            on_read_error: DiskErrorPolicy::Report,
            on_write_error: DiskErrorPolicy::Report,
            closes_backend: false,
        }
    }
}

impl Options {
    fn check(&self) -> Result<(), String> {
        let (logical, physical) = (self.logical_block_size, self.physical_block_size);
        let is_block = |size: u32| size.is_power_of_two() && (512..=2 << 20).contains(&size);
        if !is_block(logical) || !is_block(physical) || logical > physical {
            return Err(format!(
                "block sizes of {logical} and {physical}: each must be a power of 2 from 512 to \
                 2 MiB, and the logical one no larger than the physical one"
            ));
        }
        if !(1..=MAX_QUEUES).contains(&self.queues) {
            return Err(format!("a disk has 1 to {MAX_QUEUES} queues, not {}", self.queues));
        }
        Ok(())
    }

    fn config(&self, sectors: u64) -> Config {
        let mut config = vec![0; size_of::<virtio_blk_config>()];
        let mut set = |at: usize, value: &[u8]| config[at..][..value.len()].copy_from_slice(value);
        set(offset_of!(virtio_blk_config, capacity), &sectors.to_le_bytes());
        // The header and the status take a descriptor each.
        set(offset_of!(virtio_blk_config, seg_max), &u32::from(QUEUE_SIZE - 2).to_le_bytes());
        set(offset_of!(virtio_blk_config, blk_size), &self.logical_block_size.to_le_bytes());
        let exponent = (self.physical_block_size / self.logical_block_size).ilog2();
        set(offset_of!(virtio_blk_config, physical_block_exp), &exponent.to_le_bytes()[..1]);
        set(WRITE_CACHE, &[self.write_cache.into()]);
        set(offset_of!(virtio_blk_config, num_queues), &self.queues.to_le_bytes());
        let switch = WRITE_CACHE as u64;
        Config::from(config).writable(switch..switch + u64::from(self.write_cache_switch))
    }
}

/// The block device. It is read-only if its image is.
pub struct Blk {
    pool: Pool,
    disk: Arc<Disk>,
    config: Config,
    waiting: Waiting,
    /// Unless the driver can flush, each write must be durable when it completes.
    can_flush: bool,
    write_cache: bool,
    /// No request has come since the last pause.
    paused: bool,
    /// It has been in a machine, which syncs every device before it lets go of it.
    installed: bool,
}

impl Blk {
    /// A device on `backend`. It tells `report` of each failure, and that must pause the VM if the
    /// action says so.
    pub fn new(
        backend: Arc<Backend>,
        mut options: Options,
        report: impl Fn(DiskError) + Send + Sync + 'static,
    ) -> Result<Self, String> {
        options.check()?;
        options.read_only |= backend.is_read_only();
        let config = match &mut *backend.config.lock() {
            Some(_) => return Err("its drive already serves another disk".into()),
            free => free.insert(options.config(backend.sectors())).clone(),
        };
        Ok(Self {
            pool: Pool::new("blk-io", THREADS),
            config,
            waiting: Waiting::default(),
            can_flush: false,
            write_cache: options.write_cache,
            paused: false,
            installed: false,
            disk: Arc::new(Disk {
                backend,
                options,
                report: Box::new(report),
                log: LogLimit::default(),
            }),
        })
    }

    fn start_ready(&mut self) {
        let write_through = !(self.can_flush && self.write_cache);
        for request in self.waiting.ready.drain(..) {
            let disk = Arc::clone(&self.disk);
            self.pool.run(move || disk.serve(request, write_through));
        }
    }

    fn flush(&self) -> Result<(), quoll_block::Error> {
        self.disk.backend.with_image(Image::flush).unwrap_or(Ok(()))
    }
}

impl Device for Blk {
    fn identity(&self) -> Identity {
        let options = &self.disk.options;
        Identity {
            device_type: VIRTIO_ID_BLOCK,
            features: 1 << VIRTIO_BLK_F_SEG_MAX
                | 1 << VIRTIO_BLK_F_BLK_SIZE
                | 1 << VIRTIO_BLK_F_FLUSH
                | 1 << VIRTIO_BLK_F_TOPOLOGY
                | u64::from(options.write_cache_switch) << VIRTIO_BLK_F_CONFIG_WCE
                | u64::from(options.queues > 1) << VIRTIO_BLK_F_MQ
                | u64::from(options.read_only) << VIRTIO_BLK_F_RO,
            queue_sizes: vec![QUEUE_SIZE; options.queues.into()],
            config: self.config.clone(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.disk.backend.timer.as_fd()]
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.can_flush = features & 1 << VIRTIO_BLK_F_FLUSH != 0;
        self.write_cache = self.config.bytes()[WRITE_CACHE] != 0;
        Ok(())
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        match wake {
            Wake::Queue(index) => queues[index].drain(|chain| {
                if std::mem::take(&mut self.paused) {
                    self.disk.backend.statistics.lock().stopped_by = None;
                }
                if let Some(request) = self.disk.accept(chain) {
                    self.waiting.add(&self.disk.backend, request);
                }
            }),
            Wake::Config => self.write_cache = self.config.bytes()[WRITE_CACHE] != 0,
            Wake::Source(_) => {}
        }
        self.waiting.advance(&self.disk.backend);
        self.start_ready();
        Ok(())
    }

    fn hurry(&mut self) {
        self.waiting.release();
        self.start_ready();
    }

    fn reset(&mut self) {
        self.disk.backend.statistics.lock().stopped_by = None;
        self.config.update(WRITE_CACHE as u64, &[self.disk.options.write_cache.into()]);
    }

    fn sync(&mut self) -> io::Result<()> {
        (self.paused, self.installed) = (true, true);
        self.flush().map_err(io::Error::other)
    }
}

impl Drop for Blk {
    fn drop(&mut self) {
        let backend = &self.disk.backend;
        // This flush records the clusters that the last one has freed.
        let closes = self.installed && self.disk.options.closes_backend;
        if let Err(error) = if closes { backend.close() } else { self.flush() } {
            log::error!("{error}");
        }
        *backend.config.lock() = None;
    }
}
