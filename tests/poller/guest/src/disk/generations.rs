//! Writes and flushes for ever, and tells what has been flushed.

use super::{Disk, Done, Kind, MAX_DEPTH};
use crate::arguments::Arguments;
use crate::machine::say;
use crate::pattern;

pub(crate) fn run(arguments: &Arguments) {
    let mut disk = Disk::open(arguments.number("depth", MAX_DEPTH), 32);
    let seed = arguments.number("seed", 1);
    for number in 1.. {
        // A generation's flush is in flight among the writes of the next.
        let report = |done: Done| {
            if done.kind == Kind::Flush {
                say!("flushed generation={}", number - 1);
            }
        };
        for sectors in pattern::generation(seed, number, disk.sectors) {
            while !disk.has_room() {
                disk.poll().map(report);
            }
            disk.write(sectors, number);
        }
        disk.drain(report);
        disk.submit(Kind::Flush, 0..0);
    }
}
