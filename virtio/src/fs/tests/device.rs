//! Tests of the device's configuration, its framing, and requests that wait.

use std::fs::File;

use quoll_fs::{FuseOptions, IdRange, ShareCache};

use super::*;
use crate::VirtioDevice;

/// Submits a `flock` request of `owner` that waits, and returns its head index.
fn wait_for_lock(client: &mut Client, (entry, fh): (EntryOut, u64), owner: u64) -> u16 {
    let lk = FileLock { kind: libc::F_WRLCK, ..FileLock::default() };
    let lock = LkIn { fh, owner, lk, lk_flags: FUSE_LK_FLOCK, padding: 0 };
    let request = client.message(op::SETLKW, entry.nodeid, &[lock.as_bytes()]);
    client.driver.submit(REQUESTS, &[&request], &[16])
}

fn next_result(client: &mut Client) -> (u16, Option<Errno>) {
    let used = client.driver.next_used(REQUESTS);
    (used.id, fuse_body(used.as_ref()).err())
}

#[test]
fn the_configuration_has_the_tag_and_bad_options_are_explained() {
    let good = ShareOptions { path: "/".into(), tag: "t".repeat(36), ..ShareOptions::default() };
    let config = VirtioFs::new(good.clone()).unwrap().info().config.bytes();
    assert_eq!(config, [good.tag.as_bytes(), &[1, 0, 0, 0]].concat());

    let tag = |tag: String| ShareOptions { tag, ..good.clone() };
    let map = |ranges: &[(u32, u32, u32)]| {
        let ranges = ranges.iter().map(|&(guest, host, count)| IdRange::new(guest, host, count));
        ShareOptions { gid_map: ranges.collect(), ..good.clone() }
    };
    let fuse = FuseOptions { cache: ShareCache::Never, writeback: true, ..FuseOptions::default() };
    for (options, message) in [
        (tag("t".repeat(37)), "36 or fewer"),
        (tag(String::new()), "tag is empty"),
        (tag("a\nb".into()), "line feed"),
        (map(&[(0, 0, 0)]), "invalid ID range 0:0:0"),
        (map(&[(0, u32::MAX, 1)]), "invalid ID range"),
        (map(&[(0, 100, 10), (50, 109, 1)]), "0:100:10 and 50:109:1 overlap"),
        (map(&[(0, 0, 1); 341]), "340 or fewer"),
        (ShareOptions { fuse, ..good.clone() }, "writeback needs"),
    ] {
        let error = VirtioFs::new(options).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn the_largest_transfers_pass_the_queue_page_by_page() {
    let mut client = Client::under(SecurityModel::None);
    let (entry, fh) = client.create(FUSE_ROOT_ID, "f", 0o644).unwrap();
    let data = Vec::from_iter((0..1 << 20).map(|index: u32| (index % 251) as u8));
    let write = WriteIn { fh, size: 1 << 20, ..WriteIn::default() };
    let request = client.message(op::WRITE, entry.nodeid, &[write.as_bytes(), &data]);
    let reply = client.driver.call(REQUESTS, &Vec::from_iter(request.chunks(4096)), &[16, 8]);
    assert_eq!(fuse_body(reply.as_ref()).unwrap(), [0, 0, 0x10, 0, 0, 0, 0, 0]);
    let read = ReadIn { fh, size: 1 << 20, ..ReadIn::default() };
    let request = client.message(op::READ, entry.nodeid, &[read.as_bytes()]);
    let reply = client.driver.call(REQUESTS, &[&request], &[4096; 257]);
    assert!(fuse_body(reply.as_ref()).unwrap() == data);
}

#[test]
fn a_request_that_cannot_be_answered_breaks_the_device_until_its_reset() {
    let mut client = Client::under(SecurityModel::None);
    let request = client.message(op::STATFS, FUSE_ROOT_ID, &[]);
    for (sent, room) in [(&request[..39], 100), (&request[..], 15)] {
        client.driver.submit(REQUESTS, &[sent], &[room]);
        client.driver.await_needs_reset();
        client.driver.restart(u64::MAX);
        assert_eq!(client.mount().major, 7);
    }
}

#[test]
fn waiting_requests_hold_up_no_other_request_no_migration_and_no_reset() {
    let mut client = Client::under(SecurityModel::None);
    let file = client.create(FUSE_ROOT_ID, "f", 0o644).unwrap();
    let held = File::open(client.path("f")).unwrap();
    held.lock().unwrap();
    // There are more of them than the pool has threads.
    let mut waiting = Vec::from_iter((0..100).map(|owner| wait_for_lock(&mut client, file, owner)));
    let last = client.unique;
    client.getattr(FUSE_ROOT_ID).unwrap();
    let device = VirtioFs::with_limits(client.options.clone(), Limits::of_process()).unwrap();
    client.driver.migrate_to(device, || ());

    client.call(op::INTERRUPT, 0, &[last.as_bytes()]).unwrap();
    assert_eq!(next_result(&mut client), (waiting.pop().unwrap(), Some(Errno::INTR)));
    drop(held);
    let (winner, error) = next_result(&mut client);
    assert!(waiting.contains(&winner) && error.is_none());
    client.getattr(FUSE_ROOT_ID).unwrap();

    client.driver.restart(u64::MAX);
    client.mount();
    File::open(client.path("f")).unwrap().try_lock().unwrap();
}

#[test]
fn a_burst_of_forgets_is_served_in_full() {
    let mut client = Client::under(SecurityModel::None);
    let ids = Vec::from_iter((0..400).map(|number| {
        client.put(&number.to_string(), "");
        client.id(&number.to_string())
    }));
    for &id in &ids {
        let request = client.message(op::FORGET, id, &[1_u64.as_bytes()]);
        client.driver.submit(HIGH_PRIORITY, &[&request], &[]);
    }
    for _ in &ids {
        assert_eq!(client.driver.next_used(HIGH_PRIORITY).written, 0);
    }
    assert!(ids.into_iter().all(|id| client.getattr(id) == Err(Errno::STALE)));
}
