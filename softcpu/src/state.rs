//! The registers.

use serde::{Deserialize, Serialize};

use crate::Fpu;

pub(crate) const RAX: usize = 0;
pub(crate) const RCX: usize = 1;
pub(crate) const RDX: usize = 2;
pub(crate) const RBX: usize = 3;
pub(crate) const RSP: usize = 4;
pub(crate) const RBP: usize = 5;
pub(crate) const RSI: usize = 6;
pub(crate) const RDI: usize = 7;
pub(crate) const R11: usize = 11;

pub(crate) const ES: usize = 0;
pub(crate) const CS: usize = 1;
pub(crate) const SS: usize = 2;
pub(crate) const DS: usize = 3;
pub(crate) const FS: usize = 4;
pub(crate) const GS: usize = 5;

pub(crate) const CR0_PROTECTED: u64 = 1;
pub(crate) const CR0_MONITOR: u64 = 1 << 1;
pub(crate) const CR0_EMULATE: u64 = 1 << 2;
pub(crate) const CR0_SWITCHED: u64 = 1 << 3;
pub(crate) const CR0_WRITE_PROTECT: u64 = 1 << 16;
pub(crate) const CR0_PAGING: u64 = 1 << 31;
pub(crate) const CR4_NO_USER_TSC: u64 = 1 << 2;
pub(crate) const CR4_LARGE_PAGES: u64 = 1 << 4;
pub(crate) const CR4_PAE: u64 = 1 << 5;
pub(crate) const CR4_GLOBAL_PAGES: u64 = 1 << 7;
pub(crate) const CR4_FXSAVE: u64 = 1 << 9;
pub(crate) const CR4_SIMD_FAULTS: u64 = 1 << 10;
pub(crate) const CR4_BASES: u64 = 1 << 16;
pub(crate) const EFER_SYSCALL: u64 = 1;
pub(crate) const EFER_LONG_ENABLED: u64 = 1 << 8;
pub(crate) const EFER_LONG: u64 = 1 << 10;
pub(crate) const EFER_NO_EXECUTE: u64 = 1 << 11;

pub(crate) const DR6_FIXED: u64 = 0xffff_0ff0;
pub(crate) const DR7_FIXED: u64 = 0x400;

/// A segment register, or the register of a descriptor table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    /// Zero for a table.
    pub selector: u16,
    /// The linear address of its start.
    pub base: u64,
    /// Its last valid offset.
    pub limit: u32,
    /// Bits 40 to 55 of its descriptor, without the limit.
    pub attributes: u16,
}

impl Segment {
    pub(crate) const DATA: u16 = 0xc093;
    pub(crate) const CODE_32: u16 = 0xc09b;
    pub(crate) const CODE_64: u16 = 0xa09b;

    /// One that spans all of memory.
    pub(crate) fn flat(selector: u16, attributes: u16, level: u8) -> Self {
        Self { selector, base: 0, limit: u32::MAX, attributes: attributes | u16::from(level) << 5 }
    }

    /// The type, with bit 4 set for code and data.
    pub(crate) fn kind(self) -> u16 {
        self.attributes & 0x1f
    }

    pub(crate) fn level(self) -> u8 {
        (self.attributes >> 5 & 3) as u8
    }

    pub(crate) fn is_present(self) -> bool {
        self.attributes & 0x80 != 0
    }

    pub(crate) fn is_code(self) -> bool {
        self.kind() >= 0x18
    }

    pub(crate) fn is_conforming(self) -> bool {
        self.kind() >= 0x1c
    }

    pub(crate) fn is_readable(self) -> bool {
        self.kind() >= 0x10 && (!self.is_code() || self.kind() & 2 != 0)
    }

    pub(crate) fn is_writable(self) -> bool {
        self.kind() & 0x1a == 0x12
    }

    pub(crate) fn is_long(self) -> bool {
        self.attributes & 0x2000 != 0
    }

    pub(crate) fn is_big(self) -> bool {
        self.attributes & 0x4000 != 0
    }
}

/// The registers that a debugger knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// In the order of their encoding: RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8 to R15.
    pub general: [u64; 16],
    /// The instruction pointer. During an instruction it points to the next.
    pub rip: u64,
    /// The flags.
    pub rflags: u64,
    /// In the order of their encoding: ES, CS, SS, DS, FS, GS.
    pub segments: [Segment; 6],
    /// The local descriptor table.
    pub ldt: Segment,
    /// The task state segment.
    pub task: Segment,
    /// The global descriptor table.
    pub gdt: Segment,
    /// The interrupt descriptor table.
    pub idt: Segment,
    /// CR0 to CR4; there is no CR1.
    pub control: [u64; 5],
    /// DR0 to DR7; there are no DR4 and DR5.
    pub debug: [u64; 8],
    /// The extended feature enable register.
    pub efer: u64,
    /// The x87 and SSE registers.
    pub fpu: Fpu,
}

impl Default for State {
    /// As at power-on.
    fn default() -> Self {
        let segment = |attributes| Segment { limit: 0xffff, attributes, ..Segment::default() };
        let mut segments = [segment(0x93); 6];
        segments[CS] = Segment { selector: 0xf000, base: 0xf_0000, ..segment(0x9b) };
        Self {
            general: [0; 16],
            rip: 0xfff0,
            rflags: 2,
            segments,
            ldt: segment(0x82),
            task: segment(0x8b),
            gdt: segment(0),
            idt: segment(0),
            control: [0x6000_0010, 0, 0, 0, 0],
            debug: [0, 0, 0, 0, 0, 0, DR6_FIXED, DR7_FIXED],
            efer: 0,
            fpu: Fpu::default(),
        }
    }
}

/// What follows from the segment and control registers, and is needed for each instruction.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    /// The default size of an address in bytes: 2, 4 or 8.
    pub(crate) width: u8,
    /// The size of the stack pointer.
    pub(crate) stack_width: u8,
    /// The privilege level.
    pub(crate) level: u8,
}

impl Mode {
    #[inline]
    pub(crate) fn is_64(self) -> bool {
        self.width == 8
    }

    #[inline]
    pub(crate) fn is_user(self) -> bool {
        self.level == 3
    }
}

impl State {
    pub(crate) fn is_protected(&self) -> bool {
        self.control[0] & CR0_PROTECTED != 0
    }

    pub(crate) fn is_long(&self) -> bool {
        self.efer & EFER_LONG != 0
    }

    pub(crate) fn mode(&self) -> Mode {
        let is_64 = self.is_long() && self.segments[CS].is_long();
        let [width, stack_width] = [CS, SS].map(|index| match self.segments[index].is_big() {
            _ if is_64 => 8,
            true => 4,
            false => 2,
        });
        let level = if self.is_protected() { self.segments[SS].level() } else { 0 };
        Mode { width, stack_width, level }
    }
}
