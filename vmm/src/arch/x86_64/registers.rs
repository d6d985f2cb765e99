//! A vCPU's registers, as a debugger sees them.

/// A segment register, or the register of a descriptor table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentRegister {
    /// Zero for a table.
    pub selector: u16,
    /// The linear address of its start.
    pub base: u64,
    /// Its last valid offset.
    pub limit: u32,
    /// Bits 40 to 55 of its descriptor, without the limit; zero for a table.
    pub attributes: u16,
}

/// The registers of an x86-64 processor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registers {
    /// In the order of [`GENERAL`](Self::GENERAL).
    pub general: [u64; 16],
    /// The instruction pointer.
    pub rip: u64,
    /// The flags.
    pub rflags: u64,
    /// In the order of [`SEGMENTS`](Self::SEGMENTS).
    pub segments: [SegmentRegister; 10],
    /// CR0 to CR4; there is no CR1.
    pub control: [u64; 5],
    /// The extended feature enable register.
    pub efer: u64,
    /// The x87 and SSE registers, as `fxsave` stores them.
    pub fxsave: [u8; 512],
}

impl Registers {
    /// The names of the general registers, in gdb's order.
    pub const GENERAL: [&str; 16] = [
        "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12",
        "r13", "r14", "r15",
    ];

    /// The names of the segment and table registers.
    pub const SEGMENTS: [&str; 10] =
        ["cs", "ss", "ds", "es", "fs", "gs", "ldt", "tr", "gdt", "idt"];

    /// The registers as a Linux core file has them: `user_regs_struct`.
    pub(crate) fn for_core_file(&self) -> [u64; 27] {
        let [rax, rbx, rcx, rdx, rsi, rdi, rbp, rsp, r8, r9, r10, r11, r12, r13, r14, r15] =
            self.general;
        let [cs, ss, ds, es, fs, gs, ..] = self.segments.map(|segment| u64::from(segment.selector));
        let (rip, flags, fs_base, gs_base) =
            (self.rip, self.rflags, self.segments[4].base, self.segments[5].base);
        [
            r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, 0, rip, cs,
            flags, rsp, ss, fs_base, gs_base, ds, es, fs, gs,
        ]
    }
}
