//! Seeded programs with loops, calls and faults: the translator against the interpreter.

use fastrand::Rng;
use quoll_softcpu::State;
use vm_memory::{Bytes, GuestAddress};

use crate::common::{ENGINES, Machine, WINDOW, WINDOW_RAM};
use crate::{UD2, UNDEFINED};

/// The window has two pages of code, and the same two again further on. Two pages of stack come
/// before three of data, of which the last is read-only.
const ALIAS: u64 = 64;
const DATA: u64 = 8;
const RSP: u8 = 4;
const BASES: [u8; 4] = [RSP, 3, 5, 14];
const VALUES: [u8; 10] = [0, 1, 2, 6, 7, 8, 9, 10, 13, 15];
const ROUNDS: u8 = 12;
/// The adjust flag is not defined after logic.
const DEFINED: u64 = !0x10;

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

/// An instruction on a register and either another one or memory.
fn encode(wide: bool, opcode: &[u8], register: u8, other: u8, distance: Option<i32>) -> Vec<u8> {
    let rex = 0x40 | u8::from(wide) << 3 | register >> 3 << 2 | other >> 3;
    let operands = match distance {
        None => vec![0xc0 | (register & 7) << 3 | other & 7],
        Some(it) => {
            [&[0x84 | (register & 7) << 3, 0x20 | other & 7][..], &it.to_le_bytes()].concat()
        }
    };
    [&[rex][usize::from(rex == 0x40)..], opcode, &operands].concat()
}

fn stack(opcode: u8, register: u8) -> Vec<u8> {
    vec![0x40 | register >> 3, opcode | register & 7]
}

fn work(random: &mut Rng, base: u8) -> Vec<u8> {
    let (wide, value, other) = (random.bool(), pick(random, &VALUES), pick(random, &VALUES));
    // What lies above the stack pointer is left alone, so that calls return.
    let distance = Some(random.i32(-100..if base == RSP { -16 } else { 100 }));
    let opcodes: [&[u8]; 12] = [
        &[0x89],
        &[0x8b],
        &[0x01],
        &[0x13],
        &[0x29],
        &[0x33],
        &[0x39],
        &[0x85],
        &[0x87],
        &[0x0f, 0x42],
        &[0x0f, 0xc1],
        &[0x0f, 0xb6],
    ];
    let opcode = pick(random, &opcodes);
    match random.u8(..20) {
        ..9 => encode(wide, opcode, value, base, distance),
        9..13 => encode(wide, opcode, value, other, None),
        // With no REX, on AH and its kin.
        13 => encode(false, &[pick(random, &[0x88, 0x8a, 0x00])], 4 + random.u8(..3), 5, distance),
        14 => encode(false, &[0x0f, pick(random, &[0x10, 0x11])], random.u8(..16), base, distance),
        15 => encode(wide, &[0x8d], value, base, distance),
        // lea, and mov, from the code's own address
        16 => vec![0x48, pick(random, &[0x8d, 0x8b]), 0x05, random.u8(..), 0, 0, 0],
        17 if base != RSP => {
            [encode(true, &[0x83], pick(random, &[0, 5]), base, None), vec![random.u8(..24)]]
                .concat()
        }
        18 if base != RSP => encode(true, &[0x8b], base, pick(random, &BASES[1..]), None),
        19 => {
            let string: &[u8] = pick(random, &[&[0xa4][..], &[0xaa], &[0x48, 0xa5], &[0xab]]);
            let source = encode(true, &[0x8d], 6, base, distance);
            let target = encode(true, &[0x8d], 7, 3, Some(random.i32(-100..100)));
            [&source, &target, &[0xb9, random.u8(..12), 0, 0, 0, 0xf3][..], string].concat()
        }
        _ => vec![0x90],
    }
}

fn branch(opcode: &[u8], distance: usize) -> Vec<u8> {
    [opcode, &distance.to_le_bytes()[..4]].concat()
}

/// Pushes, work with branches over parts of it, calls to the starts of `code`'s functions, pops.
fn function(random: &mut Rng, code: &mut Vec<u8>, others: &[usize]) {
    let saved: Vec<_> = (0..random.u8(..5)).map(|_| pick(random, &VALUES)).collect();
    code.extend(saved.iter().flat_map(|it| stack(0x50, *it)));
    for _ in 0..random.u8(1..6) {
        let base = pick(random, &BASES);
        let [first, second] = [0, 1]
            .map(|_| -> Vec<u8> { (0..random.u8(..5)).flat_map(|_| work(random, base)).collect() });
        if random.bool() {
            code.extend(branch(&[0x0f, 0x80 | random.u8(..16)], first.len()));
        }
        code.extend([first, second].concat());
        if let Some(&start) = others.get(random.usize(..others.len() + 2)) {
            let to = |len: usize| start.wrapping_sub(code.len() + len);
            code.extend(match random.u8(..3) {
                0 => branch(&[0xe8], to(5)),
                // lea r11, [rip + start]; call r11
                1 => [branch(&[0x4c, 0x8d, 0x1d], to(7)), vec![0x41, 0xff, 0xd3]].concat(),
                // A return that no call goes with: both addresses are pushed by hand.
                _ => {
                    let push = |distance| [branch(&[0x4c, 0x8d, 0x1d], distance), stack(0x50, 11)];
                    [push(12).concat(), push(to(16)).concat(), vec![0xc3]].concat()
                }
            });
        }
    }
    code.extend(saved.iter().rev().flat_map(|it| stack(0x58, *it)));
}

/// The code of two pages, and where it starts.
fn program(random: &mut Rng) -> (Vec<u8>, usize) {
    let (mut code, mut starts) = (vec![0xcc; random.usize(3000..4096)], Vec::new());
    for _ in 0..4 {
        let start = code.len();
        function(random, &mut code, &starts);
        code.push(0xc3);
        starts.push(start);
    }
    let start = code.len();
    function(random, &mut code, &starts);
    code.extend(encode(false, &[0xff], 1, ROUNDS, None));
    code.extend(branch(&[0x0f, 0x85], start.wrapping_sub(code.len() + 6)));
    code.extend(UD2);
    code.resize(8192, 0xcc);
    (code, start)
}

#[test]
fn translated_programs_do_what_interpreted_ones_do() {
    let machine = Machine::new(3);
    for page in 0..2 {
        machine.map(page, 5);
        machine.map(ALIAS + page, 5_u64.wrapping_sub(ALIAS * 0x1000));
    }
    (0..5).for_each(|page| machine.map(DATA + page, if page < 4 { 7 } else { 5 }));
    let mut processors = [0, 1, 2].map(|index| machine.processor(index));
    processors.iter_mut().zip(ENGINES).for_each(|(it, engine)| it.cpu.set_engine(engine));
    let count = 10 * std::env::var("QUOLL_SAMPLES").map_or(200, |count| count.parse().unwrap());
    let (data_at, mut whole) = (GuestAddress(WINDOW_RAM + DATA * 0x1000), 0);
    for seed in 0..count {
        let random = &mut Rng::with_seed(seed);
        let ((code, start), mut data) = (program(random), vec![0; 5 * 4096]);
        random.fill(&mut data);
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let mut general: [u64; 16] = std::array::from_fn(|_| random.u64(..));
        for base in BASES {
            // Some straddle two pages, and some run into the read-only one.
            let places: &[u64] =
                if base == RSP { &[0x800, 0x1000] } else { &[0x2a00, 0x3500, 0x3000, 0x3f00] };
            let place = pick(random, places) + random.u64(..200);
            general[usize::from(base)] = WINDOW + DATA * 0x1000 + place;
        }
        general[usize::from(ROUNDS)] = 4;
        for page in [0, ALIAS] {
            let rip = WINDOW + page * 0x1000 + start as u64;
            let outcomes = processors.each_mut().map(|processor| {
                machine.memory.write_slice(&data, data_at).unwrap();
                processor.cpu.reset(Some(State { general, ..Machine::state(rip, true) }));
                let (vector, mut after) = (processor.run(), data.clone());
                machine.memory.read_slice(&mut after, data_at).unwrap();
                let ([_, rip, _, flags, rsp], state) = (machine.frame(), processor.cpu.state());
                ((vector, rip, flags & DEFINED, rsp, state.general), state.fpu.save(), after)
            });
            for (outcome, engine) in outcomes.iter().zip(ENGINES) {
                assert_eq!(outcome.0, outcomes[0].0, "seed {seed}, {engine:?}");
                assert!(
                    *outcome == outcomes[0],
                    "seed {seed}, {engine:?}: memory or vectors differ"
                );
            }
            whole += u64::from(outcomes[0].0.0 == UNDEFINED);
        }
    }
    assert!(whole > count / 2 && whole < count * 19 / 10, "{whole} runs ended without a fault");
    let [all, left, _] = processors.map(|processor| processor.cpu.counts().instructions);
    assert!(left < all / 5, "the translator left {left} of {all} instructions to the interpreter");
}
