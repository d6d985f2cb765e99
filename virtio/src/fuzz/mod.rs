//! Fuzzers whose guests misuse queues and registers. Whatever a guest does, a reset must make the
//! device work again.

mod accesses;
mod board;
mod hostile_driver;
mod targets;

pub(crate) use quoll_fuzz::{filler, mostly, odd, one_in, pick};

use self::board::Board;
use self::hostile_driver::fuzz_device;
use self::targets::{Balloon, Console, Disk, Entropy, FileSystem, Nic, Share, Vsock};

#[test]
fn queues() {
    quoll_fuzz::run(100, |rng| match rng.u8(..13) {
        0..3 => fuzz_device::<Disk>(rng),
        3..5 => fuzz_device::<Nic>(rng),
        5..7 => fuzz_device::<Console>(rng),
        7..9 => fuzz_device::<Vsock>(rng),
        9 => fuzz_device::<Balloon>(rng),
        10 => fuzz_device::<Share>(rng),
        11 => fuzz_device::<FileSystem>(rng),
        _ => fuzz_device::<Entropy>(rng),
    });
}

#[test]
fn registers() {
    quoll_fuzz::run(150, |rng| {
        let mut board = Board::new(rng);
        for _ in 0..rng.usize(..150) {
            match rng.u8(..40) {
                0 => board.reload(),
                1 | 2 => board.forge(rng),
                3 => board.host_action(rng),
                _ => accesses::perform_random(rng, &board),
            }
        }
        board.verify_recovery();
    });
}
