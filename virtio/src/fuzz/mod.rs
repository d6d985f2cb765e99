//! Guests that misuse queues and registers. Whatever they do, a reset must mend it.

mod accesses;
mod board;
mod subjects;
mod vandal;

use quoll_fuzz::{Rng, edge};

use self::board::Board;
use self::subjects::{Bellows, Card, Disk, Entropy, Ports, Share, Sockets};
use self::vandal::abuse;

/// True once in `times`.
pub(crate) fn one_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// The low bits of an [`edge`].
pub(crate) fn odd<T: zerocopy::FromBytes>(rng: &mut Rng) -> T {
    T::read_from_prefix(&edge(rng).to_le_bytes()).unwrap().0
}

/// `usual`, but once in `times` an [`odd`] number.
pub(crate) fn mostly<T: zerocopy::FromBytes>(rng: &mut Rng, times: u32, usual: T) -> T {
    if one_in(rng, times) { odd(rng) } else { usual }
}

/// Up to `most` bytes, and often far fewer.
pub(crate) fn filler(rng: &mut Rng, most: usize) -> Vec<u8> {
    vec![rng.u8(..); rng.usize(..=most) >> pick(rng, &[0, 4, 8, 8])]
}

#[test]
fn queues() {
    quoll_fuzz::run(100, |rng| match rng.u8(..12) {
        0..3 => abuse::<Disk>(rng),
        3..5 => abuse::<Card>(rng),
        5..7 => abuse::<Ports>(rng),
        7..9 => abuse::<Sockets>(rng),
        9 => abuse::<Bellows>(rng),
        10 => abuse::<Share>(rng),
        _ => abuse::<Entropy>(rng),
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
                3 => board.stir(rng),
                _ => accesses::some(rng, &board),
            }
        }
        board.prove();
    });
}
