//! What lies between a back end and a card, and outlasts the card.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quoll_devices::timer::Timer;
use virtio_bindings::virtio_net::VIRTIO_NET_S_LINK_UP;

use super::faults::Line;
use super::{Backend, NetFaults};
use crate::Config;

/// Where the status lies in a card's configuration.
const STATUS: u64 = 6;

/// The way that a frame goes, as the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NetDirection {
    /// To the guest.
    Receive,
    /// From the guest.
    Transmit,
}

/// The traffic of one direction so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetCounters {
    /// Frames that were delivered.
    pub frames: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Frames that were lost: by a fault, on a dead link, or because the far end refused them.
    pub dropped: u64,
}

pub(super) struct Lane {
    pub(super) line: Line,
    pub(super) counters: NetCounters,
}

pub(super) struct State {
    /// By [`NetDirection`].
    pub(super) lanes: [Lane; 2],
    up: bool,
    closed: bool,
    /// The configuration of the card that is plugged in.
    pub(super) card: Option<Config>,
}

impl State {
    pub(super) fn is_up(&self) -> bool {
        self.up && !self.closed
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn show_link(&self) {
        let status = if self.is_up() { VIRTIO_NET_S_LINK_UP } else { 0 };
        self.card.as_ref().inspect(|card| card.update(STATUS, &status.to_le_bytes()[..2]));
    }
}

/// A back end with its link state, faults and counters. It serves one card at a time.
pub struct Cable {
    pub(super) backend: Option<Arc<dyn Backend>>,
    /// The card holds this for one batch of frames.
    pub(super) state: Mutex<State>,
    /// Wakes the card when a frame is due or a setting has changed.
    pub(super) timer: Timer,
}

impl Cable {
    /// A cable to `backend`, or to nowhere.
    pub fn new(backend: Option<Arc<dyn Backend>>) -> io::Result<Self> {
        let lanes = [(); 2].map(|()| Lane { line: Line::new(), counters: NetCounters::default() });
        let state = Mutex::new(State { lanes, up: true, closed: false, card: None });
        Ok(Self { backend, state, timer: Timer::new()? })
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        state.show_link();
        self.timer.set(Some(Duration::ZERO));
    }

    /// Gives or takes the carrier. Without it, all frames are dropped.
    pub fn set_link(&self, up: bool) {
        self.change(|state| state.up = up);
    }

    /// Whether there is a carrier.
    pub fn is_up(&self) -> bool {
        self.state.lock().is_up()
    }

    /// Closes the back end, and takes the carrier for good.
    pub fn close(&self) {
        self.change(|state| state.closed = true);
        self.backend.as_ref().inspect(|backend| backend.close());
    }

    /// Replaces the faults of one direction, or says what is wrong with them.
    pub fn set_faults(&self, direction: NetDirection, faults: NetFaults) -> Result<(), String> {
        faults.check()?;
        self.change(|state| state.lanes[direction as usize].line.set(faults, Instant::now()));
        Ok(())
    }

    /// The faults of one direction.
    pub fn faults(&self, direction: NetDirection) -> NetFaults {
        self.state.lock().lanes[direction as usize].line.faults
    }

    /// The traffic of one direction, over all cards that the cable has served.
    pub fn counters(&self, direction: NetDirection) -> NetCounters {
        self.state.lock().lanes[direction as usize].counters
    }
}
