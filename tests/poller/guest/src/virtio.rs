//! Finds a virtio device on the PCI bus, and sets up its virtqueues. See "Virtio Over PCI Bus",
//! section 4.1 of virtio 1.2.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, Ordering, fence};

use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::pci::bus::{Command, ConfigurationAccess, DeviceFunction, PciRoot};
use virtio_drivers::transport::pci::{self, PciTransport};
use virtio_drivers::transport::{DeviceStatus, DeviceType, Transport};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use crate::machine::{allocate, inl, outl};

const VIRTIO_F_VERSION_1: u64 = 1 << 32;
const PCI_CAP_ID_VNDR: u8 = 9;
/// The PCI device and vendor IDs of the two kinds of share.
const VIRTIO_FS_IDS: u32 = 0x105a_1af4;
const VIRTIO_9P_IDS: u32 = 0x1049_1af4;
/// Offsets in `virtio_pci_common_cfg`.
const VIRTIO_PCI_COMMON_Q_SELECT: usize = 22;
const VIRTIO_PCI_COMMON_Q_NOFF: usize = 30;

/// The `Hal` for identity-mapped memory, in which virtual and physical addresses are equal.
pub(crate) struct IdentityHal;

fn pointer<T>(address: u64) -> NonNull<T> {
    let address = usize::try_from(address).expect("addresses have 64 bits");
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("nothing is at address 0")
}

// SAFETY: `allocate` returns zeroed pages that are never freed, and the first 4 GiB are
// identity-mapped.
unsafe impl Hal for IdentityHal {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let start = NonNull::from(allocate::<u8>(pages * PAGE_SIZE)).cast::<u8>();
        (start.as_ptr() as PhysAddr, start)
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, _: usize) -> NonNull<u8> {
        pointer(address)
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.cast::<u8>().as_ptr() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}

/// PCI configuration access through ports 0xcf8 and 0xcfc, which every machine has.
struct PortCam;

impl PortCam {
    fn select(function: DeviceFunction, offset: u8) -> u16 {
        let address = [offset, function.device << 3 | function.function, function.bus, 0x80];
        outl(0xcf8, u32::from_le_bytes(address));
        0xcfc
    }
}

impl ConfigurationAccess for PortCam {
    fn read_word(&self, function: DeviceFunction, offset: u8) -> u32 {
        match inl(Self::select(function, offset)) {
            // `virtio-drivers` refuses a device type that it does not know, and has no use for the type
            // otherwise. So a file system device is presented as the other kind of share.
            VIRTIO_FS_IDS if offset == 0 => VIRTIO_9P_IDS,
            word => word,
        }
    }

    fn write_word(&mut self, function: DeviceFunction, offset: u8, value: u32) {
        outl(Self::select(function, offset), value);
    }

    unsafe fn unsafe_clone(&self) -> Self {
        Self
    }
}

/// Assigns 1 MiB to each memory BAR, in a range that is free under both Quoll and QEMU.
fn place_bars(root: &mut PciRoot<PortCam>, function: DeviceFunction) {
    static NEXT: AtomicU32 = AtomicU32::new(0xd000_0000);
    root.set_command(function, Command::empty());
    for (index, bar) in (0..).zip(root.bars(function).expect("the BARs are sound")) {
        let Some(bar) = bar.filter(|bar| bar.memory_address_size().is_some()) else { continue };
        root.set_bar_32(function, index, NEXT.fetch_add(1 << 20, Ordering::Relaxed));
        if bar.takes_two_entries() {
            root.set_bar_32(function, index + 1, 0);
        }
    }
    root.set_command(function, Command::MEMORY_SPACE | Command::BUS_MASTER);
}

/// A device whose features have been negotiated. Create its queues, and then call
/// `transport.finish_init`.
pub(crate) struct Device {
    pub(crate) transport: PciTransport,
    pub(crate) features: u64,
    function: DeviceFunction,
}

impl Device {
    /// Finds the first device of type `kind`, and negotiates those of the `wanted` features that it
    /// offers.
    pub(crate) fn find(kind: DeviceType, wanted: u64) -> Self {
        let mut root = PciRoot::new(PortCam);
        let found = root.enumerate_bus(0).find(|(_, id)| pci::virtio_device_type(id) == Some(kind));
        let Some((function, _)) = found else {
            panic!("there is no {kind:?} device on the PCI bus")
        };
        place_bars(&mut root, function);
        let mut transport = PciTransport::new::<IdentityHal, _>(&mut root, function)
            .expect("a modern virtio device");
        let known = DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER;
        transport.set_status(DeviceStatus::empty());
        transport.set_status(known);
        let features = transport.read_device_features() & (wanted | VIRTIO_F_VERSION_1);
        transport.write_driver_features(features);
        transport.set_status(known | DeviceStatus::FEATURES_OK);
        Self { transport, features, function }
    }

    /// Returns the offset of a virtio PCI capability, and the address of the registers that it
    /// describes.
    fn registers(&self, kind: u8) -> (u8, u64) {
        let root = PciRoot::new(PortCam);
        let found = root.capabilities(self.function).find(|capability| {
            capability.id == PCI_CAP_ID_VNDR && capability.private_header >> 8 == kind.into()
        });
        let offset = found.expect("the transport has found it").offset;
        let bar = PortCam.read_word(self.function, offset + 4).to_le_bytes()[0];
        let base = PortCam.read_word(self.function, 0x10 + 4 * bar) & !0xf;
        (offset, (base + PortCam.read_word(self.function, offset + 8)).into())
    }

    pub(crate) fn queue<const SIZE: usize>(&mut self, index: u16) -> Queue<SIZE> {
        // `VIRTIO_F_EVENT_IDX` is not used, because with it `VirtQueue` always asks for interrupts,
        // and misses notifications when the index wraps.
        let mut ring =
            VirtQueue::new(&mut self.transport, index, false, false).expect("a large enough queue");
        ring.set_dev_notify(false);
        let common = pointer::<u16>(self.registers(pci::VIRTIO_PCI_CAP_COMMON_CFG).1);
        // SAFETY: both are registers of the device, and the transport selects before each use.
        let notify_off = unsafe {
            common.byte_add(VIRTIO_PCI_COMMON_Q_SELECT).write_volatile(index);
            common.byte_add(VIRTIO_PCI_COMMON_Q_NOFF).read_volatile()
        };
        let (capability, base) = self.registers(pci::VIRTIO_PCI_CAP_NOTIFY_CFG);
        let notify_off_multiplier = PortCam.read_word(self.function, capability + 16);
        Queue {
            ring,
            index,
            notify_register: pointer(
                base + u64::from(notify_off) * u64::from(notify_off_multiplier),
            ),
        }
    }
}

/// A virtqueue that caches the address of its notification register. `PciTransport::notify` looks
/// that up for each notification, at the cost of two VM exits that Linux does not pay.
pub(crate) struct Queue<const SIZE: usize> {
    pub(crate) ring: VirtQueue<IdentityHal, SIZE>,
    index: u16,
    notify_register: NonNull<u16>,
}

impl<const SIZE: usize> Queue<SIZE> {
    /// Notifies the device of new requests, unless it has suppressed notifications.
    pub(crate) fn kick(&self) {
        // The requests must be visible before the device's flag is read.
        fence(Ordering::SeqCst);
        if self.ring.should_notify() {
            // SAFETY: this is the queue's notification register.
            unsafe { self.notify_register.write_volatile(self.index) };
        }
    }
}
