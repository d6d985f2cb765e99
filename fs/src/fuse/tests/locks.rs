//! Tests of `fcntl` and `flock` locks.

use std::fs::File;

use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Result;

use super::*;
use crate::fuse::MAX_BLOCKED;
use crate::fuse::lock_ranges::{LockedRange, LockedRanges};
use crate::host::LockKind;

/// A client with the file `f` open.
struct Locker {
    client: Client,
    nodeid: u64,
    fh: u64,
}

impl Locker {
    fn new() -> Self {
        let mut client = Client::under(SecurityModel::None);
        let (entry, fh) = client.create(ROOT, "f", 0o644).unwrap();
        Self { client, nodeid: entry.nodeid, fh }
    }

    /// Returns a request of the process `owner` for ten bytes at `start`.
    fn bytes(&self, owner: u32, kind: i32, start: u64) -> LkIn {
        let lk = FileLock { start, end: start + 9, kind, pid: owner };
        LkIn { fh: self.fh, owner: owner.into(), lk, ..LkIn::default() }
    }

    fn set(&mut self, lock: LkIn) -> Result<()> {
        self.client.call(op::SETLK, self.nodeid, &[lock.as_bytes()]).map(drop)
    }

    fn set_bytes(&mut self, owner: u32, kind: i32, start: u64) -> Result<()> {
        self.set(self.bytes(owner, kind, start))
    }

    fn conflict(&mut self, start: u64) -> FileLock {
        let lock = self.bytes(999, F_WRLCK, start);
        self.client.ask(op::GETLK, self.nodeid, &[lock.as_bytes()]).unwrap()
    }

    /// Returns a SETLKW for a write lock.
    fn waiting(&mut self, owner: u32, start: u64) -> Vec<u8> {
        let lock = self.bytes(owner, F_WRLCK, start);
        self.client.message(op::SETLKW, self.nodeid, &[lock.as_bytes()])
    }

    /// Serves a request, and returns its result unless it is blocked.
    fn attempt(&self, request: &[u8]) -> Option<Result<()>> {
        serve(&self.client.driver, request, 16).map(|reply| fuse_body(&reply).map(drop))
    }

    fn on_host(&self) -> File {
        File::options().read(true).write(true).open(self.client.path("f")).unwrap()
    }

    fn host_can_lock(&self) -> bool {
        fcntl_lock(self.on_host(), FlockOperation::NonBlockingLockExclusive).is_ok()
    }
}

#[test]
fn fcntl_locks_exclude_other_processes_and_the_host_until_their_owner_closes_the_file() {
    let mut locker = Locker::new();
    locker.set_bytes(1, F_RDLCK, 0).unwrap();
    locker.set_bytes(2, F_RDLCK, 0).unwrap();
    locker.set_bytes(2, F_WRLCK, 20).unwrap();
    assert_eq!(locker.set_bytes(1, F_WRLCK, 5), Err(Errno::AGAIN));
    assert_eq!(locker.conflict(25), FileLock { start: 20, end: 29, kind: F_WRLCK, pid: 2 });
    assert_eq!(locker.conflict(10).kind, F_UNLCK);
    locker.client.evict();
    for owner in [1, 2] {
        assert!(!locker.host_can_lock());
        let flush = FlushIn { fh: locker.fh, lock_owner: owner, ..FlushIn::default() };
        locker.client.call(op::FLUSH, locker.nodeid, &[flush.as_bytes()]).unwrap();
    }

    let held = locker.on_host();
    fcntl_lock(&held, FlockOperation::NonBlockingLockExclusive).unwrap();
    let whole = FileLock { start: 0, end: i64::MAX.cast_unsigned(), kind: F_WRLCK, pid: 0 };
    assert_eq!(locker.conflict(0), whole);
}

#[test]
fn a_flock_lock_ignores_fcntl_locks_and_lasts_until_its_file_is_released() {
    let mut locker = Locker::new();
    let flock = |locker: &Locker, owner| LkIn {
        lk_flags: FUSE_LK_FLOCK,
        ..locker.bytes(owner, F_WRLCK, 0)
    };
    locker.set(flock(&locker, 1)).unwrap();
    assert_eq!(locker.set(flock(&locker, 2)), Err(Errno::AGAIN));
    assert!(locker.host_can_lock() && locker.on_host().try_lock().is_err());
    locker.client.release(locker.fh);
    locker.on_host().try_lock().unwrap();
}

#[test]
fn a_wait_ends_with_the_lock_an_interrupt_or_a_deadlock() {
    let mut locker = Locker::new();
    for owner in 1..=3 {
        locker.set_bytes(owner, F_WRLCK, u64::from(owner) * 100).unwrap();
    }
    let first = locker.waiting(1, 200);
    let second = locker.waiting(2, 300);
    let interrupted = locker.client.unique;
    let closing = locker.waiting(3, 100);
    assert_eq!([locker.attempt(&first), locker.attempt(&second)], [None, None]);
    assert_eq!(locker.attempt(&closing), Some(Err(Errno::DEADLK)));

    locker.client.call(op::INTERRUPT, 0, &[interrupted.as_bytes()]).unwrap();
    assert_eq!([locker.attempt(&first), locker.attempt(&second)], [None, Some(Err(Errno::INTR))]);
    assert_eq!(locker.attempt(&closing), None, "the cycle is broken");
    locker.set_bytes(2, F_UNLCK, 200).unwrap();
    assert_eq!(locker.attempt(&first), Some(Ok(())));
}

#[test]
fn waiters_ranges_and_owners_are_bounded() {
    let mut locker = Locker::new();
    let results = (0..).map(|index| locker.set_bytes(1, F_WRLCK, index * 20));
    assert_eq!(results.take_while(Result::is_ok).count(), TIGHT_LIMITS.locks);
    locker.set_bytes(1, F_UNLCK, 20).unwrap();
    for index in 0..=MAX_BLOCKED {
        let request = locker.waiting(2, 0);
        assert_eq!(locker.attempt(&request), (index == MAX_BLOCKED).then_some(Err(Errno::NOLCK)));
    }

    let mut locker = Locker::new();
    let refusal = (1..99).find_map(|owner| locker.set_bytes(owner, F_RDLCK, 0).err());
    assert_eq!(refusal, Some(Errno::NOLCK));
}

#[test]
fn files_that_are_published_by_link_and_unlink_leave_room_for_locks() {
    let mut locker = Locker::new();
    for number in 0..TIGHT_LIMITS.descriptors {
        let (entry, fh) = locker.client.create(ROOT, "temporary", 0o644).unwrap();
        locker.client.release(fh);
        locker.client.link(entry.nodeid, &number.to_string()).unwrap();
        locker.client.unlink(ROOT, "temporary").unwrap();
    }
    locker.set_bytes(1, F_WRLCK, 0).unwrap();
}

#[test]
fn locks_move_with_the_guest_unless_somebody_takes_them_on_the_way() {
    let mut locker = Locker::new();
    locker.set_bytes(1, F_WRLCK, 20).unwrap();
    locker.client.driver.release_locks();
    assert!(locker.host_can_lock());
    migrate(&mut locker.client, |_| ());
    assert!(!locker.host_can_lock());
    assert_eq!(locker.conflict(20), FileLock { start: 20, end: 29, kind: F_WRLCK, pid: 1 });

    locker.client.driver.release_locks();
    let thief = locker.on_host();
    fcntl_lock(&thief, FlockOperation::NonBlockingLockExclusive).unwrap();
    locker.client.driver.take_locks();
    assert_eq!(locker.client.write(locker.fh, "x"), Err(Errno::IO));
}

#[test]
fn ranges_split_and_merge_like_a_map_of_single_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut ranges = LockedRanges::default();
    let mut model = [LockKind::Unlock; 40];
    for _ in 0..2000 {
        let kind = [LockKind::Read, LockKind::Write, LockKind::Unlock][rng.usize(..3)];
        let start = rng.usize(..40);
        let end = rng.usize(start..40.min(start + 8));
        let new = LockedRange { kind, start: start as u64, end: end as u64 };
        let bound = ranges.len() + ranges.growth(new);
        ranges.set(new);
        model[start..=end].fill(kind);
        let runs = model.chunk_by(|a, b| a == b).scan(0, |next, run| {
            *next += run.len() as u64;
            Some((run[0] as u8, *next - run.len() as u64, *next - 1))
        });
        let expected = Vec::from_iter(runs.filter(|run| run.0 != LockKind::Unlock as u8));
        let found =
            Vec::from_iter(ranges.iter().map(|held| (held.kind as u8, held.start, held.end)));
        assert_eq!(found, expected);
        assert!(ranges.len() <= bound);
    }
}
