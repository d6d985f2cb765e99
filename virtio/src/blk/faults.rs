//! Errors and delays on purpose.

use std::ops::Range;
use std::time::Duration;

use super::DiskOperation;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Effect {
    Error(i32),
    Delay(Duration),
    Enter(u32),
}

/// A rule that fails or delays a drive's requests: all of them, unless it is narrowed.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct DiskFault {
    effect: Effect,
    operation: Option<DiskOperation>,
    range: Option<Range<u64>>,
    state: Option<u32>,
    /// The probability, and the state of the generator that decides.
    chance: Option<(f64, u64)>,
    once: bool,
}

impl DiskFault {
    fn new(effect: Effect) -> Self {
        Self { effect, operation: None, range: None, state: None, chance: None, once: false }
    }

    /// Fails requests with this error number, before they reach the image.
    pub fn error(errno: i32) -> Self {
        Self::new(Effect::Error(errno))
    }

    /// Holds requests back, for a day at most. A pause or a reset ends the delay.
    pub fn delay(delay: Duration) -> Self {
        Self::new(Effect::Delay(delay))
    }

    /// Puts the drive in `state` for the requests that follow. It starts in state 1.
    pub fn enter_state(state: u32) -> Self {
        Self::new(Effect::Enter(state))
    }

    /// Only for requests of this kind.
    pub fn on(self, operation: DiskOperation) -> Self {
        Self { operation: Some(operation), ..self }
    }

    /// Only for reads and writes that touch these bytes of the disk.
    pub fn range(self, bytes: Range<u64>) -> Self {
        Self { range: Some(bytes), ..self }
    }

    /// Only while the drive is in this state.
    pub fn in_state(self, state: u32) -> Self {
        Self { state: Some(state), ..self }
    }

    /// Only for this share, from 0 to 1, of the requests that match. Whether the nth of them is hit
    /// depends on the seed alone.
    pub fn rate(self, rate: f64, seed: u64) -> Self {
        Self { chance: Some((rate, seed)), ..self }
    }

    /// Only for the first request that it hits.
    pub fn once(self) -> Self {
        Self { once: true, ..self }
    }

    /// Says why it makes no sense.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), &'static str> {
        match (self.effect, self.chance) {
            (Effect::Error(..=0 | 4096..), _) => Err("a fault's error number is from 1 to 4095"),
            (_, None | Some((0.0..=1.0, _))) => Ok(()),
            _ => Err("a fault's rate is from 0 to 1"),
        }
    }

    fn hits(&mut self, operation: DiskOperation, bytes: &Range<u64>, state: u32) -> bool {
        self.operation.is_none_or(|only| only == operation)
            && self.state.is_none_or(|only| only == state)
            && self
                .range
                .as_ref()
                .is_none_or(|it| it.start.max(bytes.start) < it.end.min(bytes.end))
            && self.chance.as_mut().is_none_or(|(rate, generator)| draw(generator) < *rate)
    }
}

/// A number from 0 up to 1, by SplitMix64. It is spelled out so that no upgrade changes a pattern.
fn draw(state: &mut u64) -> f64 {
    *state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (*state ^ *state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((mixed ^ mixed >> 31) >> 11) as f64 / (1_u64 << 53) as f64
}

#[derive(Debug, Default)]
pub(super) struct Faults {
    rules: Vec<DiskFault>,
    entered: Option<u32>,
}

impl Faults {
    pub(super) fn add(&mut self, fault: DiskFault) {
        self.rules.push(fault);
    }

    /// The sum of a request's delays, and the first of its errors.
    pub(super) fn judge(
        &mut self,
        operation: DiskOperation,
        bytes: &Range<u64>,
    ) -> (Duration, Option<i32>) {
        let (state, mut delay, mut error) = (self.entered.unwrap_or(1), Duration::ZERO, None);
        self.rules.retain_mut(|rule| {
            let hit = rule.hits(operation, bytes, state);
            match rule.effect {
                _ if !hit => return true,
                Effect::Error(_) if error.is_some() => return true,
                Effect::Error(errno) => error = Some(errno),
                Effect::Delay(more) => delay = delay.saturating_add(more),
                Effect::Enter(state) => self.entered = Some(state),
            }
            !rule.once
        });
        (delay.min(Duration::from_secs(24 * 3600)), error)
    }
}
