//! Finding a virtio device on the PCI bus, and its queues.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU32, Ordering, fence};

use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::pci::bus::{Command, ConfigurationAccess, DeviceFunction, PciRoot};
use virtio_drivers::transport::pci::{self, PciTransport};
use virtio_drivers::transport::{DeviceStatus, DeviceType, Transport};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use crate::machine::{allocate, read_word, write_word};

const VERSION_1: u64 = 1 << 32;
const VENDOR_CAPABILITY: u8 = 9;
/// Offsets in the common configuration.
const QUEUE_SELECT: usize = 22;
const QUEUE_NOTIFY_OFFSET: usize = 30;

/// Addresses are the same for the program and for devices.
pub(crate) struct Identity;

fn pointer<T>(address: u64) -> NonNull<T> {
    let address = usize::try_from(address).expect("addresses have 64 bits");
    NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("nothing is at address 0")
}

// SAFETY: `allocate` gives zeroed pages for good, and the first 4 GiB are mapped to themselves.
unsafe impl Hal for Identity {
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

/// Configuration space through ports, which are the same on every machine.
struct Ports;

impl Ports {
    fn select(at: DeviceFunction, offset: u8) -> u16 {
        let address = [offset, at.device << 3 | at.function, at.bus, 0x80];
        write_word(0xcf8, u32::from_le_bytes(address));
        0xcfc
    }
}

impl ConfigurationAccess for Ports {
    fn read_word(&self, at: DeviceFunction, offset: u8) -> u32 {
        read_word(Self::select(at, offset))
    }

    fn write_word(&mut self, at: DeviceFunction, offset: u8, value: u32) {
        write_word(Self::select(at, offset), value);
    }

    unsafe fn unsafe_clone(&self) -> Self {
        Self
    }
}

/// Gives each memory BAR a megabyte, where both monitors have room.
fn place_bars(root: &mut PciRoot<Ports>, at: DeviceFunction) {
    static NEXT: AtomicU32 = AtomicU32::new(0xd000_0000);
    root.set_command(at, Command::empty());
    for (index, bar) in (0..).zip(root.bars(at).expect("the BARs are sound")) {
        let Some(bar) = bar.filter(|bar| bar.memory_address_size().is_some()) else { continue };
        root.set_bar_32(at, index, NEXT.fetch_add(1 << 20, Ordering::Relaxed));
        if bar.takes_two_entries() {
            root.set_bar_32(at, index + 1, 0);
        }
    }
    root.set_command(at, Command::MEMORY_SPACE | Command::BUS_MASTER);
}

/// A device whose features are agreed. Make its queues, then call `transport.finish_init`.
pub(crate) struct Device {
    pub(crate) transport: PciTransport,
    pub(crate) features: u64,
    at: DeviceFunction,
}

impl Device {
    /// The first device of a kind, with those of the `wanted` features that it offers.
    pub(crate) fn find(kind: DeviceType, wanted: u64) -> Self {
        let mut root = PciRoot::new(Ports);
        let found = root.enumerate_bus(0).find(|(_, id)| pci::virtio_device_type(id) == Some(kind));
        let Some((at, _)) = found else { panic!("there is no {kind:?} device on the PCI bus") };
        place_bars(&mut root, at);
        let mut transport =
            PciTransport::new::<Identity, _>(&mut root, at).expect("a modern virtio device");
        let known = DeviceStatus::ACKNOWLEDGE | DeviceStatus::DRIVER;
        transport.set_status(DeviceStatus::empty());
        transport.set_status(known);
        let features = transport.read_device_features() & (wanted | VERSION_1);
        transport.write_driver_features(features);
        transport.set_status(known | DeviceStatus::FEATURES_OK);
        Self { transport, features, at }
    }

    /// The offset of one of virtio's capabilities, and the address of the registers it describes.
    fn registers(&self, kind: u8) -> (u8, u64) {
        let root = PciRoot::new(Ports);
        let found = root.capabilities(self.at).find(|capability| {
            capability.id == VENDOR_CAPABILITY && capability.private_header >> 8 == kind.into()
        });
        let offset = found.expect("the transport has found it").offset;
        let bar = Ports.read_word(self.at, offset + 4).to_le_bytes()[0];
        let base = Ports.read_word(self.at, 0x10 + 4 * bar) & !0xf;
        (offset, (base + Ports.read_word(self.at, offset + 8)).into())
    }

    pub(crate) fn queue<const SIZE: usize>(&mut self, index: u16) -> Queue<SIZE> {
        // With event indices, `VirtQueue` always asks for interrupts, and misses kicks at a wrap.
        let mut ring =
            VirtQueue::new(&mut self.transport, index, false, false).expect("a large enough queue");
        ring.set_dev_notify(false);
        let common = pointer::<u16>(self.registers(pci::VIRTIO_PCI_CAP_COMMON_CFG).1);
        // SAFETY: both are registers of the device, and the transport selects before each use.
        let steps = unsafe {
            common.byte_add(QUEUE_SELECT).write_volatile(index);
            common.byte_add(QUEUE_NOTIFY_OFFSET).read_volatile()
        };
        let (capability, base) = self.registers(pci::VIRTIO_PCI_CAP_NOTIFY_CFG);
        let stride = Ports.read_word(self.at, capability + 16);
        Queue { ring, index, doorbell: pointer(base + u64::from(steps) * u64::from(stride)) }
    }
}

/// A queue that knows its doorbell. `PciTransport::notify` looks it up for each kick, at the price
/// of two exits to the monitor, which Linux does not pay.
pub(crate) struct Queue<const SIZE: usize> {
    pub(crate) ring: VirtQueue<Identity, SIZE>,
    index: u16,
    doorbell: NonNull<u16>,
}

impl<const SIZE: usize> Queue<SIZE> {
    /// Tells the device of new requests, unless it has said that it is looking.
    pub(crate) fn kick(&self) {
        // The requests must be visible before the device's flag is read.
        fence(Ordering::SeqCst);
        if self.ring.should_notify() {
            // SAFETY: this is the queue's notification register.
            unsafe { self.doorbell.write_volatile(self.index) };
        }
    }
}
