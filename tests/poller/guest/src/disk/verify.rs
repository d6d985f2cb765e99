//! Random requests of every kind on a disk of zeros, with each read compared against a model.

use super::{Disk, Done, Kind, MAX_DEPTH};
use crate::arguments::Arguments;
use crate::machine::{allocate, say};
use crate::pattern::{self, Random};

/// More than two clusters of the usual size.
const LONGEST: usize = 320;
/// Marks a tag in the model: the sector may be as it was, or zero.
const DISCARDED: u32 = 1 << 31;

/// Compares what was read with the model, and returns its checksum.
fn compare(model: &[u32], done: Done) -> u64 {
    if done.kind != Kind::Read {
        return 0;
    }
    done.sectors.zip(done.data).fold(0, |sum, (sector, data)| {
        let (wanted, found) = (model[sector] & !DISCARDED, pattern::tag_of(sector, data));
        let is_right = |&tag: &u32| tag == wanted || tag == 0 && model[sector] & DISCARDED != 0;
        let Some(tag) = found.filter(is_right) else {
            panic!("sector {sector} should hold write {wanted}, but holds {found:?}")
        };
        sum ^ pattern::checksum(sector, tag)
    })
}

pub(crate) fn run(arguments: &Arguments) {
    let mut disk = Disk::open(arguments.number("depth", MAX_DEPTH), LONGEST);
    let model = allocate::<u32>(disk.sectors);
    let mut random = Random(arguments.number("seed", 1));
    let (mut discards, mut zeroings) = (0, 0);
    for tag in 1..=arguments.number("count", 2000) {
        let kind = match random.below(100) {
            0 => Kind::Flush,
            1..7 => Kind::Discard,
            7..11 => Kind::Zero,
            11..15 => Kind::ZeroAndUnmap,
            15..60 => Kind::Write,
            _ => Kind::Read,
        };
        let kind = if disk.offers(kind) { kind } else { Kind::Write };
        let longest = [16, LONGEST][random.below(2)];
        let sectors = if kind == Kind::Flush { 0..0 } else { random.range(disk.sectors, longest) };
        // Requests that overlap may be served in any order.
        while !disk.has_room() || disk.is_using(&sectors) {
            disk.poll().map(|done| compare(model, done));
        }
        let tags = &mut model[sectors.clone()];
        match kind {
            Kind::Read | Kind::Flush => {}
            Kind::Write => {
                tags.fill(tag);
                disk.write(sectors, tag);
                continue;
            }
            Kind::Discard => {
                tags.iter_mut().for_each(|tag| *tag |= DISCARDED);
                discards += 1;
            }
            Kind::Zero | Kind::ZeroAndUnmap => {
                tags.fill(0);
                zeroings += 1;
            }
        }
        disk.submit(kind, sectors);
    }
    disk.drain(|done| _ = compare(model, done));

    let mut sum = 0;
    for start in (0..disk.sectors).step_by(LONGEST) {
        while !disk.has_room() {
            sum ^= disk.poll().map_or(0, |done| compare(model, done));
        }
        disk.submit(Kind::Read, start..disk.sectors.min(start + LONGEST));
    }
    disk.drain(|done| sum ^= compare(model, done));
    say!("verified discards={discards} zeroings={zeroings} checksum={sum}");
}
