//! Small programs for what the host's processor cannot judge in a test, with the manuals' answers.

#![cfg(test)]

#[path = "../common/mod.rs"]
mod common;
mod fuzz;
mod interrupts;
mod programs;

use common::{ENGINES, Machine, Processor, WINDOW, WINDOW_RAM};
use quoll_softcpu::{Exit, Segment, State, Stop, Traps, Watch};
use vm_memory::{Bytes, GuestAddress};

const UD2: [u8; 2] = [0x0f, 0x0b];
const UNDEFINED: u16 = 6;
const PAGE_FAULT: u16 = 14;
/// The window's second page, and where the kernel sees it.
const DATA: u64 = WINDOW + 0x1000;
const DATA_RAM: u64 = WINDOW_RAM + 0x1000;

/// A machine with `code` and a `ud2` at the start of the window, and a page of data after that.
fn load(processors: u32, code: &[u8]) -> Machine {
    let machine = Machine::new(processors);
    (0..2).for_each(|page| machine.map(page, 7));
    machine.memory.write_slice(&[code, &UD2].concat(), GuestAddress(WINDOW_RAM)).unwrap();
    machine
}

/// At that code, with RBX at the data and the stack at the data's end.
fn start(
    machine: &Machine,
    index: usize,
    is_program: bool,
    change: impl FnOnce(&mut State),
) -> Processor {
    let (mut processor, mut state) = (machine.processor(index), Machine::state(WINDOW, is_program));
    (state.general[3], state.general[4]) = (DATA, DATA + 0x1000);
    change(&mut state);
    processor.cpu.reset(Some(state));
    processor
}

#[test]
fn a_page_fault_tells_its_cause_and_changes_nothing() {
    // mov [rbx], rax; mov rax, [rbx]; jmp rbx
    let (write, read, jump) = (&[0x48, 0x89, 0x03][..], &[0x48, 0x8b, 0x03][..], &[0xff, 0xe3][..]);
    for (code, bits, is_program, cause) in [
        (read, 6, true, 4),
        (read, 3, true, 5),
        (write, 5, true, 7),
        (write, 1, false, 3),
        (jump, 7 | 1 << 63, true, 0x15),
        (read, 7 | 1 << 51, false, 9),
    ] {
        let machine = load(1, code);
        machine.map(1, bits);
        let mut processor = start(&machine, 0, is_program, |_| ());
        assert_eq!((processor.run(), machine.frame()[0]), (PAGE_FAULT, cause), "{bits:#x}");
        assert_eq!(processor.cpu.state().control[2], DATA);
    }
    let machine = load(1, write);
    let mut processor =
        start(&machine, 0, true, |it| (it.general[0], it.general[3]) = (u64::MAX, DATA + 0xffd));
    assert_eq!((processor.run(), processor.cpu.state().control[2]), (PAGE_FAULT, DATA + 0x1000));
    assert_eq!((machine.frame()[1], machine.read(DATA_RAM + 0xff8)), (WINDOW, 0));
}

#[test]
fn a_branch_to_an_impossible_address_faults_at_the_branch() {
    // push rax; push rax; pop rdx; and then ret, jmp rax or call rax
    for (branch, engine) in [&[0xc3][..], &[0xff, 0xe0], &[0xff, 0xd0]]
        .into_iter()
        .flat_map(|branch| ENGINES.map(|engine| (branch, engine)))
    {
        let machine = load(1, &[&[0x50, 0x50, 0x5a], branch].concat());
        let mut processor = start(&machine, 0, true, |it| it.general[0] = 1 << 47);
        processor.cpu.set_engine(engine);
        let (vector, [_, rip, _, _, rsp]) = (processor.run(), machine.frame());
        assert_eq!((vector, rip, rsp), (13, WINDOW + 3, DATA + 0xff8), "{branch:x?}, {engine:?}");
    }
}

#[test]
fn a_linked_branch_faults_where_its_page_lies_at_the_end_of_the_addresses() {
    const LAST_PAGE: u64 = (1 << 47) - 0x1000;
    // push rax; call the next page, which has a ud2 in the window
    let machine = load(1, &[0x50, 0xe8, 0xfa, 0x0f, 0, 0]);
    machine.write(DATA_RAM, 0x0b0f);
    for (table, index) in [(0x1_0000, 255), (0x2_0000, 511), (0x2_1000, 511)] {
        machine.write(table + 8 * index, if table == 0x1_0000 { 0x2_0007 } else { table + 0x1007 });
    }
    machine.write(0x2_2000 + 8 * 511, WINDOW_RAM | 7);
    machine.map(2, 7);
    let mut processor = machine.processor(0);
    for (rip, vector, at, depth) in
        [(WINDOW, UNDEFINED, DATA, 16), (LAST_PAGE, 13, LAST_PAGE + 1, 8)]
    {
        let mut state = Machine::state(rip, true);
        state.general[4] = DATA + 0x2000;
        processor.cpu.reset(Some(state));
        let (taken, [_, rip, _, _, rsp]) = (processor.run(), machine.frame());
        assert_eq!((taken, rip, rsp), (vector, at, DATA + 0x2000 - depth));
    }
}

#[test]
fn no_change_to_code_is_missed_while_another_processor_runs_in_its_page() {
    const ROUNDS: u64 = 20_000;
    // The first: wait: cmp byte [rbx], 0; je wait
    let wait = [0x80, 0x3b, 0, 0x74, 0xfb, 0x0f, 0x0b];
    // The second: again: mov [rip + 1], edi; mov eax, 0; add rdx, rax; dec edi; jnz again; mov byte [rbx], 1
    let patch = [
        0x89, 0x3d, 1, 0, 0, 0, 0xb8, 0, 0, 0, 0, 0x48, 1, 0xc2, 0xff, 0xcf, 0x75, 0xee, 0xc6, 3, 1,
    ];
    let machine = load(2, &[&wait[..], &patch].concat());
    let sums = std::thread::scope(|scope| {
        let runs = [0, 1].map(|index| {
            let change = |it: &mut State| (it.rip, it.general[7]) = (WINDOW + 7 * index, ROUNDS);
            let mut processor = start(&machine, index.try_into().unwrap(), true, change);
            scope.spawn(move || (processor.run(), processor.cpu.state().general[2]))
        });
        runs.map(|run| run.join().unwrap())
    });
    assert_eq!(sums, [(UNDEFINED, 0), (UNDEFINED, ROUNDS * (ROUNDS + 1) / 2)]);
}

#[test]
fn code_that_runs_straight_through_many_pages_still_comes_up_for_interrupts() {
    const PAGES: u64 = 256;
    let nop = [0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0];
    // jmp or jnc to the next page, or nothing but nops
    for code in [vec![0xe9, 0xfb, 0x0f, 0, 0], vec![0x0f, 0x83, 0xfa, 0x0f, 0, 0], nop.repeat(512)]
    {
        let entries = |laps: u64| {
            // dec edi; jz end; jmp rsi; end:
            let machine = load(1, &[0xff, 0xcf, 0x74, 2, 0xff, 0xe6]);
            machine.memory.write_slice(&code, GuestAddress(DATA_RAM)).unwrap();
            (1..=PAGES).for_each(|page| machine.map(page, 7_u64.wrapping_sub((page - 1) << 12)));
            machine.map(PAGES + 1, 7_u64.wrapping_sub((PAGES + 1) << 12));
            let change = |it: &mut State| (it.general[6], it.general[7]) = (DATA, laps);
            let mut processor = start(&machine, 0, true, change);
            assert_eq!((processor.run(), processor.cpu.state().general[7]), (UNDEFINED, 0));
            processor.cpu.counts().entries
        };
        // A slice is 4,096 pages.
        let further = entries(200 + 4096) - entries(200);
        assert!(further >= PAGES - 2, "{further} entries with {:x?}", &code[..2]);
    }
}

#[test]
fn a_table_at_the_last_physical_address_is_like_any_other_without_ram() {
    // sgdt [rbx] and mov eax, [rbx], with paging off
    for code in [&[0x0f, 0x01, 0x03][..], &[0x8b, 0x03]] {
        let machine = load(1, code);
        let change = |it: &mut State| (it.control[0], it.rip, it.general[3]) = (1, WINDOW_RAM, !7);
        assert_eq!(start(&machine, 0, false, change).run(), UNDEFINED);
    }
}

#[test]
fn a_program_cannot_do_what_only_the_kernel_may() {
    // cli; hlt; in al, dx; wrmsr; mov cr3, rax; lgdt [rbx]; swapgs; sysretq; mov ss, ebp; invlpg [rbx]
    let all: [&[u8]; 10] = [
        &[0xfa],
        &[0xf4],
        &[0xec],
        &[0x0f, 0x30],
        &[0x0f, 0x22, 0xd8],
        &[0x0f, 0x01, 0x13],
        &[0x0f, 0x01, 0xf8],
        &[0x48, 0x0f, 0x07],
        &[0x8e, 0xd5],
        &[0x0f, 0x01, 0x3b],
    ];
    for code in all {
        let machine = load(1, code);
        assert_eq!(start(&machine, 0, true, |it| it.general[5] = 0x18).run(), 13, "{code:x?}");
    }
}

#[test]
fn code_that_changes_runs_as_it_now_is() {
    // again: add al, 1; mov byte [rip - 8], 16; mov byte [rip + 1], 64; add al, 0; loop again
    let code =
        [4, 1, 0xc6, 5, 0xf8, 0xff, 0xff, 0xff, 16, 0xc6, 5, 1, 0, 0, 0, 64, 4, 0, 0xe2, 0xec];
    let mut processor = start(&load(1, &code), 0, true, |it| it.general[1] = 2);
    assert_eq!((processor.run(), processor.cpu.state().general[0]), (UNDEFINED, 1 + 64 + 16 + 64));
}

#[test]
fn locked_instructions_are_atomic_between_processors() {
    const ROUNDS: u64 = 100_000;
    let code = [
        &[0xf0, 0x48, 0xff, 0x43, 0x10][..], // again: lock inc qword [rbx + 16]
        &[0xf0, 0xff, 0x43, 0x3e],           // lock inc dword [rbx + 62]
        &[0x48, 0x8d, 0x58, 0x01],           // retry: lea rbx, [rax + 1]
        &[0x48, 0x8d, 0x4a, 0x01],           // lea rcx, [rdx + 1]
        &[0xf0, 0x48, 0x0f, 0xc7, 0x0e],     // lock cmpxchg16b [rsi]
        &[0x75, 0xf1, 0x48, 0x89, 0xf3],     // jne retry; mov rbx, rsi
        &[0xff, 0xcf, 0x75, 0xe1],           // dec edi; jnz again
    ];
    let machine = load(2, &code.concat());
    std::thread::scope(|scope| {
        for index in 0..2 {
            let mut processor =
                start(&machine, index, true, |it| (it.general[6], it.general[7]) = (DATA, ROUNDS));
            scope.spawn(move || assert_eq!(processor.run(), UNDEFINED));
        }
    });
    assert_eq!([0, 8, 16, 62].map(|at| machine.read(DATA_RAM + at)), [2 * ROUNDS; 4]);
}

#[test]
fn a_32_bit_program_has_its_decimal_arithmetic() {
    // The examples of Intel's manual: 79 + 35 with daa, and 35 - 47 with das. Then aam and aad.
    for (code, expected, carry) in [
        (&[0xb0, 0x79, 0x04, 0x35, 0x27][..], 0x14, 1),
        (&[0xb0, 0x35, 0x2c, 0x47, 0x2f], 0x88, 1),
        (&[0xb0, 0x08, 0x04, 0x05, 0x37], 0x103, 1),
        (&[0xb0, 63, 0xd4, 10], 0x603, 0),
        (&[0x66, 0xb8, 3, 6, 0xd5, 10], 63, 0),
        (&[0x40, 0x60, 0x40, 0x61], 1, 0),
    ] {
        let machine = load(1, code);
        let code_32 = Segment { selector: 0x23, base: 0, limit: u32::MAX, attributes: 0xc0fb };
        let mut processor = start(&machine, 0, true, |it| it.segments[1] = code_32);
        assert_eq!(processor.run(), UNDEFINED);
        assert_eq!(
            (processor.cpu.state().general[0], machine.frame()[3] & 1),
            (expected, carry),
            "{code:x?}"
        );
    }
}

#[test]
fn the_guest_and_a_debugger_each_get_their_own_traps() {
    // nop; mov [rbx], al; nop
    let machine = load(1, &[0x90, 0x88, 0x03, 0x90]);
    for (address, setting, flags, cause, at) in
        [(WINDOW + 1, 0, 2, 1, 1), (DATA, 1, 2, 1, 3), (0, 0, 0x102, 0x4000, 1)]
    {
        let watch = |it: &mut State| {
            (it.debug[0], it.debug[7], it.rflags) = (address, 1 | setting << 16, flags)
        };
        let mut processor = start(&machine, 0, true, watch);
        assert_eq!((processor.run(), machine.frame()[1]), (1, WINDOW + at));
        assert_eq!(processor.cpu.state().debug[6] & 0x400f, cause);
    }
    let watches = vec![Watch::Execute(0), Watch::Write(DATA, 1)];
    for (traps, stop, at) in [
        (Traps { watches, ..Traps::default() }, Stop::Watch(1), 3),
        (Traps { planted: vec![WINDOW + 3], ..Traps::default() }, Stop::Planted(WINDOW + 3), 3),
        (Traps { step: true, ..Traps::default() }, Stop::Step, 1),
    ] {
        let mut processor = start(&machine, 0, true, |_| ());
        processor.cpu.set_traps(traps);
        assert_eq!(
            (processor.cpu.run(), processor.cpu.state().rip),
            (Exit::Stopped(stop), WINDOW + at)
        );
    }
}

/// With overflow checks on, so that any careless arithmetic would show.
#[test]
fn random_bytes_harm_only_the_guest() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut instructions = 0;
    for _ in 0..300 {
        let (machine, mut code) = (load(1, &[]), [0; 4096]);
        random.fill(&mut code);
        // More of the system instructions, which start with 0F and a low byte.
        (0..400).for_each(|_| {
            code[random.usize(..4094)..][..2].copy_from_slice(&[0x0f, random.u8(..0x36)])
        });
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let mut processor = machine.processor(0);
        processor.cpu.set_traps(Traps { step: true, ..Traps::default() });
        for _ in 0..400 {
            let (offset, is_program) = (random.u64(..4096), random.u8(..4) == 0);
            let mut state = match random.u8(..4) {
                0 => State { rip: offset, ..State::default() },
                _ => Machine::state(WINDOW + offset, is_program),
            };
            match (state.efer, random.u8(..4)) {
                (0, size) => {
                    (state.segments[1].base, state.control[0]) = (WINDOW_RAM, u64::from(size % 2))
                }
                (_, size @ ..2) => {
                    state.segments[1].attributes ^= [0x2000, 0x6000][usize::from(size)]
                }
                _ => {}
            }
            state.general = std::array::from_fn(|_| match random.u8(..6) {
                0 => random.u64(..),
                1 => u64::MAX - random.u64(..16),
                2 => random.u64(..0x40) + [0, 0x800, 0xc000_0080][random.usize(..3)],
                _ => DATA + random.u64(..0x1000),
            });
            processor.cpu.reset(Some(state));
            for _ in 0..4 {
                // Nothing would end a halt.
                let rip = processor.cpu.state().rip;
                let halts = code
                    .iter()
                    .skip(usize::try_from(rip % 4096).unwrap())
                    .take(15)
                    .any(|byte| *byte == 0xf4);
                if processor.cpu.run() != Exit::Stopped(Stop::Step)
                    || halts
                    || processor.cpu.state().rip.abs_diff(rip) > 15
                {
                    break;
                }
            }
        }
        instructions += processor.cpu.counts().instructions;
    }
    assert!(instructions > 100_000, "{instructions}");
}

#[test]
fn a_processor_notices_when_another_changes_the_loop_that_it_is_in() {
    // The first: spin: inc qword [rbx]; jmp spin. The second waits for that, and ends it with a ud2.
    let spin = [0x48, 0xff, 0x03, 0xeb, 0xfb];
    // wait: cmp dword [rbx], 100000; jb wait; mov word [rip - 19], 0x0b0f
    let stop = [
        0x81, 0x3b, 0xa0, 0x86, 1, 0, 0x72, 0xf8, 0x66, 0xc7, 5, 0xed, 0xff, 0xff, 0xff, 0x0f, 0x0b,
    ];
    let machine = load(2, &[&spin[..], &stop].concat());
    std::thread::scope(|scope| {
        for index in 0..2 {
            let mut processor = start(&machine, index, true, |it| it.rip += 5 * index as u64);
            scope.spawn(move || assert_eq!(processor.run(), UNDEFINED));
        }
    });
}

#[test]
fn translated_random_bytes_harm_only_the_guest() {
    let (mut random, machine) = (fastrand::Rng::with_seed(2), load(1, &[]));
    let mut processor = machine.processor(0);
    // The timer ends whatever loop they make: its vector is 0x40, and it fires every 100 µs.
    let timer = interrupts::program(&[(0x832, 1 << 17 | 0x40), (0x838, 1)], &UD2);
    machine.memory.write_slice(&timer, GuestAddress(WINDOW_RAM)).unwrap();
    processor.cpu.reset(Some(Machine::state(WINDOW, false)));
    assert_eq!(processor.run(), UNDEFINED);
    let end = interrupts::program(&[(0x80b, 0)], &UD2);
    machine.memory.write_slice(&end, GuestAddress(0x8000)).unwrap();
    for _ in 0..20_000 {
        let mut code = [0; 64];
        random.fill(&mut code);
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let near = |random: &mut fastrand::Rng| {
            if random.u8(..8) == 0 { random.u64(..) } else { DATA + random.u64(..0x1010) }
        };
        let general = std::array::from_fn(|_| near(&mut random));
        processor.cpu.reset(Some(State { general, rflags: 0x202, ..Machine::state(WINDOW, true) }));
        processor.run();
        processor.cpu.reset(Some(Machine::state(0x8000, false)));
        assert_eq!(processor.run(), UNDEFINED);
    }
    assert!(processor.cpu.counts().translated > 10_000);
}

#[test]
fn a_program_cannot_jump_into_code_that_was_translated_for_the_kernel() {
    // The program: jmp rdx. The kernel: call rdx; and an iretq to the program.
    let machine = load(1, &[0xff, 0xe2]);
    let kernel =
        [0xff, 0xd2, 0x6a, 0x2b, 0x54, 0x6a, 2, 0x6a, 0x33, 0x68, 0, 0, 0, 0x20, 0x48, 0xcf];
    machine.memory.write_slice(&kernel, GuestAddress(0x8000)).unwrap();
    // inc eax; ret
    machine.write(0x8100, 0xc3_c0ff);
    let mut processor = start(&machine, 0, false, |it| (it.rip, it.general[2]) = (0x8000, 0x8100));
    assert_eq!((processor.run(), machine.frame()[1]), (PAGE_FAULT, 0x8100));
    assert_eq!(processor.cpu.state().general[0], 1);
}
