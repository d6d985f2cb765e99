//! The table of the guest's file locks.
//!
//! The guest's kernel keeps no record of locks that it forwards. Each of its lock owners has a
//! [`LockHolder`] for each file, so the host's kernel decides every conflict, within the guest too.
//! The table mirrors what was granted, for snapshots, for GETLK and for finding deadlocks.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use quoll_base::snapshot::PackedList;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use serde::{Deserialize, Serialize};

use super::lock_ranges::{LockedRange, LockedRanges};
use crate::host::{HostDirectory, LockHolder, LockKind, OpenFile};
use crate::limits::{Permit, Quota};

/// An owner of locks on one file. The order of the fields keeps a file's owners together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct LockKey {
    pub(super) nodeid: u64,
    /// Whether these are `flock` locks, which never conflict with `fcntl` locks.
    pub(super) is_flock: bool,
    /// The guest's token for a process or for an open file description.
    pub(super) owner: u64,
}

/// A lock that the guest asks for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct LockRequest {
    pub(super) key: LockKey,
    pub(super) fh: u64,
    pub(super) pid: u32,
    pub(super) range: LockedRange,
}

/// The locks of one owner on one file.
struct Held {
    holder: LockHolder,
    ranges: LockedRanges,
    is_flock: bool,
    /// The handle and the process of the owner's first lock.
    fh: u64,
    pid: u32,
    permit: Permit,
}

impl Held {
    /// Sets a lock on the host. Returns false if another lock conflicts.
    fn set(&mut self, range: LockedRange) -> Result<bool> {
        if self.is_flock {
            // A `flock` lock is given up before it is converted, even if that then fails.
            self.ranges = LockedRanges::default();
        }
        if !self.permit.resize(self.ranges.len() + self.ranges.growth(range)) {
            return Err(Errno::NOLCK);
        }
        let granted = if self.is_flock {
            self.holder.flock(range.kind)
        } else {
            self.holder.set(range.for_host())
        };
        if granted == Ok(true) {
            self.ranges.set(range);
        }
        self.permit.resize(self.ranges.len());
        granted
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // The holder may share the descriptor of the open file, so closing it is not enough.
        if self.ranges.len() > 0 {
            _ = self.set(LockedRange::whole_file(LockKind::Unlock));
        }
    }
}

#[derive(Default)]
struct Locks {
    held: BTreeMap<LockKey, Held>,
    /// The locks that the guest believes it holds, and that the host has yet to grant.
    pending: PackedList<LockRequest>,
}

impl Locks {
    fn of_file(&self, nodeid: u64) -> impl Iterator<Item = (&LockKey, &Held)> {
        let first = LockKey { nodeid, is_flock: false, owner: 0 };
        self.held.range(first..).take_while(move |(key, _)| key.nodeid == nodeid)
    }

    fn list(&self) -> PackedList<LockRequest> {
        let held = self.held.iter().flat_map(|(&key, held)| {
            held.ranges.iter().map(move |range| LockRequest {
                key,
                fh: held.fh,
                pid: held.pid,
                range,
            })
        });
        self.pending.iter().chain(held).collect()
    }
}

pub(super) struct LockTable {
    locks: Mutex<Locks>,
    ranges: Quota,
}

impl LockTable {
    pub(super) fn new(limit: usize) -> Self {
        Self { locks: Mutex::default(), ranges: Quota::new(limit) }
    }

    /// Sets or releases a lock without waiting. Returns false if another lock conflicts.
    pub(super) fn set(
        &self,
        host: &HostDirectory,
        file: &OpenFile,
        LockRequest { key, fh, pid, range }: LockRequest,
    ) -> Result<bool> {
        let mut locks = self.locks.lock();
        let mut held = match locks.held.remove(&key) {
            Some(held) => held,
            None if range.kind == LockKind::Unlock => return Ok(true),
            None => Held {
                holder: host
                    .lock_holder(file, if key.is_flock { file.flags } else { OFlags::RDWR })?,
                ranges: LockedRanges::default(),
                is_flock: key.is_flock,
                fh,
                pid,
                permit: self.ranges.take(0).ok_or(Errno::NOLCK)?,
            },
        };
        let granted = held.set(range);
        if held.ranges.len() > 0 {
            locks.held.insert(key, held);
        }
        granted
    }

    /// Returns the guest's other owners that stand in the way of `wanted`, each with its lock.
    pub(super) fn conflicts_in_guest(&self, wanted: &LockRequest) -> Vec<LockRequest> {
        let locks = self.locks.lock();
        let others = locks
            .of_file(wanted.key.nodeid)
            .filter(|(key, _)| key.is_flock == wanted.key.is_flock && **key != wanted.key);
        let conflicts = others.filter_map(|(&key, held)| {
            let range = held.ranges.conflict(wanted.range)?;
            Some(LockRequest { key, fh: held.fh, pid: held.pid, range })
        });
        conflicts.collect()
    }

    /// Returns any `fcntl` lock on the host that stands in the way of `wanted`.
    pub(super) fn conflict_on_host(
        &self,
        host: &HostDirectory,
        file: &OpenFile,
        wanted: &LockRequest,
    ) -> Result<Option<LockedRange>> {
        let locks = self.locks.lock();
        let own = locks.held.get(&wanted.key).map(|held| &held.holder);
        Ok(host.conflict_beside(file, own, wanted.range.for_host())?.map(LockedRange::from_host))
    }

    /// Releases all locks of one owner on one file.
    pub(super) fn release_owner(&self, key: LockKey) {
        self.locks.lock().held.remove(&key);
    }

    /// Releases the locks that belong to an open file description, which are its `flock` lock and
    /// its OFD locks. The locks of a process have gone with the FLUSH before.
    pub(super) fn release_handle(&self, nodeid: u64, fh: u64) {
        let mut locks = self.locks.lock();
        let through_handle = locks.of_file(nodeid).filter(|(_, held)| held.fh == fh);
        for key in Vec::from_iter(through_handle.map(|(key, _)| *key)) {
            locks.held.remove(&key);
        }
    }

    /// Lists the locks that the guest believes it holds.
    pub(super) fn save(&self) -> PackedList<LockRequest> {
        self.locks.lock().list()
    }

    /// Releases all locks on the host, and remembers `pending` in their place.
    pub(super) fn suspend(&self, pending: PackedList<LockRequest>) {
        *self.locks.lock() = Locks { held: BTreeMap::new(), pending };
    }

    pub(super) fn take_pending(&self) -> PackedList<LockRequest> {
        std::mem::take(&mut self.locks.lock().pending)
    }

    pub(super) fn clear(&self) {
        self.suspend(PackedList::default());
    }
}
