//! QEMU's `ivshmem-plain`, on the public traits alone.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::Device;
use crate::custom::{DeviceState, PciLayout, PciModel};

const MEMORY: usize = 2;

/// A file that the guest sees as the third BAR of a PCI function, as with QEMU's `ivshmem-plain`.
///
/// On the software processor each access leaves the guest, and its locked instructions are not atomic.
/// The file is not part of a saved state.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// use quoll_vmm::{SharedMemory, Vm};
///
/// let file = std::fs::File::create_new("shared")?;
/// file.set_len(1 << 20)?;
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .device(SharedMemory::new(file, 1 << 20))
///     .build()?;
/// // The guest finds it as 1af4:1110.
/// assert_eq!(vm.pci_functions()?[1].header[..4], [0xf4, 0x1a, 0x10, 0x11]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct SharedMemory {
    file: File,
    size: u64,
}

impl SharedMemory {
    /// The first `size` bytes of a file: a power of two, up to 256 MiB.
    pub fn new(file: File, size: u64) -> Self {
        Self { file, size }
    }
}

/// Keeps the device's side out of the public interface.
struct Ivshmem {
    file: File,
    size: u64,
}

impl Ivshmem {
    fn holds(&self, bar: usize, offset: u64, data: &[u8]) -> bool {
        bar == MEMORY && offset + data.len() as u64 <= self.size
    }
}

impl PciModel for Ivshmem {
    fn layout(&self) -> PciLayout {
        PciLayout {
            revision: 1,
            class: 0x0500,
            bars: [256, 0, self.size, 0, 0],
            ..PciLayout::new(0x1af4, 0x1110)
        }
    }

    fn memory(&self, bar: usize) -> Option<&File> {
        (bar == MEMORY).then_some(&self.file)
    }

    // Without interrupts, its registers are all zeros; and so is what lies past the file's end.
    fn read(&mut self, bar: usize, offset: u64, data: &mut [u8]) {
        data.fill(0);
        self.holds(bar, offset, data).then(|| self.file.read_at(data, offset));
    }

    fn write(&mut self, bar: usize, offset: u64, data: &[u8]) {
        self.holds(bar, offset, data).then(|| self.file.write_at(data, offset));
    }
}

impl DeviceState for Ivshmem {
    type Saved = ();

    fn reset(&mut self) {}

    fn save(&self) -> Result<Vec<u8>, String> {
        // No larger one gets this far.
        Ok(self.size.to_le_bytes()[..4].into())
    }

    fn decode(&self, bytes: &[u8]) -> Result<(), String> {
        if bytes == self.save()? { Ok(()) } else { Err("its memory had another size".into()) }
    }

    fn restore(&mut self, (): ()) {}
}

impl From<SharedMemory> for Device {
    fn from(SharedMemory { file, size }: SharedMemory) -> Self {
        Self::pci("ivshmem-plain", Ivshmem { file, size })
    }
}
