//! virtio-net: an Ethernet card whose frames go to a [`Backend`].

mod tap;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use quoll_devices::log_limit::LogLimit;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_MAC, VIRTIO_NET_F_STATUS, VIRTIO_NET_S_LINK_UP, virtio_net_hdr_v1,
};

pub use self::tap::Tap;
use crate::{Buffers, Chain, Device, Fault, Identity, Queue, Wake};

/// The header in front of every frame.
pub const HEADER_SIZE: usize = size_of::<virtio_net_hdr_v1>();

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const QUEUE_SIZE: u16 = 256;

/// Where frames go and come from. Each frame starts with the virtio-net header.
///
/// No call blocks. After `WouldBlock`, the descriptor signals when to try again.
pub trait Backend: AsFd + Send + 'static {
    /// The checksum and segmentation features that this back end can honour.
    fn offloads(&self) -> u64;

    /// From now on, gives only frames that a driver with `features` understands.
    fn set_offloads(&mut self, features: u64) -> io::Result<()>;

    /// Sends one frame.
    fn send(&mut self, frame: Buffers<'_>) -> io::Result<()>;

    /// Receives one frame, and returns its length; more than `room.len()` if it did not fit.
    fn receive(&mut self, room: Buffers<'_>) -> io::Result<usize>;
}

/// Frames that were lost.
#[derive(Debug, Default)]
pub struct Drops {
    /// Frames that did not fit the guest's buffer.
    pub receive: AtomicU64,
    /// Frames that the back end refused.
    pub transmit: AtomicU64,
}

/// The network device.
pub struct Net {
    backend: Box<dyn Backend>,
    mac: [u8; 6],
    drops: Arc<Drops>,
    log: LogLimit,
    /// A frame waits in the transmit queue for the back end.
    blocked: bool,
}

impl Net {
    /// A card with the address `mac`.
    pub fn new(backend: Box<dyn Backend>, mac: [u8; 6]) -> Self {
        Self { backend, mac, drops: Arc::default(), log: LogLimit::default(), blocked: false }
    }

    /// The card's counters.
    pub fn drops(&self) -> Arc<Drops> {
        Arc::clone(&self.drops)
    }

    fn receive(&mut self, chain: Chain) -> Option<Chain> {
        let room = chain.writable();
        let Some((_, mut buffer_count)) = room.split_at(HEADER_SIZE - 2).filter(|s| s.1.len() >= 2)
        else {
            chain.fail(&Fault::new("a receive buffer is smaller than the header"));
            return None;
        };
        match self.backend.receive(room) {
            Ok(len) if len <= room.len() => {
                buffer_count.copy_from(&1_u16.to_le_bytes());
                chain.complete(len);
            }
            Ok(_) => {
                // The driver gets its buffer back empty, and counts an error of its own.
                self.drops.receive.fetch_add(1, Ordering::Relaxed);
                chain.complete(0);
            }
            Err(error) => {
                if error.kind() != io::ErrorKind::WouldBlock {
                    self.log.warn(format_args!("the network back end cannot be read: {error}"));
                }
                return Some(chain);
            }
        }
        None
    }

    fn transmit(&mut self, chain: Chain) -> Option<Chain> {
        let result = self.backend.send(chain.readable());
        self.blocked = result.as_ref().is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock);
        if self.blocked {
            return Some(chain);
        }
        if result.is_err() {
            self.drops.transmit.fetch_add(1, Ordering::Relaxed);
        }
        chain.complete(0);
        None
    }
}

impl Device for Net {
    fn identity(&self) -> Identity {
        Identity {
            device_type: VIRTIO_ID_NET,
            features: 1 << VIRTIO_NET_F_MAC | 1 << VIRTIO_NET_F_STATUS | self.backend.offloads(),
            queue_sizes: vec![QUEUE_SIZE; 2],
            config: [&self.mac[..], &VIRTIO_NET_S_LINK_UP.to_le_bytes()[..2]].concat().into(),
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.backend.as_fd()]
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        let result = self.backend.set_offloads(features);
        result.map_err(|error| Fault::new(format!("cannot set the offloads: {error}")))
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        if wake == Wake::Queue(TRANSMIT) || self.blocked {
            queues[TRANSMIT].drain_while(|chain| self.transmit(chain));
        }
        if wake != Wake::Queue(TRANSMIT) {
            queues[RECEIVE].drain_while(|chain| self.receive(chain));
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.blocked = false;
        // Frames that queue up meanwhile must suit any next driver, which sets this again.
        let _ = self.backend.set_offloads(0);
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }
}
