//! The card: frames between the guest's queues and a cable.

mod control;
mod filter;
mod options;
mod receiver;
mod saved;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Instant;

use quoll_devices::state::Saved;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_CTRL_VLAN, VIRTIO_NET_F_CTRL_VQ, VIRTIO_NET_F_MQ, VIRTIO_NET_F_MRG_RXBUF,
};

use self::filter::Filter;
pub use self::options::NetOptions;
use self::receiver::{Batch, Receiver};
use super::Cable;
use super::pass::Pass;
use crate::{Config, Device, Fault, Identity, Queue, Wake};

const CONTROL_QUEUE_SIZE: u16 = 64;

/// A receive queue, and the transmit queue after it.
#[derive(Default)]
struct Pair {
    receiver: Receiver,
    /// A frame waits in the transmit queue for the back end or for a faulty line.
    blocked: bool,
}

/// The network device.
pub struct Net {
    cable: Arc<Cable>,
    options: NetOptions,
    config: Config,
    offered: u64,
    /// Those that the driver has accepted.
    features: u64,
    pairs: Vec<Pair>,
    filter: Filter,
    /// The features that the back end was last told of.
    offloads: u64,
    /// How many are left, and when the next is due.
    announcements: (u8, Instant),
}

impl Net {
    /// A card with options that have been checked, unless a card or a hub has the cable.
    pub fn new(cable: Arc<Cable>, options: NetOptions) -> Option<Self> {
        let offloads = cable.backends.first().map_or(0, |backend| backend.offloads());
        let offered = options.features(offloads, cable.backends.len());
        let count = if offered & 1 << VIRTIO_NET_F_MQ != 0 { cable.backends.len() } else { 1 };
        let pairs = std::iter::repeat_with(Pair::default).take(count).collect();
        let (config, filter) = (options.config(count), Filter::new(options.mac, false));
        let is_ours = cable.plug(config.clone());
        let (features, offloads, announcements) = (0, 0, (0, Instant::now()));
        is_ours.then(|| Self {
            cable,
            options,
            config,
            offered,
            features,
            pairs,
            filter,
            offloads,
            announcements,
        })
    }

    fn set_offloads(&mut self, features: u64) -> io::Result<()> {
        self.cable.set_offloads(features).map(|()| self.offloads = features)
    }

    fn has(&self, feature: u32) -> bool {
        self.features & 1 << feature != 0
    }
}

impl Device for Net {
    fn identity(&self) -> Identity {
        let mut queue_sizes = self.options.queue_sizes.repeat(self.pairs.len());
        if self.offered & 1 << VIRTIO_NET_F_CTRL_VQ != 0 {
            queue_sizes.push(CONTROL_QUEUE_SIZE);
        }
        let config = self.config.clone();
        Identity { device_type: VIRTIO_ID_NET, features: self.offered, queue_sizes, config }
    }

    fn sources(&self) -> Vec<BorrowedFd<'_>> {
        self.cable.sources()
    }

    fn activate(&mut self, features: u64) -> Result<(), Fault> {
        self.features = features;
        self.filter = Filter::new(self.options.mac, self.has(VIRTIO_NET_F_CTRL_VLAN));
        let result = self.set_offloads(features).and_then(|()| self.cable.set_pairs(1));
        result.map_err(|error| Fault::new(format!("cannot set the back end up: {error}")))
    }

    fn process(&mut self, wake: Wake, queues: &[Queue]) -> Result<(), Fault> {
        self.announce(&queues[0]);
        // A driver that declines several pairs finds the control queue after the first.
        let count = if self.has(VIRTIO_NET_F_MQ) { self.pairs.len() } else { 1 };
        let is_command = wake == Wake::Queue(2 * count) && self.has(VIRTIO_NET_F_CTRL_VQ);
        if is_command {
            self.serve_commands(&queues[2 * count]);
        }
        let mergeable = self.has(VIRTIO_NET_F_MRG_RXBUF);
        let mut pass = Pass::begin(&self.cable, queues.first());
        let is_timer = wake == Wake::Source(self.cable.backends.len());
        let all = is_command || is_timer || pass.is_for_all();
        for (pair, Pair { receiver, blocked }) in self.pairs[..count].iter_mut().enumerate() {
            let is_source = wake == Wake::Source(pair);
            if all || wake == Wake::Queue(2 * pair + 1) || is_source && *blocked {
                *blocked = false;
                queues[2 * pair + 1].drain_while(|chain| {
                    *blocked = !pass.send(pair, chain.readable());
                    if *blocked {
                        return Some(chain);
                    }
                    chain.complete(0);
                    None
                });
            }
            if all || wake == Wake::Queue(2 * pair) || is_source {
                let (queue, filter) = (&queues[2 * pair], &self.filter);
                receiver.fill(&mut Batch { pass: &mut pass, queue, pair, filter, mergeable });
            }
        }
        pass.end();
        Ok(())
    }

    fn reset(&mut self) {
        self.pairs.fill_with(Pair::default);
        (self.features, self.announcements.0) = (0, 0);
        self.filter = Filter::new(self.options.mac, false);
        self.cable.ask_to_announce(false);
        self.config.update(0, &self.options.mac);
        self.cable.stop();
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(self.state())
    }

    fn check(&self, saved: &Saved) -> Result<(), String> {
        self.check_state(saved)
    }

    fn restore(&mut self, saved: &Saved) {
        self.set_state(saved);
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        self.cable.unplug();
    }
}
