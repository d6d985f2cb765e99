//! The registers of x86-64, as gdb has them.

pub(super) use gdbstub_arch::x86::X86_64_SSE as Arch;
pub(super) use gdbstub_arch::x86::reg::X86_64CoreRegs as Core;
use gdbstub_arch::x86::reg::{X86SegmentRegs, X87FpuInternalRegs};
use quoll_vmm::Registers;

// Offsets in the FXSAVE area.
const MXCSR: usize = 24;
const X87: usize = 32;
const XMM: usize = 160;

pub(super) fn show(registers: &Registers, out: &mut Core) {
    let [cs, ss, ds, es, fs, gs, ..] = registers.segments.map(|segment| segment.selector.into());
    let area = &registers.fxsave;
    let short = |at: usize| u32::from(u16::from_le_bytes([area[at], area[at + 1]]));
    let long = |at: usize| short(at) | short(at + 2) << 16;
    // FXSAVE keeps one bit a register, for whether it is in use; gdb wants two, with 3 for empty.
    let ftag = (0..8).filter(|bit| area[4] >> bit & 1 == 0).map(|bit| 3 << (2 * bit)).sum();
    let fpu = X87FpuInternalRegs {
        fctrl: short(0),
        fstat: short(2),
        ftag,
        fop: short(6),
        fioff: long(8),
        fiseg: long(12),
        fooff: long(16),
        foseg: long(20),
    };
    (out.regs, out.rip, out.eflags) =
        (registers.general, registers.rip, u32::try_from(registers.rflags).unwrap_or(0));
    (out.segments, out.fpu, out.mxcsr) =
        (X86SegmentRegs { cs, ss, ds, es, fs, gs }, fpu, long(MXCSR));
    out.st
        .iter_mut()
        .zip(area[X87..].chunks(16))
        .for_each(|(value, bytes)| value.copy_from_slice(&bytes[..10]));
    out.xmm
        .iter_mut()
        .zip(area[XMM..].as_chunks().0)
        .for_each(|(value, bytes)| *value = u128::from_le_bytes(*bytes));
}

pub(super) fn change(registers: &mut Registers, new: &Core) {
    (registers.general, registers.rip, registers.rflags) = (new.regs, new.rip, new.eflags.into());
    let area = &mut registers.fxsave;
    area[MXCSR..][..4].copy_from_slice(&new.mxcsr.to_le_bytes());
    area[X87..]
        .chunks_mut(16)
        .zip(new.st)
        .for_each(|(bytes, value)| bytes[..10].copy_from_slice(&value));
    area[XMM..]
        .chunks_mut(16)
        .zip(new.xmm)
        .for_each(|(bytes, value)| bytes.copy_from_slice(&value.to_le_bytes()));
}
