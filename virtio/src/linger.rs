//! How long a device's thread looks for more work before it sleeps.
//!
//! A kick and a wake-up cost more than a cached request does. So while work keeps coming within a
//! short while, the thread watches for it; when that stops paying, the watch shrinks to nothing.

use std::time::{Duration, Instant};

const SHORTEST: Duration = Duration::from_micros(8);
const LONGEST: Duration = Duration::from_micros(64);
/// On a busy or virtual host, waking alone can take this long, and hide that work came at once.
const SLOW_WAKE: Duration = Duration::from_micros(500);

pub(crate) struct Linger {
    window: Duration,
    /// When the last work before the present sleep was done.
    asleep_since: Option<Instant>,
    /// With one CPU, nothing can come while the thread watches.
    useful: bool,
}

impl Default for Linger {
    fn default() -> Self {
        let useful = rustix::thread::sched_getaffinity(None).is_ok_and(|cpus| cpus.count() > 1);
        Self { window: Duration::ZERO, asleep_since: None, useful }
    }
}

impl Linger {
    pub(crate) fn window(&self) -> Duration {
        self.window
    }

    pub(crate) fn sleep(&mut self, last_work: Instant) {
        self.asleep_since = Some(last_work);
    }

    /// Learns from the length of the sleep, if there was one.
    pub(crate) fn wake(&mut self, now: Instant) {
        self.window = match self.asleep_since.take().map(|since| now - since) {
            None => self.window,
            Some(gap) if gap <= LONGEST && self.useful => {
                (self.window * 2).clamp(SHORTEST, LONGEST)
            }
            Some(gap) if gap <= SLOW_WAKE && self.useful => (self.window / 2).max(SHORTEST),
            Some(_) => Some(self.window / 2).filter(|it| *it >= SHORTEST).unwrap_or_default(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_opens_for_quick_work_and_shuts_for_slow() {
        let (mut linger, start) = (Linger { useful: true, ..Linger::default() }, Instant::now());
        let windows = [20, 20, 20, 20, 20, 900, 900, 900, 900, 200, 200].map(|gap| {
            linger.sleep(start);
            linger.wake(start + Duration::from_micros(gap));
            linger.window().as_micros()
        });
        assert_eq!(windows, [8, 16, 32, 64, 64, 32, 16, 8, 0, 8, 8]);
    }
}
