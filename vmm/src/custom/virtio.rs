//! A virtio device of a program's own.

use std::os::fd::BorrowedFd;
use std::{fmt, io};

use quoll_devices::state::Saved;
use quoll_virtio::{Buffers, Fault, Identity, Queue, Wake};

use super::DeviceState;
use crate::Device;
use crate::devices::{Hardware, Model, Site};
use crate::error::ErrorKind;

/// What a virtio device shows to its driver.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VirtioLayout {
    /// The device ID of the virtio specification.
    pub device_type: u32,
    /// The device's own feature bits. Those of the rings are added.
    pub features: u64,
    /// The size of each of 1 to 64 queues: a power of two, at most 1,024.
    pub queue_sizes: Vec<u16>,
    /// Its configuration space, which the driver can read.
    pub config: Vec<u8>,
}

impl VirtioLayout {
    /// A device with this many queues of 256, no features and no configuration.
    pub fn new(device_type: u32, queues: usize) -> Self {
        Self { device_type, features: 0, queue_sizes: vec![256; queues], config: Vec::new() }
    }
}

/// A driver's request. Reading gives what it has sent, and writing fills the room for the answer.
#[derive(Debug)]
pub struct Request<'a> {
    sent: Buffers<'a>,
    room: Buffers<'a>,
}

impl Request<'_> {
    /// The bytes that are left to read.
    pub fn unread(&self) -> usize {
        self.sent.len()
    }

    /// The bytes that can still be written.
    pub fn room(&self) -> usize {
        self.room.len()
    }
}

impl io::Read for Request<'_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        Ok(self.sent.copy_to(target))
    }
}

impl io::Write for Request<'_> {
    fn write(&mut self, source: &[u8]) -> io::Result<usize> {
        Ok(self.room.copy_from(source))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What has become of a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Served {
    /// The driver gets what was written.
    Done,
    /// It stays first in its queue, and comes again when a source or another queue has news.
    Later,
}

/// A virtio device, on PCI or on virtio-mmio. It has a thread of its own.
///
/// ```
/// use std::io::{self, Read};
/// use quoll_vmm::custom::{DeviceState, Request, Served, VirtioLayout, VirtioModel};
///
/// /// An entropy device that gives only sevens.
/// struct Sevens;
///
/// impl VirtioModel for Sevens {
///     fn layout(&self) -> VirtioLayout {
///         VirtioLayout::new(4, 1)
///     }
///
///     fn serve(&mut self, _queue: usize, request: &mut Request<'_>) -> io::Result<Served> {
///         io::copy(&mut io::repeat(7).take(request.room() as u64), request).map(|_| Served::Done)
///     }
/// }
///
/// impl DeviceState for Sevens {
///     type Saved = ();
///     fn reset(&mut self) {}
///     fn save(&self) -> Result<Vec<u8>, String> { Ok(Vec::new()) }
///     fn decode(&self, _: &[u8]) -> Result<(), String> { Ok(()) }
///     fn restore(&mut self, (): ()) {}
/// }
///
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).build()?;
/// vm.plug(quoll_vmm::Device::virtio("sevens", Sevens))?;
/// // The guest finds it as 1af4:1044.
/// assert_eq!(vm.pci_functions()?[1].header[..4], [0xf4, 0x1a, 0x44, 0x10]);
/// # Ok::<(), quoll_vmm::Error>(())
/// ```
pub trait VirtioModel: DeviceState + Send + 'static {
    /// Describes it; asked once.
    fn layout(&self) -> VirtioLayout;

    /// Descriptors whose becoming readable or writable may let a request go on; asked once.
    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    /// The driver is ready, and has accepted `features`. A restore calls it too, before
    /// [`DeviceState::restore`]. After an error, the device asks for a reset.
    fn activate(&mut self, _features: u64) -> io::Result<()> {
        Ok(())
    }

    /// Serves a request. After an error, the device serves none until its driver resets it.
    fn serve(&mut self, queue: usize, request: &mut Request<'_>) -> io::Result<Served>;
}

struct Custom<M>(&'static str, VirtioLayout, M);

impl<M> fmt::Debug for Custom<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl<M: VirtioModel> quoll_virtio::Device for Custom<M> {
    fn identity(&self) -> Identity {
        let VirtioLayout { device_type, features, queue_sizes, config } = self.1.clone();
        Identity { device_type, features, queue_sizes, config: config.into() }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        self.2.sources()
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.2.activate(features).map_err(|error| Fault::new(error.to_string()))
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        // Each once more, since a request may have waited for one of another queue.
        let first = if let Wake::Queue(index) = wake { index } else { 0 };
        for (index, queue) in
            queues.iter().enumerate().cycle().skip(first).take(2 * queues.len() - 1)
        {
            queue.drain_while(|chain| {
                let mut request = Request { sent: chain.readable(), room: chain.writable() };
                let (served, written) =
                    (self.2.serve(index, &mut request), chain.writable().len() - request.room());
                match served {
                    Ok(Served::Later) => return Some(chain),
                    Ok(Served::Done) => chain.complete(written),
                    Err(error) => chain.fail(&Fault::new(error.to_string())),
                }
                None
            });
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.2.reset();
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.2.save()?))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        self.2.decode(&saved.read::<Vec<u8>>(1)?).map(drop)
    }

    fn restore(&mut self, saved: &Saved) {
        if let Ok(saved) = saved.read::<Vec<u8>>(1).and_then(|bytes| self.2.decode(&bytes)) {
            self.2.restore(saved);
        }
    }
}

impl<M: VirtioModel> Model for Custom<M> {
    fn open(self: Box<Self>, site: &Site) -> Result<Hardware, crate::Error> {
        let VirtioLayout { device_type, queue_sizes: sizes, config, .. } = &self.1;
        let are_sound = (1..=64).contains(&sizes.len())
            && sizes.iter().all(|it| it.is_power_of_two() && *it <= 1024);
        if !are_sound || !(1..64).contains(device_type) || config.len() > 256 {
            let why = "a virtio device has a type below 64, 1 to 64 queues of a power of two up to 1,024, and at most 256 bytes of configuration";
            return Err(ErrorKind::Config.error(format_args!("{}: {why}", site.id)));
        }
        Ok(Hardware::virtio(self.0, *self))
    }
}

impl Device {
    /// A virtio device of the program's own. A saved state knows it by `kind` and by its place.
    pub fn virtio(kind: &'static str, model: impl VirtioModel) -> Self {
        Self::new(Custom(kind, model.layout(), model))
    }
}
