//! virtio-net: an Ethernet card, joined by a [`Cable`] to a [`Backend`].

mod cable;
mod capture;
mod card;
mod datagram;
mod faults;
mod hub;
mod pass;
#[cfg(test)]
mod peer_tests;
mod signal;
mod stream;
mod tap;
#[cfg(test)]
mod tests;
pub mod user;
#[cfg(test)]
mod wake_tests;

use std::io;
use std::os::fd::AsFd;

use virtio_bindings::virtio_net::virtio_net_hdr_v1;

pub use self::cable::{Cable, NetCounters, NetDirection};
pub use self::capture::{Capture, CaptureKey};
pub use self::card::{Net, NetOptions};
pub use self::datagram::Datagram;
pub use self::faults::NetFaults;
pub use self::hub::{Hub, HubPort, Uplink};
pub use self::stream::{PeerWatcher, Stream};
pub use self::tap::{MAX_QUEUE_PAIRS, Tap};
use crate::Buffers;
use crate::buffers::Segment;

/// The header in front of every frame.
pub const HEADER_SIZE: usize = size_of::<virtio_net_hdr_v1>();

/// The longest frame: the header, Ethernet's with a VLAN tag, and an unsegmented IPv6 packet.
const MAX_FRAME: usize = HEADER_SIZE + 18 + 40 + 65535;

/// Where frames go and come from. Each frame starts with the virtio-net header.
///
/// No call blocks. After `WouldBlock`, the descriptor signals when to try again.
pub trait Backend: AsFd + Send + Sync + 'static {
    /// The checksum and segmentation features that this back end can honour.
    fn offloads(&self) -> u64 {
        0
    }

    /// From now on, gives only frames that a driver with `features` understands.
    fn set_offloads(&self, _features: u64) -> io::Result<()> {
        Ok(())
    }

    /// Whether a driver is there to take the frames of this queue.
    fn set_in_use(&self, _in_use: bool) -> io::Result<()> {
        Ok(())
    }

    /// Sends one frame.
    fn send(&self, frame: Buffers<'_>) -> io::Result<()>;

    /// Receives one frame, and returns its length; more than `room.len()` if it did not fit.
    fn receive(&self, room: Buffers<'_>) -> io::Result<usize>;

    /// A batch of `send` and `receive` calls has ended. It also comes after each event of the
    /// descriptor, while a driver runs.
    fn flush(&self) {}

    /// Gives back what it holds of the host, though a card may still watch the descriptor.
    fn close(&self);
}

/// Lends `bytes` in the form that back ends take.
fn lend<T>(bytes: &mut [u8], borrower: impl FnOnce(Buffers<'_>) -> T) -> T {
    let segments = [Segment { start: bytes.as_mut_ptr(), len: bytes.len() }];
    // SAFETY: `bytes` is borrowed exclusively for this call, which the buffers cannot outlive.
    borrower(unsafe { Buffers::new(&segments) })
}

/// A copy of a frame, unless it is too long to be one.
fn copy_of(mut frame: Buffers<'_>) -> Option<Vec<u8>> {
    let mut bytes = (frame.len() <= MAX_FRAME).then(|| vec![0; frame.len()])?;
    frame.copy_to(&mut bytes);
    Some(bytes)
}
