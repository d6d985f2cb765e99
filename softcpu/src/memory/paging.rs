//! Walking the guest's page tables.

use super::{Access, Host, PAGE, is_canonical};
use crate::Cpu;
use crate::cpuid::ADDRESS_BITS;
use crate::fault::{Fault, Result};
use crate::state::{
    CR0_PAGING, CR0_WRITE_PROTECT, CR4_GLOBAL_PAGES, CR4_LARGE_PAGES, CR4_PAE, EFER_NO_EXECUTE,
};

const PRESENT: u64 = 1;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const GLOBAL: u64 = 1 << 8;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME: u64 = (1 << ADDRESS_BITS) - PAGE;
const TOO_HIGH: u64 = (1 << 52) - (1 << ADDRESS_BITS);

/// The low bits of a page fault's code.
const ABSENT: u16 = 0;
const FORBIDDEN: u16 = 1;
const RESERVED: u16 = 9;

pub(super) struct Translation {
    pub(super) physical: u64,
    /// By [`Access`]: what needs no further walk.
    pub(super) allowed: [bool; 3],
    pub(super) is_large: bool,
    pub(super) is_global: bool,
}

impl Cpu {
    pub(super) fn translate(
        &mut self,
        address: u64,
        access: Access,
        user: bool,
    ) -> Result<Translation> {
        if self.state.control[0] & CR0_PAGING == 0 {
            return Ok(Translation {
                physical: address,
                allowed: [true; 3],
                is_large: false,
                is_global: false,
            });
        }
        Fault::PROTECTION.unless(is_canonical(address))?;
        self.counts.walks += 1;
        loop {
            match self.walk(address, access, user) {
                Ok(Some(translation)) => return Ok(translation),
                Ok(None) => {}
                Err(cause) => {
                    let is_fetch =
                        access == Access::Execute && self.state.efer & EFER_NO_EXECUTE != 0;
                    let kind = u16::from(access == Access::Write) << 1 | u16::from(is_fetch) << 4;
                    self.state.control[2] = address;
                    self.tlb.forget_slot(address);
                    return Err(Fault::PAGE.with(cause | kind | u16::from(user) << 2));
                }
            }
        }
    }

    /// `None` if another processor changed an entry meanwhile.
    fn walk(
        &self,
        address: u64,
        access: Access,
        user: bool,
    ) -> std::result::Result<Option<Translation>, u16> {
        let ([cr0, _, _, cr3, cr4], is_long) = (self.state.control, self.state.is_long());
        let entry_at = |at, size| {
            // SAFETY: the processor holds its chipset, and so the RAM.
            let host = unsafe { Host::of(&self.chipset.memory, at) }.ok_or(ABSENT)?;
            Some((host, host.load(size))).filter(|(_, entry)| entry & PRESENT != 0).ok_or(ABSENT)
        };
        // The size of an entry, the bits that each level takes, and the first table and level.
        let (size, step, mut table, mut shift) = match cr4 & CR4_PAE != 0 {
            true if is_long => (8, 9, cr3, 39),
            true => (8, 9, entry_at((cr3 & 0xffff_ffe0) + 8 * (address >> 30 & 3), 8)?.1, 21),
            false => (4, 10, cr3, 22),
        };
        let reserved =
            TOO_HIGH | if self.state.efer & EFER_NO_EXECUTE == 0 { NO_EXECUTE } else { 0 };
        let mut rights = WRITABLE | USER | NO_EXECUTE;
        loop {
            let index = address >> shift & ((1 << step) - 1);
            let at = (table & FRAME) + index * u64::from(size);
            let (host, entry) = entry_at(at, size)?;
            let is_large =
                shift > 12 && entry & LARGE != 0 && (size == 8 || cr4 & CR4_LARGE_PAGES != 0);
            let within = (1 << shift) - 1;
            // Bit 12 of a large page picks its memory type. There are no pages of 1 GiB.
            if entry & reserved != 0 || is_large && (shift > 22 || entry & within >= 2 * PAGE) {
                return Err(RESERVED);
            }
            rights &= entry ^ NO_EXECUTE;
            let is_leaf = is_large || shift == 12;
            let may_write = rights & WRITABLE != 0 || !user && cr0 & CR0_WRITE_PROTECT == 0;
            let mut allowed = [true, may_write, rights & NO_EXECUTE != 0];
            if is_leaf && (user && rights & USER == 0 || !allowed[access as usize]) {
                return Err(FORBIDDEN);
            }
            let marked =
                entry | ACCESSED | if is_leaf && access == Access::Write { DIRTY } else { 0 };
            if marked != entry {
                self.log_write(at, 1);
                if !host.replace(size, entry, marked) {
                    return Ok(None);
                }
            }
            if is_leaf {
                allowed[Access::Write as usize] &= marked & DIRTY != 0;
                let physical = entry & FRAME & !within | address & within;
                let is_global = entry & GLOBAL != 0 && cr4 & CR4_GLOBAL_PAGES != 0;
                return Ok(Some(Translation { physical, allowed, is_large, is_global }));
            }
            (table, shift) = (entry, shift - step);
        }
    }
}
