//! A [`PciModel`] on the bus: its configuration space, its MSI-X table and its DMA.

use std::ops::Range;
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use quoll_devices::lifecycle::Lifecycle;
use quoll_devices::pci::{BAR_COUNT, ConfigSpace, Header, Msix, PciDevice};
use quoll_devices::state::{Restore, Saved};
use quoll_virtio::transport::Attachment;
use quoll_virtio::{DirtyLog, Memory};
use vm_memory::{Bytes, GuestAddress};

use super::window::FileBar;
use super::{PciLayout, PciModel};

const TABLE_BAR: u8 = 5;

struct Registers {
    config: ConfigSpace,
    msix: Option<Msix>,
    /// `None` during a pause.
    memory: Option<Memory>,
}

impl Registers {
    /// A port may outlive the VM, and must not keep its parts.
    fn detach(&mut self) {
        (self.msix, self.memory) = (None, None);
    }
}

/// A function's way to the guest, for any thread.
///
/// Its calls fail while the VM is paused, and while the guest does not let the function be a bus
/// master. Writes are logged for migrations.
///
/// ```
/// use quoll_vmm::custom::{DeviceState, PciLayout, PciModel, PciPort};
///
/// /// Given an address, it writes a greeting there and interrupts.
/// struct Greeter(Option<PciPort>);
///
/// impl PciModel for Greeter {
///     fn layout(&self) -> PciLayout {
///         let mut layout = PciLayout::new(0x1234, 0x5678);
///         (layout.bars[0], layout.vectors) = (16, 1);
///         layout
///     }
///
///     fn attach(&mut self, port: PciPort) -> std::io::Result<()> {
///         // The guest has yet to make it a bus master.
///         assert!(port.write_memory(0x1000, b"too early").is_err());
///         self.0 = Some(port);
///         Ok(())
///     }
///
///     fn read(&mut self, _bar: usize, _offset: u64, _data: &mut [u8]) {}
///
///     fn write(&mut self, _bar: usize, _offset: u64, data: &[u8]) {
///         if let (Some(port), Ok(address)) = (&self.0, data.try_into().map(u64::from_le_bytes)) {
///             _ = port.write_memory(address, b"hello").and_then(|()| port.interrupt(0));
///         }
///     }
/// }
/// # impl DeviceState for Greeter {
/// #     type Saved = ();
/// #     fn reset(&mut self) {}
/// #     fn save(&self) -> Result<Vec<u8>, String> { Ok(Vec::new()) }
/// #     fn decode(&self, _: &[u8]) -> Result<(), String> { Ok(()) }
/// #     fn restore(&mut self, (): ()) {}
/// # }
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).build()?;
///
/// vm.plug(quoll_vmm::Device::pci("greeter", Greeter(None)))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct PciPort {
    registers: Arc<Mutex<Registers>>,
    dirty: Arc<DirtyLog>,
}

impl PciPort {
    fn as_master(
        &self,
        work: impl FnOnce(&Memory, Option<&mut Msix>) -> io::Result<()>,
    ) -> io::Result<()> {
        match &mut *self.registers.lock() {
            Registers { memory: None, .. } => {
                Err(io::Error::new(io::ErrorKind::WouldBlock, "the VM is paused"))
            }
            Registers { config, msix, memory: Some(memory) } if config.is_bus_master() => {
                work(memory, msix.as_mut())
            }
            _ => Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "the function is no bus master",
            )),
        }
    }

    /// Reads the guest's physical memory.
    pub fn read_memory(&self, address: u64, target: &mut [u8]) -> io::Result<()> {
        self.as_master(|memory, _| {
            memory.read_slice(target, GuestAddress(address)).map_err(io::Error::other)
        })
    }

    /// Writes to it.
    pub fn write_memory(&self, address: u64, source: &[u8]) -> io::Result<()> {
        self.as_master(|memory, _| {
            let len = memory.write(source, GuestAddress(address)).map_err(io::Error::other)?;
            self.dirty.mark(address, len as u64);
            if len == source.len() { Ok(()) } else { Err(io::Error::other("the RAM ends there")) }
        })
    }

    /// Sends an MSI-X interrupt, or holds it until the guest unmasks it.
    pub fn interrupt(&self, vector: u16) -> io::Result<()> {
        self.as_master(|_, msix| {
            let msix =
                msix.filter(|it| it.has_vector(vector)).ok_or(io::ErrorKind::InvalidInput)?;
            msix.signal(vector);
            Ok(())
        })
    }
}

impl fmt::Debug for PciPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PciPort").finish_non_exhaustive()
    }
}

pub(crate) struct Function<M> {
    /// Locked before the registers, since it may use its port.
    model: Mutex<M>,
    registers: Arc<Mutex<Registers>>,
    /// Locked before the registers too.
    files: Mutex<Vec<FileBar>>,
    memory: Memory,
}

/// The configuration space, the MSI-X table, and the model's own bytes.
type SavedFunction = (Vec<u8>, Vec<([u8; 16], bool)>, Vec<u8>);

impl<M: PciModel> Function<M> {
    pub(super) fn attach(
        mut model: M,
        layout: &PciLayout,
        host: &Attachment,
    ) -> io::Result<Arc<dyn PciDevice>> {
        let PciLayout { vendor, device, revision, class, bars, vectors } = *layout;
        // They have been checked, and fit.
        let bars = bars.map(|size| u32::try_from(size).unwrap_or(0));
        let mut config =
            ConfigSpace::new(Header { vendor, device, revision, class, ..Header::default() });
        (0..).zip(bars).for_each(|(bar, size)| config.add_memory_bar(bar, size));
        let msix = (vectors > 0).then(|| {
            config.add_memory_bar(TABLE_BAR, 4096);
            Msix::new(&mut config, &host.wiring, vectors, TABLE_BAR, 0)
        });
        let registers =
            Arc::new(Mutex::new(Registers { config, msix, memory: Some(host.memory.clone()) }));
        let port = PciPort { registers: Arc::clone(&registers), dirty: Arc::clone(&host.dirty) };
        model.attach(port).inspect_err(|_| registers.lock().detach())?;
        let file = |(bar, size)| FileBar::new(bar, size, model.memory(bar)?, &host.wiring);
        let files = Vec::from_iter(bars.into_iter().enumerate().filter_map(file)).into();
        Ok(Arc::new(Self { model: model.into(), registers, files, memory: host.memory.clone() }))
    }

    /// Changes the configuration space, and brings along what depends on it.
    fn configure(&self, change: impl FnOnce(&mut ConfigSpace, Option<&mut Msix>)) {
        let mut files = self.files.lock();
        let Registers { config, msix, .. } = &mut *self.registers.lock();
        change(config, msix.as_mut());
        let bars = config.mapped_bars();
        files.iter_mut().for_each(|it| it.follow(bars[it.bar].as_ref().map(|bar| bar.start)));
    }
}

impl<M> Drop for Function<M> {
    fn drop(&mut self) {
        self.registers.lock().detach();
    }
}

impl<M: PciModel> PciDevice for Function<M> {
    fn read_config(&self, offset: u8, data: &mut [u8]) {
        self.registers.lock().config.read(offset, data);
    }

    fn write_config(&self, offset: u8, data: &[u8]) {
        self.configure(|config, msix| {
            config.write(offset, data);
            msix.into_iter().for_each(|msix| msix.follow(config));
        });
    }

    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT] {
        self.registers.lock().config.mapped_bars()
    }

    fn read_bar(&self, bar: usize, offset: u64, data: &mut [u8]) {
        match bar == usize::from(TABLE_BAR) {
            true => self.registers.lock().msix.iter().for_each(|msix| msix.read(offset, data)),
            false => self.model.lock().read(bar, offset, data),
        }
    }

    fn write_bar(&self, bar: usize, offset: u64, data: &[u8]) {
        match bar == usize::from(TABLE_BAR) {
            true => self.registers.lock().msix.iter_mut().for_each(|msix| msix.write(offset, data)),
            false => self.model.lock().write(bar, offset, data),
        }
    }
}

impl<M: PciModel> Lifecycle for Function<M> {
    fn pause(&self) -> io::Result<()> {
        let paused = self.model.lock().pause();
        self.registers.lock().memory = None;
        paused
    }

    fn resume(&self) {
        self.registers.lock().memory = Some(self.memory.clone());
        // During a restore, a BAR may have landed where another's window still was.
        self.configure(|_, _| {});
        self.model.lock().resume();
    }

    fn reset(&self) {
        self.model.lock().reset();
        self.configure(|config, msix| {
            config.reset();
            msix.into_iter().for_each(Msix::reset);
        });
    }

    fn save(&self) -> Result<Saved, String> {
        let (own, registers) = (self.model.lock().save()?, self.registers.lock());
        let table = registers.msix.as_ref().map(Msix::save).unwrap_or_default();
        Ok(Saved::new(1, &(registers.config.save(), table, own)))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let (config, table, own): SavedFunction = saved.read(1)?;
        let own = self.model.lock().decode(&own)?;
        Ok(Box::new(move || {
            self.registers.lock().memory = None;
            self.model.lock().restore(own);
            self.registers.lock().msix.iter_mut().for_each(|msix| msix.restore(&table));
            self.write_config(0, &config);
        }))
    }
}
