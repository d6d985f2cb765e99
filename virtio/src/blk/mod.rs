//! virtio-blk: a disk on an [`Image`].

use std::io;
use std::mem::offset_of;
use std::sync::Arc;

use quoll_block::Image;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX,
    virtio_blk_config,
};
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;

use self::request::{Disk, SECTOR_SIZE};
use crate::{Device, Fault, Identity, Pool, Queue, Wake};

mod request;
#[cfg(test)]
mod tests;

const QUEUE_SIZE: u16 = 256;
/// The most requests that wait on the host at once.
const THREADS: usize = 16;

/// The properties of a [`Blk`].
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The serial number, of which the guest sees the first 20 bytes.
    pub serial: Option<String>,
}

/// The block device. It is read-only if its image is.
pub struct Blk {
    pool: Pool,
    disk: Arc<Disk>,
    /// The driver cannot flush, so each write must be durable when it completes.
    write_through: bool,
}

impl Blk {
    /// A device for `image`, which is closed when the device is dropped.
    pub fn new(image: Image, options: Options) -> Self {
        let disk = Disk::new(image, &options.serial.unwrap_or_default());
        Self { pool: Pool::new("blk-io", THREADS), disk: Arc::new(disk), write_through: true }
    }
}

impl Device for Blk {
    fn identity(&self) -> Identity {
        let mut config = vec![0; size_of::<virtio_blk_config>()];
        let mut set = |at: usize, value: &[u8]| config[at..][..value.len()].copy_from_slice(value);
        set(offset_of!(virtio_blk_config, capacity), &self.disk.sectors().to_le_bytes());
        // The header and the status take a descriptor each.
        set(offset_of!(virtio_blk_config, seg_max), &u32::from(QUEUE_SIZE - 2).to_le_bytes());
        set(offset_of!(virtio_blk_config, blk_size), &SECTOR_SIZE.to_le_bytes());
        Identity {
            device_type: VIRTIO_ID_BLOCK,
            features: 1 << VIRTIO_BLK_F_SEG_MAX
                | 1 << VIRTIO_BLK_F_BLK_SIZE
                | 1 << VIRTIO_BLK_F_FLUSH
                | u64::from(self.disk.image.is_read_only()) << VIRTIO_BLK_F_RO,
            queue_sizes: vec![QUEUE_SIZE],
            config: config.into(),
        }
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.write_through = features & 1 << VIRTIO_BLK_F_FLUSH == 0;
        Ok(())
    }

    fn process(&mut self, _wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        queues[0].drain(|chain| {
            let (disk, write_through) = (Arc::clone(&self.disk), self.write_through);
            self.pool.run(move || disk.serve(chain, write_through));
        });
        Ok(())
    }

    fn reset(&mut self) {}

    fn sync(&mut self) -> io::Result<()> {
        self.disk.image.flush().map_err(io::Error::other)
    }
}
