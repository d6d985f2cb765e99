//! A mounted share that goes on in another device.

use std::fs::{self, File};

use quoll_devices::state::Saved;
use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use super::client::*;
use super::locks::{WRITE, lock};
use crate::Device;
use crate::p9::limits::Limits;
use crate::p9::{Locks, Options, P9};
use crate::testing::heap;

pub(super) fn move_on(client: &mut Client, between: impl FnOnce()) -> Locks {
    let options = Options { tag: "share".into(), path: client.path(""), ..Options::default() };
    let device = P9::new(options).unwrap();
    let locks = device.locks();
    client.driver.move_to(device, between);
    locks
}

#[test]
fn open_files_are_opened_again_and_a_lost_one_alone_fails() {
    let mut client = Client::new();
    client.mkdir(ROOT, "folder", 0o755).unwrap();
    ["folder/kept", "deleted", "replaced", "emptied"]
        .iter()
        .for_each(|name| client.put(name, name));
    let [kept, deleted, replaced] =
        ["folder/kept", "deleted", "replaced"].map(|name| client.open(name, RDONLY).unwrap());
    let (emptied, folder) =
        (client.open("emptied", RDWR | TRUNC).unwrap(), client.open("folder", RDONLY).unwrap());
    client.write(emptied, 0, b"new").unwrap();
    let inode = client.getattr(kept).unwrap().inode;
    let [gone, other, spare] = ["deleted", "replaced", "spare"].map(|name| client.path(name));

    move_on(&mut client, || {
        fs::write(&spare, "another file").and_then(|()| fs::rename(&spare, other)).unwrap();
        fs::remove_file(gone).unwrap();
    });
    // A restored share is saved again like any other.
    move_on(&mut client, || ());
    assert_eq!(client.contents(kept).as_deref(), Ok("folder/kept"));
    assert_eq!(client.getattr(kept).unwrap().inode, inode);
    assert_eq!(client.write(kept, 0, b"x"), Err(Errno::BADF));
    assert_eq!((client.write(emptied, 3, b"er"), client.get("emptied")), (Ok(2), "newer".into()));
    assert!(client.readdir(folder, 0, 4096).unwrap().iter().any(|entry| entry.name == b"kept"));
    for fid in [deleted, replaced] {
        assert_eq!(client.contents(fid), Err(Errno::IO));
        client.clunk(fid).unwrap();
    }
    let again = client.open("replaced", RDONLY).unwrap();
    assert_eq!(client.contents(again).as_deref(), Ok("another file"));
}

#[test]
fn locks_are_taken_again_and_a_file_whose_lock_is_gone_is_lost() {
    let mut client = Client::new();
    let [mine, taken] = ["mine", "taken"].map(|name| {
        client.put(name, name);
        let fid = client.open(name, RDWR).unwrap();
        assert_eq!(lock(&mut client, fid, WRITE, 0, 1), Ok(true));
        (fid, File::open(client.path(name)).unwrap())
    });
    let share = |file: &File| fcntl_lock(file, FlockOperation::NonBlockingLockShared);
    let locks = move_on(&mut client, || ());
    share(&taken.1).unwrap();
    locks.take();
    assert_eq!((share(&mine.1), client.contents(mine.0)), (Err(Errno::AGAIN), Ok("mine".into())));
    assert_eq!(client.contents(taken.0), Err(Errno::IO));
    locks.release();
    share(&mine.1).unwrap();
}

#[test]
fn a_forged_session_takes_little_more_memory_than_its_size() {
    const MANY: usize = 20_000;
    let folder = tempfile::tempdir().unwrap();
    let options = Options { tag: "t".into(), path: folder.path().into(), ..Options::default() };
    let mut device = P9::with_limits(options, Limits { fids: 64, ..TIGHT }).unwrap();
    // Each of these items is all zeros, and as short as its kind can be.
    let list = |count, size: usize| (count, vec![0_u8; count * size]);
    let open_root = (1, vec![0, 0, 1, 0, 1, 0]);
    let none = || list(0, 0);
    for lists in [
        vec![list(MANY, 5), none(), none()],
        vec![none(), list(MANY, 3), none()],
        vec![none(), none(), list(MANY, 3)],
        vec![none(), none(), open_root, list(MANY, 4)],
    ] {
        // The tag, the size of messages and the root; then nodes, ranges, fids and a fid's locks.
        let mut saved = Saved::new(1, &(vec![1_u8, 0, b't'], 8192, [0_u8; 3]));
        for (count, items) in lists {
            saved.bytes_mut().append(Saved::new(1, &count).bytes_mut());
            saved.bytes_mut().extend(items);
        }
        let peak = heap::peak(|| {
            device.check(&saved).unwrap();
            device.restore(&saved);
        });
        let size = saved.bytes_mut().len();
        assert!(peak < 5 * size, "{peak} bytes for a state of {size}");
    }
}
