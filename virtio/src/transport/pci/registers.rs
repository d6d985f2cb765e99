//! The common configuration structure.

use std::mem::offset_of;

use quoll_devices::bus::write_block;
use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

use super::interrupt::{Cause, PciInterrupt};
use crate::transport::Selectors;
use crate::transport::common::{Common, half};

/// `virtio_pci_common_cfg`. Hosts are little-endian, as it is.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Block {
    device_feature_select: u32,
    device_feature: u32,
    driver_feature_select: u32,
    driver_feature: u32,
    config_msix_vector: u16,
    num_queues: u16,
    device_status: u8,
    config_generation: u8,
    queue_select: u16,
    queue_size: u16,
    queue_msix_vector: u16,
    queue_enable: u16,
    queue_notify_off: u16,
    queue_desc: u64,
    queue_driver: u64,
    queue_device: u64,
}

const DEVICE_FEATURE_SELECT: usize = offset_of!(Block, device_feature_select);
const DRIVER_FEATURE_SELECT: usize = offset_of!(Block, driver_feature_select);
const DRIVER_FEATURE: usize = offset_of!(Block, driver_feature);
const CONFIG_MSIX_VECTOR: usize = offset_of!(Block, config_msix_vector);
const DEVICE_STATUS: usize = offset_of!(Block, device_status);
const QUEUE_SELECT: usize = offset_of!(Block, queue_select);
const QUEUE_MSIX_VECTOR: usize = offset_of!(Block, queue_msix_vector);

impl Selectors {
    /// The structure as the driver reads it.
    pub(super) fn block(
        &self,
        common: &mut Common,
        interrupt: &PciInterrupt,
    ) -> [u8; size_of::<Block>()] {
        let device_status = common.status();
        let queue = common.queue(self.queue.into()).copied().unwrap_or_default();
        transmute!(Block {
            device_feature_select: self.device_feature,
            device_feature: half(common.identity.features, self.device_feature),
            driver_feature_select: self.driver_feature,
            driver_feature: half(common.driver_features(), self.driver_feature),
            config_msix_vector: interrupt.vector(Cause::Config),
            num_queues: u16::try_from(common.identity.queue_sizes.len()).unwrap_or(u16::MAX),
            device_status,
            config_generation: common.identity.config.generation(),
            queue_select: self.queue,
            queue_size: queue.size,
            queue_msix_vector: interrupt.vector(Cause::Queue(self.queue.into())),
            queue_enable: queue.ready.into(),
            queue_notify_off: self.queue,
            queue_desc: queue.desc_table,
            queue_driver: queue.avail_ring,
            queue_device: queue.used_ring,
        })
    }

    /// A driver's write to the field at `offset`.
    pub(super) fn write(
        &mut self,
        common: &mut Common,
        interrupt: &PciInterrupt,
        offset: u64,
        data: &[u8],
    ) {
        let mut bytes = self.block(common, interrupt);
        write_block(&mut bytes, offset, data);
        let new: Block = transmute!(bytes);
        match usize::try_from(offset).unwrap_or(usize::MAX) {
            DEVICE_FEATURE_SELECT => self.device_feature = new.device_feature_select,
            DRIVER_FEATURE_SELECT => self.driver_feature = new.driver_feature_select,
            DRIVER_FEATURE => common.accept_features(self.driver_feature, new.driver_feature),
            CONFIG_MSIX_VECTOR => interrupt.set_vector(Cause::Config, new.config_msix_vector),
            DEVICE_STATUS => {
                common.set_status(new.device_status);
                if new.device_status == 0 {
                    *self = Self::default();
                    interrupt.reset();
                }
            }
            QUEUE_SELECT => self.queue = new.queue_select,
            QUEUE_MSIX_VECTOR => {
                interrupt.set_vector(Cause::Queue(self.queue.into()), new.queue_msix_vector);
            }
            _ => {
                if let Some(queue) = common.queue_mut(self.queue.into()) {
                    (queue.size, queue.ready) = (new.queue_size, new.queue_enable == 1);
                    (queue.desc_table, queue.avail_ring) = (new.queue_desc, new.queue_driver);
                    queue.used_ring = new.queue_device;
                }
            }
        }
    }
}
