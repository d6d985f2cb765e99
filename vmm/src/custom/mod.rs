//! Devices and back ends of a program's own.
//!
//! | To add | Implement | And give the VM |
//! |---|---|---|
//! | A PCI function | [`PciModel`] | [`Device::pci`](crate::Device::pci) |
//! | A virtio device | [`VirtioModel`] | [`Device::virtio`](crate::Device::virtio) |
//! | The bytes of a disk | [`DiskBackend`](crate::DiskBackend) | [`DriveOptions::open_backend`](crate::DriveOptions::open_backend) |
//! | The far end of a card | [`NetworkBackend`] | [`Network::on_backend`](crate::Network::on_backend) |
//!
//! All that a guest sends is untrusted, and so is a saved state.
//!
//! The VM waits for these traits' methods whenever it stops. So one that calls the VM's
//! [`VmHandle`](crate::VmHandle), even to quit, waits for itself for ever. Send the wish to a thread
//! of the program's instead, as over a channel.

mod function;
mod network;
pub(crate) mod pci;
mod virtio;
mod window;

pub(crate) use self::function::Function;
pub use self::function::PciPort;
pub(crate) use self::network::Adapter;
pub use self::network::NetworkBackend;
pub use self::pci::{PciLayout, PciModel};
pub use self::virtio::{Request, Served, VirtioLayout, VirtioModel};

/// What a device remembers, for snapshots and migration.
///
/// No method has a default, so that none is forgotten. Put a version into the bytes if they may
/// ever change.
///
/// ```
/// use quoll_vmm::custom::DeviceState;
///
/// struct Latch(u8);
///
/// impl DeviceState for Latch {
///     type Saved = u8;
///
///     fn reset(&mut self) {
///         self.0 = 0;
///     }
///
///     fn save(&self) -> Result<Vec<u8>, String> {
///         Ok(vec![1, self.0])
///     }
///
///     fn decode(&self, bytes: &[u8]) -> Result<u8, String> {
///         if let &[1, value] = bytes { Ok(value) } else { Err("it is not of version 1".into()) }
///     }
///
///     fn restore(&mut self, saved: u8) {
///         self.0 = saved;
///     }
/// }
///
/// let mut copy = Latch(0);
/// copy.restore(copy.decode(&Latch(7).save()?)?);
/// assert_eq!(copy.0, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait DeviceState {
    /// What [`decode`](Self::decode) makes of saved bytes.
    type Saved: 'static;

    /// Goes back to the state at power-on. A virtio device is told whenever a driver that has
    /// started it lets go, at a reboot too, and else never.
    fn reset(&mut self);

    /// All that the guest can tell of the paused device, or why it cannot be saved now. The snapshot
    /// or the migration then fails, and the VM goes on.
    fn save(&self) -> Result<Vec<u8>, String>;

    /// Checks bytes and changes nothing, or says why they are refused.
    fn decode(&self, bytes: &[u8]) -> Result<Self::Saved, String>;

    /// Takes a state that has passed.
    fn restore(&mut self, saved: Self::Saved);
}
