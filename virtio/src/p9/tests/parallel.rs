//! Tests of slow requests, and of the requests that run beside them.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::*;
use crate::share::MAX_THREADS;

/// Takes a lease, which makes others wait in `open` until `file` is closed.
fn take_lease(file: &File) {
    // With no owner, the lease's break sends no SIGIO.
    for (command, argument) in [(libc::F_SETLEASE, libc::F_RDLCK), (libc::F_SETOWN, 0)] {
        // SAFETY: both commands take an integer.
        assert_eq!(unsafe { libc::fcntl(file.as_raw_fd(), command, argument) }, 0);
    }
}

#[test]
fn a_slow_request_blocks_only_its_flushes() {
    let mut client = Client::new();
    client.put("slow", "");
    let fid = client.fid("slow");
    let leased = File::open(client.path("slow")).unwrap();
    take_lease(&leased);
    let waiting = [
        message(12).u32(fid).u32(RDWR).tag(7),
        message(108).u16(7).tag(8),
        message(108).u16(8).tag(9),
    ];
    let ids = waiting.each_ref().map(|request| client.driver.submit(0, &[&request.0], &[100]));

    client.send(&message(108).u16(50)).unwrap();
    client.getattr(fid).unwrap();
    client.create("other", RDWR, 0o644).unwrap();
    client.renameat((ROOT, "slow"), (ROOT, "moved")).unwrap();
    assert!(client.driver.try_next_used(0).is_none());

    drop(leased);
    for (request, id) in waiting.iter().zip(ids) {
        let answer = client.driver.next_used(0);
        assert_eq!(answer.id, id);
        Body::of(request, &answer).unwrap();
    }
}

#[test]
fn a_pause_leaves_requests_that_have_not_started_for_later() {
    let mut client = Client::new();
    client.put("slow", "");
    let fids = Vec::from_iter((0..MAX_THREADS + 20).map(|_| client.fid("slow")));
    let leased = File::open(client.path("slow")).unwrap();
    take_lease(&leased);
    for fid in &fids {
        client.driver.submit(0, &[&message(12).u32(*fid).u32(RDWR).0], &[100]);
    }
    // The device replies to a Tflush itself, so it has taken the earlier requests by then.
    client.send(&message(108).u16(50)).unwrap();
    client.driver.common.suspend_dma();
    drop(leased);
    client.driver.common.pause().unwrap();
    let early = std::iter::from_fn(|| client.driver.try_next_used(0)).count();
    assert!(early <= MAX_THREADS + 1, "{early}");
    client.driver.common.resume();
    for _ in early..fids.len() {
        assert_eq!(client.driver.next_used(0).data[4], 13);
    }
}

/// Sends a request right after the last reply, so that a thread keeps polling the queue.
fn call_at_once(client: &mut Client, request: &Message) {
    client.driver.submit(0, &[&request.0], &[200]);
    if (0..1000).all(|_| client.driver.try_next_used(0).is_none()) {
        client.driver.next_used(0);
    }
}

#[test]
fn a_slow_request_blocks_no_other_when_the_watching_thread_takes_it() {
    let mut client = Client::new();
    client.put("slow", "");
    let quick = message(24).u32(ROOT).u64(!0);
    for _ in 0..30 {
        // A fast open comes first, or the server would expect the next one to be slow.
        let fid = client.open("slow", RDONLY).unwrap();
        client.clunk(fid).unwrap();
        let fid = client.fid("slow");
        let leased = File::open(client.path("slow")).unwrap();
        take_lease(&leased);
        for _ in 0..50 {
            call_at_once(&mut client, &quick);
        }
        let slow = message(12).u32(fid).u32(RDWR).tag(7);
        client.driver.submit(0, &[&slow.0], &[100]);
        client.getattr(ROOT).unwrap();
        client.getattr(ROOT).unwrap();
        drop(leased);
        Body::of(&slow, &client.driver.next_used(0)).unwrap();
        client.clunk(fid).unwrap();
    }
}

#[test]
fn one_thread_is_enough_for_the_quick_and_too_many_slow_requests_all_end() {
    let mut client = Client::new();
    client.put("slow", "");
    let opens = [(); MAX_THREADS + 20].map(|()| message(12).u32(client.fid("slow")).u32(RDWR));
    let leased = File::open(client.path("slow")).unwrap();
    take_lease(&leased);
    for (index, open) in opens.iter().enumerate() {
        if index < MAX_THREADS {
            client.getattr(ROOT).unwrap();
        }
        client.driver.submit(0, &[&open.0], &[100]);
    }
    drop(leased);
    for open in &opens {
        Body::of(open, &client.driver.next_used(0)).unwrap();
    }
}

#[test]
fn a_driver_that_follows_a_busy_one_is_served() {
    let mut client = Client::new();
    for _ in 0..20 {
        for _ in 0..50 {
            call_at_once(&mut client, &message(24).u32(ROOT).u64(!0));
        }
        client.driver.restart(u64::MAX);
        assert_eq!(client.mount(8192), 8192);
    }
}

#[test]
fn renames_in_parallel_never_make_a_fid_stale() {
    let mut client = Client::with(false, TIGHT_LIMITS);
    let fids = [(); 40].map(|()| {
        let name = format!("a/{}", client.new_fid());
        client.put(&name, "");
        client.fid(&name)
    });
    for [from, to] in [["a", "b"], ["b", "a"]].repeat(25) {
        let mut batch = fids.map(|fid| message(24).u32(fid).u64(!0)).to_vec();
        batch.insert(20, message(74).u32(ROOT).string(from).u32(ROOT).string(to));
        for request in &batch {
            client.driver.submit(0, &[&request.0], &[200]);
        }
        for _ in &batch {
            assert_ne!(client.driver.next_used(0).data[4], 7, "a request failed");
        }
    }
}
