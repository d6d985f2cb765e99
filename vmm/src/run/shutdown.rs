//! The orderly end of a guest, after which its disk images are complete.

use std::time::Duration;

use super::Guest;
use super::deadline::Deadline;
use super::syscalls::Arg::{Bytes, Number};
use super::syscalls::Syscalls;
use crate::Drive;
use crate::error::{Error, Result};

const MAX_MOUNTS_BYTES: usize = 1 << 20;

/// Decodes a field of `/proc/mounts`, in which a backslash starts three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    bytes
}

/// Ends the guest's processes, and writes out everything that its kernel has cached.
fn flush_disks(agent: &Syscalls<'_>) -> Result<()> {
    _ = agent.call(libc::SYS_kill, &[Number(-1), Number(libc::SIGKILL.into())])?;
    let mounts = agent.read_file("/proc/mounts".as_ref(), MAX_MOUNTS_BYTES)?.unwrap_or_default();
    for line in mounts.rsplit(|byte| *byte == b'\n').filter(|line| line.starts_with(b"/dev/")) {
        let target = unescape(line.split(|byte| *byte == b' ').nth(1).unwrap_or_default());
        // A file system that is unmounted needs no recovery. One that is busy is still synced.
        if target != b"/" {
            _ = agent.call(libc::SYS_umount2, &[Bytes(&target), Number(0)])?;
        }
    }
    agent.call(libc::SYS_sync, &[]).map(drop)
}

impl Guest {
    /// Ends the VM in an orderly way. If the guest has a disk that is written in place, this first
    /// kills its processes and unmounts its disks, within `timeout`. Dropping the guest loses the
    /// writes that its kernel still caches, as a power cut does.
    ///
    /// The VM has ended when this returns, even with an error, and its console is complete.
    pub fn shut_down(&self, timeout: Duration) -> Result<(), Error> {
        let drives = self.vm.registry().list::<Drive>();
        let mut outcome = Ok(());
        if drives.iter().any(|drive| !drive.spec.read_only && !drive.spec.snapshot) {
            let deadline = Deadline::after(timeout)
                .with_message("the guest has not written its disks in time");
            outcome = Syscalls::connect(self, deadline).and_then(|agent| flush_disks(&agent));
        }
        self.vm.quit();
        outcome.and(self.vm.wait().map(drop))
    }
}
