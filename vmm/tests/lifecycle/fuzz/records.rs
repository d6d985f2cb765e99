//! Splits a snapshot into its records, mutates them, and joins them again with valid checksums.

use quoll_fuzz::{Rng, edge, mutate};

pub(super) const PREAMBLE_BYTES: usize = 24;
pub(super) const KIND_DESCRIPTION: u32 = 1;
pub(super) const KIND_GO: u32 = 9;
const KIND_MACHINE: u32 = 4;

/// A record's kind and its payload.
pub(super) type Record = (u32, Vec<u8>);
/// The version and the bytes of one component's state.
type SavedState = (u16, Vec<u8>);
/// The payload of the machine record: two flags, and the states of the accelerator, the vCPUs and
/// the named devices.
type MachineState = (bool, bool, SavedState, Vec<SavedState>, Vec<(String, SavedState)>);

/// Splits the bytes after the preamble into records, without verifying their checksums.
pub(super) fn split(mut bytes: &[u8]) -> Vec<Record> {
    let next = || {
        let header = bytes.split_off(..12)?.as_chunks().0;
        let [kind, len] = [header[0], header[1]].map(u32::from_le_bytes);
        Some((kind, bytes.split_off(..len as usize)?.to_vec()))
    };
    std::iter::from_fn(next).collect()
}

/// Encodes `records`, with valid checksums.
pub(super) fn join(records: &[Record]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (number, (kind, payload)) in (0_u64..).zip(records) {
        let header = [*kind, payload.len().try_into().unwrap()].map(u32::to_le_bytes).concat();
        let checksum = crc32fast::hash(&[&number.to_le_bytes()[..], &header, payload].concat());
        bytes.extend_from_slice(&[&header[..], &checksum.to_le_bytes(), payload].concat());
    }
    bytes
}

/// Changes one varint of a postcard encoding.
fn mutate_varint(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let mut varints: Vec<_> = bytes.split_inclusive(|byte| *byte < 0x80).map(Vec::from).collect();
    let value = |number: &[u8]| postcard::from_bytes::<u64>(number).unwrap_or(0);
    let encode = |value: u64| postcard::to_allocvec(&value).unwrap();
    // Most varints are zeros in some array, so half of the time, prefer one that is not zero.
    let tries = if rng.bool() { 1 } else { 16 };
    let candidates: Vec<_> = (0..tries).filter_map(|_| rng.choice(0..varints.len())).collect();
    let Some(&at) = candidates.iter().find(|at| varints[**at] != [0]).or(candidates.first()) else {
        return;
    };
    let old = value(&varints[at]);
    let new = match rng.u8(..4) {
        0 => old ^ 1 << rng.usize(..64.min(7 * varints[at].len())),
        1 => old.wrapping_add_signed(rng.i64(-2..=2)),
        _ => edge(rng) & u64::MAX >> rng.choice([0, 0, 32, 32, 48, 57]).unwrap(),
    };
    let growth = encode(new).len().wrapping_sub(varints[at].len());
    varints[at] = encode(new);
    // The varint may be inside a nested state, which starts with the version 1 and its length. If
    // so, sometimes correct that length.
    let encloses_varint = |start: &usize| {
        let before: usize = varints[start + 1..at].iter().map(Vec::len).sum();
        varints[start - 1] == [1]
            && (before.max(3) as u64 + 1..1024).contains(&value(&varints[*start]))
    };
    if let Some(start) =
        (at.saturating_sub(200).max(1)..at).rfind(encloses_varint).filter(|_| rng.u8(..3) == 0)
    {
        varints[start] = encode(value(&varints[start]).wrapping_add(growth as u64));
    }
    *bytes = varints.concat();
}

/// Mutates the state of one device, one vCPU or the accelerator.
fn mutate_machine_state(rng: &mut Rng, payload: &mut Vec<u8>) {
    let Ok(mut machine) = postcard::from_bytes::<MachineState>(payload) else { return };
    let (_, _, accelerator, vcpus, devices) = &mut machine;
    let wants_virtio = rng.u8(..3) == 0;
    let devices = devices.iter_mut().filter(|(name, _)| !wants_virtio || name.contains("virtio"));
    let cpu_states = vcpus.iter_mut().chain([accelerator]).filter(|_| !wants_virtio);
    let states: Vec<_> = devices.map(|(_, state)| state).chain(cpu_states).collect();
    let Some((_, bytes)) = rng.choice(states) else { return };
    match rng.u8(..16) {
        0 => mutate(rng, bytes),
        _ => {
            for _ in 0..rng.choice([1, 1, 1, 2, 4]).unwrap() {
                mutate_varint(rng, bytes);
            }
        }
    }
    *payload = postcard::to_allocvec(&machine).unwrap();
}

/// Applies one random mutation to `records`.
pub(super) fn mutate_records(rng: &mut Rng, records: &mut Vec<Record>) {
    let index = rng.usize(..records.len());
    let other = rng.usize(..records.len());
    match rng.u8(..32) {
        0 => _ = records.remove(index),
        1 => records.insert(other, records[index].clone()),
        2 => records[index].0 = rng.u32(..15),
        3 | 4 => mutate(rng, &mut records[index].1),
        5..8 => {
            // An overlay record has its 8-byte fields at the start, and a pages record at the end.
            let payload = &mut records[index].1;
            let word = rng.usize(..4);
            let field = if other.is_multiple_of(2) {
                payload.chunks_mut(8).nth(word)
            } else {
                payload.rchunks_mut(8).nth(word)
            };
            for (old, new) in field.into_iter().flatten().zip(edge(rng).to_le_bytes()) {
                *old = new;
            }
        }
        8..11 => mutate_varint(rng, &mut records[0].1),
        _ => {
            for (kind, payload) in records {
                if *kind == KIND_MACHINE {
                    mutate_machine_state(rng, payload);
                }
            }
        }
    }
}
