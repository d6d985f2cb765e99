//! Helpers for the host's descriptor limit, cache directory, private files, file locks and time zone.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use rustix::process::{Resource, getrlimit};

/// Returns how many descriptors one device may keep open: a quarter of `RLIMIT_NOFILE`, and at most
/// `max`.
pub fn fd_budget(max: usize) -> usize {
    let allowed = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(allowed / 4).map_or(max, |share| share.clamp(1, max))
}

/// Returns the directory of Quoll's caches, which is `quoll` in `$XDG_CACHE_HOME` or `~/.cache`.
pub fn cache_directory() -> Option<PathBuf> {
    let own = std::env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    Some(own.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("quoll"))
}

/// Opens or creates a file that only its owner can read.
pub fn create_private(path: &Path, flags: OFlags) -> io::Result<File> {
    let file = crate::broker::open(path, flags | OFlags::CREATE, 0o600.into())?;
    // An existing regular file would otherwise keep its mode. A device node should keep it.
    if file.metadata()?.is_file() {
        _ = rustix::fs::fchmod(&file, 0o600.into());
    }
    Ok(file)
}

/// Runs an open file description (OFD) lock command on the first `len` bytes of `file`, or on the
/// whole file if `len` is 0. Returns the lock type that the kernel reports.
fn lock_command(file: &File, command: i32, kind: i32, len: i64) -> io::Result<i32> {
    let l_type = kind.try_into().map_err(io::Error::other)?;
    let mut lock = libc::flock { l_type, l_whence: 0, l_start: 0, l_len: len, l_pid: 0 };
    // SAFETY: the lock commands read and write one `flock`, which `lock` is.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(lock.l_type.into())
}

/// Locks `file` so that [`truncate_unless_in_use`] refuses it, in any process, for as long as
/// `file` is open.
pub fn mark_in_use(file: &File) {
    // On a file system without locks, the file merely lacks this protection.
    _ = lock_command(file, libc::F_OFD_SETLK, libc::F_RDLCK, 1);
}

/// Returns whether any process has locked `file`, as a disk image or by [`mark_in_use`].
pub fn is_in_use(file: &File) -> bool {
    let held = lock_command(file, libc::F_OFD_GETLK, libc::F_WRLCK, 0);
    held.is_ok_and(|kind| kind != libc::F_UNLCK)
}

/// Truncates a regular file. Fails if the file [is in use](is_in_use).
pub fn truncate_unless_in_use(file: &File) -> io::Result<()> {
    if !file.metadata()?.is_file() {
        return Ok(());
    }
    if is_in_use(file) {
        let message = "a VM is using it as a disk image or a snapshot; choose another name";
        return Err(io::Error::new(io::ErrorKind::ResourceBusy, message));
    }
    file.set_len(0)
}

/// Converts Unix time to calendar time in the host's time zone.
pub fn local_time(seconds: i64) -> Option<libc::tm> {
    let mut parts = MaybeUninit::uninit();
    // SAFETY: both pointers are valid, and a result that is not null points at the filled structure.
    unsafe { libc::localtime_r(&seconds, parts.as_mut_ptr()).as_ref() }.copied()
}
