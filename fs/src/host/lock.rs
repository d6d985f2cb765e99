//! The locks of a 9P guest, which are held on the host as open file description (OFD) locks.
//!
//! The guest's kernel settles conflicts among its own processes before it asks, so these locks
//! exist to exclude the host's programs and other guests. Each process of the guest has a
//! [`LockOwner`] for each file, which is how `fcntl` locks are owned. But `flock` locks belong to
//! the open file, so they pass between processes, and the protocol does not say which kind is
//! meant. In case of doubt, a lock is released early rather than have the guest wait for itself.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quoll_base::snapshot::PackedList;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use serde::{Deserialize, Serialize};

use super::lock_holder::LockHolder;
use super::{HostDirectory, OpenFile};
use crate::limits::Permit;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// How far the upper bound on an owner's locks may exceed twice their last count before they are
/// counted again.
const RECOUNT_SLACK: usize = 16;

/// The type of a lock, numbered as in 9P2000.L.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LockKind {
    Read = 0,
    Write = 1,
    Unlock = 2,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Lock {
    pub(crate) kind: LockKind,
    pub(crate) start: u64,
    /// The length in bytes. Zero reaches to the end of the file.
    pub(crate) len: u64,
    /// The ID of the guest's process.
    pub(crate) process: u32,
}

impl Lock {
    fn range(self) -> Range<u64> {
        self.start..if self.len == 0 { u64::MAX } else { self.start.saturating_add(self.len) }
    }
}

/// The open file description that owns one guest process's locks on a file. The locks end when the
/// last fid through which one was taken is clunked.
pub(super) struct LockOwner {
    holder: LockHolder,
    process: u32,
    /// A range that contains all of the owner's locks.
    span: Mutex<Range<u64>>,
    count: Mutex<LockCount>,
}

/// An estimate of an owner's number of locks. The host's kernel splits and merges locks, and is
/// slow to list them, so they are counted only now and then.
struct LockCount {
    counted: usize,
    at_most: usize,
    permit: Permit,
}

impl LockOwner {
    /// Lists the owner's locks. Only the host's kernel knows them all, in `fdinfo` lines that end
    /// like `WRITE -1 fe:00:12 0 EOF`.
    fn locks(&self) -> Vec<Lock> {
        let info =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.holder.fd.as_raw_fd()));
        let parse = |line: &str| {
            let words: Vec<&str> = line.strip_prefix("lock:")?.split_whitespace().collect();
            let [.., kind, _, _, first, last] = words[..] else { return None };
            let kind = if kind == "WRITE" { LockKind::Write } else { LockKind::Read };
            let start: u64 = first.parse().ok()?;
            let len = last.parse().map_or(0, |last: u64| last + 1 - start);
            Some(Lock { kind, start, len, process: self.process })
        };
        info.unwrap_or_default().lines().filter_map(parse).collect()
    }

    /// Reserves quota for the locks that `lock` may add. A snapshot lists the locks for each open
    /// file that shares them, so each of those is charged.
    fn reserve(self: &Arc<Self>, lock: Lock) -> Result<()> {
        let count = &mut *self.count.lock();
        let shares = Arc::strong_count(self);
        // A lock in the middle of another turns one lock into three.
        let bound = count.at_most + 2;
        if bound <= 2 * count.counted + RECOUNT_SLACK && count.permit.resize(bound * shares) {
            count.at_most = bound;
            return Ok(());
        }
        let locks = self.locks();
        let range = lock.range();
        let splits = |held: &Lock| held.start < range.start && range.end < held.range().end;
        let added =
            usize::from(locks.iter().any(splits)) + usize::from(lock.kind != LockKind::Unlock);
        if !count.permit.resize((locks.len() + added) * shares) && added > 0 {
            return Err(Errno::NOLCK);
        }
        count.counted = locks.len();
        count.at_most = locks.len() + added;
        Ok(())
    }

    fn acquire(self: &Arc<Self>, lock: Lock) -> Result<bool> {
        self.reserve(lock)?;
        let taken = match self.holder.set(lock) {
            // `flock` may lock a file exclusively that is not open for writing, and a read lock is
            // the nearest thing.
            Err(Errno::BADF) => self.holder.set(Lock { kind: LockKind::Read, ..lock }),
            other => other,
        }?;
        if taken {
            let mut span = self.span.lock();
            let range = lock.range();
            *span = span.start.min(range.start)..span.end.max(range.end);
        }
        Ok(taken)
    }

    /// Unlocks the range of `lock`, and returns whether the owner has no lock left.
    fn release(self: &Arc<Self>, lock: Lock) -> Result<bool> {
        let lock = Lock { kind: LockKind::Unlock, ..lock };
        self.reserve(lock)?;
        self.holder.set(lock)?;
        let span = self.span.lock();
        let range = lock.range();
        Ok(range.start <= span.start && span.end <= range.end)
    }
}

/// The lock owners of a file, by guest process. The open files keep them alive.
#[derive(Default)]
pub(super) struct LockOwners(BTreeMap<u32, Weak<LockOwner>>);

impl LockOwners {
    fn of(&self, process: u32) -> Option<Arc<LockOwner>> {
        self.0.get(&process)?.upgrade()
    }

    fn add(&mut self, lock_owner: &Arc<LockOwner>) {
        self.0.retain(|_, owner| owner.strong_count() > 0);
        self.0.insert(lock_owner.process, Arc::downgrade(lock_owner));
    }
}

impl OpenFile {
    pub(crate) fn locks(&self) -> PackedList<Lock> {
        self.lock_owners.lock().iter().flat_map(|lock_owner| lock_owner.locks()).collect()
    }

    pub(crate) fn drop_locks(&self) {
        for lock_owner in std::mem::take(&mut *self.lock_owners.lock()) {
            // The owner's descriptor may be the file's own, which stays open, so dropping it is not
            // enough.
            _ = lock_owner.holder.set(Lock {
                kind: LockKind::Unlock,
                start: 0,
                len: 0,
                process: 0,
            });
        }
    }

    /// Returns the owners that may hold a `flock` lock of this open file, which any process may
    /// change.
    fn flock_owners(&self, lock: Lock) -> Vec<Arc<LockOwner>> {
        let may_be_flock = |lock_owner: &&Arc<LockOwner>| {
            [lock.range(), lock_owner.span.lock().clone()] == [WHOLE_FILE; 2]
        };
        self.lock_owners.lock().iter().filter(may_be_flock).cloned().collect()
    }

    /// Releases a lock. `blocking` is the request's `P9_LOCK_FLAGS_BLOCK`.
    pub(crate) fn unlock(&self, lock: Lock, blocking: bool) -> Result<()> {
        let known = self.node.lock_owners.lock();
        let mut emptied = BTreeSet::new();
        // Linux unlocks the whole file for each process that closes it, as any child may, but
        // without the flag. `flock` has the flag.
        let others = if blocking { self.flock_owners(lock) } else { Vec::new() };
        let mut freed = Ok(());
        for lock_owner in known.of(lock.process).into_iter().chain(others) {
            match lock_owner.release(lock) {
                Ok(true) => _ = emptied.insert(lock_owner.process),
                Ok(false) => {}
                Err(error) => {
                    freed = Err(error);
                    break;
                }
            }
        }
        let remove_emptied =
            |file: &Self| file.lock_owners.lock().retain(|owner| !emptied.contains(&owner.process));
        remove_emptied(self);
        // There may be millions of open files, so the others are visited only if one of them shares
        // an owner.
        if emptied.iter().any(|process| known.of(*process).is_some()) {
            for file in self.node.open_files().iter() {
                remove_emptied(file);
            }
        }
        freed
    }
}

impl HostDirectory {
    /// Acquires a lock without waiting. Returns false if another owner's lock conflicts.
    pub(crate) fn lock(&self, file: &OpenFile, lock: Lock) -> Result<bool> {
        let mut known = file.node.lock_owners.lock();
        let lock_owner = match known.of(lock.process) {
            Some(lock_owner) => lock_owner,
            None => {
                let lock_owner = self.new_lock_owner(file, lock)?;
                known.add(&lock_owner);
                lock_owner
            }
        };
        if !lock_owner.acquire(lock)? {
            // The guest saw no conflict, so a lock of this open file is the one that is to change.
            return file.flock_owners(lock).first().map_or(Ok(false), |other| other.acquire(lock));
        }
        let mut lock_owners = file.lock_owners.lock();
        if !lock_owners.iter().any(|other| Arc::ptr_eq(other, &lock_owner)) {
            lock_owners.push(lock_owner);
        }
        Ok(true)
    }

    fn new_lock_owner(&self, file: &OpenFile, lock: Lock) -> Result<Arc<LockOwner>> {
        let holder = self.lock_holder(file, OFlags::RDWR)?;
        let span = Mutex::new(lock.range());
        let permit = self.locks.take(0).ok_or(Errno::NOLCK)?;
        let count = Mutex::new(LockCount { counted: 0, at_most: 0, permit });
        Ok(Arc::new(LockOwner { holder, process: lock.process, span, count }))
    }

    /// Returns another owner's lock that conflicts with `lock`, if there is one.
    pub(crate) fn conflict(&self, file: &OpenFile, lock: Lock) -> Result<Option<Lock>> {
        let own = file.node.lock_owners.lock().of(lock.process);
        self.conflict_beside(file, own.as_ref().map(|lock_owner| &lock_owner.holder), lock)
    }
}
