//! The requests that concern a whole mount: INIT, DESTROY and SYNCFS.
//!
//! See virtio 1.2, section 5.11.6, for the start and the end of a session.

use std::sync::atomic::Ordering;

use rustix::io::{Errno, Result};

use super::Server;
use super::locking::Waiters;
use super::request::Request;
use super::wire::*;
use crate::ShareCache;

/// The version of Linux 5.4, which was the first to have virtio-fs.
const MIN_MINOR_VERSION: u32 = 31;
/// The most pages of data in one request, which is Linux's own limit.
const MAX_PAGES: u16 = 256;
/// The most bytes of data in one request.
pub(super) const MAX_TRANSFER: u32 = MAX_PAGES as u32 * 4096;
/// The most requests for read-ahead, write-back and closing that the guest may have in flight.
const MAX_BACKGROUND: u16 = 64;
/// The timeout for "always", in seconds. Linux limits it to what its clock can count.
const FOR_EVER: u64 = u32::MAX as u64;

impl Server {
    /// Ends the session. This forgets all inodes, closes all files and releases all locks.
    pub fn end_session(&self) {
        self.has_session.store(false, Ordering::Relaxed);
        *self.waiters.lock() = Waiters::default();
        self.locks.clear();
        self.handles.clear();
        self.inodes.clear();
    }

    pub(super) fn has_session(&self) -> bool {
        self.has_session.load(Ordering::Relaxed)
    }

    pub(super) fn begin_session(&self, flags: u64) {
        self.flags.store(flags, Ordering::Relaxed);
        self.has_session.store(true, Ordering::Relaxed);
    }

    /// Returns whether this flag of INIT was negotiated.
    pub(super) fn has_flag(&self, flag: u64) -> bool {
        self.flags.load(Ordering::Relaxed) & flag != 0
    }

    pub(super) fn cache(&self) -> ShareCache {
        self.host.options.fuse.cache
    }

    /// Returns for how many seconds the guest may cache a name or attributes.
    pub(super) fn timeout(&self) -> u64 {
        match self.cache() {
            ShareCache::Never => 0,
            ShareCache::Auto => 1,
            ShareCache::Always => FOR_EVER,
        }
    }

    /// Returns the flags of INIT that the share's options call for.
    pub(super) fn wanted_flags(&self) -> u64 {
        let options = self.host.options.fuse;
        // With `FUSE_ATOMIC_O_TRUNC`, Linux would have a file emptied before it checks whether the
        // file is a running program.
        let mut flags = FUSE_INIT_EXT
            | FUSE_ASYNC_READ
            | FUSE_ASYNC_DIO
            | FUSE_BIG_WRITES
            | FUSE_MAX_PAGES
            | FUSE_PARALLEL_DIROPS
            | FUSE_HANDLE_KILLPRIV_V2;
        flags |= match options.cache {
            ShareCache::Never => FUSE_AUTO_INVAL_DATA | FUSE_DIRECT_IO_ALLOW_MMAP,
            ShareCache::Auto => FUSE_AUTO_INVAL_DATA | FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO,
            ShareCache::Always => FUSE_CACHE_SYMLINKS | FUSE_DO_READDIRPLUS | FUSE_READDIRPLUS_AUTO,
        };
        if options.cache == ShareCache::Always && self.host.options.read_only {
            // The guest can then open and read a cached file without any request. It does not say
            // when it closes one either, so its locks cannot be held on the host.
            flags |= FUSE_NO_OPEN_SUPPORT | FUSE_NO_OPENDIR_SUPPORT;
        } else if !options.local_locks {
            flags |= FUSE_POSIX_LOCKS | FUSE_FLOCK_LOCKS;
        }
        if options.writeback {
            flags |= FUSE_WRITEBACK_CACHE;
        }
        if options.posix_acl {
            flags |= FUSE_POSIX_ACL | FUSE_DONT_MASK | FUSE_SETXATTR_EXT;
        }
        flags
    }

    /// Handles INIT, which also ends the session of a guest that has restarted without a reset.
    pub(super) fn init(&self, request: &mut Request<'_>) -> Result<()> {
        let init: InitIn = request.argument()?;
        self.end_session();
        let out = InitOut {
            major: FUSE_KERNEL_VERSION,
            minor: FUSE_KERNEL_MINOR_VERSION,
            ..InitOut::default()
        };
        if init.major > FUSE_KERNEL_VERSION {
            // The guest then asks again, for this version.
            return request.reply(&out);
        }
        if (init.major, init.minor) < (FUSE_KERNEL_VERSION, MIN_MINOR_VERSION) {
            return Err(Errno::PROTO);
        }
        let mut offered = u64::from(init.flags);
        if offered & FUSE_INIT_EXT != 0 {
            offered |= u64::from(request.argument::<u32>()?) << 32;
        }
        let flags = offered & self.wanted_flags();
        request.reply(&InitOut {
            flags: (flags & 0xffff_ffff) as u32,
            flags2: (flags >> 32) as u32,
            max_readahead: init.max_readahead,
            max_background: MAX_BACKGROUND,
            congestion_threshold: MAX_BACKGROUND / 4 * 3,
            max_write: MAX_TRANSFER,
            time_gran: 1,
            max_pages: MAX_PAGES,
            ..out
        })?;
        self.begin_session(flags);
        Ok(())
    }

    pub(super) fn destroy(&self) -> Result<()> {
        self.end_session();
        Ok(())
    }

    pub(super) fn mark_dirty(&self) {
        self.is_dirty.store(true, Ordering::Relaxed);
    }

    /// Handles SYNCFS. The host can only sync its whole file system, which may take long, so a guest
    /// that has changed nothing does not wait for that.
    pub(super) fn syncfs(&self) -> Result<()> {
        // A second request must not succeed while the first is still syncing its changes.
        let _one_at_a_time = self.syncing.lock();
        if !self.is_dirty.swap(false, Ordering::Relaxed) {
            return Ok(());
        }
        self.host.sync_file_system().inspect_err(|_| self.mark_dirty())
    }
}
