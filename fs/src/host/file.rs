//! The files and directories that the guest has open.

use std::ops::ControlFlow;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quoll_base::broker::DirectoryOperation;
use rustix::fs::{self, FileType, Mode, OFlags, RawDir, SeekFrom, Statx};
use rustix::io::{Errno, Result, retry_on_intr};

use super::fd_cache::{FdSlot, SharedFd};
use super::lock::LockOwner;
use super::{HostDirectory, Node};
use quoll_base::memory::Buffers;

/// The minimum size of the buffer for one `getdents` call.
const MIN_LISTING: usize = 1 << 10;
const MAX_LISTING: usize = 64 << 10;

/// An open file. Its node and flags are all that is needed to open it again.
pub(crate) struct OpenFile {
    pub(crate) node: Arc<Node>,
    pub(crate) flags: OFlags,
    slot: FdSlot,
    /// The lock on the position of a directory's descriptor. Files need none, since they are read
    /// and written by offset.
    listing: Mutex<()>,
    pub(super) lock_owners: Mutex<Vec<Arc<LockOwner>>>,
}

/// A directory entry.
pub(crate) struct DirEntry<'a> {
    pub(crate) name: &'a [u8],
    pub(crate) kind: FileType,
    /// The inode number as the guest sees it.
    pub(crate) inode: u64,
    /// The offset at which the listing continues after this entry.
    pub(crate) next: u64,
}

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR)
}

impl OpenFile {
    pub(crate) fn can_write(&self) -> bool {
        writes(self.flags)
    }

    pub(super) fn cached_fd(&self) -> Option<SharedFd> {
        self.slot.get()
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.node.opens.lock().remove(&self.slot.key());
    }
}

impl Node {
    pub(crate) fn is_open(&self) -> bool {
        !self.opens.lock().is_empty()
    }

    pub(super) fn open_files(&self) -> Vec<Arc<OpenFile>> {
        self.opens.lock().values().filter_map(Weak::upgrade).collect()
    }

    /// Returns the descriptor of the file's most recent opening, if it is still cached.
    pub(super) fn open_fd(&self) -> Option<SharedFd> {
        let latest = self.opens.lock().values().next_back()?.upgrade()?;
        latest.cached_fd()
    }
}

impl HostDirectory {
    pub(crate) fn open(&self, node: &Arc<Node>, flags: OFlags) -> Result<(Arc<OpenFile>, Statx)> {
        let fd = self.reopen(node, &*self.path_fd(node)?, flags - OFlags::EXCL)?;
        let stat = node.stat(&fd)?;
        Ok((self.track(Arc::clone(node), flags, fd), stat))
    }

    /// Opens the file that `fd` refers to. This is the only place where an existing file is opened.
    pub(super) fn reopen(&self, node: &Node, fd: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
        if writes(flags) || flags.contains(OFlags::TRUNC) {
            self.check_writable()?;
        }
        let reopen = DirectoryOperation::Reopen { flags: flags.bits() };
        let open = || self.perform(&reopen, &[fd.as_fd()])?.ok_or(Errno::MFILE);
        match node.kind() {
            // Reading some files under /proc and /sys would block for ever. `O_NONBLOCK` is set
            // afterwards, because as an open flag it would also keep `open` from waiting for a
            // lease.
            FileType::RegularFile => {
                let file = retry_on_intr(open)?;
                _ = fs::fcntl_setfl(&file, flags | OFlags::NONBLOCK);
                Ok(file)
            }
            FileType::Directory => retry_on_intr(open),
            FileType::Symlink => Err(Errno::LOOP),
            _ => Err(Errno::NXIO),
        }
    }

    pub(super) fn track(&self, node: Arc<Node>, flags: OFlags, fd: OwnedFd) -> Arc<OpenFile> {
        let file = Arc::new(OpenFile {
            node,
            flags: flags - OFlags::EXCL - OFlags::TRUNC,
            slot: self.descriptors.files.slot(),
            listing: Mutex::new(()),
            lock_owners: Mutex::default(),
        });
        file.slot.fill(fd);
        file.node.opens.lock().insert(file.slot.key(), Arc::downgrade(&file));
        file
    }

    pub(super) fn file_fd(&self, file: &OpenFile) -> Result<SharedFd> {
        match file.slot.get() {
            Some(fd) => Ok(fd),
            None => {
                let path = self.path_fd(&file.node)?;
                Ok(file.slot.fill(self.reopen(&file.node, &path, file.flags)?))
            }
        }
    }

    /// Pins the open files of `node` that could not be opened again once it has `mode`. `held` is a
    /// descriptor of the node, since a lookup by name for each open file could take hours.
    pub(super) fn pin_before_chmod(&self, node: &Node, held: &OwnedFd, mode: Mode) {
        if mode.contains(Mode::RUSR | Mode::WUSR) {
            return;
        }
        for file in node.open_files() {
            let reopened = || Some(file.slot.fill(self.reopen(node, held, file.flags).ok()?));
            if (file.can_write() || !mode.contains(Mode::RUSR))
                && let Some(fd) = file.slot.get().or_else(reopened)
                && !file.slot.pin(fd, &self.descriptors.pins)
            {
                break;
            }
        }
    }

    /// Reads straight into the guest's memory.
    pub(crate) fn read(
        &self,
        file: &OpenFile,
        offset: u64,
        mut buffer: Buffers<'_>,
    ) -> Result<usize> {
        buffer.read_from(self.file_fd(file)?, Some(offset)).map_err(errno)
    }

    /// Writes straight from the guest's memory.
    pub(crate) fn write(
        &self,
        file: &OpenFile,
        offset: u64,
        mut data: Buffers<'_>,
    ) -> Result<usize> {
        let fd = self.file_fd(file)?;
        let len = data.write_to(&fd, Some(offset)).map_err(errno)?;
        if self.options.write_out && len > 0 {
            // The guest's offset says nothing about where an appended write has gone.
            let appends = file.flags.contains(OFlags::APPEND);
            write_out(&fd, if appends { (0, 0) } else { (offset, len as u64) })?;
        }
        Ok(len)
    }

    /// Writes straight from the guest's memory to the end of the file, wherever that is by now.
    pub(crate) fn append(&self, file: &OpenFile, data: Buffers<'_>) -> Result<usize> {
        let fd = self.file_fd(file)?;
        let iovecs = data.iovecs();
        let count = iovecs.len().try_into().map_err(|_| Errno::INVAL)?;
        // SAFETY: the iovecs describe guest memory, which stays mapped while `data` lives.
        let written =
            unsafe { libc::pwritev2(fd.as_raw_fd(), iovecs.as_ptr(), count, 0, libc::RWF_APPEND) };
        let len = usize::try_from(written).map_err(|_| errno(std::io::Error::last_os_error()))?;
        if self.options.write_out {
            write_out(&fd, (0, 0))?;
        }
        Ok(len)
    }

    /// Syncs the whole of the host's file system that holds the shared directory.
    pub(crate) fn sync_file_system(&self) -> Result<()> {
        fs::syncfs(self.reopen(&self.root, &*self.path_fd(&self.root)?, OFlags::RDONLY)?)
    }

    pub(crate) fn sync(&self, file: &OpenFile, data_only: bool) -> Result<()> {
        let fd = self.file_fd(file)?;
        if data_only { fs::fdatasync(fd) } else { fs::fsync(fd) }
    }

    /// Calls `visit` for the entries from `offset` on, until it breaks. `size_hint` is about the
    /// number of bytes that it has to fill.
    ///
    /// Offsets are the host's own, so they stay valid while entries come and go.
    pub(crate) fn list(
        &self,
        directory: &OpenFile,
        offset: u64,
        size_hint: usize,
        mut visit: impl FnMut(DirEntry<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let fd = self.file_fd(directory)?;
        let at_root = directory.node.id == self.root.id;
        let mut buffer = Vec::with_capacity(size_hint.clamp(MIN_LISTING, MAX_LISTING));
        let _position = directory.listing.lock();
        fs::seek(&fd, SeekFrom::Start(offset))?;
        let mut entries = RawDir::new(&fd, buffer.spare_capacity_mut());
        let mut may_retry = offset == 0;
        loop {
            let retry = std::mem::take(&mut may_retry);
            let Some(entry) = entries.next() else {
                if !retry {
                    break;
                }
                // ext4 misses one rewind of a descriptor whose first read was at the end, which can
                // happen to a directory that was opened again.
                fs::seek(&fd, SeekFrom::Start(0))?;
                continue;
            };
            let entry = match entry {
                // The directory was removed, and so is empty.
                Err(Errno::NOENT) => break,
                other => other?,
            };
            let name = entry.file_name().to_bytes();
            let inode = if at_root && name == b".." { self.root.id.inode } else { entry.ino() };
            let inode = self.inodes.number(directory.node.device(), inode)?;
            let kind = entry.file_type();
            let next = entry.next_entry_cookie();
            // Finding the real type would take a call for each entry, and the guest asks if it
            // cares.
            let kind = if self.may_be_placeholder(kind) { FileType::Unknown } else { kind };
            if visit(DirEntry { name, kind, inode, next }).is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl DirEntry<'_> {
    /// Returns the entry's `d_type`, which is the type bits of a mode.
    pub(crate) fn dirent_type(&self) -> u8 {
        match self.kind {
            FileType::Unknown => libc::DT_UNKNOWN,
            kind => u8::try_from(kind.as_raw_mode() >> 12).unwrap_or(libc::DT_UNKNOWN),
        }
    }
}

/// Starts the host's write-back of a range. A length of zero reaches to the end of the file.
pub(super) fn write_out(fd: &OwnedFd, (start, len): (u64, u64)) -> Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointer.
    match unsafe {
        libc::sync_file_range(fd.as_raw_fd(), start.cast_signed(), len.cast_signed(), flags)
    } {
        0 => Ok(()),
        _ => Err(errno(std::io::Error::last_os_error())),
    }
}

pub(super) fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}
