//! The processor state in which a kernel starts.

use quoll_virtio::Memory;
use vm_memory::{Bytes, GuestAddress};
use zerocopy::IntoBytes;

use super::layout;
use crate::error::{Context, ErrorKind, Result};

/// What firmware leaves in the MSRs, on a processor that has them.
pub(crate) const BOOT_MSRS: [(u32, u64); 3] = [
    // IA32_MISC_ENABLE: fast string operations; no branch trace store, no PEBS.
    (0x1a0, 0x1801),
    // IA32_MTRR_DEF_TYPE: enabled, and all memory is write-back.
    (0x2ff, 0x806),
    // AMD's HWCR: the TSC counts at a constant rate.
    (0xc001_0015, 1 << 24),
];

const CR0_PROTECTED: u64 = 0x11;
const CR0_PAGING: u64 = 1 << 31;
const CR4_PAE: u64 = 1 << 5;
const EFER_LONG_MODE: u64 = 0x500;
const PRESENT_WRITABLE: u64 = 0x3;
const LARGE_PAGE: u64 = 0x80;

/// A segment that starts at address zero.
#[derive(Clone, Copy)]
pub(crate) struct Segment {
    pub(crate) selector: u16,
    pub(crate) limit: u32,
    /// Bits 40 to 55 of a descriptor, without the limit.
    pub(crate) attributes: u16,
}

impl Segment {
    // The selectors are those that Linux's boot protocol asks for.
    const CODE_32: Self = Self { selector: 0x10, limit: u32::MAX, attributes: 0xc09b };
    const CODE_64: Self = Self { attributes: 0xa09b, ..Self::CODE_32 };
    pub(crate) const DATA: Self = Self { selector: 0x18, limit: u32::MAX, attributes: 0xc093 };
    pub(crate) const TASK: Self = Self { selector: 0x20, limit: 0x67, attributes: 0x008b };

    fn descriptor(self) -> u64 {
        let limit = u64::from(self.limit);
        u64::from(self.attributes) << 40 | limit >> 28 << 48 | limit & 0xffff
    }
}

/// The registers of the processor that boots. The others are zero, and interrupts are off.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) rip: u64,
    pub(crate) rsp: u64,
    pub(crate) rsi: u64,
    pub(crate) rbx: u64,
    pub(crate) code: Segment,
    /// Base and limit.
    pub(crate) gdt: (u64, u16),
    pub(crate) cr0: u64,
    pub(crate) cr3: u64,
    pub(crate) cr4: u64,
    pub(crate) efer: u64,
}

impl Entry {
    /// Flat 32-bit protected mode, without paging.
    pub(crate) fn protected_mode(memory: &Memory, rip: u64) -> Result<Self> {
        Self::with_code(memory, rip, Segment::CODE_32)
    }

    /// 64-bit mode, with the first 4 GiB mapped to themselves.
    pub(crate) fn long_mode(memory: &Memory, rip: u64) -> Result<Self> {
        let table = |number: u64| (layout::PAGE_TABLES + number * 4096) | PRESENT_WRITABLE;
        let mut tables = vec![0; 1024];
        tables[0] = table(1);
        tables[512..516].copy_from_slice(&[2, 3, 4, 5].map(table));
        tables.extend((0..2048).map(|page| page << 21 | LARGE_PAGE | PRESENT_WRITABLE));
        write(memory, layout::PAGE_TABLES, tables.as_bytes())?;
        Ok(Self {
            cr0: CR0_PROTECTED | CR0_PAGING,
            cr3: layout::PAGE_TABLES,
            cr4: CR4_PAE,
            efer: EFER_LONG_MODE,
            ..Self::with_code(memory, rip, Segment::CODE_64)?
        })
    }

    fn with_code(memory: &Memory, rip: u64, code: Segment) -> Result<Self> {
        let gdt =
            [0, 0, code.descriptor(), Segment::DATA.descriptor(), Segment::TASK.descriptor(), 0];
        write(memory, layout::GDT, gdt.as_bytes())?;
        Ok(Self {
            rip,
            rsp: layout::STACK_TOP,
            rsi: 0,
            rbx: 0,
            code,
            gdt: (layout::GDT, 6 * 8 - 1),
            cr0: CR0_PROTECTED,
            cr3: 0,
            cr4: 0,
            efer: 0,
        })
    }
}

/// Puts boot data into the guest's RAM.
pub(super) fn write(memory: &Memory, address: u64, data: &[u8]) -> Result<()> {
    memory.write_slice(data, GuestAddress(address)).context(ErrorKind::Boot, "RAM is too small")
}
