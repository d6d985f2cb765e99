//! [`WriteLog`], which records the ranges of a disk that a guest has changed since a snapshot.
//! QEMU's counterpart is a dirty bitmap.

use std::ops::Range;

use rangemap::RangeSet;

/// The number of separate ranges at which a log gives up, so that a guest cannot make it grow
/// without limit.
const MAX_RANGES: usize = 1 << 18;

/// The ranges of a disk that have changed since the log was started. This is for Quoll's own
/// crates, and promises no stability.
#[derive(Debug, Default)]
pub struct WriteLog {
    /// The caller's name for the start of the log, and the ranges. It is `None` while nothing is
    /// being logged.
    ranges: Option<(u64, RangeSet<u64>)>,
}

impl WriteLog {
    /// Starts an empty log under the name `since`.
    pub fn start(&mut self, since: u64) {
        self.ranges = Some((since, RangeSet::new()));
    }

    /// Stops logging, because the disk has changed in unknown places.
    pub fn stop(&mut self) {
        self.ranges = None;
    }

    /// Records a change of these bytes.
    pub fn record(&mut self, bytes: Range<u64>) {
        let Some((_, ranges)) = &mut self.ranges else { return };
        if !bytes.is_empty() {
            ranges.insert(bytes);
        }
        if ranges.len() > MAX_RANGES {
            self.stop();
        }
    }

    /// Stops logging, and returns the changed ranges in ascending order. Returns `None` unless the
    /// log was started under the name `since` and has recorded every change.
    pub fn finish(&mut self, since: u64) -> Option<Vec<Range<u64>>> {
        let (name, ranges) = self.ranges.take()?;
        (name == since).then(|| ranges.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_merges_ranges_and_gives_up_at_its_limit() {
        let mut log = WriteLog::default();
        log.start(1);
        for bytes in [8..9, 0..2, 1..4, 6..6] {
            log.record(bytes);
        }
        assert_eq!(log.finish(1), Some(vec![0..4, 8..9]));
        log.start(1);
        assert_eq!(log.finish(2), None);
        log.start(1);
        for index in 0..=MAX_RANGES as u64 {
            log.record(2 * index..2 * index + 1);
        }
        assert_eq!(log.finish(1), None);
    }
}
