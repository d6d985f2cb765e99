//! Entering and leaving translated code.
//!
//! There the host's flags and vector registers are the guest's, and eleven of its general registers
//! have homes in the host's. The code returns a site's number in ECX, or zero with the guest's next
//! address in [`ADDRESS`].

use std::arch::asm;
use std::mem::offset_of;

use crate::flags::{INTERRUPTS, STATUS};
use crate::memory::Tables;
use crate::state::{FS, GS, State};

/// The host's scratch registers. `jrcxz` is the one branch that leaves the flags alone.
pub(super) const COUNT: u8 = 1;
pub(super) const SPARE: u8 = 13;
pub(super) const ADDRESS: u8 = 14;
/// Points to the TLB's tables.
pub(super) const TABLES: u8 = 15;
/// The frame is on the stack, above the return address.
pub(super) const STACK: u8 = 4;
pub(super) const FRAME: i32 = 8;

/// The host's register for each of the guest's. The others stay in the frame.
pub(super) const HOMES: [Option<u8>; 16] = [
    Some(0),
    Some(9),
    Some(2),
    Some(3),
    Some(10),
    Some(5),
    Some(6),
    Some(7),
    Some(8),
    None,
    None,
    None,
    Some(12),
    Some(11),
    None,
    None,
];

/// The flags that a program of the host always has.
const HOST_FLAGS: u64 = 2 | INTERRUPTS;

#[derive(Default)]
#[repr(C)]
pub(super) struct Frame {
    pub(super) general: [u64; 16],
    /// With the interrupt flag, what turns the host's flags into the guest's.
    pub(super) other_flags: u64,
    pub(super) interrupts: u64,
    /// Not zero if `sti` must let an interrupt in.
    pub(super) interrupt_waits: u64,
    pub(super) bases: [u64; 2],
    /// The branches that are left, of those that can close a loop.
    pub(super) budget: u64,
    /// Not zero unless the guest's vector registers are loaded.
    pub(super) lacks_vectors: u64,
    pub(super) jumps: u64,
    pub(super) kept: u64,
    status: u64,
    rip: u64,
    /// The guest's and the host's.
    mxcsr: [u32; 2],
    xmm: u64,
    home: u64,
}

/// Runs `code` on `state`, and returns the site at which it stopped.
///
/// # Safety
///
/// `code` must be translated code that is right for these tables and for `frame.jumps`, and with
/// vectors loaded, MXCSR must mask every exception.
pub(super) unsafe fn enter(
    code: u64,
    state: &mut State,
    tables: &Tables,
    frame: &mut Frame,
) -> u32 {
    (frame.general, frame.rip, frame.status) = (state.general, state.rip, state.rflags & STATUS);
    frame.interrupts = state.rflags & INTERRUPTS;
    frame.other_flags = (state.rflags & !(STATUS | INTERRUPTS)).wrapping_sub(HOST_FLAGS);
    frame.bases = [FS, GS].map(|index| state.segments[index].base);
    frame.mxcsr[0] = state.fpu.mxcsr;
    frame.xmm = state.fpu.xmm.as_mut_ptr().expose_provenance() as u64;
    let site: u64;
    // SAFETY: the caller vouches for the code, which reaches only the frame, the tables and the
    // guest's RAM. Each register that it changes is saved or declared.
    unsafe {
        asm!(
            "push rbx; push rbp",
            "mov [rsi + {home}], rsi",
            "sub rsp, {size}",
            ".set at, 0",
            ".rept {size} / 16",
            "movups xmm0, [rsi + at]; movups [rsp + at], xmm0",
            ".set at, at + 16",
            ".endr",
            "cmp qword ptr [rsp + {lacks_vectors}], 0",
            "jne 2f",
            "stmxcsr [rsp + {mxcsr} + 4]; ldmxcsr [rsp + {mxcsr}]",
            "mov rax, [rsp + {xmm}]",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "movups xmm\\n, [rax + 16 * \\n]",
            ".endr",
            "2:",
            "push qword ptr [rsp + {status}]; popfq",
            "mov r14, [rsp + {rip}]",
            "mov rax, [rsp]; mov r9, [rsp + 8]; mov rdx, [rsp + 16]; mov rbx, [rsp + 24]",
            "mov r10, [rsp + 32]; mov rbp, [rsp + 40]; mov rsi, [rsp + 48]; mov rdi, [rsp + 56]",
            "mov r8, [rsp + 64]; mov r12, [rsp + 96]; mov r11, [rsp + 104]",
            "call rcx",
            "mov r13, [rsp + {home}]",
            "pushfq; pop qword ptr [r13 + {status}]",
            "mov [r13 + {rip}], r14",
            "mov [r13], rax; mov [r13 + 8], r9; mov [r13 + 16], rdx; mov [r13 + 24], rbx",
            "mov [r13 + 32], r10; mov [r13 + 40], rbp; mov [r13 + 48], rsi; mov [r13 + 56], rdi",
            "mov [r13 + 64], r8; mov [r13 + 96], r12; mov [r13 + 104], r11",
            ".irp at, 72, 80, 88, 112, 120, {interrupts}, {budget}",
            "mov rax, [rsp + \\at]; mov [r13 + \\at], rax",
            ".endr",
            "cmp qword ptr [rsp + {lacks_vectors}], 0",
            "jne 3f",
            "stmxcsr [r13 + {mxcsr}]; ldmxcsr [rsp + {mxcsr} + 4]",
            "mov rax, [rsp + {xmm}]",
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
            "movups [rax + 16 * \\n], xmm\\n",
            ".endr",
            "3:",
            "add rsp, {size}",
            "pop rbp; pop rbx",
            size = const size_of::<Frame>(),
            home = const offset_of!(Frame, home),
            lacks_vectors = const offset_of!(Frame, lacks_vectors),
            mxcsr = const offset_of!(Frame, mxcsr),
            xmm = const offset_of!(Frame, xmm),
            status = const offset_of!(Frame, status),
            rip = const offset_of!(Frame, rip),
            interrupts = const offset_of!(Frame, interrupts),
            budget = const offset_of!(Frame, budget),
            inout("rcx") code => site,
            inout("rsi") &raw mut *frame => _,
            in("r15") tables,
            out("r12") _, out("r13") _, out("r14") _,
            clobber_abi("C"),
        );
    }
    (state.general, state.rip, state.fpu.mxcsr) = (frame.general, frame.rip, frame.mxcsr[0]);
    state.rflags = state.rflags & !(STATUS | INTERRUPTS) | frame.status & STATUS | frame.interrupts;
    site as u32
}

const _: () = assert!(size_of::<Frame>().is_multiple_of(16));
