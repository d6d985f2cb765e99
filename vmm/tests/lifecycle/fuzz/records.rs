//! Taking a state apart, spoiling it, and putting it together with the right checksums.

use quoll_fuzz::{Rng, edge, mutate};

pub(super) const PREAMBLE: usize = 24;
pub(super) const DESCRIPTION: u32 = 1;
pub(super) const GO: u32 = 9;
const MACHINE: u32 = 4;

/// A kind and a payload.
pub(super) type Record = (u32, Vec<u8>);
type Saved = (u16, Vec<u8>);
type Machine = (bool, bool, Saved, Vec<Saved>, Vec<(String, Saved)>);

pub(super) fn split(mut bytes: &[u8]) -> Vec<Record> {
    let next = || {
        let head = bytes.split_off(..12)?.as_chunks().0;
        let [kind, len] = [head[0], head[1]].map(u32::from_le_bytes);
        Some((kind, bytes.split_off(..len as usize)?.to_vec()))
    };
    std::iter::from_fn(next).collect()
}

pub(super) fn join(records: &[Record]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (number, (kind, payload)) in (0_u64..).zip(records) {
        let head = [*kind, payload.len().try_into().unwrap()].map(u32::to_le_bytes).concat();
        let sum = crc32fast::hash(&[&number.to_le_bytes()[..], &head, payload].concat());
        bytes.extend_from_slice(&[&head[..], &sum.to_le_bytes(), payload].concat());
    }
    bytes
}

/// Changes one of the numbers in postcard's encoding, whose length varies with their value.
fn spoil_number(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let mut numbers: Vec<_> = bytes.split_inclusive(|byte| *byte < 0x80).map(Vec::from).collect();
    let value = |number: &[u8]| postcard::from_bytes::<u64>(number).unwrap_or(0);
    let encode = |value: u64| postcard::to_allocvec(&value).unwrap();
    // Most are zeros in some array, so those that are not get a second chance.
    let tries = if rng.bool() { 1 } else { 16 };
    let places: Vec<_> = (0..tries).filter_map(|_| rng.choice(0..numbers.len())).collect();
    let Some(&at) = places.iter().find(|at| numbers[**at] != [0]).or(places.first()) else {
        return;
    };
    let old = value(&numbers[at]);
    let new = match rng.u8(..4) {
        0 => old ^ 1 << rng.usize(..64.min(7 * numbers[at].len())),
        1 => old.wrapping_add_signed(rng.i64(-2..=2)),
        _ => edge(rng) & u64::MAX >> rng.choice([0, 0, 32, 32, 48, 57]).unwrap(),
    };
    let growth = encode(new).len().wrapping_sub(numbers[at].len());
    numbers[at] = encode(new);
    // It may be in a nested state, which starts with the version 1 and its length.
    let reaches = |start: &usize| {
        let before: usize = numbers[start + 1..at].iter().map(Vec::len).sum();
        numbers[start - 1] == [1]
            && (before.max(3) as u64 + 1..1024).contains(&value(&numbers[*start]))
    };
    if let Some(start) =
        (at.saturating_sub(200).max(1)..at).rfind(reaches).filter(|_| rng.u8(..3) == 0)
    {
        numbers[start] = encode(value(&numbers[start]).wrapping_add(growth as u64));
    }
    *bytes = numbers.concat();
}

fn spoil_machine(rng: &mut Rng, payload: &mut Vec<u8>) {
    let Ok(mut machine) = postcard::from_bytes::<Machine>(payload) else { return };
    let (_, _, accelerator, vcpus, parts) = &mut machine;
    let wants_virtio = rng.u8(..3) == 0;
    let parts = parts.iter_mut().filter(|it| !wants_virtio || it.0.contains("virtio"));
    let processor = vcpus.iter_mut().chain([accelerator]).filter(|_| !wants_virtio);
    let all: Vec<_> = parts.map(|it| &mut it.1).chain(processor).collect();
    let Some((_, bytes)) = rng.choice(all) else { return };
    match rng.u8(..16) {
        0 => mutate(rng, bytes),
        _ => (0..rng.choice([1, 1, 1, 2, 4]).unwrap()).for_each(|_| spoil_number(rng, bytes)),
    }
    *payload = postcard::to_allocvec(&machine).unwrap();
}

pub(super) fn spoil(rng: &mut Rng, records: &mut Vec<Record>) {
    let [index, other] = [(); 2].map(|()| rng.usize(..records.len()));
    match rng.u8(..32) {
        0 => _ = records.remove(index),
        1 => records.insert(other, records[index].clone()),
        2 => records[index].0 = rng.u32(..11),
        3 | 4 => mutate(rng, &mut records[index].1),
        5..8 => {
            // The numbers of an overlay come first, and those of pages last.
            let (payload, word) = (&mut records[index].1, rng.usize(..4));
            let words = if other % 2 == 0 {
                payload.chunks_mut(8).nth(word)
            } else {
                payload.rchunks_mut(8).nth(word)
            };
            words
                .into_iter()
                .flatten()
                .zip(edge(rng).to_le_bytes())
                .for_each(|(old, new)| *old = new);
        }
        8..11 => spoil_number(rng, &mut records[0].1),
        _ => records
            .iter_mut()
            .filter(|it| it.0 == MACHINE)
            .for_each(|it| spoil_machine(rng, &mut it.1)),
    }
}
