//! Where the registers lie in BAR 0, and the capabilities that tell the driver.

use quoll_devices::pci::{ConfigSpace, Header};
use virtio_bindings::virtio_ids::{
    VIRTIO_ID_9P, VIRTIO_ID_BLOCK, VIRTIO_ID_CONSOLE, VIRTIO_ID_NET,
};

use crate::Identity;

pub(super) const COMMON: u32 = 0x0000;
pub(super) const ISR: u32 = 0x1000;
pub(super) const DEVICE: u32 = 0x2000;
pub(super) const NOTIFY: u32 = 0x3000;
pub(super) const MSIX: u32 = 0x4000;
const REGION_SIZE: u32 = 0x1000;
const BAR_SIZE: u32 = 0x8000;
pub(super) const NOTIFY_STRIDE: u32 = 4;

const VENDOR: u16 = 0x1af4;
const FIRST_MODERN_DEVICE: u16 = 0x1040;
const VENDOR_CAPABILITY: u8 = 0x09;

// Values of a capability's `cfg_type`.
const TYPE_COMMON: u8 = 1;
const TYPE_NOTIFY: u8 = 2;
const TYPE_ISR: u8 = 3;
const TYPE_DEVICE: u8 = 4;
const TYPE_WINDOW: u8 = 5;

/// The capability through which a driver reaches the BAR without mapping it.
pub(super) struct Window(u8);

impl Window {
    /// The offset of the window's four data bytes.
    pub(super) fn data(&self) -> u8 {
        self.0 + 16
    }

    /// The BAR offset and length that an access to configuration space at `offset` stands for.
    pub(super) fn target(&self, config: &ConfigSpace, offset: u8) -> Option<(u64, usize)> {
        let field = |at: u8| u32::from_le_bytes(config.get(self.0 + at));
        let (bar, start, len) = (field(4) & 0xff, field(8), field(12));
        (offset == self.data() && bar == 0 && matches!(len, 1 | 2 | 4) && start < BAR_SIZE)
            .then_some((start.into(), len as usize))
    }
}

pub(super) fn config_space(identity: &Identity) -> (ConfigSpace, Window) {
    let mut config = ConfigSpace::new(Header {
        vendor: VENDOR,
        device: FIRST_MODERN_DEVICE + u16::try_from(identity.device_type).unwrap_or(0),
        revision: 1,
        // As in QEMU.
        class: match identity.device_type {
            VIRTIO_ID_NET => 0x0200,
            VIRTIO_ID_BLOCK => 0x0100,
            VIRTIO_ID_CONSOLE => 0x0780,
            VIRTIO_ID_9P => 0x0002,
            _ => 0x00ff,
        },
        subsystem_vendor: VENDOR,
        subsystem: 0x1100,
        has_intx: true,
    });
    config.add_memory_bar(0, BAR_SIZE);
    let mut add = |kind: u8, offset: u32, len: u32, extra: Option<u32>, writable: &[u8]| {
        let mut body = vec![if extra.is_some() { 20 } else { 16 }, kind, 0, 0, 0, 0];
        body.extend([offset, len].into_iter().chain(extra).flat_map(u32::to_le_bytes));
        config.add_capability(VENDOR_CAPABILITY, &body, writable)
    };
    add(TYPE_COMMON, COMMON, REGION_SIZE, None, &[]);
    add(TYPE_NOTIFY, NOTIFY, REGION_SIZE, Some(NOTIFY_STRIDE), &[]);
    add(TYPE_ISR, ISR, REGION_SIZE, None, &[]);
    if !identity.config.bytes().is_empty() {
        add(TYPE_DEVICE, DEVICE, REGION_SIZE, None, &[]);
    }
    // The driver sets the BAR, and the offset, length and data.
    let writable = [&[0, 0, 0xff, 0, 0, 0][..], &[0xff; 12]].concat();
    let window = Window(add(TYPE_WINDOW, 0, 0, Some(0), &writable));
    (config, window)
}
