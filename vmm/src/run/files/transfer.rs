//! The limits on the size and the time of a transfer of files between the host and a guest.

use std::path::Path;
use std::time::Duration;

use super::{copy_in, copy_out, in_guest};
use crate::error::{Error, Result};
use crate::run::Guest;
use crate::run::deadline::Deadline;
use crate::run::syscalls::{CWD, Syscalls};

/// Reads, writes and copies a guest's files within limits, which a guest that is not trusted
/// cannot exceed. Each call has the whole of each limit. [`Guest::transfer`] returns one.
///
/// ```
/// # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
/// # let guest = quoll_vmm::run::Guest::builder().accel(quoll_vmm::Accel::Software).kernel(kernel).boot()?;
/// let limited = guest.transfer().max_bytes(1 << 20).timeout(std::time::Duration::from_secs(60));
/// assert_eq!(limited.read("/proc/sys/kernel/ostype")?, b"Linux\n");
/// assert_eq!(limited.read("/dev/zero").unwrap_err().raw_os_error(), Some(libc::EFBIG));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Transfer<'a> {
    guest: &'a Guest,
    max_bytes: u64,
    timeout: Duration,
}

impl<'a> Transfer<'a> {
    pub(super) fn unlimited(guest: &'a Guest) -> Self {
        Self { guest, max_bytes: u64::MAX, timeout: Duration::MAX }
    }

    /// Limits how much [`read`](Self::read) and [`copy_out`](Self::copy_out) take from the guest.
    /// Beyond that, they fail with `EFBIG`. Each entry of a directory counts as 4 KiB more than its
    /// contents, so the number of files is limited too.
    pub fn max_bytes(self, max_bytes: u64) -> Self {
        Self { max_bytes, ..self }
    }

    /// Limits how long each call takes. After that, it fails with
    /// [`ErrorKind::Timeout`](crate::ErrorKind::Timeout).
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    fn connect(&self) -> Result<Syscalls<'a>> {
        let deadline = Deadline::after(self.timeout);
        Syscalls::connect(self.guest, deadline.with_message("the transfer has not ended in time"))
    }

    /// Does what [`Guest::read`] does, within the limits.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>, Error> {
        let path = self.guest.absolute_path(path.as_ref())?;
        let limit = usize::try_from(self.max_bytes).unwrap_or(usize::MAX);
        in_guest(&path, self.connect()?.read_file(&path, limit)?)
    }

    /// Does what [`Guest::write`] does, within the timeout.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<(), Error> {
        let path = self.guest.absolute_path(path.as_ref())?;
        let agent = self.connect()?;
        if let Some([uid, gid]) = self.guest.file_owner()
            && let Ok(new_file) = agent.open(CWD, &path, libc::O_CREAT | libc::O_EXCL)?
        {
            // A share may not support owners.
            _ = agent.call(libc::SYS_fchown, &[new_file, uid, gid])?;
        }
        in_guest(&path, agent.write_file(&path, libc::O_CREAT | libc::O_TRUNC, contents.as_ref())?)
    }

    /// Does what [`Guest::copy_in`] does, within the timeout.
    pub fn copy_in(&self, host: impl AsRef<Path>, guest: impl AsRef<Path>) -> Result<(), Error> {
        let target = self.guest.absolute_path(guest.as_ref())?;
        copy_in::copy(&self.connect()?, host.as_ref(), &target)
    }

    /// Does what [`Guest::copy_out`] does, within the limits. If it exceeds one, the files that are
    /// complete stay on the host, and the one that is not is deleted.
    pub fn copy_out(&self, guest: impl AsRef<Path>, host: impl AsRef<Path>) -> Result<(), Error> {
        let source = self.guest.absolute_path(guest.as_ref())?;
        copy_out::copy(&self.connect()?, &source, host.as_ref(), self.max_bytes)
    }
}
