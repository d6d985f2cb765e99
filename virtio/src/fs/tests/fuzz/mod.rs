//! A fuzzer whose FUSE client sends what it likes. The client must get replies, and nothing from
//! outside its share.

mod requests;

use std::os::unix::fs::MetadataExt;

use quoll_fs::fuse::has_reply;
use quoll_fs::testing::CANARY;
use quoll_fs::testing::{MODELS, describe_tree, plus_entries};
use quoll_fs::{FuseOptions, ShareCache};
use quoll_fuzz::{Rng, mutate};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use zerocopy::FromBytes;

use self::requests::Known;
use super::*;
use crate::GuestLocks;
use crate::fuzz::{one_in, pick};

struct Guest {
    client: Client,
    known: Known,
    /// The inode numbers of the files outside the share.
    forbidden: [u64; 3],
}

impl Guest {
    /// Sends several requests at once, and checks their replies.
    fn exchange(&mut self, rng: &mut Rng) {
        let mut sent = Vec::new();
        for _ in 0..pick(rng, &[1, 1, 1, 1, 2, 8]) {
            let (opcode, nodeid, arguments) = self.known.request(rng);
            if opcode == op::SETLKW {
                // The interrupt overtakes the request, which therefore cannot wait for ever.
                let interrupt = (self.client.unique + 4).to_ne_bytes();
                self.client.call(op::INTERRUPT, 0, &[&interrupt]).unwrap();
            }
            let request = self.client.message(opcode, nodeid, &[&arguments]);
            let room = if one_in(rng, 20) { rng.usize(16..200) } else { 8192 };
            sent.push((self.client.driver.submit(REQUESTS, &[&request], &[room]), opcode));
        }
        let mut is_mounted = true;
        while !sent.is_empty() {
            let answer = self.client.driver.next_used(REQUESTS);
            let index = sent.iter().position(|(id, _)| *id == answer.id).unwrap();
            let opcode = sent.swap_remove(index).1;
            if !has_reply(opcode) {
                assert_eq!(answer.written, 0);
                continue;
            }
            match fuse_body(answer.as_ref()) {
                Ok(body) => self.inspect(opcode, &body),
                Err(error) => is_mounted &= error != Errno::PROTO,
            }
        }
        if !is_mounted {
            self.client.mount();
            self.known.clear();
        }
    }

    fn inspect(&mut self, opcode: u32, body: &[u8]) {
        assert!(!String::from_utf8_lossy(body).contains(CANARY));
        let entries = match opcode {
            op::LOOKUP | op::CREATE | op::MKDIR | op::MKNOD | op::SYMLINK | op::LINK => {
                vec![EntryOut::read_from_prefix(body).unwrap().0]
            }
            op::GETATTR | op::SETATTR => {
                vec![EntryOut {
                    attr: AttrOut::read_from_bytes(body).unwrap().attr,
                    ..Default::default()
                }]
            }
            op::READDIRPLUS => plus_entries(body).into_iter().map(|(entry, ..)| entry).collect(),
            _ => Vec::new(),
        };
        for entry in entries {
            assert!(!self.forbidden.contains(&entry.attr.ino));
            self.known.add_node(entry);
        }
        if matches!(opcode, op::OPEN | op::OPENDIR | op::CREATE) {
            self.known.handles.push(OpenOut::read_from_suffix(body).unwrap().1.fh);
        }
    }

    fn reload(&mut self, rng: &mut Rng, locks: &GuestLocks) {
        if rng.bool() {
            let refusal = self.client.driver.reload(|_| ()).err();
            assert_eq!(refusal, None, "a share takes its own state");
        } else {
            let mut forge =
                || self.client.driver.reload(|saved| mutate(rng, saved.device.bytes_mut()));
            _ = (0..4).find(|_| forge().is_ok());
        }
        locks.take();
    }
}

#[test]
fn fuse() {
    quoll_fuzz::run(60, |rng| {
        let cache = pick(rng, &[ShareCache::Never, ShareCache::Auto, ShareCache::Always]);
        let writeback = cache != ShareCache::Never && one_in(rng, 4);
        let fuse =
            FuseOptions { cache, writeback, local_locks: one_in(rng, 8), posix_acl: rng.bool() };
        let read_only = one_in(rng, 6);
        let model = pick(rng, &MODELS);
        let mut client =
            Client::custom(ShareOptions { model, read_only, fuse, ..Default::default() });
        client.add_links();
        client.put("../outside/secret", CANARY);
        let device = VirtioFs::with_limits(client.options.clone(), TIGHT_LIMITS).unwrap();
        let locks = device.locks();
        client.driver.migrate_to(device, || ());

        let outside = ["..", "../outside", "../outside/secret"].map(|name| client.path(name));
        let guarded = &outside[usize::from(!read_only)];
        let before = describe_tree(guarded);
        let watch = inotify::init(CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&watch, &outside[1], WatchFlags::ALL_EVENTS).unwrap();
        let forbidden = outside.each_ref().map(|path| path.metadata().unwrap().ino());
        let known = Known::new(&outside[2], fuse.posix_acl);
        let mut guest = Guest { client, known, forbidden };
        for _ in 0..rng.usize(..200) {
            if one_in(rng, 30) { guest.reload(rng, &locks) } else { guest.exchange(rng) }
        }

        let Guest { mut client, .. } = guest;
        assert_eq!(rustix::io::read(&watch, &mut [0; 512]), Err(Errno::AGAIN));
        assert_eq!(describe_tree(guarded), before);
        assert_eq!(std::fs::read_dir(client.temp_dir()).unwrap().count(), 2);
        client.mount();
        assert_eq!(client.getattr(FUSE_ROOT_ID).unwrap().mode >> 12, 4);
        assert_eq!(client.host_descriptors(), 1, "a new session starts with the root alone");
    });
}
