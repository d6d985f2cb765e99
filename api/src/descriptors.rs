//! Descriptors that options and commands refer to.

use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd, RawFd};

use rustix::io::{FdFlags, fcntl_getfd, fcntl_setfd};

use crate::context::Inventory;
use crate::error::{Result, refuse};

impl Inventory {
    /// Takes a descriptor that `getfd` has named. A number names an inherited one, but only on the
    /// command line: by the time that a monitor runs, it could be one of our own.
    pub(crate) fn take_fd(&mut self, name: &str, at_start: bool) -> Result<OwnedFd> {
        match (self.fds.remove(name), name.parse()) {
            (Some(fd), _) => Ok(fd),
            (None, Ok(number)) if at_start && self.inherits => inherited(number),
            (None, Ok(number)) if at_start => {
                refuse!("this program does not give away its file descriptor {number}")
            }
            _ => refuse!("File descriptor named '{name}' has not been found"),
        }
    }
}

/// Takes over a descriptor that the parent has left open.
fn inherited(number: RawFd) -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and any number may be asked about.
    if unsafe { libc::fcntl(number, libc::F_GETFD) } < 0 {
        refuse!("file descriptor {number} is not open");
    }
    // SAFETY: it is open, and the command line says that it is there for this.
    let fd = unsafe { BorrowedFd::borrow_raw(number) };
    if number <= libc::STDERR_FILENO {
        return Ok(fd.try_clone_to_owned()?);
    }
    if fcntl_getfd(fd).map_err(std::io::Error::from)?.contains(FdFlags::CLOEXEC) {
        refuse!("file descriptor {number} was not inherited, or is already in use");
    }
    fcntl_setfd(fd, FdFlags::CLOEXEC).map_err(std::io::Error::from)?;
    // SAFETY: the program has given away all that are not closed on exec. This now is, so it is
    // taken once.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}
