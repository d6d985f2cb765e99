//! The cache of translations, from linear pages to host addresses.

use super::{Access, Host, PAGE};

const ENTRIES: usize = 2048;
/// Large pages are noted by the 4 MiB that they lie in, hashed to this many bits.
const LARGE_BITS: u64 = 1024;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// By [`Access`]: the page, with the generation in its low bits, if that access is allowed.
    tags: [u64; 3],
    host: Option<Host>,
}

pub(crate) struct Tlb {
    /// Those of the kernel, then those of programs.
    entries: Box<[[Entry; ENTRIES]; 2]>,
    /// From 1 to 4095. Entries of another are void.
    generation: u64,
    large: [u64; LARGE_BITS as usize / 64],
}

#[inline]
fn slot(address: u64) -> usize {
    ((address ^ address >> 11) / PAGE) as usize % ENTRIES
}

fn large_bit(address: u64) -> (usize, u64) {
    let bit = (address >> 22 ^ address >> 32 ^ address >> 42) % LARGE_BITS;
    (bit as usize / 64, 1 << (bit % 64))
}

impl Tlb {
    pub(crate) fn new() -> Self {
        let entries = Box::new([[Entry::default(); ENTRIES]; 2]);
        Self { entries, generation: 1, large: Default::default() }
    }

    /// Where `len` bytes are, if they are in one page of RAM that is known to allow the access.
    #[inline(always)]
    pub(crate) fn find(&self, address: u64, len: u64, access: Access, user: bool) -> Option<Host> {
        let entry = &self.entries[usize::from(user)][slot(address)];
        let is_known = entry.tags[access as usize] == address & !(PAGE - 1) | self.generation;
        entry.host.filter(|_| is_known && address % PAGE + len <= PAGE).map(|host| host.at(address))
    }

    pub(crate) fn add(&mut self, address: u64, user: bool, host: Host, allowed: [bool; 3]) {
        let tag = address & !(PAGE - 1) | self.generation;
        let tags = allowed.map(|allowed| if allowed { tag } else { 0 });
        self.entries[usize::from(user)][slot(address)] = Entry { tags, host: Some(host) };
    }

    /// A large page has many entries, and forgetting one address must forget them all.
    pub(crate) fn note_large(&mut self, address: u64) {
        let (word, bit) = large_bit(address);
        self.large[word] |= bit;
    }

    pub(crate) fn forget(&mut self, address: u64) {
        let (word, bit) = large_bit(address);
        if self.large[word] & bit != 0 {
            return self.clear();
        }
        self.entries.iter_mut().for_each(|entries| entries[slot(address)] = Entry::default());
    }

    pub(crate) fn clear(&mut self) {
        (self.generation, self.large) = (self.generation % (PAGE - 1) + 1, Default::default());
        if self.generation == 1 {
            self.entries.as_flattened_mut().fill(Entry::default());
        }
    }
}
