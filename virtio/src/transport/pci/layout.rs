//! The layout of BAR 0, and the vendor-specific PCI capabilities that describe it to the driver
//! (virtio 1.2, section 4.1.4).

use quoll_devices::pci::{ConfigSpace, PciHeader};
use virtio_bindings::virtio_ids::{
    VIRTIO_ID_9P, VIRTIO_ID_BLOCK, VIRTIO_ID_CONSOLE, VIRTIO_ID_FS, VIRTIO_ID_NET,
};

use crate::DeviceInfo;

pub(super) const COMMON_CFG_OFFSET: u32 = 0x0000;
pub(super) const ISR_CFG_OFFSET: u32 = 0x1000;
pub(super) const DEVICE_CFG_OFFSET: u32 = 0x2000;
pub(super) const NOTIFY_CFG_OFFSET: u32 = 0x3000;
pub(super) const MSIX_OFFSET: u32 = 0x4000;
const REGION_SIZE: u32 = 0x1000;
const BAR_SIZE: u32 = 0x8000;
pub(super) const NOTIFY_OFF_MULTIPLIER: u32 = 4;

const VIRTIO_PCI_VENDOR_ID: u16 = 0x1af4;
const VIRTIO_PCI_DEVICE_ID_BASE: u16 = 0x1040;
const PCI_CAP_ID_VNDR: u8 = 0x09;

// These are the values of a capability's `cfg_type` field.
const VIRTIO_PCI_CAP_COMMON_CFG: u8 = 1;
const VIRTIO_PCI_CAP_NOTIFY_CFG: u8 = 2;
const VIRTIO_PCI_CAP_ISR_CFG: u8 = 3;
const VIRTIO_PCI_CAP_DEVICE_CFG: u8 = 4;
const VIRTIO_PCI_CAP_PCI_CFG: u8 = 5;

/// The offset of the PCI configuration access capability (virtio 1.2, section 4.1.4.9), through
/// which a driver reaches the BAR without mapping it.
pub(super) struct PciCfgCapability(u8);

impl PciCfgCapability {
    /// Returns the offset of the four bytes of `pci_cfg_data`.
    pub(super) fn data(&self) -> u8 {
        self.0 + 16
    }

    /// Returns the BAR offset and length that an access to configuration space at `offset` stands
    /// for, if it is one to `pci_cfg_data`.
    pub(super) fn target(&self, config: &ConfigSpace, offset: u8) -> Option<(u64, usize)> {
        let field = |at: u8| u32::from_le_bytes(config.get(self.0 + at));
        let bar = field(4) & 0xff;
        let start = field(8);
        let len = field(12);
        (offset == self.data() && bar == 0 && matches!(len, 1 | 2 | 4) && start < BAR_SIZE)
            .then_some((start.into(), len as usize))
    }
}

pub(super) fn config_space(info: &DeviceInfo) -> (ConfigSpace, PciCfgCapability) {
    let mut config = ConfigSpace::new(PciHeader {
        vendor: VIRTIO_PCI_VENDOR_ID,
        device: VIRTIO_PCI_DEVICE_ID_BASE + u16::try_from(info.device_type).unwrap_or(0),
        revision: 1,
        // The class codes are those of QEMU.
        class: match info.device_type {
            VIRTIO_ID_NET => 0x0200,
            VIRTIO_ID_BLOCK => 0x0100,
            VIRTIO_ID_CONSOLE => 0x0780,
            VIRTIO_ID_FS => 0x0180,
            VIRTIO_ID_9P => 0x0002,
            _ => 0x00ff,
        },
        subsystem_vendor: VIRTIO_PCI_VENDOR_ID,
        subsystem: 0x1100,
        has_intx: true,
    });
    config.add_memory_bar(0, BAR_SIZE);
    let mut add = |kind: u8, offset: u32, len: u32, extra: Option<u32>, writable: &[u8]| {
        let mut body = vec![if extra.is_some() { 20 } else { 16 }, kind, 0, 0, 0, 0];
        body.extend([offset, len].into_iter().chain(extra).flat_map(u32::to_le_bytes));
        config.add_capability(PCI_CAP_ID_VNDR, &body, writable)
    };
    add(VIRTIO_PCI_CAP_COMMON_CFG, COMMON_CFG_OFFSET, REGION_SIZE, None, &[]);
    add(
        VIRTIO_PCI_CAP_NOTIFY_CFG,
        NOTIFY_CFG_OFFSET,
        REGION_SIZE,
        Some(NOTIFY_OFF_MULTIPLIER),
        &[],
    );
    add(VIRTIO_PCI_CAP_ISR_CFG, ISR_CFG_OFFSET, REGION_SIZE, None, &[]);
    if !info.config.bytes().is_empty() {
        add(VIRTIO_PCI_CAP_DEVICE_CFG, DEVICE_CFG_OFFSET, REGION_SIZE, None, &[]);
    }
    // The driver may write the fields `bar`, `offset`, `length` and `pci_cfg_data`.
    let writable = [&[0, 0, 0xff, 0, 0, 0][..], &[0xff; 12]].concat();
    let window = PciCfgCapability(add(VIRTIO_PCI_CAP_PCI_CFG, 0, 0, Some(0), &writable));
    (config, window)
}
