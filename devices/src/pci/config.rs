//! The 256 bytes of a function's configuration space.

use std::ops::Range;

use crate::bus::{read_block, write_block};

/// Base address registers in a type 0 header.
pub const BAR_COUNT: usize = 6;

pub(super) const COMMAND: u8 = 0x04;
const STATUS: u8 = 0x06;
const CACHE_LINE_SIZE: u8 = 0x0c;
pub(super) const FIRST_BAR: u8 = 0x10;
const CAPABILITY_POINTER: u8 = 0x34;
pub(super) const INTERRUPT_LINE: u8 = 0x3c;
const INTERRUPT_PIN: u8 = 0x3d;
const FIRST_CAPABILITY: u8 = 0x40;

pub(super) const COMMAND_MEMORY: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
const COMMAND_INTX_DISABLE: u16 = 1 << 10;
const STATUS_INTERRUPT: u8 = 1 << 3;
const STATUS_CAPABILITIES: u8 = 1 << 4;

/// What identifies a function.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// The revision ID.
    pub revision: u8,
    /// Base class and subclass.
    pub class: u16,
    /// The subsystem's vendor ID.
    pub subsystem_vendor: u16,
    /// The subsystem ID.
    pub subsystem: u16,
    /// Whether the function uses INTA.
    pub has_intx: bool,
}

/// Register values, and a mask of the bits that the guest may change. All those bits reset to zero.
#[derive(Clone, Debug)]
pub struct ConfigSpace {
    bytes: [u8; 256],
    writable: [u8; 256],
    /// Where the next capability is linked in, and where it goes.
    last_link: u8,
    free: u8,
}

impl ConfigSpace {
    /// A space with no BAR and no capability.
    pub fn new(header: Header) -> Self {
        let mut space = Self {
            bytes: [0; 256],
            writable: [0; 256],
            last_link: CAPABILITY_POINTER,
            free: FIRST_CAPABILITY,
        };
        space.set(0x00, &header.vendor.to_le_bytes());
        space.set(0x02, &header.device.to_le_bytes());
        space.set(0x08, &[header.revision]);
        space.set(0x0a, &header.class.to_le_bytes());
        space.set(0x2c, &header.subsystem_vendor.to_le_bytes());
        space.set(0x2e, &header.subsystem.to_le_bytes());
        space.set(INTERRUPT_PIN, &[header.has_intx.into()]);
        let command = COMMAND_MEMORY | COMMAND_BUS_MASTER | COMMAND_INTX_DISABLE;
        space.allow(COMMAND, &command.to_le_bytes());
        space.allow(CACHE_LINE_SIZE, &[0xff]);
        space.allow(INTERRUPT_LINE, &[0xff]);
        space
    }

    /// Declares a 32-bit memory BAR; `size` is a power of two of at least 16.
    pub fn add_memory_bar(&mut self, bar: u8, size: u32) {
        self.allow(FIRST_BAR + 4 * bar, &size.wrapping_neg().to_le_bytes());
    }

    /// Appends a capability and returns its offset. `body` and its `writable` mask start after the
    /// ID and the link.
    pub fn add_capability(&mut self, id: u8, body: &[u8], writable: &[u8]) -> u8 {
        let start = self.free;
        self.bytes[usize::from(STATUS)] |= STATUS_CAPABILITIES;
        self.set(self.last_link, &[start]);
        self.set(start, &[id]);
        self.set(start + 2, body);
        self.allow(start + 2, writable);
        self.last_link = start + 1;
        let end = (usize::from(start) + 2 + body.len()).next_multiple_of(4);
        self.free = u8::try_from(end).expect("a device's capabilities fit its configuration space");
        start
    }

    /// Changes bytes on the device's behalf, read-only ones too.
    pub fn set(&mut self, offset: u8, data: &[u8]) {
        write_block(&mut self.bytes, offset.into(), data);
    }

    fn allow(&mut self, offset: u8, mask: &[u8]) {
        write_block(&mut self.writable, offset.into(), mask);
    }

    /// A guest's read.
    pub fn read(&self, offset: u8, data: &mut [u8]) {
        read_block(&self.bytes, offset.into(), data);
    }

    /// `N` bytes from `offset` on.
    pub fn get<const N: usize>(&self, offset: u8) -> [u8; N] {
        let mut data = [0; N];
        self.read(offset, &mut data);
        data
    }

    /// A guest's write.
    pub fn write(&mut self, offset: u8, data: &[u8]) {
        let registers = self.bytes.iter_mut().zip(self.writable).skip(offset.into());
        for ((byte, mask), new) in registers.zip(data) {
            *byte = *byte & !mask | new & mask;
        }
    }

    /// Clears all that the guest can change.
    pub fn reset(&mut self) {
        self.write(0, &[0; 256]);
    }

    /// The registers, of which [`write`](Self::write) takes back what the guest can change.
    pub fn save(&self) -> Vec<u8> {
        self.bytes.into()
    }

    fn command(&self, bit: u16) -> bool {
        u16::from_le_bytes(self.get(COMMAND)) & bit != 0
    }

    /// Whether the guest lets the function reach memory.
    pub fn is_bus_master(&self) -> bool {
        self.command(COMMAND_BUS_MASTER)
    }

    /// Whether the guest has masked INTx.
    pub fn intx_disabled(&self) -> bool {
        self.command(COMMAND_INTX_DISABLE)
    }

    /// Shows in the status register whether an INTx interrupt is pending.
    pub fn set_intx_status(&mut self, pending: bool) {
        let status = &mut self.bytes[usize::from(STATUS)];
        *status = *status & !STATUS_INTERRUPT | if pending { STATUS_INTERRUPT } else { 0 };
    }

    /// The addresses that each BAR decodes: none while memory decoding is off.
    pub fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT] {
        [0, 1, 2, 3, 4, 5].map(|bar| {
            let offset = FIRST_BAR + 4 * bar;
            let mut mask = [0; 4];
            read_block(&self.writable, offset.into(), &mut mask);
            let size = u64::from(u32::from_le_bytes(mask).wrapping_neg());
            let start = u64::from(u32::from_le_bytes(self.get(offset)));
            (size != 0 && self.command(COMMAND_MEMORY)).then_some(start..start + size)
        })
    }
}
