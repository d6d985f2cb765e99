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

/// Locks `file` for one writer or for many readers. After a failure, call [`release`].
pub(super) fn acquire(file: &File, writable: bool) -> Result<()> {
    let used: &[_] = if writable { &[READ, WRITE, RESIZE] } else { &[READ] };
    // Pairs of the byte to hold, and the byte that nobody else may hold.
    let uses = used.iter().map(|permission| (USES + permission, FORBIDS + permission));
    let pairs = uses.chain([WRITE, RESIZE].map(|other| (FORBIDS + other, USES + other)));

    let failed = |error: io::Error| match error.raw_os_error() {
        Some(libc::EAGAIN | libc::EACCES) => ErrorKind::Locked,
        _ => ErrorKind::io("lock")(error),
    };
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

/// Drops all locks of this open file.
pub(super) fn release(file: &File) {
    // If this fails, closing the file does it.
    _ = control(file, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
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
