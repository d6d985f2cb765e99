//! A FUSE session in a snapshot.
//!
//! A restore opens the guest's open files again, and leaves all other inodes
//! [dormant](super::dormant). A handle whose file is gone fails with `EIO`.

use std::sync::atomic::Ordering;

use quoll_base::snapshot::PackedList;
use serde::{Deserialize, Serialize};

use super::Server;
use super::dormant::SavedInodes;
use super::handles::Handle;
use super::io::access_mode;
use super::locks::LockRequest;
use super::wire::*;

#[derive(Serialize, Deserialize)]
struct SavedHandle {
    fh: u64,
    nodeid: u64,
    /// The access mode, as in the flags of OPEN.
    access: u32,
}

/// A FUSE session as a snapshot stores it.
#[derive(Serialize, Deserialize)]
pub struct FuseSession {
    /// The negotiated flags of INIT, if the guest has mounted the share.
    flags: Option<u64>,
    inodes: SavedInodes,
    /// The ranges of inode numbers that have a prefix.
    ranges: PackedList<((u64, u64), u16)>,
    last_handle: u64,
    handles: PackedList<SavedHandle>,
    locks: PackedList<LockRequest>,
}

impl Server {
    /// Returns the session's state. No request may be in flight.
    pub fn save(&self) -> FuseSession {
        let (last_handle, handles) = self.handles.all();
        let describe = |(fh, Handle { nodeid, file })| SavedHandle {
            fh,
            nodeid,
            access: file.flags.bits() & 3,
        };
        FuseSession {
            flags: self.has_session().then(|| self.flags.load(Ordering::Relaxed)),
            inodes: SavedInodes::clone(&self.inodes.save(&self.host)),
            ranges: self.host.inodes.ranges().into_iter().collect(),
            last_handle,
            handles: handles.into_iter().map(describe).collect(),
            locks: self.locks.save(),
        }
    }

    /// Checks that this share has the options that the session's guest relies on.
    pub fn check_restore(&self, session: &FuseSession) -> Result<(), String> {
        let lacking = session.flags.unwrap_or(0) & !self.wanted_flags();
        let option = if lacking & (FUSE_NO_OPEN_SUPPORT | FUSE_NO_OPENDIR_SUPPORT) != 0 {
            "readonly=on and cache=always"
        } else if lacking & FUSE_WRITEBACK_CACHE != 0 {
            "writeback=on"
        } else if lacking & FUSE_POSIX_ACL != 0 {
            "posix-acl=on"
        } else {
            return Ok(());
        };
        Err(format!("the guest has mounted the share with {option}; give it the same options"))
    }

    /// Replaces the session. No request may be in flight. The file locks are left for
    /// [`take_locks`](Self::take_locks).
    pub fn restore(&self, session: FuseSession) {
        self.end_session();
        let Some(flags) = session.flags else { return };
        self.begin_session(flags);
        self.host.inodes.set_ranges(session.ranges.iter());
        self.inodes.restore(&self.host, session.inodes);
        // This cannot wait until a file is used, because its name or mode may change before that.
        let reopen = |SavedHandle { fh, nodeid, access }| {
            let node = self.inodes.node(&self.host, nodeid).ok()?;
            let (file, _) = self.host.open(&node, access_mode(access)).ok()?;
            Some((fh, Handle { nodeid, file }))
        };
        let handles = session.handles.iter().take(self.handles.limit).filter_map(reopen);
        self.handles.replace(session.last_handle, handles.collect());
        self.locks.suspend(session.locks);
        // The saved guest may have written without syncing.
        self.is_dirty.store(!self.host.options.read_only, Ordering::Relaxed);
    }

    /// Releases the guest's locks on the host, so that the VM which takes the guest over can
    /// acquire them.
    pub fn release_locks(&self) {
        self.locks.suspend(self.locks.save());
    }

    /// Acquires the released or restored locks. The handle of a file that somebody else has locked
    /// meanwhile fails from then on.
    pub fn take_locks(&self) {
        for lock in self.locks.take_pending().iter().filter(|lock| lock.range.is_valid()) {
            let file = self.handles.get(lock.fh);
            if file.and_then(|file| self.locks.set(&self.host, &file, lock)) != Ok(true) {
                self.handles.remove(lock.fh);
                self.locks.release_handle(lock.key.nodeid, lock.fh);
            }
        }
    }
}
