//! A stretch of a disk, with bounds on how much of it is ever read, and for how long.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Medium;
use crate::refusal;

/// For tables, folders and journals, beside the files that are wanted.
const MOST_METADATA: u64 = 512 << 20;
/// What even the smallest read counts for.
const LEAST_COST: u64 = 512;
/// Of the processor's, since a cache or a compressed image makes work that no count of reads bounds.
/// A real disk takes milliseconds.
const MOST_TIME: Duration = Duration::from_secs(10);
/// What each byte of a kernel or an initrd adds to that.
const NANOSECONDS_A_BYTE: u64 = 16;
const TOO_MUCH: &str = "its structures are too large, or loop";

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

#[derive(Clone)]
pub(super) struct Window {
    medium: Rc<dyn Medium>,
    /// All windows on a disk share it, so that no loop in a file system runs for long.
    budget: Rc<Cell<u64>>,
    deadline: Rc<Cell<Duration>>,
    start: u64,
    pub(super) len: u64,
}

impl Window {
    pub(super) fn whole(medium: impl Medium) -> Self {
        let (budget, deadline) =
            (Rc::new(MOST_METADATA.into()), Rc::new((cpu_time() + MOST_TIME).into()));
        Self { len: medium.size(), medium: Rc::new(medium), budget, deadline, start: 0 }
    }

    /// Gives more reads and time for `bytes` of a wanted file that have come. They may be scattered.
    pub(super) fn reward(&self, bytes: u64) {
        self.budget.set(self.budget.get() + 4 * bytes);
        self.deadline.set(self.deadline.get() + Duration::from_nanos(bytes * NANOSECONDS_A_BYTE));
    }

    /// Fails once the disk's time is used up.
    pub(super) fn check_time(&self) -> io::Result<()> {
        if cpu_time() > self.deadline.get() { Err(refusal(TOO_MUCH)) } else { Ok(()) }
    }

    /// Cut to what there is.
    pub(super) fn part(&self, start: u64, len: u64) -> Self {
        let start = start.min(self.len);
        Self { start: self.start + start, len: len.min(self.len - start), ..self.clone() }
    }

    pub(super) fn read(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let len = target.len() as u64;
        if offset.checked_add(len).is_none_or(|end| end > self.len) {
            return Err(refusal("it points past the end of its disk or partition"));
        }
        let left = self.budget.get().checked_sub(len.max(LEAST_COST));
        self.budget.set(left.ok_or_else(|| refusal(TOO_MUCH))?);
        self.check_time()?;
        self.medium.read_at(target, self.start + offset)
    }

    pub(super) fn array<const N: usize>(&self, offset: u64) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read(&mut bytes, offset).map(|()| bytes)
    }

    pub(super) fn has(&self, offset: u64, magic: &[u8]) -> bool {
        let mut found = vec![0; magic.len()];
        self.read(&mut found, offset).is_ok() && found == magic
    }
}

/// A little-endian number.
pub(super) fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    bytes.iter().skip(at).take(len).rfold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Zeros;

    impl Medium for Zeros {
        fn size(&self) -> u64 {
            1 << 20
        }

        fn read_at(&self, target: &mut [u8], _: u64) -> io::Result<()> {
            target.fill(0);
            Ok(())
        }
    }

    #[test]
    fn every_part_stops_reading_when_the_time_is_over_and_wanted_bytes_give_more() {
        let disk = Window::whole(Zeros);
        let part = disk.part(512, 512);
        assert!(part.has(0, &[0]));
        disk.deadline.set(disk.deadline.get() - MOST_TIME);
        assert_eq!(part.array::<1>(0).unwrap_err().to_string(), TOO_MUCH);
        disk.reward(1 << 30);
        assert!(part.has(0, &[0]));
    }
}
