//! The open file descriptions that hold a guest's locks on the host. See fcntl(2) and flock(2).
//!
//! Each lock owner of the guest gets a description of its own, so the host's kernel decides all
//! conflicts. No call here waits for a lock.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::{Errno, Result};

use super::fd_cache::SharedFd;
use super::file::errno;
use super::{HostDirectory, Lock, LockKind, OpenFile};
use crate::limits::Permit;

/// A descriptor that holds locks, and so is never evicted.
pub(crate) struct LockHolder {
    pub(super) fd: SharedFd,
    _pin: Permit,
}

impl LockHolder {
    /// Sets or releases an open file description (OFD) lock. Returns false if another lock
    /// conflicts.
    pub(crate) fn set(&self, lock: Lock) -> Result<bool> {
        match fcntl(&self.fd, libc::F_OFD_SETLK, lock) {
            Ok(_) => Ok(true),
            Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Sets or releases a `flock` lock. Returns false if another lock conflicts, in which case the
    /// holder has lost the lock that it had.
    pub(crate) fn flock(&self, kind: LockKind) -> Result<bool> {
        let operation = match kind {
            LockKind::Read => FlockOperation::NonBlockingLockShared,
            LockKind::Write => FlockOperation::NonBlockingLockExclusive,
            LockKind::Unlock => FlockOperation::NonBlockingUnlock,
        };
        match flock(&self.fd, operation) {
            Ok(()) => Ok(true),
            Err(Errno::AGAIN) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl HostDirectory {
    /// Opens `file` again to hold locks, with the `wanted` access if possible. Only a descriptor
    /// that reads and writes can take both kinds of OFD lock.
    pub(crate) fn lock_holder(&self, file: &OpenFile, wanted: OFlags) -> Result<LockHolder> {
        let pin = self.descriptors.pins.take(1).ok_or(Errno::NOLCK)?;
        let fd = self.file_fd(file)?;
        let own = [wanted, file.flags].into_iter().find_map(|flags| {
            // If the file had a lease, waiting for it would hold up all its other locks.
            self.reopen(&file.node, &fd, flags | OFlags::NONBLOCK).ok()
        });
        Ok(LockHolder { fd: own.map_or(fd, Arc::new), _pin: pin })
    }

    /// Returns a lock on `file` that conflicts with `lock`, other than those of `own`.
    pub(crate) fn conflict_beside(
        &self,
        file: &OpenFile,
        own: Option<&LockHolder>,
        lock: Lock,
    ) -> Result<Option<Lock>> {
        match own {
            Some(holder) => find_conflict(&holder.fd, lock),
            None => find_conflict(&*self.file_fd(file)?, lock),
        }
    }
}

fn find_conflict(fd: &OwnedFd, lock: Lock) -> Result<Option<Lock>> {
    let found = fcntl(fd, libc::F_OFD_GETLK, lock)?;
    let kind = match found.l_type.into() {
        libc::F_RDLCK => LockKind::Read,
        libc::F_WRLCK => LockKind::Write,
        _ => return Ok(None),
    };
    // A host's process ID would mean nothing in the guest.
    let start = found.l_start.cast_unsigned();
    let len = found.l_len.cast_unsigned();
    Ok(Some(Lock { kind, start, len, process: 0 }))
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
