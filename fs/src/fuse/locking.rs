//! The requests GETLK, SETLK, SETLKW, FLUSH and INTERRUPT.
//!
//! No thread waits for a lock, since a pause could not end that wait. A SETLKW that meets a conflict
//! goes back to the transport, which serves it again later.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rustix::io::{Errno, Result};

use super::Server;
use super::lock_ranges::LockedRange;
use super::locks::{LockKey, LockRequest};
use super::request::Request;
use super::wire::*;
use crate::host::LockKind;

/// The most requests that may wait for a lock. Each occupies the virtqueue, which must keep room for
/// the request that unlocks.
pub const MAX_BLOCKED: usize = 256;

/// The lock types, in the order of `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const LOCK_KINDS: [LockKind; 3] = [LockKind::Read, LockKind::Write, LockKind::Unlock];

/// The requests that wait for a lock.
#[derive(Default)]
pub(super) struct Waiters {
    /// What each request waits for, by its `unique`.
    blocked: BTreeMap<u64, LockRequest>,
    /// The latest requests that the guest has interrupted. An INTERRUPT has a queue of its own, so
    /// it may overtake its request.
    interrupted: VecDeque<u64>,
}

fn read_lock(request: &mut Request<'_>) -> Result<LockRequest> {
    let LkIn { fh, owner, lk, lk_flags, .. } = request.argument()?;
    let kind = usize::try_from(lk.kind).ok().and_then(|index| LOCK_KINDS.get(index));
    let kind = *kind.ok_or(Errno::INVAL)?;
    let is_flock = lk_flags & FUSE_LK_FLOCK != 0;
    let range = if is_flock {
        LockedRange::whole_file(kind)
    } else {
        LockedRange { kind, start: lk.start, end: lk.end }
    };
    let key = LockKey { nodeid: request.header.nodeid, is_flock, owner };
    if range.is_valid() {
        Ok(LockRequest { key, fh, pid: lk.pid, range })
    } else {
        Err(Errno::INVAL)
    }
}

impl Server {
    pub(super) fn getlk(&self, request: &mut Request<'_>) -> Result<()> {
        let wanted = read_lock(request)?;
        let file = self.handles.get(wanted.fh)?;
        let (range, pid) = match self.locks.conflicts_in_guest(&wanted).first() {
            Some(held) => (held.range, held.pid),
            None => {
                let free = LockedRange { kind: LockKind::Unlock, ..wanted.range };
                // A host's process ID would mean nothing in the guest.
                (self.locks.conflict_on_host(&self.host, &file, &wanted)?.unwrap_or(free), 0)
            }
        };
        let LockedRange { kind, start, end } = range;
        request.reply(&FileLock { start, end, kind: kind as i32, pid })
    }

    /// Handles SETLK and SETLKW. For the latter, `EAGAIN` means that the request must wait.
    pub(super) fn setlk(&self, request: &mut Request<'_>) -> Result<()> {
        let InHeader { opcode, unique, .. } = request.header;
        let granted = read_lock(request).and_then(|wanted| {
            let file = self.handles.get(wanted.fh)?;
            match self.locks.set(&self.host, &file, wanted)? {
                true => Ok(()),
                false if opcode == op::SETLKW => Err(self.block(unique, wanted)),
                false => Err(Errno::AGAIN),
            }
        });
        if granted != Err(Errno::AGAIN) {
            self.waiters.lock().blocked.remove(&unique);
        }
        granted
    }

    /// Records that a request waits and returns `EAGAIN`, or returns the reason why it may not.
    fn block(&self, unique: u64, wanted: LockRequest) -> Errno {
        let mut waiters = self.waiters.lock();
        if waiters.interrupted.contains(&unique) {
            return Errno::INTR;
        }
        if !waiters.blocked.contains_key(&unique) {
            if waiters.blocked.len() >= MAX_BLOCKED {
                return Errno::NOLCK;
            }
            // Linux looks for deadlocks only among `fcntl` locks too.
            if !wanted.key.is_flock && self.would_deadlock(&waiters, &wanted) {
                return Errno::DEADLK;
            }
            waiters.blocked.insert(unique, wanted);
        }
        Errno::AGAIN
    }

    /// Returns whether an owner that is in the way of `wanted` waits for the owner of `wanted`,
    /// directly or through others.
    fn would_deadlock(&self, waiters: &Waiters, wanted: &LockRequest) -> bool {
        let mut seen = BTreeSet::new();
        let mut to_follow = vec![wanted];
        while let Some(waiting) = to_follow.pop() {
            for held in self.locks.conflicts_in_guest(waiting) {
                let owner = held.key.owner;
                if owner == wanted.key.owner {
                    return true;
                }
                if seen.insert(owner) {
                    let of_owner =
                        |next: &&LockRequest| next.key.owner == owner && !next.key.is_flock;
                    to_follow.extend(waiters.blocked.values().filter(of_owner));
                }
            }
        }
        false
    }

    /// Handles INTERRUPT. Only a wait for a lock can be interrupted, and other requests just end.
    pub(super) fn interrupt(&self, request: &mut Request<'_>) -> Result<()> {
        let unique = request.argument()?;
        let mut waiters = self.waiters.lock();
        waiters.interrupted.truncate(2 * MAX_BLOCKED);
        waiters.interrupted.push_front(unique);
        Ok(())
    }

    /// Handles FLUSH, which says that a process has closed the file, and so loses its `fcntl` locks.
    pub(super) fn flush(&self, request: &mut Request<'_>) -> Result<()> {
        if !self.has_flag(FUSE_POSIX_LOCKS) {
            // Writes are with the host already, so the guest can spare itself this request.
            return Err(Errno::NOSYS);
        }
        let FlushIn { lock_owner: owner, .. } = request.argument()?;
        self.locks.release_owner(LockKey { nodeid: request.header.nodeid, is_flock: false, owner });
        Ok(())
    }
}
