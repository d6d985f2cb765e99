//! What a program says about a PCI function of its own.

use std::{fmt, io};

use super::{DeviceState, Function, PciPort};
use crate::Device;
use crate::devices::{Hardware, Model, Site};
use crate::error::{ErrorKind, Result};

/// All that the window for BARs can hold beside the others.
const LARGEST_BAR: u64 = 256 << 20;

/// Whether a BAR can have this size.
pub fn is_bar_size(size: u64) -> bool {
    size.is_power_of_two() && (16..=LARGEST_BAR).contains(&size)
}

/// What a guest finds in a function's configuration space.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PciLayout {
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// The revision ID.
    pub revision: u8,
    /// The base class and the subclass.
    pub class: u16,
    /// The size of each memory BAR: a power of two from 16 bytes to 256 MiB, or 0 for none.
    pub bars: [u64; 5],
    /// How many MSI-X vectors it has, at most 128. Their table is in the sixth BAR.
    pub vectors: u16,
}

impl PciLayout {
    /// A function of no known class, with no BAR and no interrupt.
    pub fn new(vendor: u16, device: u16) -> Self {
        Self { vendor, device, revision: 0, class: 0xff00, bars: [0; 5], vectors: 0 }
    }
}

/// A PCI function. `examples/pci_device.rs` is a whole one.
///
/// Its registers are served on a vCPU's thread, one access at a time, so they should not block.
///
/// ```
/// use quoll_vmm::custom::{DeviceState, PciLayout, PciModel};
///
/// /// Each byte of its BAR reads as the last one written.
/// struct Latch(u8);
///
/// impl PciModel for Latch {
///     fn layout(&self) -> PciLayout {
///         let mut layout = PciLayout::new(0x1234, 0x5678);
///         layout.bars[0] = 16;
///         layout
///     }
///
///     fn read(&mut self, _bar: usize, _offset: u64, data: &mut [u8]) {
///         data.fill(self.0);
///     }
///
///     fn write(&mut self, _bar: usize, _offset: u64, data: &[u8]) {
///         self.0 = data.last().copied().unwrap_or(self.0);
///     }
/// }
/// # impl DeviceState for Latch {
/// #     type Saved = [u8; 1];
/// #     fn reset(&mut self) { self.0 = 0 }
/// #     fn save(&self) -> Result<Vec<u8>, String> { Ok(vec![self.0]) }
/// #     fn decode(&self, it: &[u8]) -> Result<[u8; 1], String> { it.try_into().or(Err("no".into())) }
/// #     fn restore(&mut self, [byte]: [u8; 1]) { self.0 = byte }
/// # }
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).build()?;
///
/// // With the `DeviceState` that its own page shows:
/// vm.plug(quoll_vmm::Device::pci("latch", Latch(0)))?;
/// assert_eq!(vm.pci_functions()?[1].header[..4], [0x34, 0x12, 0x78, 0x56]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait PciModel: DeviceState + Send + 'static {
    /// Describes it; asked once.
    fn layout(&self) -> PciLayout;

    /// Gives it its way to the guest's memory and interrupts, before any access. After an error, it
    /// is not added.
    fn attach(&mut self, _port: PciPort) -> io::Result<()> {
        Ok(())
    }

    /// A file whose bytes a BAR shows, so that on KVM the guest reaches them as it does RAM; asked
    /// once. [`read`](Self::read) and [`write`](Self::write) must serve them too, for the software
    /// processor. The file must not shrink.
    fn memory(&self, _bar: usize) -> Option<&std::fs::File> {
        None
    }

    /// A guest's read of at most eight bytes, which start inside the BAR. `data` arrives as all ones.
    fn read(&mut self, bar: usize, offset: u64, data: &mut [u8]);

    /// A guest's write.
    fn write(&mut self, bar: usize, offset: u64, data: &[u8]);

    /// The VM is pausing. Threads of the device's own should end their work, since its port fails
    /// from the return on. An error says that what the guest has written may be lost, and fails the
    /// pause or the snapshot as a disk's would. It should name the device.
    fn pause(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// The VM is about to run, and the port works again. One that is plugged in needs no such call.
    fn resume(&mut self) {}
}

struct Custom<M>(&'static str, M);

impl<M> fmt::Debug for Custom<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl<M: PciModel> Model for Custom<M> {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware> {
        let (layout, Self(kind, model)) = (self.1.layout(), *self);
        let fits = |size: &u64| *size == 0 || is_bar_size(*size);
        if !layout.bars.iter().all(fits) || layout.vectors > 128 {
            let why = "a BAR's size is a power of two from 16 bytes to 256 MiB, and there are at most 128 vectors";
            return Err(ErrorKind::Config.error(format_args!("{}: {why}", site.id)));
        }
        Ok(Hardware::Custom(kind, Box::new(move |host| Function::attach(model, &layout, host))))
    }
}

impl Device {
    /// A PCI function of the program's own. A saved state knows it by `kind` and by its slot.
    pub fn pci(kind: &'static str, model: impl PciModel) -> Self {
        Self::new(Custom(kind, model))
    }
}
