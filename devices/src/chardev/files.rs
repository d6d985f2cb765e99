//! Files and pseudo-terminals.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

use super::{Connection, explain};

pub(super) fn create(path: &Path, append: bool) -> io::Result<File> {
    // Opened anew, a redirected output would be emptied, and each writer would have its own offset.
    let file = match path.to_str() {
        Some("/dev/stdout" | "/dev/fd/1" | "/proc/self/fd/1") => {
            io::stdout().as_fd().try_clone_to_owned().map(File::from)
        }
        Some("/dev/stderr" | "/dev/fd/2" | "/proc/self/fd/2") => {
            io::stderr().as_fd().try_clone_to_owned().map(File::from)
        }
        _ => File::options().write(true).create(true).append(append).truncate(!append).open(path),
    };
    file.map_err(|error| explain(path.display(), "cannot write to it", &error))
}

/// A pipe is opened once more, not to block: another writer may fill it between a poll and a write.
pub(super) fn unblocked(file: File) -> OwnedFd {
    if !file.metadata().is_ok_and(|file| file.file_type().is_fifo()) {
        return file.into();
    }
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path).unwrap_or(file).into()
}

pub(super) fn pty() -> io::Result<(Connection, PathBuf)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags)?;
    unlockpt(&master)?;
    rustix::io::ioctl_fionbio(&master, true)?;
    let path = OsString::from_vec(ptsname(&master, Vec::new())?.into_bytes());
    let terminal = ioctl_tiocgptpeer(&master, flags)?;
    let mut modes = tcgetattr(&terminal)?;
    modes.make_raw();
    tcsetattr(&terminal, OptionalActions::Now, &modes)?;
    Ok((Connection::pty(master, terminal)?, path.into()))
}
