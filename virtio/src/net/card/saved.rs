//! A card's state, and announcing the card where it has been restored.

use std::time::{Duration, Instant};

use quoll_devices::state::{Saved, ensure, short_list};
use serde::{Deserialize, Serialize};
use virtio_bindings::virtio_net::VIRTIO_NET_F_GUEST_ANNOUNCE;

use super::Net;
use super::filter::Filter;
use crate::Queue;
use crate::net::pass::Pass;
use crate::net::{HEADER_SIZE, lend};

/// A switch may take a while to listen to a port that has just come up.
const ANNOUNCEMENTS: u8 = 5;
const INTERVAL: Duration = Duration::from_millis(100);
/// Reverse ARP, for Ethernet and IPv4: a request.
const RARP: [u8; 10] = [0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3];
const SHORTEST_FRAME: usize = 60;

#[derive(Serialize, Deserialize)]
struct SavedNet {
    filter: Filter,
    /// The features that the back end was last told of.
    offloads: u64,
    pairs: usize,
    /// For each receive queue, a frame that waits for buffers.
    #[serde(deserialize_with = "short_list")]
    frames: Vec<Vec<u8>>,
}

impl Net {
    pub(super) fn state(&self) -> Saved {
        let frames = self.pairs.iter().map(|pair| pair.receiver.waiting_frame().into()).collect();
        let (filter, pairs) = (self.filter.clone(), self.cable.state.lock().pairs);
        Saved::new(1, &SavedNet { filter, offloads: self.offloads, pairs, frames })
    }

    fn read_state(&self, saved: &Saved) -> Result<SavedNet, String> {
        let state: SavedNet = saved.read(1)?;
        let fits = |frame: &Vec<u8>| frame.len() <= crate::net::MAX_FRAME;
        ensure(state.frames.iter().all(fits) && state.pairs <= state.frames.len().max(1))
            .map(|()| state)
    }

    pub(super) fn check_state(&self, saved: &Saved) -> Result<(), String> {
        self.read_state(saved).map(drop)
    }

    pub(super) fn set_state(&mut self, saved: &Saved) {
        let Ok(SavedNet { filter, offloads, pairs, frames }) = self.read_state(saved) else {
            return;
        };
        self.config.update(0, &filter.mac);
        self.filter = filter;
        self.pairs.iter_mut().zip(frames).for_each(|(pair, frame)| pair.receiver.keep(frame));
        if self.features != 0 {
            let set = self.set_offloads(offloads & self.features);
            if let Err(error) = set.and_then(|()| self.cable.set_pairs(pairs.min(self.pairs.len())))
            {
                self.cable.log.warn(format_args!("a network cannot be set up as it was: {error}"));
            }
            self.announcements = (ANNOUNCEMENTS, Instant::now());
        }
    }

    /// Tells the switches where the card is now, and asks the driver to do so too.
    pub(super) fn announce(&mut self, queue: &Queue) {
        let (left @ 1.., due) = self.announcements else { return };
        if Instant::now() < due || !queue.is_running() {
            return;
        }
        let mac = &self.filter.mac[..];
        let mut frame = [&[0; HEADER_SIZE][..], &[0xff; 6], mac, &RARP, mac, &[0; 4], mac].concat();
        frame.resize(HEADER_SIZE + SHORTEST_FRAME, 0);
        let mut pass = Pass::begin(&self.cable, Some(queue));
        lend(&mut frame, |frame| pass.send(0, frame));
        pass.end();
        if left == ANNOUNCEMENTS && self.has(VIRTIO_NET_F_GUEST_ANNOUNCE) {
            self.cable.ask_to_announce(true);
        }
        self.announcements = (left - 1, Instant::now() + INTERVAL);
        self.cable.reminder.set((left > 1).then_some(INTERVAL));
    }
}
