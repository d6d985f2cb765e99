//! A client that sends what it likes. It must get answers, and nothing from outside its share.

mod requests;

use std::fs;
use std::os::unix::fs::MetadataExt;

use quoll_fuzz::{Rng, mutate};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use self::requests::Fids;
use super::client::*;
use super::confinement::{share_with_links, state};
use crate::fuzz::{one_in, pick};
use crate::p9::{Locks, Options, P9};

const CANARY: &str = "for the host's eyes only";

struct Guest {
    client: Client,
    fids: Fids,
    /// The inode numbers of what lies outside.
    forbidden: [u64; 3],
}

impl Guest {
    /// Sends several requests at once, and checks their answers.
    fn exchange(&mut self, rng: &mut Rng) {
        let mut sent = Vec::new();
        for _ in 0..pick(rng, &[1, 1, 1, 1, 2, 8]) {
            let request = self.fids.request(rng).tag(rng.u16(..4));
            let room = if one_in(rng, 20) { rng.usize(11..200) } else { 8192 };
            sent.push((self.client.driver.submit(0, &[&request.0], &[room]), request));
        }
        while !sent.is_empty() {
            let answer = self.client.driver.answer(0);
            let index = sent.iter().position(|(id, _)| *id == answer.id).unwrap();
            let request = sent.swap_remove(index).1;
            let reply = Body::of(&request, &answer);
            self.fids.follow(&request, reply.as_ref().ok());
            reply.into_iter().for_each(|body| self.inspect(request.0[4], body));
        }
        if self.fids.is_empty() {
            self.client.mount(pick(rng, &[4096, 1 << 20]));
            self.fids.mounted();
        }
    }

    fn inspect(&self, kind: u8, mut body: Body) {
        assert!(!String::from_utf8_lossy(&body.0).contains(CANARY));
        let qids = match kind {
            110 => body.int(2),
            24 => body.int(8).min(1),
            12 | 14 | 104 => 1,
            _ => 0,
        };
        (0..qids).for_each(|_| assert!(!self.forbidden.contains(&body.qid())));
    }

    fn reload(&mut self, rng: &mut Rng, locks: &Locks) {
        if rng.bool() {
            self.client.driver.reload(|_| ()).expect("a share takes its own state");
        } else {
            let mut forge = || self.client.driver.reload(|it| mutate(rng, it.device.bytes_mut()));
            _ = (0..4).find(|_| forge().is_ok());
        }
        locks.take();
    }
}

#[test]
fn p9() {
    quoll_fuzz::run(60, |rng| {
        let (model, read_only) = (pick(rng, &MODELS), one_in(rng, 8));
        let mut client = share_with_links(model, read_only);
        client.put("../outside/secret", CANARY);
        let (path, tag) = (client.path(""), "share".into());
        let options = Options { path, tag, model, read_only, ..Options::default() };
        let device = P9::with_limits(options, TIGHT).unwrap();
        let locks = device.locks();
        client.driver.move_to(device, || ());

        let outside = ["..", "../outside", "../outside/secret"].map(|name| client.path(name));
        let guarded = &outside[usize::from(!read_only)];
        let (before, watch) = (state(guarded), inotify::init(CreateFlags::NONBLOCK).unwrap());
        inotify::add_watch(&watch, &outside[1], WatchFlags::ALL_EVENTS).unwrap();
        let forbidden = outside.each_ref().map(|path| path.metadata().unwrap().ino());
        let mut guest = Guest { client, fids: Fids::new(&outside[2]), forbidden };
        for _ in 0..rng.usize(..200) {
            if one_in(rng, 40) { guest.reload(rng, &locks) } else { guest.exchange(rng) }
        }

        let Guest { mut client, .. } = guest;
        assert_eq!(rustix::io::read(&watch, &mut [0; 512]), Err(Errno::AGAIN));
        assert_eq!(state(guarded), before);
        assert_eq!(fs::read_dir(client.temp.path()).unwrap().count(), 2);
        client.mount(8192);
        assert_eq!(client.getattr(ROOT).unwrap().mode >> 12, 4);
        assert_eq!(client.host_descriptors(), 1, "a new session starts with the root alone");
    });
}
