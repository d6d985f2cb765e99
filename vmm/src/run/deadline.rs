//! Deadlines for waits on the guest.

use std::time::{Duration, Instant};

/// The time at which a whole operation times out. Unlike a timeout for each read, a deadline cannot
/// be extended by a guest that sends its bytes slowly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Deadline {
    time: Option<Instant>,
    /// What the error says when the deadline has expired.
    pub(super) message: &'static str,
}

impl Deadline {
    pub(super) const NEVER: Self =
        Self { time: None, message: "the guest has not replied in time" };

    /// Returns the deadline that is `timeout` from now. One that overflows never expires.
    pub(super) fn after(timeout: Duration) -> Self {
        Self { time: Instant::now().checked_add(timeout), ..Self::NEVER }
    }

    pub(super) fn with_message(self, message: &'static str) -> Self {
        Self { message, ..self }
    }

    /// Returns the time until the deadline, which is zero once it has expired.
    pub(super) fn remaining(self) -> Duration {
        match self.time {
            Some(deadline) => deadline.saturating_duration_since(Instant::now()),
            None => Duration::MAX,
        }
    }

    pub(super) fn has_expired(self) -> bool {
        self.remaining().is_zero()
    }
}
