//! Sends, receives or echoes frames, with no protocol above them.

use super::{Card, OFFLOADS};
use crate::arguments::Arguments;
use crate::frames::{self, HEADER, LONGEST};
use crate::machine::{Clock, Console, allocate, say};

/// Frames between two kicks. Linux batches like this under load.
const BURST: usize = 16;

pub(crate) fn send(arguments: &Arguments, clock: &Clock) {
    let size = arguments.number("size", 64);
    let mut card = Card::open(OFFLOADS, size);
    card.prepare(|buffer| frames::fill(&mut buffer[..HEADER + size]));
    let duration = arguments.number("ms", 1000u64).saturating_mul(1_000_000);
    say!("ready");
    Console::wait_for_key();
    let (elapsed, mut sent) = (clock.start(), 0);
    while sent % BURST != 0 || elapsed() < duration {
        while card.room().is_none() {
            card.kick();
        }
        card.send(HEADER + size);
        sent += 1;
        if sent % BURST == 0 {
            card.kick();
        }
    }
    card.drain();
    say!("done frames={sent} bytes={} ns={}", sent * size, elapsed());
    Console::wait_for_key();
}

pub(crate) fn receive(arguments: &Arguments, clock: &Clock) {
    let (mut card, count) = (Card::open(OFFLOADS, 64), arguments.number("count", 1));
    say!("ready");
    Console::wait_for_key();
    let (elapsed, mut frames, mut bytes) = (clock.start(), 0, 0);
    card.listen();
    while frames < count {
        let len = card.receive(|_, _| ());
        len.inspect(|len| (frames, bytes) = (frames + 1, bytes + len - HEADER));
        if len.is_none() || frames % BURST == 0 {
            card.kick();
        }
    }
    say!("done frames={frames} bytes={bytes} ns={}", elapsed());
    Console::wait_for_key();
}

/// Answers each frame that is for this card, with the two addresses swapped.
pub(crate) fn echo() {
    let (mut card, frame) = (Card::open(0, LONGEST), allocate::<u8>(HEADER + LONGEST));
    let mac = card.mac();
    card.listen();
    say!("ready");
    loop {
        card.kick();
        let keep = |at, piece: &[u8]| frame[at..at + piece.len()].copy_from_slice(piece);
        let Some(len) = card.receive(keep).filter(|_| frame[HEADER..].starts_with(&mac)) else {
            continue;
        };
        frame[..HEADER].fill(0);
        frame[HEADER..HEADER + 12].rotate_left(6);
        while card.room().map(|room| room[..len].copy_from_slice(&frame[..len])).is_none() {}
        card.send(len);
    }
}
