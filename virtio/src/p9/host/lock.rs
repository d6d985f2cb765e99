//! Byte-range locks, held on the host as open file description locks.
//!
//! The guest's kernel settles conflicts among its own processes before it asks, so these locks are
//! there to meet the host's programs and other guests. Each of the guest's processes has a [`Holder`]
//! for each file, which is how `fcntl` locks are owned. But `flock` locks belong to the open file, so
//! they pass between processes, and the protocol does not say which kind is meant. Where that leaves
//! doubt, a lock is freed early rather than have the guest wait for itself.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quoll_devices::state::Packed;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use serde::{Deserialize, Serialize};

use super::descriptors::Fd;
use super::file::errno;
use super::{Host, OpenFile};
use crate::p9::limits::Permit;

const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// How far the bound on a holder's locks may run ahead of twice their last count.
const SLACK: usize = 16;

/// Numbered as on the wire.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::p9) enum LockKind {
    Read = 0,
    Write = 1,
    Unlock = 2,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::p9) struct Lock {
    pub(in crate::p9) kind: LockKind,
    pub(in crate::p9) start: u64,
    /// Zero reaches to the end of the file.
    pub(in crate::p9) len: u64,
    /// The guest's process.
    pub(in crate::p9) process: u32,
}

impl Lock {
    fn range(self) -> Range<u64> {
        self.start..if self.len == 0 { u64::MAX } else { self.start.saturating_add(self.len) }
    }
}

/// The open file description that owns a process's locks. They end when the last fid through which
/// one was taken is clunked.
pub(super) struct Holder {
    fd: Fd,
    process: u32,
    /// All its locks lie within this.
    span: Mutex<Range<u64>>,
    tally: Mutex<Tally>,
    _pin: Permit,
}

/// The host's kernel splits and joins locks, and is slow to list them, so they are counted only
/// now and then.
struct Tally {
    counted: usize,
    at_most: usize,
    permit: Permit,
}

impl Holder {
    /// Only the host's kernel knows them all, in lines that end in `WRITE -1 fe:00:12 0 EOF`.
    fn locks(&self) -> Vec<Lock> {
        let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.fd.as_raw_fd()));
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

    /// Makes room for what `lock` may add. A saved state lists the locks for each open file that
    /// shares them, so each of those is charged.
    fn reserve(self: &Arc<Self>, lock: Lock) -> Result<()> {
        let (tally, shares) = (&mut *self.tally.lock(), Arc::strong_count(self));
        // A lock in the midst of another makes three of one.
        let most = tally.at_most + 2;
        if most <= 2 * tally.counted + SLACK && tally.permit.resize(most * shares) {
            tally.at_most = most;
            return Ok(());
        }
        let (locks, range) = (self.locks(), lock.range());
        let splits = |it: &Lock| it.start < range.start && range.end < it.range().end;
        let added =
            usize::from(locks.iter().any(splits)) + usize::from(lock.kind != LockKind::Unlock);
        if !tally.permit.resize((locks.len() + added) * shares) && added > 0 {
            return Err(Errno::NOLCK);
        }
        (tally.counted, tally.at_most) = (locks.len(), locks.len() + added);
        Ok(())
    }

    fn take(self: &Arc<Self>, lock: Lock) -> Result<bool> {
        self.reserve(lock)?;
        let taken = match set(&self.fd, lock) {
            // `flock` may lock a file exclusively that cannot be written; this is the nearest thing.
            Err(Errno::BADF) => set(&self.fd, Lock { kind: LockKind::Read, ..lock }),
            other => other,
        }?;
        if taken {
            let (mut span, range) = (self.span.lock(), lock.range());
            *span = span.start.min(range.start)..span.end.max(range.end);
        }
        Ok(taken)
    }

    /// Frees the range of `lock`, and says whether nothing is left.
    fn free(self: &Arc<Self>, lock: Lock) -> Result<bool> {
        let lock = Lock { kind: LockKind::Unlock, ..lock };
        self.reserve(lock)?;
        set(&self.fd, lock)?;
        let (span, range) = (self.span.lock(), lock.range());
        Ok(range.start <= span.start && span.end <= range.end)
    }
}

/// A file's holders, by their processes. The open files keep them alive.
#[derive(Default)]
pub(super) struct Holders(BTreeMap<u32, Weak<Holder>>);

impl Holders {
    fn of(&self, process: u32) -> Option<Arc<Holder>> {
        self.0.get(&process)?.upgrade()
    }

    fn add(&mut self, holder: &Arc<Holder>) {
        self.0.retain(|_, it| it.strong_count() > 0);
        self.0.insert(holder.process, Arc::downgrade(holder));
    }
}

impl OpenFile {
    pub(in crate::p9) fn locks(&self) -> Packed<Lock> {
        self.holders.lock().iter().flat_map(|holder| holder.locks()).collect()
    }

    pub(in crate::p9) fn drop_locks(&self) {
        for holder in std::mem::take(&mut *self.holders.lock()) {
            // Its descriptor may be the file's own, which stays open.
            _ = set(&holder.fd, Lock { kind: LockKind::Unlock, start: 0, len: 0, process: 0 });
        }
    }

    /// Those that may hold a `flock` lock of this open file, which any process may change.
    fn flock_holders(&self, lock: Lock) -> Vec<Arc<Holder>> {
        let may =
            |holder: &&Arc<Holder>| [lock.range(), holder.span.lock().clone()] == [WHOLE_FILE; 2];
        self.holders.lock().iter().filter(may).cloned().collect()
    }

    /// Frees a lock. `blocking` is the flag of the request.
    pub(in crate::p9) fn unlock(&self, lock: Lock, blocking: bool) -> Result<()> {
        let (known, mut emptied) = (self.node.holders.lock(), BTreeSet::new());
        // Linux unlocks the whole file for each process that closes it, as any child may, but
        // without the flag. `flock` has the flag.
        let others = if blocking { self.flock_holders(lock) } else { Vec::new() };
        let freed = known.of(lock.process).into_iter().chain(others).try_for_each(|holder| {
            holder.free(lock).map(|is_empty| emptied.extend(is_empty.then_some(holder.process)))
        });
        let let_go = |file: &Self| file.holders.lock().retain(|it| !emptied.contains(&it.process));
        let_go(self);
        // There may be millions of open files, so the others are asked only if one has a share.
        if emptied.iter().any(|process| known.of(*process).is_some()) {
            self.node.open_files().iter().for_each(|file| let_go(file));
        }
        freed
    }
}

impl Host {
    /// Takes a lock, without waiting. False if another's lock is in the way.
    pub(in crate::p9) fn lock(&self, file: &OpenFile, lock: Lock) -> Result<bool> {
        let mut known = file.node.holders.lock();
        let holder = match known.of(lock.process) {
            Some(holder) => holder,
            None => self.new_holder(file, lock).inspect(|holder| known.add(holder))?,
        };
        if !holder.take(lock)? {
            // The guest saw no conflict, so a lock of this open file is the one that is to change.
            return file.flock_holders(lock).first().map_or(Ok(false), |other| other.take(lock));
        }
        let mut holders = file.holders.lock();
        if !holders.iter().any(|other| Arc::ptr_eq(other, &holder)) {
            holders.push(holder);
        }
        Ok(true)
    }

    fn new_holder(&self, file: &OpenFile, lock: Lock) -> Result<Arc<Holder>> {
        let pin = self.descriptors.pins.take(1).ok_or(Errno::NOLCK)?;
        let fd = self.file_fd(file)?;
        // Only a descriptor that reads and writes can take both kinds of lock.
        let own = [OFlags::RDWR, file.flags].into_iter().find_map(|flags| {
            // Were there a lease on the file, waiting would hold up all its other locks.
            self.reopen(&file.node, &fd, flags | OFlags::NONBLOCK).ok()
        });
        let (fd, span) = (own.map_or(fd, Arc::new), Mutex::new(lock.range()));
        let permit = self.locks.take(0).ok_or(Errno::NOLCK)?;
        let tally = Mutex::new(Tally { counted: 0, at_most: 0, permit });
        Ok(Arc::new(Holder { fd, process: lock.process, span, tally, _pin: pin }))
    }

    /// A lock of another's that is in the way of `lock`.
    pub(in crate::p9) fn conflict(&self, file: &OpenFile, lock: Lock) -> Result<Option<Lock>> {
        let own = file.node.holders.lock().of(lock.process).map(|holder| Arc::clone(&holder.fd));
        let fd = own.map_or_else(|| self.file_fd(file), Ok)?;
        let found = fcntl(&fd, libc::F_OFD_GETLK, lock)?;
        let kind = match found.l_type.into() {
            libc::F_RDLCK => LockKind::Read,
            libc::F_WRLCK => LockKind::Write,
            _ => return Ok(None),
        };
        // A host's process ID would mean nothing in the guest.
        let (start, len) = (found.l_start.cast_unsigned(), found.l_len.cast_unsigned());
        Ok(Some(Lock { kind, start, len, process: 0 }))
    }
}

fn set(fd: &OwnedFd, lock: Lock) -> Result<bool> {
    match fcntl(fd, libc::F_OFD_SETLK, lock) {
        Ok(_) => Ok(true),
        Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
        Err(error) => Err(error),
    }
}

fn fcntl(fd: &OwnedFd, command: libc::c_int, lock: Lock) -> Result<libc::flock> {
    let kind = match lock.kind {
        LockKind::Read => libc::F_RDLCK,
        LockKind::Write => libc::F_WRLCK,
        LockKind::Unlock => libc::F_UNLCK,
    };
    let invalid = |_| Errno::INVAL;
    let mut range = libc::flock {
        l_type: kind.try_into().map_err(invalid)?,
        l_whence: 0,
        l_start: lock.start.try_into().map_err(invalid)?,
        l_len: lock.len.try_into().map_err(invalid)?,
        l_pid: 0,
    };
    // SAFETY: both lock commands take a pointer to one `flock`, which outlives the call.
    match unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut range) } {
        0 => Ok(range),
        _ => Err(errno(std::io::Error::last_os_error())),
    }
}
