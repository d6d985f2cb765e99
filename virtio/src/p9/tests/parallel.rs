//! Slow requests, and the others beside them.

use std::fs::File;
use std::os::fd::AsRawFd;

use super::client::*;
use crate::p9::dispatch::THREADS;

/// Makes others wait in `open` until `file` is closed.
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
    let waiting =
        [message(12).d(fid).d(RDWR).tag(7), message(108).w(7).tag(8), message(108).w(8).tag(9)];
    let ids = waiting.each_ref().map(|request| client.driver.submit(0, &[&request.0], &[100]));

    client.send(&message(108).w(50)).unwrap();
    client.getattr(fid).unwrap();
    client.create("other", RDWR, 0o644).unwrap();
    client.renameat((ROOT, "slow"), (ROOT, "moved")).unwrap();
    assert!(client.driver.try_answer(0).is_none());

    drop(leased);
    for (request, id) in waiting.iter().zip(ids) {
        let answer = client.driver.answer(0);
        assert_eq!(answer.id, id);
        Body::of(request, &answer).unwrap();
    }
}

#[test]
fn a_pause_leaves_requests_that_have_not_started_for_later() {
    let mut client = Client::new();
    client.put("slow", "");
    let fids = Vec::from_iter((0..THREADS + 20).map(|_| client.fid("slow")));
    let leased = File::open(client.path("slow")).unwrap();
    take_lease(&leased);
    for fid in &fids {
        client.driver.submit(0, &[&message(12).d(*fid).d(RDWR).0], &[100]);
    }
    // The device answers this itself, and so has taken the others.
    client.send(&message(108).w(50)).unwrap();
    client.driver.common.hold();
    drop(leased);
    client.driver.common.pause().unwrap();
    let early = std::iter::from_fn(|| client.driver.try_answer(0)).count();
    assert!(early <= THREADS + 1, "{early}");
    client.driver.common.resume();
    (early..fids.len()).for_each(|_| assert_eq!(client.driver.answer(0).data[4], 13));
}

/// Sends a request without a pause after the last answer, so that a thread watches the queue.
fn call_at_once(client: &mut Client, request: &Message) {
    client.driver.submit(0, &[&request.0], &[200]);
    if (0..1000).all(|_| client.driver.try_answer(0).is_none()) {
        client.driver.answer(0);
    }
}

#[test]
fn a_slow_request_blocks_no_other_when_the_watching_thread_takes_it() {
    let mut client = Client::new();
    client.put("slow", "");
    let quick = message(24).d(ROOT).q(!0);
    for _ in 0..30 {
        // A quick open first, or the server would expect the slow one.
        let fid = client.open("slow", RDONLY).unwrap();
        client.clunk(fid).unwrap();
        let (fid, leased) = (client.fid("slow"), File::open(client.path("slow")).unwrap());
        take_lease(&leased);
        (0..50).for_each(|_| call_at_once(&mut client, &quick));
        let slow = message(12).d(fid).d(RDWR).tag(7);
        client.driver.submit(0, &[&slow.0], &[100]);
        client.getattr(ROOT).unwrap();
        client.getattr(ROOT).unwrap();
        drop(leased);
        Body::of(&slow, &client.driver.answer(0)).unwrap();
        client.clunk(fid).unwrap();
    }
}

#[test]
fn one_thread_is_enough_for_the_quick_and_too_many_slow_requests_all_end() {
    let mut client = Client::new();
    client.put("slow", "");
    let opens = [(); THREADS + 20].map(|()| message(12).d(client.fid("slow")).d(RDWR));
    let leased = File::open(client.path("slow")).unwrap();
    take_lease(&leased);
    for (index, open) in opens.iter().enumerate() {
        if index < THREADS {
            client.getattr(ROOT).unwrap();
        }
        client.driver.submit(0, &[&open.0], &[100]);
    }
    drop(leased);
    for open in &opens {
        Body::of(open, &client.driver.answer(0)).unwrap();
    }
}

#[test]
fn a_driver_that_follows_a_busy_one_is_served() {
    let mut client = Client::new();
    for _ in 0..20 {
        (0..50).for_each(|_| call_at_once(&mut client, &message(24).d(ROOT).q(!0)));
        client.driver.restart(u64::MAX);
        assert_eq!(client.mount(8192), 8192);
    }
}
