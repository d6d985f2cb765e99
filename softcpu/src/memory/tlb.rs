//! The cache of translations, from linear pages to host addresses.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::{Access, Host, PAGE, populate};
use crate::translate::Frame;

/// A page's slot is the low 16 bits of its number, which translated code gets in one move.
pub(crate) const SLOTS: usize = 1 << 16;
/// Past this many fills, the cache starts afresh.
const MOST_FILLS: usize = SLOTS / 2;
/// Large pages are noted by the 4 MiB that they lie in, hashed to this many bits.
const LARGE_BITS: u64 = 1024;

/// Slots this close to the first cannot have zero for an empty tag.
const NEAR: usize = 16;

/// The entries of one privilege. Only those that are used take memory.
#[repr(C)]
pub(crate) struct Table {
    /// Here, so that one register leads translated code to all that it needs.
    pub(crate) frame: Frame,
    /// By [`Access`]: what takes the page that allows it to page 1, when added.
    pub(crate) tags: [[u64; SLOTS]; 3],
    /// The host's address less the guest's.
    pub(crate) offsets: [u64; SLOTS],
    /// What takes the page to the one whose number is the ID of its translated code, or to 0.
    pub(crate) code: [u64; SLOTS],
    /// The gates that indirect branches try.
    pub(crate) jumps: [u64; SLOTS],
}

/// The kernel's table, and that of programs. They are mapped, since the allocator may touch all their
/// pages to clear them.
pub(crate) struct Tables(*mut [Table; 2]);

// SAFETY: it is owned like a box.
unsafe impl Send for Tables {}

impl Tables {
    const LAYOUT: Layout = Layout::new::<[Table; 2]>();

    fn new() -> Self {
        let rights = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start =
            unsafe { mmap_anonymous(null_mut(), Self::LAYOUT.size(), rights, MapFlags::PRIVATE) };
        Self(start.unwrap_or_else(|_| handle_alloc_error(Self::LAYOUT)).cast())
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows it.
        _ = unsafe { munmap(self.0.cast(), Self::LAYOUT.size()) };
    }
}

impl Deref for Tables {
    type Target = [Table; 2];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the mapping is aligned and has room, and any bytes will do for numbers.
        unsafe { &*self.0 }
    }
}

impl DerefMut for Tables {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: as for `deref`.
        unsafe { &mut *self.0 }
    }
}

#[derive(Default)]
struct Fills {
    /// The host page's [key](Host::key), and the privilege with the slot.
    entries: Vec<(u32, u32)>,
    large: [u64; LARGE_BITS as usize / 64],
}

pub(crate) struct Tlb {
    pub(crate) tables: Tables,
    /// Those of one address space, and the global ones.
    fills: [Fills; 2],
}

#[inline(always)]
fn slot(address: u64) -> usize {
    (address / PAGE) as usize % SLOTS
}

/// A tag that nothing in this slot matches, even with bytes a few pages further.
fn void(slot: usize) -> u64 {
    if (slot + NEAR) % SLOTS < 2 * NEAR { 4 * NEAR as u64 * PAGE } else { 0 }
}

fn large_bit(address: u64) -> (usize, u64) {
    let bit = (address >> 22 ^ address >> 32 ^ address >> 42) % LARGE_BITS;
    (bit as usize / 64, 1 << (bit % 64))
}

impl Table {
    fn empty(&mut self, slot: usize) {
        self.tags.iter_mut().for_each(|tags| tags[slot] = void(slot));
        self.forget_code(slot);
    }

    fn forget_code(&mut self, slot: usize) {
        self.set_code(slot as u64 * PAGE, 0);
    }

    pub(crate) fn set_code(&mut self, address: u64, id: u16) {
        self.code[slot(address)] = (u64::from(id) * PAGE).wrapping_sub(address & !(PAGE - 1));
    }

    #[inline]
    pub(crate) fn code_sum(&self, address: u64) -> u64 {
        self.code[slot(address)].wrapping_add(address)
    }
}

impl Tlb {
    pub(crate) fn new() -> Self {
        let mut tables = Tables::new();
        for table in tables.iter_mut() {
            (0..NEAR).chain(SLOTS - NEAR..SLOTS).for_each(|slot| table.empty(slot));
        }
        Self { tables, fills: Default::default() }
    }

    /// Where `len` bytes are, if they are in one page of RAM that is known to allow the access.
    #[inline(always)]
    pub(crate) fn find(&self, address: u64, len: u64, access: Access, user: bool) -> Option<Host> {
        let (table, slot) = (&self.tables[usize::from(user)], slot(address));
        let last = address.wrapping_add(len - 1);
        let is_known = table.tags[access as usize][slot].wrapping_add(last) / PAGE == 1;
        // SAFETY: a tag that matches comes with the offset of a page of RAM.
        is_known.then(|| unsafe { Host::from_address(address.wrapping_add(table.offsets[slot])) })
    }

    pub(crate) fn add(
        &mut self,
        address: u64,
        user: bool,
        host: Host,
        allowed: [bool; 3],
        [is_global, is_large]: [bool; 2],
    ) {
        if self.fills[usize::from(is_global)].entries.len() >= MOST_FILLS {
            self.clear();
        }
        let (table, slot) = (&mut self.tables[usize::from(user)], slot(address));
        for (tags, allowed) in table.tags.iter_mut().zip(allowed) {
            tags[slot] =
                if allowed { PAGE.wrapping_sub(address & !(PAGE - 1)) } else { void(slot) };
        }
        table.offsets[slot] = host.at(address).address().wrapping_sub(address);
        let (fills, (word, bit)) = (&mut self.fills[usize::from(is_global)], large_bit(address));
        fills.entries.push((host.key(), u32::from(user) << 16 | slot as u32));
        fills.large[word] |= if is_large { bit } else { 0 };
    }

    /// Takes the right to write to the host pages with this key. Returns whether there was one.
    pub(crate) fn protect(&mut self, key: u32) -> bool {
        let mut any = false;
        for (_, place) in
            self.fills.iter().flat_map(|fills| &fills.entries).filter(|entry| entry.0 == key)
        {
            let slot = *place as usize % SLOTS;
            let tags = &mut self.tables[*place as usize / SLOTS].tags[Access::Write as usize];
            any |= std::mem::replace(&mut tags[slot], void(slot)) != void(slot);
        }
        any
    }

    /// Has the host pages with this key, or all, compared with their code before that runs again.
    pub(crate) fn doubt_code(&mut self, key: Option<u32>) {
        let entries = self.fills.iter().flat_map(|it| &it.entries);
        for &(_, place) in entries.filter(|it| key.is_none_or(|key| it.0 == key)) {
            self.tables[place as usize / SLOTS].forget_code(place as usize % SLOTS);
        }
    }

    /// Readies the tables for a translator that has no code. Every jump then leads to `nowhere`.
    pub(crate) fn forget_all_code(&mut self, nowhere: u64) {
        for table in self.tables.iter_mut() {
            populate(&mut table.code);
            populate(&mut table.jumps);
            (0..SLOTS).for_each(|slot| table.forget_code(slot));
            table.jumps.fill(nowhere);
        }
    }

    /// Forgets one small page.
    pub(crate) fn forget_slot(&mut self, address: u64) {
        self.tables.iter_mut().for_each(|table| table.empty(slot(address)));
    }

    /// A large page has many entries, and forgetting one address must forget them all.
    pub(crate) fn forget(&mut self, address: u64) {
        let (word, bit) = large_bit(address);
        for is_global in [false, true] {
            if self.fills[usize::from(is_global)].large[word] & bit != 0 {
                self.clear_kind(is_global);
            }
        }
        self.forget_slot(address);
    }

    pub(crate) fn clear_kind(&mut self, is_global: bool) {
        let fills = &mut self.fills[usize::from(is_global)];
        fills.large = Default::default();
        for (_, place) in fills.entries.drain(..) {
            self.tables[place as usize / SLOTS].empty(place as usize % SLOTS);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.clear_kind(false);
        self.clear_kind(true);
    }
}
