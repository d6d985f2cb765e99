//! Entering and leaving translated code.
//!
//! There the host's flags and vector registers are the guest's, and eleven of its general registers
//! have homes in the host's. The code leaves by a jump, with a [`Cause`] and a [`Key`] in ECX.

use std::arch::asm;
use std::mem::offset_of;

use super::SLICE;
use super::pages::Key;
use super::stubs::Cause;
use crate::flags::{DIRECTION, INTERRUPTS, OVERFLOW, STATUS, flag};
use crate::memory::{PAGE, Table, is_canonical};
use crate::state::{FS, GS, RSP, State};

/// The host's scratch registers. Only RCX can be tested without a change to the flags.
pub(super) const COUNT: u8 = 1;
pub(super) const SPARE: u8 = 13;
pub(super) const ADDRESS: u8 = 14;
/// Points [`BIAS`] bytes into the TLB's table.
pub(super) const TABLE: u8 = 15;
/// The frame is then within a byte's reach. As a shift's count, the register means 12.
pub(super) const BIAS: i32 = 64 + 12;

/// The host's register for each of the guest's. The others stay in the frame.
pub(super) const HOMES: [u8; 16] = {
    const NO: u8 = TABLE;
    [0, 9, 2, 3, 10, 5, 6, 7, 8, NO, NO, NO, 12, 11, NO, NO]
};
pub(super) const HOMELESS: [usize; 5] = [9, 10, 11, 14, 15];

/// The flags that a program of the host always has.
const HOST_FLAGS: u64 = 2 | INTERRUPTS;

/// What translated code keeps in memory.
#[repr(C, align(64))]
pub(crate) struct Frame {
    pub(super) homeless: [u64; 5],
    /// The guest's address of the page that is running.
    pub(super) page: u64,
    /// What is left of the slice.
    pub(super) budget: u64,
    pub(super) kept: [u64; 2],
    pub(super) bases: [u64; 2],
    /// With the interrupt flag, what turns the host's flags into the guest's.
    pub(super) other_flags: u64,
    pub(super) interrupts: u64,
    /// Not zero if strings run downwards.
    pub(super) direction: u64,
    /// Not zero if `sti` must let an interrupt in.
    pub(super) interrupt_waits: u64,
    /// Not zero unless the guest's vector registers are loaded.
    pub(super) lacks_vectors: u64,
    /// The offset of the last branch out of a page, above what it added to the stack pointer.
    /// Negative if the page just ended.
    pub(super) branch: i32,
    pub(super) exit: u64,
    own_stack: u64,
    host_stack: u64,
    host_mxcsr: u32,
}

/// The host's stack for translated code. It has the return addresses of the guest's calls, so that
/// the host predicts its returns, and it outlasts a visit to the interpreter.
pub(super) struct Stack {
    words: Vec<u64>,
    pointer: u64,
}

impl Stack {
    const DEEPEST_START: u64 = 8 * 1024;
    /// A signal's handler may run on it too.
    const SIZE: u64 = Self::DEEPEST_START + 8 * SLICE + (256 << 10);

    /// A return with no call before it goes to `bottom`.
    pub(super) fn new(bottom: u64) -> Self {
        let mut words = vec![0; Self::SIZE as usize / 8];
        words.last_mut().into_iter().for_each(|last| *last = bottom);
        Self { words, pointer: 0 }
    }

    fn top(&mut self) -> u64 {
        self.words.as_mut_ptr().expose_provenance() as u64 + Self::SIZE - 8
    }

    pub(super) fn empty(&mut self) {
        self.pointer = self.top();
    }

    /// Makes room for the calls of a slice. Many calls never return.
    pub(super) fn make_room(&mut self) {
        if self.top() - self.pointer > Self::DEEPEST_START {
            self.empty();
        }
    }
}

/// Runs `code` on `state`. Returns why it stopped, at which key, and from which jump.
///
/// It is inlined, since a return from it would spoil the host's prediction of the guest's.
///
/// # Safety
///
/// `code`, the jump table and the stack must lead to translated code, and the stack have room for
/// the frame's budget. With vectors loaded, MXCSR must mask every exception.
#[inline(always)]
pub(super) unsafe fn enter(
    code: u64,
    state: &mut State,
    table: &mut Table,
    stack: &mut Stack,
) -> (Cause, Key, u32) {
    let (frame, flags) = (&mut table.frame, state.rflags);
    for (kept, number) in frame.homeless.iter_mut().zip(HOMELESS) {
        *kept = state.general[number];
    }
    (frame.page, frame.own_stack) = (state.rip & !(PAGE - 1), stack.pointer);
    (frame.interrupts, frame.direction) = (flags & INTERRUPTS, flags & DIRECTION);
    frame.other_flags = (flags & !(STATUS | INTERRUPTS)).wrapping_sub(HOST_FLAGS);
    frame.bases = [state.segments[FS].base, state.segments[GS].base];
    // As `lahf` and `seto` give them.
    let mut status = (flags & 0xff) << 8 | u64::from(flags & OVERFLOW != 0);
    let (stop, jump, address): (u64, u64, u64);
    // SAFETY: the caller vouches for the code, which reaches only the table, its stack and the
    // guest's RAM. Each register that it changes is saved or declared.
    unsafe {
        asm!(
            "push rbx; push rbp; push rsi",
            "mov [r15 + {host_stack}], rsp",
            "lea rbx, [rip + 3f]; mov [r15 + {exit}], rbx",
            "cmp qword ptr [r15 + {lacks_vectors}], 0",
            "jne 2f",
            "stmxcsr [r15 + {host_mxcsr}]; ldmxcsr [rsi + {mxcsr}]",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "movups xmm\\n, [rsi + {xmm} + 16 * \\n]",
            ".endr",
            "2:",
            "lea r13, [rsi + {general}]",
            "add al, 0x7f; sahf",
            "mov rax, [r13]; mov r9, [r13 + 8]; mov rdx, [r13 + 16]; mov rbx, [r13 + 24]",
            "mov r10, [r13 + 32]; mov rbp, [r13 + 40]; mov rsi, [r13 + 48]; mov rdi, [r13 + 56]",
            "mov r8, [r13 + 64]; mov r12, [r13 + 96]; mov r11, [r13 + 104]",
            "mov rsp, [r15 + {own_stack}]",
            "jmp rcx",
            "3:",
            "mov [r15 + {own_stack}], rsp; mov rsp, [r15 + {host_stack}]",
            "push r13; mov r13, [rsp + 8]; lea r13, [r13 + {general}]",
            "mov [r13], rax; mov [r13 + 8], r9; mov [r13 + 16], rdx; mov [r13 + 24], rbx",
            "mov [r13 + 32], r10; mov [r13 + 40], rbp; mov [r13 + 48], rsi; mov [r13 + 56], rdi",
            "mov [r13 + 64], r8; mov [r13 + 96], r12; mov [r13 + 104], r11",
            "lahf; seto al",
            "pop r13; pop rsi; pop rbp; pop rbx",
            "cmp qword ptr [r15 + {lacks_vectors}], 0",
            "jne 4f",
            "stmxcsr [rsi + {mxcsr}]; ldmxcsr [r15 + {host_mxcsr}]",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "movups [rsi + {xmm} + 16 * \\n], xmm\\n",
            ".endr",
            "4:",
            exit = const offset_of!(Table, frame.exit) as i32 - BIAS,
            own_stack = const offset_of!(Table, frame.own_stack) as i32 - BIAS,
            host_stack = const offset_of!(Table, frame.host_stack) as i32 - BIAS,
            host_mxcsr = const offset_of!(Table, frame.host_mxcsr) as i32 - BIAS,
            lacks_vectors = const offset_of!(Table, frame.lacks_vectors) as i32 - BIAS,
            general = const offset_of!(State, general),
            mxcsr = const offset_of!(State, fpu.mxcsr),
            xmm = const offset_of!(State, fpu.xmm),
            inout("rax") status,
            inout("rcx") code => stop,
            inout("rsi") &raw mut *state => _,
            in("r15") (&raw mut *table).wrapping_byte_add(BIAS as usize),
            out("r12") _, out("r13") jump, out("r14") address,
            clobber_abi("C"),
        );
    }
    let (frame, (mut cause, mut key)) = (&table.frame, Cause::split(stop as u32));
    for (kept, number) in frame.homeless.iter().zip(HOMELESS) {
        state.general[number] = *kept;
    }
    stack.pointer = frame.own_stack;
    // The branch itself must fault, so it is undone for the interpreter.
    if matches!(cause, Cause::Unknown | Cause::Far) && !is_canonical(address) && frame.branch >= 0 {
        state.general[RSP] = state.general[RSP].wrapping_sub(frame.branch as i8 as u64);
        (cause, key) = (Cause::Instruction, Key::new(0, (frame.branch >> 8) as u16));
    }
    state.rip = match cause {
        Cause::Unknown | Cause::Far => address,
        _ => frame.page + u64::from(key.offset()),
    };
    let status = status >> 8 & 0xff & STATUS | flag(OVERFLOW, status & 1 != 0);
    state.rflags = flags & !(STATUS | INTERRUPTS) | status | frame.interrupts;
    (cause, key, jump as u32)
}
