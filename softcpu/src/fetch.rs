//! Fetching the next instruction, through a cache of decoded ones.
//!
//! An entry is used only if the bytes in memory are still those that it was decoded from. So code
//! that changes needs no care, whoever changes it.

use crate::Cpu;
use crate::decode::{Op, decode};
use crate::fault::{Fault, Result};
use crate::memory::{Access, PAGE, Place, populate};
use crate::state::CS;

/// The cache starts afresh when it has this many instructions, at 64 bytes each.
const CAPACITY: usize = 1 << 18;
/// It starts this small, since a restored guest waits for each page of it that is touched.
const FIRST_CAPACITY: usize = 1 << 16;
/// The entries that get their memory at a time.
const STRIDE: usize = 2048;
/// One more than the longest instruction, which leaves a byte for the mode.
const WINDOW: usize = 16;

/// Of a hash in [`Twins`].
const TWIN_BITS: u32 = 14;

#[derive(Clone, Copy)]
struct Entry {
    key: u128,
    op: Op,
}

/// Finds an entry by its bytes alone. Most instructions stand in many places, and a copy is far
/// cheaper than decoding. Both lists hold only guesses.
#[derive(Default)]
struct Twins {
    /// By a hash of an instruction's first bytes.
    lengths: Vec<u8>,
    /// By a hash of its key.
    entries: Vec<u32>,
}

impl Twins {
    fn new() -> Self {
        Self { lengths: vec![0; 1 << TWIN_BITS], entries: vec![0; 1 << TWIN_BITS] }
    }

    fn slot(key: u128) -> usize {
        let folded = key as u64 ^ ((key >> 64) as u64).rotate_left(32);
        (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - TWIN_BITS)) as usize
    }

    fn guess(&self, bytes: [u8; WINDOW], width: u8) -> Option<usize> {
        let len = *self.lengths.get(Self::slot(key(bytes, 3, width)))?;
        Some(self.entries[Self::slot(key(bytes, len, width))] as usize)
    }

    fn note(&mut self, bytes: [u8; WINDOW], len: u8, width: u8, index: usize) {
        self.lengths[Self::slot(key(bytes, 3, width))] = len;
        self.entries[Self::slot(key(bytes, len, width))] = index as u32;
    }
}

/// Empty until its processor runs.
#[derive(Default)]
pub(crate) struct Decoded {
    /// In the order in which they first ran, so the next instruction is mostly the next entry.
    entries: Vec<Entry>,
    /// By a hash of the address.
    places: Vec<u32>,
    twins: Twins,
    last: usize,
}

#[inline(always)]
fn key(bytes: [u8; WINDOW], len: u8, width: u8) -> u128 {
    static MASKS: [u128; WINDOW] = {
        let (mut masks, mut len) = ([0; WINDOW], 1);
        while len < WINDOW {
            masks[len] = (1 << (8 * len)) - 1;
            len += 1;
        }
        masks
    };
    u128::from_le_bytes(bytes) & MASKS[usize::from(len) % WINDOW] | u128::from(width) << 120
}

impl Decoded {
    #[inline(always)]
    fn slot(&self, address: u64) -> usize {
        (address ^ address >> 16) as usize & self.places.len().wrapping_sub(1)
    }

    /// This entry, if it is of the instruction that `bytes` start with.
    #[inline(always)]
    fn fitting(&self, index: usize, bytes: [u8; WINDOW], width: u8) -> Option<&Entry> {
        self.entries.get(index).filter(|it| key(bytes, it.op.len, width) == it.key)
    }

    /// The entry for the instruction that `bytes` start with.
    #[inline(always)]
    fn find(&self, address: u64, bytes: [u8; WINDOW], width: u8) -> Option<usize> {
        let fits = |index: &usize| self.fitting(*index, bytes, width).is_some();
        Some(self.last + 1)
            .filter(fits)
            .or_else(|| Some(*self.places.get(self.slot(address))? as usize).filter(fits))
    }

    /// Readies the memory for a restored guest's first instructions.
    pub(crate) fn warm_up(&mut self) {
        if self.places.is_empty() {
            self.start_afresh();
            // The decoder makes its tables when it is first used.
            decode(&[0x90], 8);
        }
    }

    fn start_afresh(&mut self) {
        let capacity = if self.places.is_empty() { FIRST_CAPACITY } else { CAPACITY };
        (self.entries, self.places) = (Vec::with_capacity(capacity), vec![0; capacity]);
        self.twins = Twins::new();
        populate(&mut self.places);
    }

    fn add(&mut self, address: u64, entry: Entry) -> usize {
        if self.entries.len() == self.places.len() {
            self.start_afresh();
        }
        if self.entries.len().is_multiple_of(STRIDE) {
            populate(&mut self.entries.spare_capacity_mut()[..STRIDE]);
        }
        let slot = self.slot(address);
        self.places[slot] = self.entries.len() as u32;
        self.entries.push(entry);
        self.entries.len() - 1
    }
}

impl Cpu {
    /// The linear address of the next instruction.
    #[inline(always)]
    pub(crate) fn program_counter(&self) -> u64 {
        self.linear(CS, self.state.rip)
    }

    #[inline(always)]
    pub(crate) fn fetch<'a>(&mut self, decoded: &'a mut Decoded) -> Result<&'a Op> {
        let address = self.program_counter();
        let host = self.tlb.find(address, WINDOW as u64, Access::Execute, self.mode.is_user());
        decoded.last = match host {
            Some(host) => match decoded.find(address, host.window(), self.mode.width) {
                Some(index) => index,
                None => self.fetch_new(decoded, address, host.window())?,
            },
            None => self.fetch_slowly(decoded, address)?,
        };
        Ok(&decoded.entries[decoded.last].op)
    }

    /// Adds the instruction that `bytes` hold whole.
    #[inline(never)]
    fn fetch_new(
        &mut self,
        decoded: &mut Decoded,
        address: u64,
        bytes: [u8; WINDOW],
    ) -> Result<usize> {
        let width = self.mode.width;
        let guess = decoded.twins.guess(bytes, width);
        if let Some(&twin) = guess.and_then(|it| decoded.fitting(it, bytes, width)) {
            return Ok(decoded.add(address, twin));
        }
        let op = decode(&bytes, width).ok_or(Fault::UNDEFINED)??;
        self.counts.decoded += 1;
        let index = decoded.add(address, Entry { key: key(bytes, op.len, width), op });
        decoded.twins.note(bytes, op.len, width, index);
        Ok(index)
    }

    /// For a page that the TLB lacks, or near a page's end.
    #[cold]
    fn fetch_slowly(&mut self, decoded: &mut Decoded, address: u64) -> Result<usize> {
        let (mut bytes, width) = ([0; WINDOW], self.mode.width);
        let in_page = ((PAGE - address % PAGE) as usize).min(WINDOW);
        self.read_code(address, &mut bytes[..in_page])?;
        let is_inside = |index: &usize| usize::from(decoded.entries[*index].op.len) <= in_page;
        if let Some(index) = decoded.find(address, bytes, width).filter(is_inside) {
            return Ok(index);
        }
        let (next, user) = (address.wrapping_add(in_page as u64), self.mode.is_user());
        if let Some(host) = self.tlb.find(next, 1, Access::Execute, user) {
            host.read(&mut bytes[in_page..]);
            if let Some(index) = decoded.find(address, bytes, width) {
                return Ok(index);
            }
        }
        // The next page may fault, so it is touched only if the instruction goes on there.
        let op = match decode(&bytes[..in_page], width) {
            Some(op) => op?,
            None => {
                self.read_code(next, &mut bytes[in_page..])?;
                if let Some(index) = decoded.find(address, bytes, width) {
                    return Ok(index);
                }
                decode(&bytes, width).ok_or(Fault::UNDEFINED)??
            }
        };
        self.counts.decoded += 1;
        Ok(decoded.add(address, Entry { key: key(bytes, op.len, width), op }))
    }

    fn read_code(&mut self, address: u64, bytes: &mut [u8]) -> Result {
        match self.locate(address, Access::Execute, self.mode.is_user())? {
            Place::Ram(host) => host.read(bytes),
            Place::Device(_) => return Err(Fault::NO_CODE),
        }
        Ok(())
    }
}
