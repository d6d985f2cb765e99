//! The cache of translations, from linear pages to host addresses.

use super::{Access, Host, PAGE};

/// A page's slot is the low 16 bits of its number, which translated code gets in one move.
pub(crate) const SLOTS: usize = 1 << 16;
/// Past this many fills, the cache starts afresh.
const MOST_FILLS: usize = SLOTS / 2;
/// Large pages are noted by the 4 MiB that they lie in, hashed to this many bits.
const LARGE_BITS: u64 = 1024;

/// The entries of one privilege. Only those that are used take memory.
#[repr(C)]
pub(crate) struct Table {
    /// By [`Access`]: minus the address of the page that allows it.
    pub(crate) tags: [[u64; SLOTS]; 3],
    /// The host's address less the guest's.
    pub(crate) offsets: [u64; SLOTS],
    /// The ID of the page's translated code, while that is known to be good.
    pub(crate) code: [u64; SLOTS],
}

/// The kernel's table, and that of programs.
pub(crate) type Tables = [Table; 2];

#[derive(Default)]
struct Fills {
    /// The host page's [key](Host::key), and the privilege with the slot.
    entries: Vec<(u32, u32)>,
    large: [u64; LARGE_BITS as usize / 64],
}

pub(crate) struct Tlb {
    pub(crate) tables: Box<Tables>,
    /// Those of one address space, and the global ones.
    fills: [Fills; 2],
}

#[inline(always)]
pub(crate) fn slot(address: u64) -> usize {
    (address / PAGE) as usize % SLOTS
}

/// A tag that nothing in this slot matches, even with bytes in the next page.
fn void(slot: usize) -> u64 {
    if slot == 0 || slot == SLOTS - 1 { (2 * PAGE).wrapping_neg() } else { 0 }
}

fn large_bit(address: u64) -> (usize, u64) {
    let bit = (address >> 22 ^ address >> 32 ^ address >> 42) % LARGE_BITS;
    (bit as usize / 64, 1 << (bit % 64))
}

impl Table {
    fn empty(&mut self, slot: usize) {
        self.tags.iter_mut().for_each(|tags| tags[slot] = void(slot));
        self.code[slot] = 0;
    }
}

impl Tlb {
    pub(crate) fn new() -> Self {
        let layout = std::alloc::Layout::new::<Tables>();
        // SAFETY: the tables are numbers, for which zeros will do, and get memory of their layout.
        let mut tables: Box<Tables> = unsafe {
            let start = std::ptr::NonNull::new(std::alloc::alloc_zeroed(layout));
            Box::from_raw(
                start.unwrap_or_else(|| std::alloc::handle_alloc_error(layout)).as_ptr().cast(),
            )
        };
        tables
            .iter_mut()
            .for_each(|table| [0, SLOTS - 1].into_iter().for_each(|slot| table.empty(slot)));
        Self { tables, fills: Default::default() }
    }

    /// Where `len` bytes are, if they are in one page of RAM that is known to allow the access.
    #[inline(always)]
    pub(crate) fn find(&self, address: u64, len: u64, access: Access, user: bool) -> Option<Host> {
        let (table, slot) = (&self.tables[usize::from(user)], slot(address));
        let is_known =
            table.tags[access as usize][slot].wrapping_add(address).wrapping_add(len - 1) < PAGE;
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
            tags[slot] = if allowed { (address & !(PAGE - 1)).wrapping_neg() } else { void(slot) };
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
