//! Directory operations that Landlock checks, for a shared directory or a TFTP server.
//!
//! A [`DirectoryOperation`] runs on the calling thread if the sandbox grants the directory, and
//! otherwise in the broker, through a [`Directory`].

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::channel::{Channel, Failure, Request, expect_fds};
use crate::confine::{self, Access};

/// A system call on a file or on a directory entry. Its descriptors are passed separately.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are the arguments of the system calls")]
pub enum DirectoryOperation {
    /// Opens the file that an `O_PATH` descriptor refers to.
    Reopen { flags: u32 },
    /// Creates and opens a regular file that must not exist.
    Create { name: CString, flags: u32, mode: u32 },
    /// Creates a directory, with `mkdirat`.
    Mkdir { name: CString, mode: u32 },
    /// Creates a special file, with `mknodat`. `mode` includes the file's type.
    Mknod { name: CString, mode: u32, device: u64 },
    /// Creates a symbolic link, with `symlinkat`.
    Symlink { name: CString, target: CString },
    /// Links the file of the first descriptor into the directory of the second.
    Link { name: CString },
    /// Removes an entry, with `unlinkat`.
    Unlink { name: CString, is_directory: bool },
    /// Moves an entry from the directory of the first descriptor to that of the second, with
    /// `renameat2`.
    Rename { from: CString, to: CString, flags: u32 },
}

impl DirectoryOperation {
    /// Makes the system call on the calling thread. `proc_fds` is a descriptor of `/proc/self/fd`.
    pub fn perform(
        &self,
        proc_fds: BorrowedFd<'_>,
        fds: &[BorrowedFd<'_>],
    ) -> rustix::io::Result<Option<OwnedFd>> {
        let proc_name = |fd: &BorrowedFd<'_>| fd.as_raw_fd().to_string();
        let open_flags = |flags: &u32| OFlags::from_bits_retain(*flags) | OFlags::CLOEXEC;
        match (self, fds) {
            (Self::Reopen { flags }, [file]) => {
                return fs::openat(proc_fds, proc_name(file), open_flags(flags), Mode::empty())
                    .map(Some);
            }
            (Self::Create { name, flags, mode }, [directory]) => {
                let flags = open_flags(flags) | OFlags::CREATE | OFlags::EXCL;
                return fs::openat(directory, name, flags, Mode::from_raw_mode(*mode)).map(Some);
            }
            (Self::Mkdir { name, mode }, [directory]) => {
                fs::mkdirat(directory, name, Mode::from_raw_mode(*mode))?;
            }
            (Self::Mknod { name, mode, device }, [directory]) => {
                let kind = FileType::from_raw_mode(*mode);
                fs::mknodat(directory, name, kind, Mode::from_raw_mode(*mode), *device)?;
            }
            (Self::Symlink { name, target }, [directory]) => {
                fs::symlinkat(target, directory, name)?
            }
            (Self::Link { name }, [file, directory]) => {
                fs::linkat(proc_fds, proc_name(file), directory, name, AtFlags::SYMLINK_FOLLOW)?;
            }
            (Self::Unlink { name, is_directory }, [directory]) => {
                let flags = if *is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
                fs::unlinkat(directory, name, flags)?;
            }
            (Self::Rename { from, to, flags }, [source, target]) => {
                fs::renameat_with(source, from, target, to, RenameFlags::from_bits_retain(*flags))?
            }
            _ => return Err(Errno::MFILE),
        }
        Ok(None)
    }
}

/// A handle on a thread of the broker that Landlock confines to one directory. The thread ends when
/// the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Directory(Arc<Mutex<Channel>>);

impl Directory {
    /// Asks the broker for the directory at `path`. Returns `None` if the sandbox already grants
    /// it, or if the calling thread has no authority.
    pub fn request(path: &Path, access: Access) -> io::Result<Option<Self>> {
        if !super::has_authority() || confine::check_access(path, access).is_ok() {
            return Ok(None);
        }
        let request = Request::Directory { path: path.into(), writable: access == Access::Write };
        let [channel] = expect_fds(super::call_broker(&request, &[])?)?;
        Ok(Some(Self(Arc::new(Mutex::new(channel.into())))))
    }

    /// Asks the broker to make the system call, and returns the descriptor that it opens, if any.
    pub fn perform(
        &self,
        operation: &DirectoryOperation,
        fds: &[BorrowedFd<'_>],
    ) -> rustix::io::Result<Option<OwnedFd>> {
        match self.0.lock().call(operation, fds) {
            Ok(mut fds) => Ok(fds.pop()),
            Err(Failure::Os(errno)) => Err(Errno::from_raw_os_error(errno)),
            Err(_) => Err(Errno::IO),
        }
    }
}
