//! The devices whose hosts take little setting up: entropy, a balloon and a share.

use std::sync::Arc;
use std::time::Duration;

use quoll_fuzz::Rng;
use tempfile::TempDir;

use super::Subject;
use crate::balloon::{self, Balloon, Controls, PAGE_SIZE};
use crate::fuzz::{mostly, odd, pick};
use crate::p9::{self, P9};
use crate::testing::Driver;

pub(in crate::fuzz) struct Entropy;

impl Subject for Entropy {
    type Device = crate::rng::Rng;

    fn new(_: &mut Rng) -> (Self, Self::Device) {
        (Self, crate::rng::Rng)
    }

    fn request(&mut self, rng: &mut Rng, _queue: usize) -> (Vec<u8>, usize) {
        (Vec::new(), odd::<u16>(rng).into())
    }

    fn prove(self, mut driver: Driver) {
        driver.restart(u64::MAX);
        assert_eq!(driver.call(0, &[], &[64]).written, 64);
    }
}

pub(in crate::fuzz) struct Bellows(Arc<Controls>);

impl Subject for Bellows {
    type Device = Balloon;

    fn new(rng: &mut Rng) -> (Self, Balloon) {
        let controls = Arc::new(Controls::new().unwrap());
        let options = balloon::Options { deflate_on_oom: true, free_page_reporting: rng.bool() };
        (Self(Arc::clone(&controls)), Balloon::new(controls, options, drop))
    }

    fn request(&mut self, rng: &mut Rng, queue: usize) -> (Vec<u8>, usize) {
        let count = pick(rng, &[1, 1, 10, 10, 256, 256, 4100]);
        if queue < 2 {
            // Runs over the rings, over the end of RAM, and over the end of the numbers.
            let first: u32 = pick(rng, &[10, 8000, 8000, 8000, 16380, u32::MAX - 3]);
            let page = |n| mostly(rng, 200, first.wrapping_add(n)).to_le_bytes();
            return ((0..count).flat_map(page).collect(), 0);
        }
        let entry = |_| [odd::<[u8; 2]>(rng).to_vec(), odd::<[u8; 8]>(rng).to_vec()].concat();
        ((0..count.min(70)).flat_map(entry).collect(), rng.usize(..40_000))
    }

    fn stir(&mut self, rng: &mut Rng) {
        self.0.set_target(odd(rng));
        self.0.set_interval(rng.bool().then_some(Duration::from_millis(1)));
    }

    fn prove(self, mut driver: Driver) {
        driver.restart(u64::MAX);
        driver.write(9000 * PAGE_SIZE - 1, &[7; 2]);
        driver.call(0, &[&9000_u32.to_le_bytes()], &[]);
        assert_eq!((driver.read(9000 * PAGE_SIZE - 1, 2), self.0.pages()), (vec![7, 0], 0));
    }
}

/// The messages themselves have a fuzzer of their own.
pub(in crate::fuzz) struct Share {
    _folder: TempDir,
}

const VERSION: (u8, &[u8]) = (100, b"\0\0\x01\0\x08\09P2000.L");
const ATTACH: (u8, &[u8]) = (104, &[0; 16]);

fn message((kind, body): (u8, &[u8]), tag: u8) -> Vec<u8> {
    let size = u32::try_from(7 + body.len()).unwrap();
    [&size.to_le_bytes()[..], &[kind, tag, 0], body].concat()
}

impl Subject for Share {
    type Device = P9;

    fn new(_: &mut Rng) -> (Self, P9) {
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("f"), [1; 9000]).unwrap();
        let (path, tag) = (folder.path().into(), "share".into());
        // Rings that overlap make messages of anything.
        let options = p9::Options { path, tag, read_only: true, ..p9::Options::default() };
        (Self { _folder: folder }, P9::new(options).unwrap())
    }

    fn request(&mut self, rng: &mut Rng, _queue: usize) -> (Vec<u8>, usize) {
        let others: [(u8, &[u8]); 6] = [
            ATTACH,
            (110, b"\0\0\0\0\x01\0\0\0\x01\0\x01\0f"),
            (12, &[1, 0, 0, 0, 0, 0, 0, 0]),
            (116, &[1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 0]),
            (24, &[0; 12]),
            (108, &[rng.u8(..3), 0]),
        ];
        let request = if rng.u8(..12) == 0 { VERSION } else { pick(rng, &others) };
        (message(request, rng.u8(..3)), pick(rng, &[11, 200, 8192]))
    }

    fn prove(self, mut driver: Driver) {
        driver.restart(u64::MAX);
        let kinds = [ATTACH, VERSION, ATTACH]
            .map(|request| driver.call(0, &[&message(request, 0)], &[99]).data[4]);
        assert_eq!(kinds, [7, 101, 105], "the old session has ended, and a new one begins");
    }
}
