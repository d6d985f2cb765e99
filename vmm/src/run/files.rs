//! Reading, writing and copying a guest's files.
//!
//! The host does this through system calls in the guest, so the guest needs no `tar` or `cat`.

mod copy_in;
mod copy_out;
mod transfer;

use std::io;
use std::path::{Path, PathBuf};

pub use self::transfer::Transfer;
use super::Guest;
use super::syscalls::Arg::{self, Number};
use crate::error::{Context, Error, ErrorKind, Result, config_error};

/// The deepest nesting of directories that is copied. Each level holds a file descriptor.
const MAX_DEPTH: usize = 256;

/// Turns the failure of a system call on a file in the guest into an error.
fn in_guest<T>(path: &Path, result: io::Result<T>) -> Result<T> {
    let is_missing = result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    let kind = if is_missing { ErrorKind::NotFound } else { ErrorKind::File };
    result.context(kind, format_args!("{} in the guest", path.display()))
}

/// Turns the failure of a system call on a file of the host into an error.
fn on_host<T>(path: &Path, result: Result<T, impl Into<io::Error>>) -> Result<T> {
    result.map_err(Into::into).context(ErrorKind::Host, path.display())
}

fn check_depth(path: &Path, depth: usize) -> Result<()> {
    if depth < MAX_DEPTH {
        return Ok(());
    }
    let path = path.display();
    Err(ErrorKind::File.error(format_args!("{path}: more than {MAX_DEPTH} nested directories")))
}

/// Warns of a socket, a FIFO or a device node inside a directory, and fails for one that the caller
/// has named.
fn skip_special_file(path: &Path, depth: usize) -> Result<()> {
    let message = format!("{}: not a regular file, a directory or a symbolic link", path.display());
    let error = ErrorKind::File.error(message);
    if depth == 0 {
        return Err(error);
    }
    log::warn!("{error}, so it is not copied");
    Ok(())
}

impl Guest {
    /// Makes a path in the guest absolute, as a command would see it.
    fn absolute_path(&self, path: &Path) -> Result<PathBuf> {
        let absolute = self.working_directory().join(path);
        if !absolute.is_absolute() || path.as_os_str().as_encoded_bytes().contains(&0) {
            let path = path.display();
            return Err(config_error(format_args!("invalid path '{path}'; give an absolute one")));
        }
        Ok(absolute)
    }

    /// Returns the user ID and the group ID that files get which the host creates.
    fn file_owner(&self) -> Option<[Arg<'static>; 2]> {
        self.settings.user.as_ref().map(|user| [user.uid, user.gid].map(|id| Number(id.into())))
    }

    /// Returns the methods for files in a form that takes limits on size and time. Use it with a
    /// guest that you do not trust.
    #[doc(alias = "limit")]
    pub fn transfer(&self) -> Transfer<'_> {
        Transfer::unlimited(self)
    }

    /// Returns the contents of a file in the guest, as [`std::fs::read`] does. There is no limit on
    /// their size or on the time, unless you use [`transfer`](Self::transfer).
    ///
    /// This and the other methods for files have root's rights. A relative path starts at the
    /// guest's default working directory.
    ///
    /// ```
    /// # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
    /// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
    /// # let guest = quoll_vmm::run::Guest::builder().accel(quoll_vmm::Accel::Software).kernel(kernel).boot()?;
    /// # std::fs::create_dir("source")?;
    /// guest.copy_in("source", "/job")?;
    /// guest.write("/job/build.sh", "mkdir out; echo built >out/log")?;
    /// guest.command("sh").arg("build.sh").current_dir("/job").status()?;
    /// assert_eq!(guest.read("/job/out/log")?, b"built\n");
    /// guest.copy_out("/job/out", "results")?;
    /// assert_eq!(std::fs::read("results/log")?, b"built\n");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>, Error> {
        self.transfer().read(path)
    }

    /// Replaces the contents of a file in the guest, as [`std::fs::write`] does. A new file belongs
    /// to the guest's default user, and has the mode 0644.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<(), Error> {
        self.transfer().write(path, contents)
    }

    /// Copies the host's file or directory `host` to the path `guest`, whose missing parents are
    /// created. A directory is merged into one that exists, and other files are replaced.
    ///
    /// The copies keep their modes and modification times, and belong to the guest's default user.
    /// Symbolic links inside a directory stay links. Sockets, FIFOs and device nodes are left out
    /// with a warning, and hard links become separate files. [`read`](Self::read) has an example.
    #[doc(alias = "upload", alias = "push")]
    pub fn copy_in(&self, host: impl AsRef<Path>, guest: impl AsRef<Path>) -> Result<(), Error> {
        self.transfer().copy_in(host, guest)
    }

    /// Copies the file or directory `guest` to the host's path `host`, as
    /// [`copy_in`](Self::copy_in) does in the other direction.
    ///
    /// Whatever the guest does, nothing outside `host` is changed: no symbolic link at or below
    /// that path is followed, and no copy is set-user-ID or set-group-ID. The links themselves may
    /// point anywhere, so do not follow them if you do not trust the guest, and limit the copy
    /// with [`transfer`](Self::transfer).
    #[doc(alias = "download", alias = "pull")]
    pub fn copy_out(&self, guest: impl AsRef<Path>, host: impl AsRef<Path>) -> Result<(), Error> {
        self.transfer().copy_out(guest, host)
    }
}
