//! virtio-vsock: streams between a guest's sockets and Unix sockets on the host.

mod host;
mod packet;
mod stream;
mod streams;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use quoll_devices::state::{Saved, same, short_list};
use serde::{Deserialize, Serialize};
use virtio_bindings::virtio_ids::VIRTIO_ID_VSOCK;

pub use self::host::Host;
use self::streams::{Ports, Streams};
use crate::{Device, Fault, Identity, Queue, Wake};

/// The device.
pub struct Vsock(Streams);

#[derive(Serialize, Deserialize)]
struct SavedVsock {
    cid: u32,
    next_port: u32,
    /// The host's ends are not part of a state, so these are reset.
    #[serde(deserialize_with = "short_list")]
    streams: Vec<Ports>,
}

impl Vsock {
    /// A device for the guest with this context ID.
    pub fn new(cid: u32, host: Arc<Host>) -> io::Result<Self> {
        Streams::new(cid, host).map(Self)
    }
}

impl Device for Vsock {
    fn identity(&self) -> Identity {
        let config = u64::from(self.0.cid).to_le_bytes().to_vec().into();
        Identity {
            device_type: VIRTIO_ID_VSOCK,
            features: 0,
            queue_sizes: vec![128, 128, 8],
            config,
        }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.0.source()]
    }

    fn activate(&mut self, _features: u64) -> Result<(), Fault> {
        self.0.host.set_served(true);
        Ok(())
    }

    fn process(&mut self, _wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let (receive, transmit, streams) = (&queues[0], &queues[1], &mut self.0);
        if !receive.is_running() {
            return Ok(());
        }
        streams.look_around();
        let mut is_held_up = false;
        transmit.drain_while(|chain| {
            is_held_up = streams.owes_much();
            if is_held_up {
                return Some(chain);
            }
            streams.take(chain.readable());
            chain.complete(0);
            None
        });
        receive.drain_while(|chain| match streams.fill(chain.writable()) {
            Ok(None) => Some(chain),
            Ok(Some(len)) => {
                chain.complete(len);
                None
            }
            Err(fault) => {
                chain.fail(&fault);
                None
            }
        });
        if is_held_up && !streams.owes_much() {
            transmit.kick();
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.0.close_all();
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(
            1,
            &SavedVsock { cid: self.0.cid, next_port: self.0.next_port, streams: self.0.known() },
        ))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        same("guest-cid", saved.read::<SavedVsock>(1)?.cid, self.0.cid)
    }

    fn restore(&mut self, saved: &Saved) {
        if let Ok(SavedVsock { next_port, streams, .. }) = saved.read(1) {
            self.0.next_port = next_port;
            streams.into_iter().for_each(|ports| self.0.refuse(ports));
        }
    }
}
