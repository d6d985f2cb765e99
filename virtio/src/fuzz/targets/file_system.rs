//! The target for the virtio-fs transport. The messages themselves have a fuzzer of their own.

use quoll_fs::ShareOptions;
use quoll_fs::fuse::wire::*;
use quoll_fs::testing::fuse_body;
use quoll_fuzz::Rng;
use rustix::io::Errno;
use tempfile::TempDir;
use zerocopy::IntoBytes;

use super::Target;
use crate::fs::VirtioFs;
use crate::fuzz::pick;
use crate::testing::Driver;

pub(in crate::fuzz) struct FileSystem {
    _directory: TempDir,
}

fn message(opcode: u32, nodeid: u64, arguments: &[u8]) -> Vec<u8> {
    let len = u32::try_from(size_of::<InHeader>() + arguments.len()).unwrap();
    [InHeader { len, opcode, nodeid, ..InHeader::default() }.as_bytes(), arguments].concat()
}

fn init() -> Vec<u8> {
    message(op::INIT, 0, InitIn { major: 7, minor: 31, ..InitIn::default() }.as_bytes())
}

impl Target for FileSystem {
    type Device = VirtioFs;

    fn new(_: &mut Rng) -> (Self, VirtioFs) {
        let directory = TempDir::new().unwrap();
        std::fs::write(directory.path().join("f"), [1; 9000]).unwrap();
        let path = directory.path().into();
        // The share is read-only, because overlapping rings can turn any bytes into a message.
        let options =
            ShareOptions { path, tag: "share".into(), read_only: true, ..Default::default() };
        (Self { _directory: directory }, VirtioFs::new(options).unwrap())
    }

    fn request(&mut self, rng: &mut Rng, _queue: usize) -> (Vec<u8>, usize) {
        let lk = FileLock { kind: libc::F_WRLCK, ..FileLock::default() };
        let lock = LkIn { fh: 1, owner: rng.u64(..3), lk, lk_flags: FUSE_LK_FLOCK, padding: 0 };
        let request = match rng.u8(..12) {
            0 => init(),
            1 | 2 => message(op::LOOKUP, FUSE_ROOT_ID, b"f\0"),
            3 | 4 => message(op::OPEN, 2, &[0; 8]),
            5..8 => {
                message(op::READ, 2, ReadIn { fh: 1, size: 9000, ..Default::default() }.as_bytes())
            }
            8 | 9 => message(op::SETLKW, 2, lock.as_bytes()),
            _ => message(pick(rng, &[op::FORGET, op::INTERRUPT]), 2, &[0; 8]),
        };
        (request, pick(rng, &[16, 200, 8192]))
    }

    fn verify_recovery(self, mut driver: Driver) {
        driver.restart(u64::MAX);
        let statfs = message(op::STATFS, FUSE_ROOT_ID, &[]);
        let errors = [&statfs, &init(), &statfs]
            .map(|request| fuse_body(driver.call(1, &[request], &[200]).as_ref()).err());
        assert_eq!(errors, [Some(Errno::PROTO), None, None], "the old session has ended");
    }
}
