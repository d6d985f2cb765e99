//! Limits on a disk's rate, as leaky buckets that behave like QEMU's.

use std::time::{Duration, Instant};

/// One limit on bytes or on requests. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskLimit {
    /// How many a second in the long run, or 0 for any number.
    pub rate: u64,
    /// How many a second during a burst, or 0 for no bursts.
    pub burst_rate: u64,
    /// How many seconds a burst may last; at least one.
    pub burst_seconds: u64,
}

/// All limits of a drive. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskLimits {
    /// On all data.
    pub bytes: DiskLimit,
    /// On data that is read.
    pub read_bytes: DiskLimit,
    /// On data that is written.
    pub write_bytes: DiskLimit,
    /// On reads and writes together.
    pub requests: DiskLimit,
    /// On reads.
    pub reads: DiskLimit,
    /// On writes.
    pub writes: DiskLimit,
    /// Unless this is 0, a larger request counts as its size divided by this.
    pub request_size: u64,
}

impl DiskLimits {
    /// Says why they make no sense.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), &'static str> {
        let is_sound =
            |it: &DiskLimit| it.burst_rate == 0 || (1..=it.burst_rate).contains(&it.rate);
        let all = self.all().iter().all(is_sound);
        all.then_some(()).ok_or("a burst needs a rate for the long run, and cannot be below it")
    }

    /// Bytes and then requests: of both directions, of reads and of writes.
    fn all(&self) -> [DiskLimit; 6] {
        [self.bytes, self.read_bytes, self.write_bytes, self.requests, self.reads, self.writes]
    }
}

/// What has been let through and has not yet leaked away, at each of a limit's rates.
#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    limit: DiskLimit,
    level: f64,
    burst_level: f64,
}

impl Bucket {
    fn leak(&mut self, seconds: f64) {
        self.level = (self.level - self.limit.rate as f64 * seconds).max(0.0);
        self.burst_level = (self.burst_level - self.limit.burst_rate as f64 * seconds).max(0.0);
    }

    /// The seconds until there is room. A tenth of a second's worth always goes at once.
    fn wait(&self) -> f64 {
        let (rate, burst) = (self.limit.rate as f64, self.limit.burst_rate as f64);
        match self.limit {
            DiskLimit { rate: 0, .. } => 0.0,
            DiskLimit { burst_rate: 0, .. } => self.level / rate - 0.1,
            DiskLimit { burst_seconds: 0 | 1, .. } => (self.level - burst) / rate,
            DiskLimit { burst_seconds, .. } => ((self.level - burst * burst_seconds as f64) / rate)
                .max(self.burst_level / burst - 0.1),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Throttle {
    pub(super) limits: DiskLimits,
    /// In the order of [`DiskLimits::all`].
    buckets: [Bucket; 6],
    leaked: Option<Instant>,
}

impl Throttle {
    pub(super) fn new(limits: DiskLimits) -> Self {
        let buckets = limits.all().map(|limit| Bucket { limit, ..Bucket::default() });
        Self { limits, buckets, leaked: None }
    }

    /// Counts a request in, or says how long it has to wait.
    pub(super) fn admit(&mut self, write: bool, len: u64, now: Instant) -> Result<(), Duration> {
        let passed = now - self.leaked.replace(now).unwrap_or(now);
        self.buckets.iter_mut().for_each(|bucket| bucket.leak(passed.as_secs_f64()));
        let requests = match self.limits.request_size {
            0 => 1.0,
            size => (len as f64 / size as f64).max(1.0),
        };
        let own = 1 + usize::from(write);
        let costs = [(0, len as f64), (own, len as f64), (3, requests), (3 + own, requests)];
        let wait = costs.iter().map(|(index, _)| self.buckets[*index].wait()).fold(0.0, f64::max);
        if wait > 0.0 {
            return Err(Duration::from_secs_f64(wait.min(3600.0)));
        }
        for (index, cost) in costs {
            self.buckets[index].level += cost;
            self.buckets[index].burst_level += cost;
        }
        Ok(())
    }
}
