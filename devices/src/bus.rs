//! An address space of devices.

use std::sync::Arc;

/// Registers on a [`Bus`]. Any vCPU may call at any time, with any offset in range and any width.
pub trait BusDevice: Send + Sync {
    /// Fills `data`, which arrives as all ones.
    fn read(&self, offset: u64, data: &mut [u8]);

    /// Takes a write.
    fn write(&self, offset: u64, data: &[u8]);
}

struct Entry {
    start: u64,
    len: u64,
    name: String,
    device: Arc<dyn BusDevice>,
}

/// Port or memory-mapped I/O. It is fixed once the machine is built, so an access takes no lock.
#[derive(Default)]
pub struct Bus(Vec<Entry>);

impl Bus {
    /// Maps `device` at `start`.
    ///
    /// # Panics
    ///
    /// If the range is taken: addresses come from the machine's layout, never from input.
    pub fn insert(&mut self, name: &str, start: u64, len: u64, device: Arc<dyn BusDevice>) {
        let clear = |entry: &Entry| entry.start + entry.len <= start || start + len <= entry.start;
        assert!(self.0.iter().all(clear), "two devices at {start:#x}");
        let index = self.0.partition_point(|entry| entry.start < start);
        self.0.insert(index, Entry { start, len, name: name.to_owned(), device });
    }

    /// Each device's name and addresses, in order.
    pub fn map(&self) -> impl Iterator<Item = (&str, std::ops::Range<u64>)> {
        self.0.iter().map(|entry| (entry.name.as_str(), entry.start..entry.start + entry.len))
    }

    fn find(&self, address: u64) -> Option<(&dyn BusDevice, u64)> {
        let index = self.0.partition_point(|entry| entry.start <= address).checked_sub(1)?;
        let entry = &self.0[index];
        let offset = address - entry.start;
        (offset < entry.len).then_some((&*entry.device, offset))
    }

    /// Reads at `address`; where there is no device, all ones.
    pub fn read(&self, address: u64, data: &mut [u8]) {
        data.fill(0xff);
        if let Some((device, offset)) = self.find(address) {
            device.read(offset, data);
        }
    }

    /// Writes at `address`; where there is no device, to no effect.
    pub fn write(&self, address: u64, data: &[u8]) {
        if let Some((device, offset)) = self.find(address) {
            device.write(offset, data);
        }
    }
}

/// Serves a read from a block of registers. Bytes past its end stay as they are.
pub fn read_block(block: &[u8], offset: u64, data: &mut [u8]) {
    let rest = usize::try_from(offset).ok().and_then(|offset| block.get(offset..)).unwrap_or(&[]);
    data.iter_mut().zip(rest).for_each(|(target, byte)| *target = *byte);
}

/// Applies a write to a block of registers. Bytes past its end are dropped.
pub fn write_block(block: &mut [u8], offset: u64, data: &[u8]) {
    let skip = usize::try_from(offset).unwrap_or(usize::MAX);
    block.iter_mut().skip(skip).zip(data).for_each(|(target, byte)| *target = *byte);
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Block([u8; 4]);

    impl BusDevice for Block {
        fn read(&self, offset: u64, data: &mut [u8]) {
            read_block(&self.0, offset, data);
        }

        fn write(&self, _: u64, _: &[u8]) {}
    }

    #[test]
    fn reads_find_their_device_and_float_high_elsewhere() {
        let mut bus = Bus::default();
        bus.insert("second", 0x14, 4, Arc::new(Block([5, 6, 7, 8])));
        bus.insert("first", 0x10, 4, Arc::new(Block([1, 2, 3, 4])));
        let read = |address| {
            let mut data = [0; 2];
            bus.read(address, &mut data);
            data
        };
        assert_eq!([read(0x10), read(0x14), read(0x17)], [[1, 2], [5, 6], [8, 0xff]]);
        assert_eq!([read(0), read(0x18), read(u64::MAX)], [[0xff; 2]; 3]);
    }
}
