//! virtio-rng: entropy from the host's kernel.

use std::io;

use quoll_devices::state::Saved;
use rustix::rand::{GetRandomFlags, getrandom};
use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use crate::{Config, Device, Fault, Identity, Queue, Wake};

#[cfg(test)]
mod tests;

/// The most bytes for one request; the specification lets a device fill a buffer in part.
const MAX_REQUEST: usize = 4096;

/// The entropy device.
#[derive(Debug, Default)]
pub struct Rng;

impl Device for Rng {
    fn identity(&self) -> Identity {
        Identity {
            device_type: VIRTIO_ID_RNG,
            features: 0,
            queue_sizes: vec![8],
            config: Config::default(),
        }
    }

    fn activate(&mut self, _features: u64) -> Result<(), Fault> {
        Ok(())
    }

    fn process(&mut self, _wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        let mut bytes = [0; MAX_REQUEST];
        queues[0].drain(|chain| {
            let wanted = &mut bytes[..chain.writable().len().min(MAX_REQUEST)];
            match rustix::io::retry_on_intr(|| getrandom(&mut *wanted, GetRandomFlags::empty())) {
                Ok(count) => {
                    chain.writable().copy_from(&wanted[..count]);
                    chain.complete(count);
                }
                Err(error) => {
                    chain.fail(&Fault::new(format!("the host gives no entropy: {error}")))
                }
            }
        });
        Ok(())
    }

    fn reset(&mut self) {}

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &()))
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        saved.read(1)
    }

    fn restore(&mut self, _: &Saved) {}
}
