//! Requests that are mostly well-formed, and mostly name what the guest has been told of.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use quoll_fs::testing::c_string;
use quoll_fuzz::{Rng, mutate};

use super::*;
use crate::fuzz::{filler, mostly};

const NAMES: [&str; 8] = ["subdir", "file", "to-subdir", "to-file", "secret", "a", "b", "c"];
const BAD_NAMES: [&str; 5] = ["", ".", "..", "../outside", "to-subdir/secret"];
const XATTRS: [&str; 5] = [
    "user.a",
    "user.virtfs.mode",
    "trusted.a",
    "system.posix_acl_access",
    "system.posix_acl_default",
];
/// An ACL with a named user and a mask.
const ACL: [u32; 11] = [2, 0x7_0001, !0, 0x5_0002, 9, 0x5_0004, !0, 0x7_0010, !0, 0x20, !0];

/// The node IDs and handles that replies have given.
pub(super) struct Known {
    nodes: Vec<u64>,
    directories: Vec<u64>,
    pub(super) handles: Vec<u64>,
    /// The absolute path of the canary.
    canary: Vec<u8>,
    has_setxattr_ext: bool,
}

fn recent(rng: &mut Rng, values: &[u64]) -> u64 {
    let usual = pick(rng, &values[values.len().saturating_sub(8)..]);
    mostly(rng, 40, usual)
}

/// Returns an offset or a size that cannot fill the host's disk.
fn small(rng: &mut Rng) -> u64 {
    pick(rng, &[0, 0, 1, 5, 4096, 70_000, u64::MAX])
}

impl Known {
    pub(super) fn new(canary: &Path, has_setxattr_ext: bool) -> Self {
        let canary = canary.as_os_str().as_bytes().into();
        let root = || vec![FUSE_ROOT_ID];
        Self { nodes: root(), directories: root(), handles: vec![0], canary, has_setxattr_ext }
    }

    pub(super) fn clear(&mut self) {
        self.nodes.truncate(1);
        self.directories.truncate(1);
        self.handles.truncate(1);
    }

    pub(super) fn add_node(&mut self, entry: EntryOut) {
        if entry.nodeid != 0 {
            self.nodes.push(entry.nodeid);
            if entry.attr.mode >> 12 == 4 {
                self.directories.push(entry.nodeid);
            }
        }
    }

    fn name(&self, rng: &mut Rng) -> Vec<u8> {
        match rng.u8(..20) {
            0 => c_string(&self.canary),
            1 => c_string(pick(rng, &BAD_NAMES)),
            _ => c_string(pick(rng, &NAMES)),
        }
    }

    fn directory(&self, rng: &mut Rng) -> u64 {
        match rng.u8(..8) {
            0 => recent(rng, &self.nodes),
            1..4 => recent(rng, &self.directories),
            _ => FUSE_ROOT_ID,
        }
    }

    /// Returns an opcode, a node ID and arguments.
    pub(super) fn request(&self, rng: &mut Rng) -> (u32, u64, Vec<u8>) {
        let (nodeid, (opcode, mut arguments)) = match rng.u8(..10) {
            0..4 => (self.directory(rng), self.on_entry(rng)),
            4..7 => (recent(rng, &self.nodes), self.on_node(rng)),
            _ => (recent(rng, &self.nodes), self.on_handle(rng)),
        };
        // A mutated FALLOCATE could take all of the host's space.
        if one_in(rng, 25) && opcode != op::FALLOCATE {
            mutate(rng, &mut arguments);
        }
        (opcode, nodeid, arguments)
    }

    fn on_entry(&self, rng: &mut Rng) -> (u32, Vec<u8>) {
        let name = self.name(rng);
        let mode = pick(rng, &[0o755, 0o6777, 0o700]);
        let umask = pick(rng, &[0, 0o022]);
        let (opcode, before): (u32, Vec<u8>) = match rng.u8(..14) {
            0 | 1 => {
                let create = CreateIn { flags: rng.u32(..3), mode, umask, open_flags: 0 };
                (op::CREATE, create.as_bytes().into())
            }
            2 => (op::MKDIR, MkdirIn { mode, umask }.as_bytes().into()),
            3 => {
                let mknod =
                    MknodIn { mode: rng.u32(..16) << 12 | mode, rdev: 0x103, umask, padding: 0 };
                (op::MKNOD, mknod.as_bytes().into())
            }
            4 => (op::SYMLINK, c_string(pick(rng, &NAMES))),
            5 => (op::LINK, recent(rng, &self.nodes).as_bytes().into()),
            6 => (pick(rng, &[op::UNLINK, op::RMDIR]), Vec::new()),
            7 | 8 => {
                let flags = pick(rng, &[0, 0, 1, 2, 4, 7]);
                let rename = Rename2In { newdir: self.directory(rng), flags, padding: 0 };
                (op::RENAME2, [rename.as_bytes(), &self.name(rng)].concat())
            }
            _ => (op::LOOKUP, Vec::new()),
        };
        (opcode, [before, name].concat())
    }

    fn on_node(&self, rng: &mut Rng) -> (u32, Vec<u8>) {
        let fh = recent(rng, &self.handles);
        let xattr = c_string(pick(rng, &XATTRS));
        match rng.u8(..16) {
            0 => (
                op::GETATTR,
                GetattrIn { getattr_flags: rng.u32(..2), dummy: 0, fh }.as_bytes().into(),
            ),
            1 | 2 => {
                let valid = rng.u32(..1 << 12) & rng.u32(..1 << 12);
                let mode = pick(rng, &[0o700, 0o6755]);
                let new =
                    SetattrIn { valid, fh, size: small(rng), mode, uid: 7, ..SetattrIn::default() };
                (op::SETATTR, new.as_bytes().into())
            }
            3 => (pick(rng, &[op::READLINK, op::STATFS]), Vec::new()),
            4 => (op::FORGET, pick(rng, &[0, 1, u64::MAX]).as_bytes().into()),
            5 => (op::BATCH_FORGET, [1, recent(rng, &self.nodes), 1].as_bytes().into()),
            6 => {
                let room = XattrSize { size: pick(rng, &[0, 1, 999]), padding: 0 };
                (pick(rng, &[op::GETXATTR, op::LISTXATTR]), [room.as_bytes(), &xattr].concat())
            }
            7 | 8 => {
                let value = if rng.bool() { ACL.as_bytes().into() } else { filler(rng, 20) };
                let set = [value.len().try_into().unwrap(), rng.u32(..3), rng.u32(..2), 0];
                let words = if self.has_setxattr_ext { 4 } else { 2 };
                (op::SETXATTR, [set[..words].as_bytes(), &xattr, &value].concat())
            }
            9 => (op::REMOVEXATTR, xattr),
            // These may be any requests but SETLKW, FALLOCATE and SYNCFS, which may wait, fill the
            // host's disk or sync it.
            10 => match rng.u32(..54) {
                op::SETLKW | op::FALLOCATE | op::SYNCFS => (op::DESTROY, Vec::new()),
                opcode => (opcode, filler(rng, 100)),
            },
            11 | 12 => (op::OPENDIR, vec![0; 8]),
            _ => (op::OPEN, OpenIn { flags: rng.u32(..), open_flags: 0 }.as_bytes().into()),
        }
    }

    fn on_handle(&self, rng: &mut Rng) -> (u32, Vec<u8>) {
        let fh = recent(rng, &self.handles);
        let offset = small(rng);
        match rng.u8(..14) {
            0..4 => {
                let read = ReadIn {
                    fh,
                    offset,
                    size: pick(rng, &[0, 200, 4096, !0]),
                    ..ReadIn::default()
                };
                (
                    pick(rng, &[op::READ, op::READ, op::READDIR, op::READDIRPLUS]),
                    read.as_bytes().into(),
                )
            }
            4 | 5 => {
                let data = filler(rng, 100);
                let size = data.len().try_into().unwrap();
                let (write_flags, flags) = (rng.u32(..8), rng.u32(..));
                let write = WriteIn { fh, offset, size, write_flags, flags, ..WriteIn::default() };
                (op::WRITE, [write.as_bytes(), &data].concat())
            }
            6 => (op::FALLOCATE, [fh, offset, small(rng), rng.u64(..20)].as_bytes().into()),
            7 => (op::LSEEK, [fh, offset, rng.u64(2..6)].as_bytes().into()),
            8 => {
                let copy = [fh, offset, 0, recent(rng, &self.handles), small(rng), small(rng), 0];
                (op::COPY_FILE_RANGE, copy.as_bytes().into())
            }
            9 => (
                pick(rng, &[op::FLUSH, op::RELEASE, op::FSYNC]),
                [fh, 0, rng.u64(..3)].as_bytes().into(),
            ),
            _ => {
                let end = pick(rng, &[offset, 9999, i64::MAX.cast_unsigned(), u64::MAX]);
                let lk = FileLock { start: offset, end, kind: rng.u8(..4).into(), pid: 1 };
                let lock = LkIn { fh, owner: rng.u64(..3), lk, lk_flags: rng.u32(..2), padding: 0 };
                (pick(rng, &[op::GETLK, op::SETLK, op::SETLKW]), lock.as_bytes().into())
            }
        }
    }
}
