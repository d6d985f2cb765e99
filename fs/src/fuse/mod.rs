//! The FUSE server behind virtio-fs. Each request has one method, which reads the request's
//! arguments and writes its reply.
//!
//! The protocol is defined by Linux's `include/uapi/linux/fuse.h`, and by its client in `fs/fuse`.
//! A virtio-fs mount always has `default_permissions`, so the guest's kernel checks its users'
//! permissions, and the server only says who owns what.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use quoll_base::memory::Buffers;
use rustix::io::{Errno, Result};

use self::handles::HandleTable;
use self::inodes::InodeTable;
pub use self::locking::MAX_BLOCKED;
use self::locking::Waiters;
use self::locks::LockTable;
use self::request::Request;
pub use self::snapshot::FuseSession;
use self::wire::{InHeader, OutHeader, op};
use crate::host::{EntryRef, Node};
use crate::{HostDirectory, Limits};

mod acl;
mod attributes;
mod directories;
mod dormant;
mod entries;
mod handles;
mod inodes;
mod io;
mod lock_ranges;
mod locking;
mod locks;
mod request;
mod session;
mod snapshot;
#[cfg(test)]
mod tests;
pub mod wire;
mod xattr;

/// The FUSE server of one share. It serves one mount, on any number of threads.
pub struct Server {
    host: HostDirectory,
    inodes: InodeTable,
    handles: HandleTable,
    locks: LockTable,
    waiters: Mutex<Waiters>,
    /// The negotiated flags of INIT.
    flags: AtomicU64,
    has_session: AtomicBool,
    /// Whether the guest may have changed something since it last synced the file system.
    is_dirty: AtomicBool,
    /// A lock that is held during a SYNCFS.
    syncing: Mutex<()>,
}

/// What has become of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The request has ended, and its reply has this many bytes.
    Done(usize),
    /// The request waits for a lock. The transport must serve it again later, and at the latest
    /// after a request for which [`may_unblock`] is true.
    Blocked,
}

/// Returns whether requests with this opcode get a reply.
pub fn has_reply(opcode: u32) -> bool {
    !matches!(opcode, op::FORGET | op::BATCH_FORGET | op::INTERRUPT)
}

/// Returns whether the end of a request with this opcode may end the wait of a blocked one.
pub fn may_unblock(opcode: u32) -> bool {
    matches!(
        opcode,
        op::SETLK | op::SETLKW | op::FLUSH | op::RELEASE | op::INTERRUPT | op::INIT | op::DESTROY
    )
}

impl Server {
    /// Creates a server for `host` that has no session yet.
    pub fn new(host: HostDirectory, limits: Limits) -> Self {
        Self {
            host,
            inodes: InodeTable::default(),
            handles: HandleTable::new(limits.fids),
            locks: LockTable::new(limits.locks),
            waiters: Mutex::default(),
            flags: AtomicU64::new(0),
            has_session: AtomicBool::new(false),
            is_dirty: AtomicBool::new(false),
            syncing: Mutex::new(()),
        }
    }

    /// Executes the request in `message`, from which the transport has copied `header`, and writes
    /// its reply to `reply`. This may block on the host's file system, and may run on several
    /// threads at once.
    pub fn serve(&self, header: InHeader, message: Buffers<'_>, mut reply: Buffers<'_>) -> Outcome {
        let mut arguments = message.take(header.len as usize);
        arguments.advance(size_of::<InHeader>());
        let mut room = reply;
        room.advance(size_of::<OutHeader>());
        let mut request = Request { header, arguments, room };
        let result = self.dispatch(&mut request);
        if !has_reply(header.opcode) {
            return Outcome::Done(0);
        }
        let (len, error) = match result {
            Ok(()) => (reply.len() - request.room.len(), 0),
            Err(Errno::AGAIN) if header.opcode == op::SETLKW => return Outcome::Blocked,
            Err(error) => (size_of::<OutHeader>(), -error.raw_os_error()),
        };
        let out = OutHeader { len: len.try_into().unwrap_or(0), error, unique: header.unique };
        Outcome::Done(reply.write_obj(&out).map_or(0, |()| len))
    }

    fn dispatch(&self, request: &mut Request<'_>) -> Result<()> {
        match request.header.opcode {
            op::INIT => self.init(request),
            _ if !self.has_session() => Err(Errno::PROTO),
            op::DESTROY => self.destroy(),
            op::LOOKUP => self.lookup(request),
            op::FORGET => self.forget(request),
            op::BATCH_FORGET => self.batch_forget(request),
            op::GETATTR => self.getattr(request),
            op::STATFS => self.statfs(request),
            op::READLINK => self.readlink(request),
            op::OPEN => self.open(request),
            op::READ => self.read(request),
            op::LSEEK => self.lseek(request),
            op::FSYNC | op::FSYNCDIR => self.fsync(request),
            op::SYNCFS => self.syncfs(),
            op::FLUSH => self.flush(request),
            op::RELEASE | op::RELEASEDIR => self.release(request),
            op::OPENDIR => self.opendir(request),
            op::READDIR | op::READDIRPLUS => self.readdir(request),
            op::GETXATTR => self.getxattr(request),
            op::LISTXATTR => self.listxattr(request),
            op::GETLK => self.getlk(request),
            op::SETLK | op::SETLKW => self.setlk(request),
            op::INTERRUPT => self.interrupt(request),
            _ => self.dispatch_change(request).inspect(|()| self.mark_dirty()),
        }
    }

    fn dispatch_change(&self, request: &mut Request<'_>) -> Result<()> {
        match request.header.opcode {
            op::WRITE => self.write(request),
            op::FALLOCATE => self.fallocate(request),
            op::COPY_FILE_RANGE => self.copy_file_range(request),
            op::SETATTR => self.setattr(request),
            op::CREATE => self.create(request),
            op::MKDIR => self.mkdir(request),
            op::MKNOD => self.mknod(request),
            op::SYMLINK => self.symlink(request),
            op::LINK => self.link(request),
            op::UNLINK | op::RMDIR => self.unlink(request),
            op::RENAME | op::RENAME2 => self.rename(request),
            op::SETXATTR => self.setxattr(request),
            op::REMOVEXATTR => self.removexattr(request),
            // The guest does not ask again, and falls back on its own code where it has any.
            _ => Err(Errno::NOSYS),
        }
    }

    /// Returns the node that the request's header names.
    fn node(&self, request: &Request<'_>) -> Result<Arc<Node>> {
        self.inodes.node(&self.host, request.header.nodeid)
    }

    /// Reads the name of an entry of the directory that the request's header names.
    fn entry_ref(&self, request: &mut Request<'_>) -> Result<EntryRef> {
        Ok(EntryRef { directory: self.node(request)?, name: request.name()? })
    }
}
