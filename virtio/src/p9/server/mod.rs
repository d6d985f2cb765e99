//! The 9P2000.L server: one method for each request, which reads its fields in their order on the wire.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use quoll_devices::state::Packed;
use rustix::fs::{FileType, Statx, makedev};
use rustix::io::{Errno, Result};

use self::fids::{Fid, Fids};
pub(super) use self::saved::Session;
use super::host::{Host, Lock, Name, Place};
use super::limits::{Limits, Quota};
use super::wire::{Fields, Header, Qid, Reply, op};
use crate::Chain;

mod attributes;
mod entries;
mod fids;
mod io;
mod saved;
mod session;
mod xattr;

const MAX_MSIZE: u32 = 1 << 20;

pub(super) struct Server {
    host: Host,
    fids: Fids,
    /// The agreed size of the largest message; zero outside a session.
    msize: AtomicU32,
    xattr_bytes: Quota,
    /// By their fids, the locks that the guest believes it has, and that the host has yet to give.
    owed_locks: Mutex<BTreeMap<u32, Packed<Lock>>>,
}

impl Server {
    pub(super) fn new(host: Host, limits: Limits) -> Self {
        let xattr_bytes = Quota::new(limits.xattr_bytes);
        let (msize, owed_locks) = Default::default();
        Self { host, fids: Fids::new(limits.fids), msize, xattr_bytes, owed_locks }
    }

    /// Carries out any request but a flush. It may block, and runs beside others.
    pub(super) fn serve(&self, header: Header, chain: &Chain) -> Result<Reply> {
        let request = &mut header.body(chain.readable())?;
        match header.op {
            _ if header.size > MAX_MSIZE => Err(Errno::MSGSIZE),
            op::VERSION => self.version(request),
            _ if self.msize.load(Ordering::Relaxed) == 0 => Err(Errno::PROTO),
            op::ATTACH => self.attach(request),
            op::WALK => self.walk(request),
            op::CLUNK => self.clunk(request),
            op::LOPEN => self.lopen(request),
            op::LCREATE => self.lcreate(request),
            op::READ => self.read(request, chain.writable()),
            op::READDIR => self.readdir(request, chain.writable()),
            op::WRITE => self.write(request),
            op::FSYNC => self.fsync(request),
            op::LOCK => self.lock(request),
            op::GETLOCK => self.getlock(request),
            op::GETATTR => self.getattr(request),
            op::SETATTR => self.setattr(request),
            op::STATFS => self.statfs(request),
            op::MKDIR => self.mkdir(request),
            op::MKNOD => self.mknod(request),
            op::SYMLINK => self.symlink(request),
            op::READLINK => self.readlink(request),
            op::LINK => self.link(request),
            op::RENAME => self.rename(request),
            op::RENAMEAT => self.renameat(request),
            op::REMOVE => self.remove(request),
            op::UNLINKAT => self.unlinkat(request),
            op::XATTRWALK => self.xattrwalk(request),
            op::XATTRCREATE => self.xattrcreate(request),
            _ => Err(Errno::OPNOTSUPP),
        }
    }

    /// Reads `fid[4]`.
    fn fid(&self, request: &mut Fields<'_>) -> Result<Arc<Fid>> {
        self.fids.get(request.u32()?)
    }

    /// Reads `fid[4] name[s]`.
    fn place(&self, request: &mut Fields<'_>) -> Result<Place> {
        self.fid(request)?.entry(request)
    }

    fn qid(&self, stat: &Statx) -> Result<Qid> {
        let device = makedev(stat.stx_dev_major, stat.stx_dev_minor);
        let changed = stat.stx_mtime.tv_sec.cast_unsigned() ^ stat.stx_size << 8;
        let version = u32::try_from(changed & 0xffff_ffff).unwrap_or(0) ^ stat.stx_mtime.tv_nsec;
        Ok(Qid {
            kind: qid_kind(FileType::from_raw_mode(stat.stx_mode.into())),
            // Linux never caches a file of version zero.
            version: version.max(1),
            path: self.host.inodes.number(device, stat.stx_ino)?,
        })
    }
}

impl Fid {
    /// Reads `name[s]`, an entry of this folder.
    fn entry(&self, request: &mut Fields<'_>) -> Result<Place> {
        Ok(Place { folder: Arc::clone(&self.node), name: Name::new(&request.text()?)? })
    }
}

fn qid_kind(kind: FileType) -> u8 {
    match kind {
        FileType::Directory => 0x80,
        FileType::Symlink => 0x02,
        _ => 0,
    }
}
