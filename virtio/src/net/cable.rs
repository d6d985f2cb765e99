//! What lies between a back end and a card, and outlasts the card.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quoll_devices::log_limit::LogLimit;
use quoll_devices::timer::Timer;
use virtio_bindings::virtio_net::{VIRTIO_NET_S_ANNOUNCE, VIRTIO_NET_S_LINK_UP};

use super::capture::{Capture, CaptureKey};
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
    /// The driver is asked to announce itself.
    announce: bool,
    /// The configuration of the card that is plugged in; an empty one for a hub.
    card: Option<Config>,
    /// How many of the back end's queues are in use.
    pub(super) pairs: usize,
    pub(super) captures: Vec<Capture>,
    /// For frames on their way to a faulty line; empty until there is one.
    pub(super) scratch: Vec<u8>,
}

impl State {
    pub(super) fn is_up(&self) -> bool {
        self.up && !self.closed
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    fn show_link(&self) {
        let status = if self.is_up() { VIRTIO_NET_S_LINK_UP } else { 0 };
        let status = status | if self.announce { VIRTIO_NET_S_ANNOUNCE } else { 0 };
        self.card.as_ref().inspect(|card| card.update(STATUS, &status.to_le_bytes()[..2]));
    }
}

/// A back end with its link state, faults and counters. It serves one card at a time.
pub struct Cable {
    /// One for each pair of queues.
    pub(super) backends: Vec<Arc<dyn Backend>>,
    pub(super) log: LogLimit,
    /// The card holds this for one batch of frames.
    pub(super) state: Mutex<State>,
    /// Wakes the card when a frame is due or a setting has changed.
    pub(super) timer: Timer,
    /// Wakes it for its next announcement.
    pub(super) reminder: Timer,
}

impl Cable {
    /// A cable to the queues of a back end, or with none to nowhere.
    pub fn new(backends: Vec<Arc<dyn Backend>>) -> io::Result<Self> {
        let lanes = [(); 2].map(|()| Lane { line: Line::new(), counters: NetCounters::default() });
        let (card, pairs, captures, scratch) = Default::default();
        let state = State {
            lanes,
            up: true,
            closed: false,
            announce: false,
            card,
            pairs,
            captures,
            scratch,
        };
        let (state, log) = (Mutex::new(state), LogLimit::default());
        Ok(Self { backends, log, state, timer: Timer::new()?, reminder: Timer::new()? })
    }

    /// Gives the cable to a card with this configuration, unless another has it.
    pub(super) fn plug(&self, card: Config) -> bool {
        let mut state = self.state.lock();
        let is_free = state.card.is_none();
        state.card.get_or_insert(card);
        state.show_link();
        is_free
    }

    pub(super) fn unplug(&self) {
        self.stop();
        self.state.lock().card = None;
    }

    /// The descriptors of the back end's queues, and then the timers.
    pub(super) fn sources(&self) -> Vec<BorrowedFd<'_>> {
        let timers = [self.timer.as_fd(), self.reminder.as_fd()];
        self.backends.iter().map(|backend| backend.as_fd()).chain(timers).collect()
    }

    pub(super) fn ask_to_announce(&self, announce: bool) {
        let mut state = self.state.lock();
        state.announce = announce;
        state.show_link();
    }

    /// Has the back end give only frames that a driver with `features` understands.
    pub(super) fn set_offloads(&self, features: u64) -> io::Result<()> {
        let state = self.state.lock();
        let backend = self.backends.first().filter(|_| !state.closed);
        backend.map_or(Ok(()), |backend| backend.set_offloads(features))
    }

    /// Has the back end give frames only to its first `pairs` queues.
    pub(super) fn set_pairs(&self, pairs: usize) -> io::Result<()> {
        let mut state = self.state.lock();
        state.pairs = pairs;
        let mut backends = self.backends.iter().enumerate().filter(|_| !state.closed);
        backends.try_for_each(|(index, backend)| backend.set_in_use(index < pairs))
    }

    /// Forgets the driver.
    pub(super) fn stop(&self) {
        self.state.lock().lanes.iter_mut().for_each(|lane| lane.line.clear());
        // Frames that queue up meanwhile must suit any next driver, which sets both again.
        _ = (self.set_offloads(0), self.set_pairs(0));
    }

    /// Starts a capture, and returns the key that ends it.
    pub fn start_capture(&self, capture: Capture) -> CaptureKey {
        let key = capture.key();
        self.state.lock().captures.push(capture);
        key
    }

    /// Ends a capture.
    pub fn end_capture(&self, key: CaptureKey) {
        self.state.lock().captures.retain(|capture| capture.key() != key);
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
        self.backends.iter().for_each(|backend| backend.close());
    }

    /// Replaces the faults of one direction, or says what is wrong with them.
    pub fn set_faults(&self, direction: NetDirection, faults: NetFaults) -> Result<(), String> {
        faults.check()?;
        self.change(|state| state.lanes[direction as usize].line.set(faults, Instant::now()));
        Ok(())
    }

    /// The faults of one direction.
    pub fn faults(&self, direction: NetDirection) -> NetFaults {
        self.state.lock().lanes[direction as usize].line.faults.clone()
    }

    /// The traffic of one direction, over all cards that the cable has served.
    pub fn counters(&self, direction: NetDirection) -> NetCounters {
        self.state.lock().lanes[direction as usize].counters
    }
}
