//! A differential test of the JIT against the interpreter, on seeded programs with loops, calls and
//! faults.

use fastrand::Rng;
use quoll_softcpu::CpuState;
use vm_memory::{Bytes, GuestAddress};

use crate::common::{ENGINES, Machine, WINDOW, WINDOW_RAM};
use crate::{UD_VECTOR, UD2};

/// The window's page at which its two pages of code are mapped a second time.
const ALIAS: u64 = 64;
/// The window's page at which two pages of stack start. Three pages of data follow, the last of
/// them read-only.
const DATA: u64 = 8;
const RSP: u8 = 4;
const BASES: [u8; 4] = [RSP, 3, 5, 14];
const VALUES: [u8; 10] = [0, 1, 2, 6, 7, 8, 9, 10, 13, 15];
const ROUNDS: u8 = 12;
/// The flags that are compared. AF is undefined after logical instructions.
const DEFINED: u64 = !0x10;

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

/// Encodes an instruction on a register and either another register or memory.
fn encode(wide: bool, opcode: &[u8], register: u8, other: u8, distance: Option<i32>) -> Vec<u8> {
    let rex = 0x40 | u8::from(wide) << 3 | register >> 3 << 2 | other >> 3;
    let operands = match distance {
        None => vec![0xc0 | (register & 7) << 3 | other & 7],
        Some(distance) => {
            [&[0x84 | (register & 7) << 3, 0x20 | other & 7][..], &distance.to_le_bytes()].concat()
        }
    };
    [&[rex][usize::from(rex == 0x40)..], opcode, &operands].concat()
}

fn stack(opcode: u8, register: u8) -> Vec<u8> {
    vec![0x40 | register >> 3, opcode | register & 7]
}

fn random_instruction(rng: &mut Rng, base: u8) -> Vec<u8> {
    let wide = rng.bool();
    let value = pick(rng, &VALUES);
    let other = pick(rng, &VALUES);
    // Memory above the stack pointer is left alone, so that calls return.
    let distance = Some(rng.i32(-100..if base == RSP { -16 } else { 100 }));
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
    let opcode = pick(rng, &opcodes);
    match rng.u8(..20) {
        ..9 => encode(wide, opcode, value, base, distance),
        9..13 => encode(wide, opcode, value, other, None),
        // Without a REX prefix, these operate on AH, CH and DH.
        13 => encode(false, &[pick(rng, &[0x88, 0x8a, 0x00])], 4 + rng.u8(..3), 5, distance),
        14 => encode(false, &[0x0f, pick(rng, &[0x10, 0x11])], rng.u8(..16), base, distance),
        15 => encode(wide, &[0x8d], value, base, distance),
        // These are a RIP-relative lea and mov.
        16 => vec![0x48, pick(rng, &[0x8d, 0x8b]), 0x05, rng.u8(..), 0, 0, 0],
        17 if base != RSP => {
            [encode(true, &[0x83], pick(rng, &[0, 5]), base, None), vec![rng.u8(..24)]].concat()
        }
        18 if base != RSP => encode(true, &[0x8b], base, pick(rng, &BASES[1..]), None),
        19 => {
            let string: &[u8] = pick(rng, &[&[0xa4][..], &[0xaa], &[0x48, 0xa5], &[0xab]]);
            let source = encode(true, &[0x8d], 6, base, distance);
            let target = encode(true, &[0x8d], 7, 3, Some(rng.i32(-100..100)));
            [&source, &target, &[0xb9, rng.u8(..12), 0, 0, 0, 0xf3][..], string].concat()
        }
        _ => vec![0x90],
    }
}

fn branch(opcode: &[u8], distance: usize) -> Vec<u8> {
    [opcode, &distance.to_le_bytes()[..4]].concat()
}

/// Appends a function: pushes, random instructions with branches over some, calls to the functions
/// at `others`, and pops.
fn function(rng: &mut Rng, code: &mut Vec<u8>, others: &[usize]) {
    let saved: Vec<_> = (0..rng.u8(..5)).map(|_| pick(rng, &VALUES)).collect();
    code.extend(saved.iter().flat_map(|register| stack(0x50, *register)));
    for _ in 0..rng.u8(1..6) {
        let base = pick(rng, &BASES);
        let [first, second] = [0, 1].map(|_| -> Vec<u8> {
            (0..rng.u8(..5)).flat_map(|_| random_instruction(rng, base)).collect()
        });
        if rng.bool() {
            code.extend(branch(&[0x0f, 0x80 | rng.u8(..16)], first.len()));
        }
        code.extend([first, second].concat());
        if let Some(&start) = others.get(rng.usize(..others.len() + 2)) {
            let to = |len: usize| start.wrapping_sub(code.len() + len);
            code.extend(match rng.u8(..3) {
                0 => branch(&[0xe8], to(5)),
                // lea r11, [rip + start]; call r11
                1 => [branch(&[0x4c, 0x8d, 0x1d], to(7)), vec![0x41, 0xff, 0xd3]].concat(),
                // This return has no matching call: both addresses are pushed by hand.
                _ => {
                    let push = |distance| [branch(&[0x4c, 0x8d, 0x1d], distance), stack(0x50, 11)];
                    [push(12).concat(), push(to(16)).concat(), vec![0xc3]].concat()
                }
            });
        }
    }
    code.extend(saved.iter().rev().flat_map(|register| stack(0x58, *register)));
}

/// Returns two pages of code, and the offset of its entry point.
fn program(rng: &mut Rng) -> (Vec<u8>, usize) {
    let mut code = vec![0xcc; rng.usize(3000..4096)];
    let mut starts = Vec::new();
    for _ in 0..4 {
        let start = code.len();
        function(rng, &mut code, &starts);
        code.push(0xc3);
        starts.push(start);
    }
    let start = code.len();
    function(rng, &mut code, &starts);
    code.extend(encode(false, &[0xff], 1, ROUNDS, None));
    code.extend(branch(&[0x0f, 0x85], start.wrapping_sub(code.len() + 6)));
    code.extend(UD2);
    code.resize(8192, 0xcc);
    (code, start)
}

#[test]
fn jit_matches_the_interpreter_on_random_programs() {
    let machine = Machine::new(3);
    for page in 0..2 {
        machine.map(page, 5);
        machine.map(ALIAS + page, 5_u64.wrapping_sub(ALIAS * 0x1000));
    }
    for page in 0..5 {
        machine.map(DATA + page, if page < 4 { 7 } else { 5 });
    }
    let mut vcpus = [0, 1, 2].map(|index| machine.vcpu(index));
    for (vcpu, engine) in vcpus.iter_mut().zip(ENGINES) {
        vcpu.cpu.set_engine(engine);
    }
    let count = 10 * std::env::var("QUOLL_SAMPLES").map_or(200, |count| count.parse().unwrap());
    let data_at = GuestAddress(WINDOW_RAM + DATA * 0x1000);
    let mut completed = 0;
    for seed in 0..count {
        let rng = &mut Rng::with_seed(seed);
        let (code, start) = program(rng);
        let mut data = vec![0; 5 * 4096];
        rng.fill(&mut data);
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let mut gprs: [u64; 16] = std::array::from_fn(|_| rng.u64(..));
        for base in BASES {
            // Some bases straddle two pages, and some run into the read-only page.
            let places: &[u64] =
                if base == RSP { &[0x800, 0x1000] } else { &[0x2a00, 0x3500, 0x3000, 0x3f00] };
            let place = pick(rng, places) + rng.u64(..200);
            gprs[usize::from(base)] = WINDOW + DATA * 0x1000 + place;
        }
        gprs[usize::from(ROUNDS)] = 4;
        for page in [0, ALIAS] {
            // Now and then an heir takes over, in the middle of a program's runs. The later
            // programs replace the code that it has inherited.
            if seed % 16 == 1 && page == ALIAS {
                let mut heir = machine.vcpu(2);
                heir.cpu.set_engine(ENGINES[2]);
                heir.cpu.inherit_translations(vcpus[2].cpu.share_translations().unwrap());
                vcpus[2] = heir;
            }
            let rip = WINDOW + page * 0x1000 + start as u64;
            let outcomes = vcpus.each_mut().map(|vcpu| {
                machine.memory.write_slice(&data, data_at).unwrap();
                vcpu.cpu.reset(Some(CpuState { gprs, ..Machine::state(rip, true) }));
                let vector = vcpu.run();
                let mut after = data.clone();
                machine.memory.read_slice(&mut after, data_at).unwrap();
                let [_, rip, _, flags, rsp] = machine.frame();
                let state = vcpu.cpu.state();
                ((vector, rip, flags & DEFINED, rsp, state.gprs), state.fpu.save(), after)
            });
            for (outcome, engine) in outcomes.iter().zip(ENGINES) {
                assert_eq!(outcome.0, outcomes[0].0, "seed {seed}, {engine:?}");
                assert!(
                    *outcome == outcomes[0],
                    "seed {seed}, {engine:?}: memory or vectors differ"
                );
            }
            completed += u64::from(outcomes[0].0.0 == UD_VECTOR);
        }
    }
    assert!(
        completed > count / 2 && completed < count * 19 / 10,
        "{completed} runs ended without a fault"
    );
    let [all, left, _] = vcpus.map(|vcpu| vcpu.cpu.stats().instructions);
    assert!(left < all / 5, "the JIT left {left} of {all} instructions to the interpreter");
}
