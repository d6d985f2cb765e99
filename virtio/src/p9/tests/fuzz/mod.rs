//! A fuzzer whose 9P client sends what it likes. The client must get replies, and nothing from
//! outside its share.

mod requests;

use std::fs;
use std::os::unix::fs::MetadataExt;

use quoll_fs::testing::CANARY;
use quoll_fuzz::{Rng, mutate};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use self::requests::Fids;
use super::*;
use crate::GuestLocks;
use crate::fuzz::{one_in, pick};

struct Guest {
    client: Client,
    fids: Fids,
    /// The inode numbers of the files outside the share.
    forbidden: [u64; 3],
}

impl Guest {
    /// Sends several requests at once, and checks their replies.
    fn exchange(&mut self, rng: &mut Rng) {
        let mut sent = Vec::new();
        for _ in 0..pick(rng, &[1, 1, 1, 1, 2, 8]) {
            let request = self.fids.request(rng).tag(rng.u16(..4));
            let room = if one_in(rng, 20) { rng.usize(11..200) } else { 8192 };
            sent.push((self.client.driver.submit(0, &[&request.0], &[room]), request));
        }
        while !sent.is_empty() {
            let answer = self.client.driver.next_used(0);
            let index = sent.iter().position(|(id, _)| *id == answer.id).unwrap();
            let request = sent.swap_remove(index).1;
            let reply = Body::of(&request, &answer);
            self.fids.track(&request, reply.as_ref().ok());
            if let Ok(body) = reply {
                self.inspect(request.0[4], body);
            }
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
        for _ in 0..qids {
            assert!(!self.forbidden.contains(&body.qid()));
        }
    }

    fn reload(&mut self, rng: &mut Rng, locks: &GuestLocks) {
        if rng.bool() {
            self.client.driver.reload(|_| ()).expect("a share takes its own state");
        } else {
            let mut forge =
                || self.client.driver.reload(|saved| mutate(rng, saved.device.bytes_mut()));
            _ = (0..4).find(|_| forge().is_ok());
        }
        locks.take();
    }
}

#[test]
fn p9() {
    quoll_fuzz::run(60, |rng| {
        let model = pick(rng, &MODELS);
        let read_only = one_in(rng, 8);
        let mut client = Client::with_links(model, read_only);
        client.put("../outside/secret", CANARY);
        let path = client.path("");
        let tag = "share".into();
        let options = ShareOptions { path, tag, model, read_only, ..ShareOptions::default() };
        let device = Virtio9p::with_limits(options, TIGHT_LIMITS).unwrap();
        let locks = device.locks();
        client.driver.migrate_to(device, || ());

        let outside = ["..", "../outside", "../outside/secret"].map(|name| client.path(name));
        let guarded = &outside[usize::from(!read_only)];
        let before = describe_tree(guarded);
        let watch = inotify::init(CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&watch, &outside[1], WatchFlags::ALL_EVENTS).unwrap();
        let forbidden = outside.each_ref().map(|path| path.metadata().unwrap().ino());
        let mut guest = Guest { client, fids: Fids::new(&outside[2]), forbidden };
        for _ in 0..rng.usize(..200) {
            if one_in(rng, 40) { guest.reload(rng, &locks) } else { guest.exchange(rng) }
        }

        let Guest { mut client, .. } = guest;
        assert_eq!(rustix::io::read(&watch, &mut [0; 512]), Err(Errno::AGAIN));
        assert_eq!(describe_tree(guarded), before);
        assert_eq!(fs::read_dir(client.temp.path()).unwrap().count(), 2);
        client.mount(8192);
        assert_eq!(client.getattr(ROOT).unwrap().mode >> 12, 4);
        assert_eq!(client.host_descriptors(), 1, "a new session starts with the root alone");
    });
}
