//! Byte-range locks, held on the host as open file description locks.
//!
//! The guest's kernel settles conflicts among its own processes before it asks, so these locks are
//! there to meet the host's programs and other guests. They must not make a guest's process wait for
//! itself. Its `fcntl` locks belong to the process and its `flock` locks to the open file, and the
//! protocol does not say which is meant. So requests with the same fid or the same process share a
//! [`Holder`].

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::{Errno, Result};

use super::descriptors::Fd;
use super::file::errno;
use super::{Host, OpenFile};
use crate::p9::limits::Permit;

/// Numbered as on the wire.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::p9) enum LockKind {
    Read = 0,
    Write = 1,
    Unlock = 2,
}

#[derive(Clone, Copy)]
pub(in crate::p9) struct Lock {
    pub(in crate::p9) kind: LockKind,
    pub(in crate::p9) start: u64,
    /// Zero reaches to the end of the file.
    pub(in crate::p9) len: u64,
    /// The guest's process.
    pub(in crate::p9) process: u32,
}

/// The open file description that owns locks. They end when its last fid is clunked.
pub(super) struct Holder {
    fd: Fd,
    process: u32,
    _pin: Permit,
}

impl OpenFile {
    fn holder(&self, process: u32) -> Option<Arc<Holder>> {
        let own = self.locks.lock().clone();
        own.or_else(|| {
            let mut holders =
                self.node.open_files().into_iter().map(|open| open.locks.lock().clone());
            holders.find_map(|holder| holder.filter(|holder| holder.process == process))
        })
    }
}

impl Host {
    /// Takes or frees a lock, without waiting. False if another's lock is in the way.
    pub(in crate::p9) fn lock(&self, file: &OpenFile, lock: Lock) -> Result<bool> {
        let holder = match file.holder(lock.process) {
            Some(holder) => holder,
            None if lock.kind == LockKind::Unlock => return Ok(true),
            None => self.new_holder(file, lock.process)?,
        };
        let taken = match set(&holder.fd, lock) {
            // `flock` may lock a file exclusively that cannot be written; this is the nearest thing.
            Err(Errno::BADF) => set(&holder.fd, Lock { kind: LockKind::Read, ..lock }),
            other => other,
        }?;
        if taken && lock.kind != LockKind::Unlock {
            *file.locks.lock() = Some(holder);
        }
        Ok(taken)
    }

    fn new_holder(&self, file: &OpenFile, process: u32) -> Result<Arc<Holder>> {
        let pin = self.descriptors.pins.take(1).ok_or(Errno::NOLCK)?;
        let mut fd = self.file_fd(file)?;
        // Only a descriptor that reads and writes can take both kinds of lock.
        if !file.flags.contains(OFlags::RDWR)
            && let Ok(both) = self.reopen(&file.node, &fd, OFlags::RDWR)
        {
            fd = Arc::new(both);
        }
        Ok(Arc::new(Holder { fd, process, _pin: pin }))
    }

    /// A lock of another's that is in the way of `lock`.
    pub(in crate::p9) fn conflict(&self, file: &OpenFile, lock: Lock) -> Result<Option<Lock>> {
        let fd = match file.holder(lock.process) {
            Some(holder) => Arc::clone(&holder.fd),
            None => self.file_fd(file)?,
        };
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
