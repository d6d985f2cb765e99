//! Image locks, by QEMU's convention.
//!
//! Each permission has two bytes of the file. Whoever uses the permission holds a shared lock on
//! the one, and whoever cannot bear others using it holds a shared lock on the other. Both sides
//! lock first and look second, so of two that race, at least one sees the other.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use crate::error::{ErrorKind, Result};

const USES: libc::off_t = 100;
const FORBIDS: libc::off_t = 200;

const READ: libc::off_t = 0;
const WRITE: libc::off_t = 1;
const RESIZE: libc::off_t = 3;

/// What a user of a file is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lock {
    /// Nobody needs to know of it.
    None,
    /// One of many readers.
    Read,
    /// The one writer.
    Write,
}

/// Changes the locks of this open file. After a failure, it may hold some of them.
pub(super) fn set(file: &File, lock: Lock) -> Result<()> {
    let failed = |error: io::Error| match error.raw_os_error() {
        Some(libc::EAGAIN | libc::EACCES) => ErrorKind::Locked,
        _ => ErrorKind::io("lock")(error),
    };
    let unlock = |start, len| control(file, libc::F_OFD_SETLK, libc::F_UNLCK, start, len);
    let used: &[_] = match lock {
        Lock::None => return unlock(0, 0).map(drop).map_err(failed),
        Lock::Read => unlock(USES + WRITE, RESIZE).map(|_| &[READ]).map_err(failed)?,
        Lock::Write => &[READ, WRITE, RESIZE],
    };
    // Pairs of the byte to hold, and the byte that nobody else may hold.
    let uses = used.iter().map(|permission| (USES + permission, FORBIDS + permission));
    let pairs = uses.chain([WRITE, RESIZE].map(|other| (FORBIDS + other, USES + other)));

    for (ours, _) in pairs.clone() {
        control(file, libc::F_OFD_SETLK, libc::F_RDLCK, ours, 1).map_err(failed)?;
    }
    for (_, theirs) in pairs {
        let held = control(file, libc::F_OFD_GETLK, libc::F_WRLCK, theirs, 1).map_err(failed)?;
        if held != libc::F_UNLCK {
            return Err(ErrorKind::Locked);
        }
    }
    Ok(())
}

/// Runs a lock command, and returns the kind of lock that it answers with.
fn control(
    file: &File,
    command: i32,
    kind: i32,
    start: libc::off_t,
    len: libc::off_t,
) -> io::Result<i32> {
    let l_type = kind.try_into().map_err(io::Error::other)?;
    let mut lock = libc::flock { l_type, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
    // SAFETY: the lock commands take a pointer to one `flock`, and do not keep it.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock.l_type.into()),
    }
}
