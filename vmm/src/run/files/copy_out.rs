//! Copies a file or a tree from a guest to the host.
//!
//! The guest may be hostile, and may have prepared the target in an earlier copy. So the host takes
//! only single names from the guest, resolves each against the descriptor of its directory, and
//! never follows a symbolic link or opens a file that exists.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::{check_depth, in_guest, on_host, skip_special_file};
use crate::error::{ErrorKind, Result};
use crate::run::syscalls::Arg::{self, Number, Output, SizedOutput};
use crate::run::syscalls::{CWD, Syscalls, directory_entries};

// The size of x86-64's `struct stat`, and the offsets of its fields.
const STAT_BYTES: usize = 144;
const ST_MODE: usize = 24;
const ST_MTIME: usize = 88;
const ST_MTIME_NSEC: usize = 96;

/// The bits of a mode that are copied: all but set-user-ID and set-group-ID.
const COPIED_MODE_BITS: u32 = 0o1777;
/// What a directory entry counts as against the size limit, which is about what it takes on a disk.
const ENTRY_BYTES: usize = 4096;

/// One file of a copy.
struct Item<'a> {
    source: &'a Path,
    /// The host's directory that gets the copy, and the copy's name in it.
    directory: BorrowedFd<'a>,
    name: &'a OsStr,
    /// The path of the copy, for messages.
    target: &'a Path,
    depth: usize,
    /// The number of bytes that the whole copy may still take from the guest.
    bytes_left: &'a Cell<u64>,
}

/// What is copied of a file's `struct stat`.
struct Attributes {
    file_type: FileType,
    mode: Mode,
    times: Timestamps,
}

impl Attributes {
    fn parse(stat: &[u8]) -> Self {
        let field = |offset: usize| std::array::from_fn(|index| stat[offset + index]);
        let mode = u32::from_le_bytes(std::array::from_fn(|index| stat[ST_MODE + index]));
        let [seconds, nanoseconds] = [ST_MTIME, ST_MTIME_NSEC].map(field).map(i64::from_le_bytes);
        Self {
            file_type: FileType::from_raw_mode(mode),
            mode: Mode::from_raw_mode(mode & COPIED_MODE_BITS),
            times: Timestamps {
                last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
                last_modification: Timespec { tv_sec: seconds, tv_nsec: nanoseconds },
            },
        }
    }

    fn apply(&self, file: impl AsFd) -> Result<(), Errno> {
        fs::fchmod(&file, self.mode)?;
        fs::futimens(&file, &self.times)
    }
}

/// Returns whether the guest has sent a name that stays inside its directory.
fn is_single_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
}

impl Item<'_> {
    /// Counts `len` bytes against the size limit, and fails if they exceed it.
    fn count_bytes(&self, len: usize) -> Result<()> {
        let left = self.bytes_left.get().checked_sub(len as u64);
        let left = in_guest(self.source, left.ok_or_else(|| Errno::FBIG.into()))
            .map_err(|error| error.with_hint("the copy exceeds its size limit"))?;
        self.bytes_left.set(left);
        Ok(())
    }

    /// Has `create` make the copy under a temporary name, and then moves it to its place. So a copy
    /// that fails does not destroy an older one.
    fn replace(&self, create: impl FnOnce(&str) -> Result<()>) -> Result<()> {
        if let Ok(old) = fs::statat(self.directory, self.name, AtFlags::SYMLINK_NOFOLLOW)
            && !matches!(
                FileType::from_raw_mode(old.st_mode),
                FileType::RegularFile | FileType::Symlink
            )
        {
            let message = "it exists, and is not a regular file; name the copy itself";
            return on_host(self.target, Err(io::Error::other(message)));
        }
        let temporary = format!(".quoll-{:016x}", fastrand::u64(..));
        let rename = || fs::renameat(self.directory, &temporary, self.directory, self.name);
        create(&temporary)
            .and_then(|()| on_host(self.target, rename()))
            .inspect_err(|_| _ = fs::unlinkat(self.directory, &temporary, AtFlags::empty()))
    }

    fn copy_file(&self, agent: &Syscalls<'_>, attributes: &Attributes) -> Result<()> {
        let fd = in_guest(self.source, agent.open(CWD, self.source, libc::O_RDONLY)?)?;
        self.replace(|temporary| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let created = fs::openat(self.directory, temporary, flags, Mode::RUSR | Mode::WUSR);
            let mut file = File::from(on_host(self.target, created)?);
            loop {
                let piece = in_guest(self.source, agent.read(fd)?)?;
                if piece.is_empty() {
                    return on_host(self.target, attributes.apply(file));
                }
                self.count_bytes(piece.len())?;
                on_host(self.target, file.write_all(&piece))?;
            }
        })?;
        agent.close(fd).map(drop)
    }

    fn copy_link(&self, agent: &Syscalls<'_>, attributes: &Attributes) -> Result<()> {
        let args = [Arg::path(self.source), Output, Number(libc::PATH_MAX.into())];
        let destination = in_guest(self.source, agent.query(libc::SYS_readlink, &args)?)?.output;
        self.replace(|temporary| {
            on_host(self.target, fs::symlinkat(destination, self.directory, temporary))?;
            let flags = AtFlags::SYMLINK_NOFOLLOW;
            on_host(self.target, fs::utimensat(self.directory, temporary, &attributes.times, flags))
        })
    }

    fn copy_directory(&self, agent: &Syscalls<'_>, attributes: &Attributes) -> Result<()> {
        check_depth(self.source, self.depth)?;
        let fd = in_guest(self.source, agent.open(CWD, self.source, libc::O_DIRECTORY)?)?;
        let is_new = match fs::mkdirat(self.directory, self.name, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            created => on_host(self.target, created).map(|()| true)?,
        };
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let directory = fs::openat(self.directory, self.name, flags, Mode::empty());
        let directory = on_host(self.target, directory)?;
        loop {
            let records = in_guest(self.source, agent.read_directory(fd)?)?;
            if records.is_empty() {
                break;
            }
            for name in directory_entries(&records) {
                if !is_single_name(name) {
                    let source = self.source.display();
                    let message = format_args!("the guest has listed an invalid name in {source}");
                    return Err(ErrorKind::Guest.error(message));
                }
                let name = OsStr::from_bytes(name);
                let item = Item {
                    source: &self.source.join(name),
                    directory: directory.as_fd(),
                    name,
                    target: &self.target.join(name),
                    depth: self.depth + 1,
                    bytes_left: self.bytes_left,
                };
                item.count_bytes(ENTRY_BYTES)?;
                item.copy(agent)?;
            }
        }
        // The guest does not get to open up a directory that was there before.
        if is_new {
            on_host(self.target, attributes.apply(directory))?;
        }
        agent.close(fd).map(drop)
    }

    fn copy(&self, agent: &Syscalls<'_>) -> Result<()> {
        let call = if self.depth == 0 { libc::SYS_stat } else { libc::SYS_lstat };
        let stat = agent.query(call, &[Arg::path(self.source), SizedOutput(STAT_BYTES)])?;
        let attributes = Attributes::parse(&in_guest(self.source, stat)?.output);
        match attributes.file_type {
            FileType::RegularFile => self.copy_file(agent, &attributes),
            FileType::Symlink if self.depth > 0 => self.copy_link(agent, &attributes),
            FileType::Directory => self.copy_directory(agent, &attributes),
            _ => skip_special_file(self.source, self.depth),
        }
    }
}

/// Copies the absolute path `source` in the guest to `target` on the host, and takes at most
/// `max_bytes` from the guest.
pub(super) fn copy(
    agent: &Syscalls<'_>,
    source: &Path,
    target: &Path,
    max_bytes: u64,
) -> Result<()> {
    // A missing source must not leave new directories behind.
    in_guest(source, agent.call(libc::SYS_access, &[Arg::path(source)])?)?;
    let (parent, name) = match (target.parent(), target.file_name()) {
        (Some(parent), Some(name)) => (parent, name),
        _ => (target, OsStr::new(".")),
    };
    let parent = PathBuf::from(".").join(parent);
    on_host(&parent, std::fs::create_dir_all(&parent))?;
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let directory = on_host(&parent, fs::open(&parent, flags, Mode::empty()))?;
    let bytes_left = &Cell::new(max_bytes);
    Item { source, directory: directory.as_fd(), name, target, depth: 0, bytes_left }.copy(agent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_from_a_hostile_directory_cannot_leave_it() {
        let record = |name: &str| {
            let len = u16::try_from(20 + name.len()).unwrap().to_le_bytes();
            [&[0; 16][..], &len, &[0], name.as_bytes(), &[0]].concat()
        };
        let records =
            [".", "..", "../up", "/root", "", "a/b", "plain", "..\0x"].map(record).concat();
        // The last record has the length 0.
        let records = [&records[..], &[0; 24]].concat();
        let names = directory_entries(&records);
        assert_eq!(names.len(), 5);
        assert_eq!(
            Vec::from_iter(names.into_iter().filter(|name| is_single_name(name))),
            [b"plain"]
        );
    }
}
