//! Loss, duplication, delay and a rate limit for one direction of a cable.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

/// Past either bound a line takes no more, so the sender waits and the pattern stays the seed's.
const MAX_FRAMES: usize = 1024;
const MAX_BYTES: usize = 4 << 20;
/// A rate limit lets this much sending time queue up.
const MAX_BACKLOG: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(3600);

/// What goes wrong with the frames of one direction. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct NetFaults {
    /// The chance that a frame is lost, from 0 to 1.
    pub loss: f64,
    /// The chance that a frame arrives twice, from 0 to 1.
    pub duplication: f64,
    /// How late every frame arrives; at most an hour.
    pub delay: Duration,
    /// The most bytes that pass in a second.
    pub rate: Option<NonZeroU64>,
    /// The same seed loses and duplicates the same frames, counted from when it is set.
    pub seed: u64,
}

impl NetFaults {
    pub(super) fn check(&self) -> Result<(), String> {
        for (name, chance) in [("loss", self.loss), ("duplication", self.duplication)] {
            if !(0.0..=1.0).contains(&chance) {
                return Err(format!("{name} is a chance from 0 to 1, not {chance}"));
            }
        }
        if self.delay > MAX_DELAY { Err("a delay is at most an hour".into()) } else { Ok(()) }
    }
}

/// The frames that are on their way.
pub(super) struct Line {
    pub(super) faults: NetFaults,
    dice: fastrand::Rng,
    frames: VecDeque<(Instant, Vec<u8>)>,
    bytes: usize,
    /// When the last frame has been sent at the limited rate.
    busy_until: Instant,
}

impl Line {
    pub(super) fn new() -> Self {
        let (faults, dice) = (NetFaults::default(), fastrand::Rng::with_seed(0));
        Self { faults, dice, frames: VecDeque::new(), bytes: 0, busy_until: Instant::now() }
    }

    /// Frames that the old faults held back are due at once.
    pub(super) fn set(&mut self, faults: NetFaults, now: Instant) {
        self.frames.iter_mut().for_each(|(due, _)| *due = now);
        self.dice.seed(faults.seed);
        (self.faults, self.busy_until) = (faults, now);
    }

    /// Whether frames may bypass the line, with no copy.
    pub(super) fn is_clear(&self) -> bool {
        self.frames.is_empty() && NetFaults { seed: 0, ..self.faults } == NetFaults::default()
    }

    pub(super) fn has_room(&self, now: Instant) -> bool {
        self.frames.is_empty()
            || self.frames.len() < MAX_FRAMES
                && self.bytes < MAX_BYTES
                && self.busy_until <= now + MAX_BACKLOG
    }

    /// When the rate limit lets the next frame in, if that is still to come.
    pub(super) fn opens_at(&self, now: Instant) -> Option<Instant> {
        self.busy_until.checked_sub(MAX_BACKLOG).filter(|time| *time > now)
    }

    /// Takes a frame with its header; false if it is lost.
    pub(super) fn push(&mut self, frame: Vec<u8>, now: Instant) -> bool {
        // Both are always drawn, so that one chance does not shift the other's pattern.
        let (loss, duplication) = (self.dice.f64(), self.dice.f64());
        if loss < self.faults.loss {
            return false;
        }
        if duplication < self.faults.duplication {
            self.schedule(frame.clone(), now);
        }
        self.schedule(frame, now);
        true
    }

    fn schedule(&mut self, frame: Vec<u8>, now: Instant) {
        let len = frame.len().saturating_sub(super::HEADER_SIZE) as u64;
        let nanoseconds = self.faults.rate.map_or(0, |rate| len * 1_000_000_000 / rate);
        self.busy_until = self.busy_until.max(now) + Duration::from_nanos(nanoseconds);
        self.bytes += frame.len();
        self.frames.push_back((self.busy_until + self.faults.delay, frame));
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.frames.front().map(|(due, _)| *due)
    }

    /// The first frame, if its time has come.
    pub(super) fn due(&mut self, now: Instant) -> Option<&mut [u8]> {
        self.frames.front_mut().filter(|(due, _)| *due <= now).map(|(_, frame)| &mut frame[..])
    }

    /// Removes the first frame, and returns its length.
    pub(super) fn pop(&mut self) -> Option<usize> {
        let (_, frame) = self.frames.pop_front()?;
        self.bytes -= frame.len();
        Some(frame.len())
    }

    pub(super) fn clear(&mut self) {
        self.frames.clear();
        (self.bytes, self.busy_until) = (0, Instant::now());
    }
}
