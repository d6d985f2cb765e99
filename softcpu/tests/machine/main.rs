//! Small guest programs for behaviour that a test cannot compare with the host's CPU. The expected
//! results come from the Intel SDM.

#![cfg(test)]

#[path = "../common/mod.rs"]
mod common;
mod fuzz;
mod inheritance;
mod interrupts;
mod programs;

use common::{ENGINES, Machine, TestVcpu, WINDOW, WINDOW_RAM};
use quoll_softcpu::{CpuState, DebugStop, Exit, GuestDebug, Segment, Watchpoint};
use vm_memory::{Bytes, GuestAddress};

const UD2: [u8; 2] = [0x0f, 0x0b];
const UD_VECTOR: u16 = 6;
const PF_VECTOR: u16 = 14;
/// The GVA of the window's second page, which holds data. `DATA_RAM` is its GPA.
const DATA: u64 = WINDOW + 0x1000;
const DATA_RAM: u64 = WINDOW_RAM + 0x1000;

/// Returns a machine with `code` and a `ud2` at the start of the window, and a page of data after
/// that.
fn load(vcpus: u32, code: &[u8]) -> Machine {
    let machine = Machine::new(vcpus);
    for page in 0..2 {
        machine.map(page, 7);
    }
    machine.memory.write_slice(&[code, &UD2].concat(), GuestAddress(WINDOW_RAM)).unwrap();
    machine
}

/// Returns a vCPU at the loaded code, with RBX pointing to the data and RSP to the data's end.
fn start(
    machine: &Machine,
    index: usize,
    is_user: bool,
    change: impl FnOnce(&mut CpuState),
) -> TestVcpu {
    let mut vcpu = machine.vcpu(index);
    let mut state = Machine::state(WINDOW, is_user);
    state.gprs[3] = DATA;
    state.gprs[4] = DATA + 0x1000;
    change(&mut state);
    vcpu.cpu.reset(Some(state));
    vcpu
}

#[test]
fn page_fault_reports_its_error_code_and_changes_nothing() {
    // mov [rbx], rax; mov rax, [rbx]; jmp rbx
    let write = &[0x48, 0x89, 0x03][..];
    let read = &[0x48, 0x8b, 0x03][..];
    let jump = &[0xff, 0xe3][..];
    for (code, bits, is_user, cause) in [
        (read, 6, true, 4),
        (read, 3, true, 5),
        (write, 5, true, 7),
        (write, 1, false, 3),
        (jump, 7 | 1 << 63, true, 0x15),
        (read, 7 | 1 << 51, false, 9),
    ] {
        let machine = load(1, code);
        machine.map(1, bits);
        let mut vcpu = start(&machine, 0, is_user, |_| ());
        assert_eq!((vcpu.run(), machine.frame()[0]), (PF_VECTOR, cause), "{bits:#x}");
        assert_eq!(vcpu.cpu.state().control[2], DATA);
    }
    let machine = load(1, write);
    let mut vcpu = start(&machine, 0, true, |state| {
        state.gprs[0] = u64::MAX;
        state.gprs[3] = DATA + 0xffd;
    });
    assert_eq!((vcpu.run(), vcpu.cpu.state().control[2]), (PF_VECTOR, DATA + 0x1000));
    assert_eq!((machine.frame()[1], machine.read(DATA_RAM + 0xff8)), (WINDOW, 0));
}

#[test]
fn non_canonical_branch_target_raises_gp_at_the_branch() {
    // push rax; push rax; pop rdx; and then ret, jmp rax or call rax
    for (branch, engine) in [&[0xc3][..], &[0xff, 0xe0], &[0xff, 0xd0]]
        .into_iter()
        .flat_map(|branch| ENGINES.map(|engine| (branch, engine)))
    {
        let machine = load(1, &[&[0x50, 0x50, 0x5a], branch].concat());
        let mut vcpu = start(&machine, 0, true, |state| state.gprs[0] = 1 << 47);
        vcpu.cpu.set_engine(engine);
        let vector = vcpu.run();
        let [_, rip, _, _, rsp] = machine.frame();
        assert_eq!((vector, rip, rsp), (13, WINDOW + 3, DATA + 0xff8), "{branch:x?}, {engine:?}");
    }
}

#[test]
fn chained_branch_raises_gp_from_the_last_canonical_page() {
    const LAST_PAGE: u64 = (1 << 47) - 0x1000;
    // push rax; call the next page, which has a ud2 in the window
    let machine = load(1, &[0x50, 0xe8, 0xfa, 0x0f, 0, 0]);
    machine.write(DATA_RAM, 0x0b0f);
    for (table, index) in [(0x1_0000, 255), (0x2_0000, 511), (0x2_1000, 511)] {
        machine.write(table + 8 * index, if table == 0x1_0000 { 0x2_0007 } else { table + 0x1007 });
    }
    machine.write(0x2_2000 + 8 * 511, WINDOW_RAM | 7);
    machine.map(2, 7);
    let mut vcpu = machine.vcpu(0);
    for (rip, vector, at, depth) in
        [(WINDOW, UD_VECTOR, DATA, 16), (LAST_PAGE, 13, LAST_PAGE + 1, 8)]
    {
        let mut state = Machine::state(rip, true);
        state.gprs[4] = DATA + 0x2000;
        vcpu.cpu.reset(Some(state));
        let taken = vcpu.run();
        let [_, rip, _, _, rsp] = machine.frame();
        assert_eq!((taken, rip, rsp), (vector, at, DATA + 0x2000 - depth));
    }
}

#[test]
fn self_modifying_code_is_seen_while_another_vcpu_runs_in_its_page() {
    const ROUNDS: u64 = 20_000;
    // The first: wait: cmp byte [rbx], 0; je wait
    let wait = [0x80, 0x3b, 0, 0x74, 0xfb, 0x0f, 0x0b];
    // The second: again: mov [rip + 1], edi; mov eax, 0; add rdx, rax; dec edi; jnz again; mov byte
    // [rbx], 1
    let patch = [
        0x89, 0x3d, 1, 0, 0, 0, 0xb8, 0, 0, 0, 0, 0x48, 1, 0xc2, 0xff, 0xcf, 0x75, 0xee, 0xc6, 3, 1,
    ];
    let machine = load(2, &[&wait[..], &patch].concat());
    let sums = std::thread::scope(|scope| {
        let runs = [0, 1].map(|index| {
            let change = |state: &mut CpuState| {
                state.rip = WINDOW + 7 * index;
                state.gprs[7] = ROUNDS;
            };
            let mut vcpu = start(&machine, index.try_into().unwrap(), true, change);
            scope.spawn(move || (vcpu.run(), vcpu.cpu.state().gprs[2]))
        });
        runs.map(|run| run.join().unwrap())
    });
    assert_eq!(sums, [(UD_VECTOR, 0), (UD_VECTOR, ROUNDS * (ROUNDS + 1) / 2)]);
}

#[test]
fn straight_line_code_across_many_pages_still_polls_for_interrupts() {
    const PAGES: u64 = 256;
    let nop = [0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0];
    // jmp or jnc to the next page, or nothing but nops
    for code in [vec![0xe9, 0xfb, 0x0f, 0, 0], vec![0x0f, 0x83, 0xfa, 0x0f, 0, 0], nop.repeat(512)]
    {
        let entries = |laps: u64| {
            // dec edi; jz end; jmp rsi; end:
            let machine = load(1, &[0xff, 0xcf, 0x74, 2, 0xff, 0xe6]);
            machine.memory.write_slice(&code, GuestAddress(DATA_RAM)).unwrap();
            for page in 1..=PAGES {
                machine.map(page, 7_u64.wrapping_sub((page - 1) << 12));
            }
            machine.map(PAGES + 1, 7_u64.wrapping_sub((PAGES + 1) << 12));
            let change = |state: &mut CpuState| {
                state.gprs[6] = DATA;
                state.gprs[7] = laps;
            };
            let mut vcpu = start(&machine, 0, true, change);
            assert_eq!((vcpu.run(), vcpu.cpu.state().gprs[7]), (UD_VECTOR, 0));
            vcpu.cpu.stats().entries
        };
        // A time slice lasts 4,096 pages.
        let further = entries(200 + 4096) - entries(200);
        assert!(further >= PAGES - 2, "{further} entries with {:x?}", &code[..2]);
    }
}

#[test]
fn access_at_the_last_gpa_is_ordinary_mmio() {
    // sgdt [rbx] and mov eax, [rbx], with paging off
    for code in [&[0x0f, 0x01, 0x03][..], &[0x8b, 0x03]] {
        let machine = load(1, code);
        let change = |state: &mut CpuState| {
            state.control[0] = 1;
            state.rip = WINDOW_RAM;
            state.gprs[3] = !7;
        };
        assert_eq!(start(&machine, 0, false, change).run(), UD_VECTOR);
    }
}

#[test]
fn privileged_instructions_raise_gp_in_user_mode() {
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
        assert_eq!(start(&machine, 0, true, |state| state.gprs[5] = 0x18).run(), 13, "{code:x?}");
    }
}

#[test]
fn self_modifying_code_runs_its_new_bytes() {
    // again: add al, 1; mov byte [rip - 8], 16; mov byte [rip + 1], 64; add al, 0; loop again
    let code =
        [4, 1, 0xc6, 5, 0xf8, 0xff, 0xff, 0xff, 16, 0xc6, 5, 1, 0, 0, 0, 64, 4, 0, 0xe2, 0xec];
    let mut vcpu = start(&load(1, &code), 0, true, |state| state.gprs[1] = 2);
    assert_eq!((vcpu.run(), vcpu.cpu.state().gprs[0]), (UD_VECTOR, 1 + 64 + 16 + 64));
}

#[test]
fn locked_instructions_are_atomic_between_vcpus() {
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
            let mut vcpu = start(&machine, index, true, |state| {
                state.gprs[6] = DATA;
                state.gprs[7] = ROUNDS;
            });
            scope.spawn(move || assert_eq!(vcpu.run(), UD_VECTOR));
        }
    });
    assert_eq!([0, 8, 16, 62].map(|at| machine.read(DATA_RAM + at)), [2 * ROUNDS; 4]);
}

#[test]
fn compatibility_mode_has_bcd_arithmetic() {
    // The first two are the SDM's examples: 79 + 35 with daa, and 35 - 47 with das. Then come aaa,
    // aam, aad, and pusha with popa.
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
        let mut vcpu = start(&machine, 0, true, |state| state.segments[1] = code_32);
        assert_eq!(vcpu.run(), UD_VECTOR);
        assert_eq!(
            (vcpu.cpu.state().gprs[0], machine.frame()[3] & 1),
            (expected, carry),
            "{code:x?}"
        );
    }
}

#[test]
fn guest_and_debugger_each_get_their_own_breakpoints() {
    // nop; mov [rbx], al; nop
    let machine = load(1, &[0x90, 0x88, 0x03, 0x90]);
    for (address, setting, flags, cause, at) in
        [(WINDOW + 1, 0, 2, 1, 1), (DATA, 1, 2, 1, 3), (0, 0, 0x102, 0x4000, 1)]
    {
        let watch = |state: &mut CpuState| {
            state.debug[0] = address;
            state.debug[7] = 1 | setting << 16;
            state.rflags = flags;
        };
        let mut vcpu = start(&machine, 0, true, watch);
        assert_eq!((vcpu.run(), machine.frame()[1]), (1, WINDOW + at));
        assert_eq!(vcpu.cpu.state().debug[6] & 0x400f, cause);
    }
    let watchpoints = vec![Watchpoint::Execute(0), Watchpoint::Write(DATA, 1)];
    for (traps, stop, at) in [
        (GuestDebug { watchpoints, ..GuestDebug::default() }, DebugStop::Watchpoint(1), 3),
        (
            GuestDebug { software_breakpoints: vec![WINDOW + 3], ..GuestDebug::default() },
            DebugStop::SoftwareBreakpoint(WINDOW + 3),
            3,
        ),
        (GuestDebug { step: true, ..GuestDebug::default() }, DebugStop::Step, 1),
    ] {
        let mut vcpu = start(&machine, 0, true, |_| ());
        vcpu.cpu.set_guest_debug(traps);
        assert_eq!((vcpu.cpu.run(), vcpu.cpu.state().rip), (Exit::Stopped(stop), WINDOW + at));
    }
}

/// Runs with overflow checks on, so that any careless arithmetic would show.
#[test]
fn random_bytes_harm_only_the_guest() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut instructions = 0;
    for _ in 0..300 {
        let machine = load(1, &[]);
        let mut code = [0; 4096];
        rng.fill(&mut code);
        // Add more system instructions, which start with 0F and a low byte.
        for _ in 0..400 {
            code[rng.usize(..4094)..][..2].copy_from_slice(&[0x0f, rng.u8(..0x36)]);
        }
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let mut vcpu = machine.vcpu(0);
        vcpu.cpu.set_guest_debug(GuestDebug { step: true, ..GuestDebug::default() });
        for _ in 0..400 {
            let offset = rng.u64(..4096);
            let is_user = rng.u8(..4) == 0;
            let mut state = match rng.u8(..4) {
                0 => CpuState { rip: offset, ..CpuState::default() },
                _ => Machine::state(WINDOW + offset, is_user),
            };
            match (state.efer, rng.u8(..4)) {
                (0, size) => {
                    state.segments[1].base = WINDOW_RAM;
                    state.control[0] = u64::from(size % 2);
                }
                (_, size @ ..2) => {
                    state.segments[1].attributes ^= [0x2000, 0x6000][usize::from(size)]
                }
                _ => {}
            }
            state.gprs = std::array::from_fn(|_| match rng.u8(..6) {
                0 => rng.u64(..),
                1 => u64::MAX - rng.u64(..16),
                2 => rng.u64(..0x40) + [0, 0x800, 0xc000_0080][rng.usize(..3)],
                _ => DATA + rng.u64(..0x1000),
            });
            vcpu.cpu.reset(Some(state));
            for _ in 0..4 {
                // Nothing would end a halt.
                let rip = vcpu.cpu.state().rip;
                let halts = code
                    .iter()
                    .skip(usize::try_from(rip % 4096).unwrap())
                    .take(15)
                    .any(|byte| *byte == 0xf4);
                if vcpu.cpu.run() != Exit::Stopped(DebugStop::Step)
                    || halts
                    || vcpu.cpu.state().rip.abs_diff(rip) > 15
                {
                    break;
                }
            }
        }
        instructions += vcpu.cpu.stats().instructions;
    }
    assert!(instructions > 100_000, "{instructions}");
}

#[test]
fn cross_modifying_code_ends_a_running_loop() {
    // The first vCPU runs `spin: inc qword [rbx]; jmp spin`. The second waits for that, and
    // overwrites it with a ud2.
    let spin = [0x48, 0xff, 0x03, 0xeb, 0xfb];
    // wait: cmp dword [rbx], 100000; jb wait; mov word [rip - 19], 0x0b0f
    let stop = [
        0x81, 0x3b, 0xa0, 0x86, 1, 0, 0x72, 0xf8, 0x66, 0xc7, 5, 0xed, 0xff, 0xff, 0xff, 0x0f, 0x0b,
    ];
    let machine = load(2, &[&spin[..], &stop].concat());
    std::thread::scope(|scope| {
        for index in 0..2 {
            let mut vcpu = start(&machine, index, true, |state| state.rip += 5 * index as u64);
            scope.spawn(move || assert_eq!(vcpu.run(), UD_VECTOR));
        }
    });
}

#[test]
fn translated_random_bytes_harm_only_the_guest() {
    let mut rng = fastrand::Rng::with_seed(2);
    let machine = load(1, &[]);
    let mut vcpu = machine.vcpu(0);
    // The LAPIC timer ends any loop that the bytes make: its vector is 0x40, and it fires every 100
    // µs.
    let timer = interrupts::program(&[(0x832, 1 << 17 | 0x40), (0x838, 1)], &UD2);
    machine.memory.write_slice(&timer, GuestAddress(WINDOW_RAM)).unwrap();
    vcpu.cpu.reset(Some(Machine::state(WINDOW, false)));
    assert_eq!(vcpu.run(), UD_VECTOR);
    let end = interrupts::program(&[(0x80b, 0)], &UD2);
    machine.memory.write_slice(&end, GuestAddress(0x8000)).unwrap();
    for _ in 0..20_000 {
        let mut code = [0; 64];
        rng.fill(&mut code);
        machine.memory.write_slice(&code, GuestAddress(WINDOW_RAM)).unwrap();
        let near = |rng: &mut fastrand::Rng| {
            if rng.u8(..8) == 0 { rng.u64(..) } else { DATA + rng.u64(..0x1010) }
        };
        let gprs = std::array::from_fn(|_| near(&mut rng));
        vcpu.cpu.reset(Some(CpuState { gprs, rflags: 0x202, ..Machine::state(WINDOW, true) }));
        vcpu.run();
        vcpu.cpu.reset(Some(Machine::state(0x8000, false)));
        assert_eq!(vcpu.run(), UD_VECTOR);
    }
    assert!(vcpu.cpu.stats().translated > 10_000);
}

#[test]
fn user_mode_cannot_enter_a_kernel_translation_block() {
    // User mode: jmp rdx. The kernel: call rdx, and then an iretq to user mode.
    let machine = load(1, &[0xff, 0xe2]);
    let kernel =
        [0xff, 0xd2, 0x6a, 0x2b, 0x54, 0x6a, 2, 0x6a, 0x33, 0x68, 0, 0, 0, 0x20, 0x48, 0xcf];
    machine.memory.write_slice(&kernel, GuestAddress(0x8000)).unwrap();
    // inc eax; ret
    machine.write(0x8100, 0xc3_c0ff);
    let mut vcpu = start(&machine, 0, false, |state| {
        state.rip = 0x8000;
        state.gprs[2] = 0x8100;
    });
    assert_eq!((vcpu.run(), machine.frame()[1]), (PF_VECTOR, 0x8100));
    assert_eq!(vcpu.cpu.state().gprs[0], 1);
}
