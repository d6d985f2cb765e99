//! The properties of a disk, and how its driver sees them.

use std::mem::offset_of;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_TOPOLOGY,
    VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config,
};

use super::DiskErrorPolicy;
use super::request::{MAX_CLEARED_SECTORS, SECTOR_SIZE};
use crate::Config;

const MAX_QUEUES: u16 = 64;
pub(super) const WRITE_CACHE: usize = offset_of!(virtio_blk_config, wce);

/// The properties of a [`Blk`](super::Blk).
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
    /// The most requests in each.
    pub queue_size: u16,
    /// Whether the driver may discard.
    pub discard: bool,
    /// Whether it may ask for zeros.
    pub write_zeros: bool,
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
            queue_size: 256,
            discard: true,
            write_zeros: true,
            on_read_error: DiskErrorPolicy::Report,
            on_write_error: DiskErrorPolicy::Report,
            closes_backend: false,
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), String> {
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
        if !self.queue_size.is_power_of_two() || !(4..=1024).contains(&self.queue_size) {
            return Err(format!(
                "a queue size of {}: it must be a power of 2 from 4 to 1024",
                self.queue_size
            ));
        }
        Ok(())
    }

    pub(super) fn features(&self) -> u64 {
        1 << VIRTIO_BLK_F_SEG_MAX
            | 1 << VIRTIO_BLK_F_BLK_SIZE
            | 1 << VIRTIO_BLK_F_FLUSH
            | 1 << VIRTIO_BLK_F_TOPOLOGY
            | u64::from(self.write_cache_switch) << VIRTIO_BLK_F_CONFIG_WCE
            | u64::from(self.queues > 1) << VIRTIO_BLK_F_MQ
            | u64::from(self.read_only) << VIRTIO_BLK_F_RO
            | u64::from(self.discard) << VIRTIO_BLK_F_DISCARD
            | u64::from(self.write_zeros) << VIRTIO_BLK_F_WRITE_ZEROES
    }

    pub(super) fn config(&self, sectors: u64) -> Config {
        let mut config = vec![0; size_of::<virtio_blk_config>()];
        let mut set = |at: usize, value: &[u8]| config[at..][..value.len()].copy_from_slice(value);
        set(offset_of!(virtio_blk_config, capacity), &sectors.to_le_bytes());
        // The header and the status take a descriptor each.
        set(offset_of!(virtio_blk_config, seg_max), &u32::from(self.queue_size - 2).to_le_bytes());
        set(offset_of!(virtio_blk_config, blk_size), &self.logical_block_size.to_le_bytes());
        let exponent = (self.physical_block_size / self.logical_block_size).ilog2();
        set(offset_of!(virtio_blk_config, physical_block_exp), &exponent.to_le_bytes()[..1]);
        set(WRITE_CACHE, &[self.write_cache.into()]);
        set(offset_of!(virtio_blk_config, num_queues), &self.queues.to_le_bytes());
        for (at, value) in [
            (offset_of!(virtio_blk_config, max_discard_sectors), MAX_CLEARED_SECTORS),
            (offset_of!(virtio_blk_config, max_discard_seg), 1),
            (
                offset_of!(virtio_blk_config, discard_sector_alignment),
                self.logical_block_size / SECTOR_SIZE,
            ),
            (offset_of!(virtio_blk_config, max_write_zeroes_sectors), MAX_CLEARED_SECTORS),
            (offset_of!(virtio_blk_config, max_write_zeroes_seg), 1),
        ] {
            set(at, &value.to_le_bytes());
        }
        set(offset_of!(virtio_blk_config, write_zeroes_may_unmap), &[1]);
        let switch = WRITE_CACHE as u64;
        Config::from(config).writable(switch..switch + u64::from(self.write_cache_switch))
    }
}
