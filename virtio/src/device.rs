//! What every virtio device implements.

use std::borrow::Cow;
use std::io;
use std::os::fd::BorrowedFd;

use quoll_devices::state::Saved;

use crate::{Config, Queue};

/// What a device shows to its driver.
#[derive(Clone, Debug)]
pub struct Identity {
    /// The device ID of the virtio specification.
    pub device_type: u32,
    /// The device's own feature bits. The transport adds those of the rings.
    pub features: u64,
    /// The largest size of each queue, a power of two.
    pub queue_sizes: Vec<u16>,
    /// The device-specific configuration space.
    pub config: Config,
}

/// Why a device is asked to do work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// The queue with this index may hold new requests.
    Queue(usize),
    /// The one of [`Device::sources`] with this index has become readable or writable.
    Source(usize),
    /// The driver has written to the configuration space.
    Config,
}

/// A fault after which a device serves nothing until its driver resets it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(Cow<'static, str>);

impl Fault {
    /// A fault with this explanation.
    pub fn new(why: impl Into<Cow<'static, str>>) -> Self {
        Self(why.into())
    }
}

impl From<virtio_queue::Error> for Fault {
    fn from(error: virtio_queue::Error) -> Self {
        Self::new(error.to_string())
    }
}

impl From<vm_memory::GuestMemoryError> for Fault {
    fn from(error: vm_memory::GuestMemoryError) -> Self {
        Self::new(error.to_string())
    }
}

/// A virtio device. All calls but the first two come from the device's worker thread.
///
/// To pause, the queues stop giving out requests, and the transport waits until
/// every [`Chain`](crate::Chain) is completed or dropped.
pub trait Device: Send + 'static {
    /// Describes the device; asked once.
    fn identity(&self) -> Identity;

    /// Host descriptors whose readiness brings work; asked once. They are edge-triggered, and edges
    /// that come while there is no driver are dropped. Every queue is woken at a start or a resume.
    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    /// The driver is ready, and has accepted `features`.
    fn activate(&mut self, features: u64) -> Result<(), Fault>;

    /// Does the work that `wake` announces. There is one queue for each of
    /// [`Identity::queue_sizes`]; one that the driver left disabled is always empty.
    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault>;

    /// A pause waits for the requests in flight, so let go of any that a timer holds.
    fn hurry(&mut self) {}

    /// The same when the driver itself stops the device, and so expects nothing more of them.
    fn abandon(&mut self) {
        self.hurry();
    }

    /// Forgets the driver. No request is in flight.
    fn reset(&mut self);

    /// Puts completed writes on stable storage, when the VM pauses or ends. No request is in flight.
    fn sync(&mut self) -> io::Result<()>;

    /// What the paused device knows beside its queues and the features.
    fn save(&self) -> Result<Saved, String>;

    /// Says why this device cannot take that state.
    fn check(&self, saved: &Saved) -> Result<(), String>;

    /// Takes a state that has passed the check. The paused device has been reset, and then
    /// activated if it had a driver. What a driver may write of its configuration is back already.
    fn restore(&mut self, saved: &Saved);
}
