//! What a guest can make the server hold.

use std::fs;

use rustix::io::Errno;

use super::client::*;
use super::locks::{UNLOCK, WRITE, lock};
use super::restoring::move_on;
use crate::p9::limits::Limits;

#[test]
fn descriptors_stay_bounded_however_many_fids_there_are() {
    let mut client = Client::with(false, TIGHT);
    let names: Vec<_> = (0..3000).map(|index| format!("{}/{index}", index % 50)).collect();
    let mut fids = Vec::new();
    for name in &names {
        client.put(name, name);
        fids.push((client.fid(name), client.open(name, RDWR).unwrap()));
    }
    for (name, &(walked, open)) in names.iter().zip(&fids) {
        assert_eq!(client.getattr(walked).unwrap().size, name.len() as u64);
        assert_eq!(&client.contents(open).unwrap(), name);
    }
    assert!(client.host_descriptors() <= TIGHT.descriptors);

    let folder = client.fid("0");
    for index in (0..3000).step_by(50) {
        client.unlinkat(folder, index.to_string(), 0).unwrap();
    }
    assert!(client.host_descriptors() <= TIGHT.descriptors);
    for fid in fids.into_iter().flat_map(<[u32; 2]>::from).chain([folder]) {
        client.clunk(fid).unwrap();
    }
    assert_eq!(client.host_descriptors(), 1);
}

#[test]
fn fids_and_the_folders_above_them_are_counted() {
    let mut client = Client::with(false, Limits { fids: 4, ..TIGHT });
    let fids = [(); 3].map(|()| client.fid(""));
    assert_eq!(client.walk(ROOT, ""), Err(Errno::NFILE));
    fids.into_iter().for_each(|fid| client.clunk(fid).unwrap());

    client.put("a/b/c/d", "");
    let deep = client.fid("a/b/c");
    assert_eq!(client.walk(deep, "d"), Err(Errno::NFILE));
}

#[test]
fn a_message_has_at_most_a_mebibyte_and_a_file_never_makes_a_read_wait() {
    let mut client = Client::new();
    client.put("file", "");
    let fid = client.open("file", RDWR).unwrap();
    let most = (1 << 20) - 23;
    let write = |client: &mut Client, len: usize| {
        client.send(&message(118).d(fid).q(0).d(len.try_into().unwrap()).raw(&vec![7; len]))
    };
    assert_eq!([most + 1, most].map(|len| write(&mut client, len)), [Err(Errno::MSGSIZE), Ok(())]);

    let (path, fds) = (client.path("file").canonicalize().unwrap(), fs::read_dir("/proc/self/fd"));
    let own = fds.unwrap().flatten().filter(|fd| fd.path().read_link().is_ok_and(|it| it == path));
    let flags = own.map(|fd| {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.file_name().display()));
        i32::from_str_radix(info.unwrap().split_whitespace().nth(3).unwrap(), 8).unwrap()
    });
    assert_eq!(flags.filter(|it| it & libc::O_NONBLOCK != 0).count(), 1);
}

#[test]
fn attributes_in_transit_are_counted() {
    let mut client = Client::with(false, TIGHT);
    let fids = [(); 4].map(|()| client.fid(""));
    let begin = |fid| message(32).d(fid).s("user.a").q(65536).d(0);
    assert_eq!(
        fids.map(|fid| client.send(&begin(fid))),
        [Ok(()), Ok(()), Ok(()), Err(Errno::NOMEM)]
    );
    assert_eq!(client.clunk(fids[0]), Err(Errno::INVAL));
    client.send(&begin(fids[3])).unwrap();
}

/// Runs `test` on a share in which folders named `d` go deeper than a guest may.
fn with_deep_tree(test: impl FnOnce(&mut Client)) {
    let mut client = Client::with(false, TIGHT);
    let (top, spare, depth) = (client.path("d"), client.path("spare"), 16_400);
    // Built and taken apart at the top, since no path and no recursion reaches the bottom.
    fs::create_dir(&top).unwrap();
    for _ in 1..depth {
        fs::create_dir(&spare).unwrap();
        fs::rename(&top, spare.join("d")).unwrap();
        fs::rename(&spare, &top).unwrap();
    }
    test(&mut client);
    for _ in 1..depth {
        fs::rename(top.join("d"), &spare).unwrap();
        fs::rename(&spare, &top).unwrap();
    }
}

fn descend(client: &mut Client, fid: u32, levels: usize) {
    let descent = ["d"; 16].into_iter().fold(message(110).d(fid).d(fid).w(16), Message::s);
    (0..levels / 16).for_each(|_| assert_eq!(client.call(&descent).unwrap().int(2), 16));
}

#[test]
fn a_very_deep_tree_overflows_no_stack() {
    with_deep_tree(|client| {
        let fid = client.fid("");
        for (levels, outcome) in [(16_000, Ok(())), (400, Err(Errno::NAMETOOLONG))] {
            descend(client, fid, levels);
            client.evict();
            assert_eq!(client.getattr(fid).map(drop), outcome);
        }
        client.clunk(fid).unwrap();
    });
}

#[test]
fn a_save_climbs_once_from_many_fids_below_a_folder_that_has_lost_its_name() {
    quoll_fuzz::under_ulimit("-d 524288", || {
        with_deep_tree(|client| {
            let (fid, [top, aside]) = (client.fid(""), ["d", "aside"].map(|it| client.path(it)));
            descend(client, fid, 16_000);
            (0..30_000).for_each(|_| _ = client.walk_names(fid, &[]).unwrap());
            fs::rename(top.join("d"), &aside).unwrap();
            client.unlinkat(ROOT, "d", 0x200).unwrap();
            move_on(client, || ());
            fs::create_dir(&top).and_then(|()| fs::rename(aside, top.join("d"))).unwrap();
            assert_eq!(client.getattr(fid).map(drop), Err(Errno::IO));
        });
    });
}

#[test]
fn locks_are_counted_once_for_each_fid_that_shares_them() {
    let mut client = Client::with(false, Limits { locks: 100, ..TIGHT });
    client.put("file", "");
    let fid = client.open("file", RDWR).unwrap();
    // Locks that come and go use up nothing.
    lock(&mut client, fid, WRITE, 0, 1).unwrap();
    for kind in [WRITE, UNLOCK].repeat(100) {
        assert_eq!(lock(&mut client, fid, kind, 20, 1), Ok(true));
    }
    let refused = (1..200).find(|n| lock(&mut client, fid, WRITE, 20 * n, 1) == Err(Errno::NOLCK));
    assert!((40..=100).contains(&refused.unwrap()));

    // With no room, a lock can still be freed, unless that would split it.
    let split = message(52).d(fid).raw(&[UNLOCK]).d(0).q(4).q(1).d(1).s("guest");
    assert_eq!(client.send(&split), Err(Errno::NOLCK));
    (10..40).for_each(|n| assert_eq!(lock(&mut client, fid, UNLOCK, 20 * n, 1), Ok(true)));
    let others = [(); 12].map(|()| client.open("file", RDWR).unwrap());
    let results = others.map(|other| lock(&mut client, other, WRITE, 0, 1));
    assert_eq!((results[0], results[11]), (Ok(true), Err(Errno::NOLCK)));
}
