//! Atomic replacement of a snapshot file: the new file takes its name only when it is complete and
//! durable.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quoll_base::broker::{self, Replacement};
use rustix::fs::{AtFlags, CWD};

use crate::error::{Context, ErrorKind, Result};

/// A snapshot file that is being written. Dropping it leaves the directory as it was.
pub(crate) struct AtomicFile {
    file: Arc<File>,
    destination: PathBuf,
    /// The name from which the file is renamed to its destination.
    temporary_name: PathBuf,
    /// Whether the file has `temporary_name`. Where the file system supports O_TMPFILE, the file
    /// has no name while it is being written, so that a killed process leaves nothing behind.
    is_linked: bool,
    /// Set if the sandbox's broker has created the file, and so must move it.
    replacement: Option<Replacement>,
}

impl AtomicFile {
    /// Creates an empty file, private to its owner, in the directory of `path`.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let destination = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        check_destination(&destination).context(ErrorKind::State, path.display())?;
        let name = format!(".quoll-{:016x}", fastrand::u64(..));
        let temporary_name = Path::new(".").join(&destination).with_file_name(name);

        let mut options = File::options();
        options.read(true).write(true).mode(0o600);
        let unnamed = temporary_name
            .parent()
            .and_then(|directory| {
                options.clone().custom_flags(libc::O_TMPFILE).open(directory).ok()
            })
            .filter(|file| descriptor_path(file).exists());
        let mut is_linked = unnamed.is_none();
        let mut replacement = None;
        let file = match unnamed {
            Some(file) => file,
            None => {
                let created = match options.create_new(true).open(&temporary_name) {
                    Err(error) if broker::can_retry(&error) => {
                        Replacement::create(path).map(|(file, by_broker)| {
                            is_linked = false;
                            replacement = Some(by_broker);
                            file
                        })
                    }
                    created => created,
                };
                created.context(ErrorKind::State, path.display())?
            }
        };
        Ok(Self { file: Arc::new(file), destination, temporary_name, is_linked, replacement })
    }

    /// Returns the path that the file will have.
    pub(crate) fn path(&self) -> &Path {
        &self.destination
    }

    /// Lets `write` fill the file, and then moves it to its destination. VMs that have mapped the
    /// file that was there keep it.
    pub(crate) fn fill<T>(mut self, write: impl FnOnce(&Arc<File>) -> Result<T>) -> Result<T> {
        let value = write(&self.file).map_err(|error| error.about(self.destination.display()))?;
        self.install().context(ErrorKind::State, self.destination.display())?;
        Ok(value)
    }

    fn install(&mut self) -> io::Result<()> {
        self.file.sync_all()?;
        if let Some(replacement) = self.replacement.take() {
            return replacement.install();
        }
        if !self.is_linked {
            // A link cannot replace a file, so the temporary name is needed here too.
            let source = descriptor_path(&self.file);
            rustix::fs::linkat(CWD, source, CWD, &self.temporary_name, AtFlags::SYMLINK_FOLLOW)?;
            self.is_linked = true;
        }
        fs::rename(&self.temporary_name, &self.destination)?;
        self.is_linked = false;
        crate::files::sync_name(&self.destination)
    }
}

impl Drop for AtomicFile {
    fn drop(&mut self) {
        if self.is_linked {
            _ = fs::remove_file(&self.temporary_name);
        }
    }
}

/// Refuses a path to which the final rename would fail.
fn check_destination(path: &Path) -> io::Result<()> {
    let bytes = path.as_os_str().as_bytes();
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => Err(io::Error::from_raw_os_error(libc::EISDIR)),
        Ok(_) => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        Err(error) if bytes.is_empty() || bytes.ends_with(b"/") || bytes.ends_with(b"/.") => {
            Err(error)
        }
        Err(_) => Ok(()),
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
