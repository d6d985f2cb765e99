//! The translated code of each page, and keeping it true to that page's bytes.

use std::ops::Range;

use foldhash::{HashMap, HashSet};

use super::arena::Arena;
use crate::memory::{Host, PAGE, SLOTS};

pub(super) const PAGE_LEN: usize = PAGE as usize;
/// Past this many, the cache starts afresh.
const MOST_PAGES: usize = 8192;
/// The same. A `nop` has a label and no code, so the arena does not bound them.
const MOST_LABELS: usize = 4 << 20;

/// A place in translated code: a page's ID above an offset in it. No page has the ID 0 or the last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(pub(super) u32);

impl Key {
    pub(super) const BITS: u32 = 28;
    /// No address gives this one.
    pub(super) const IMPOSSIBLE: Self = Self::new(u16::MAX, 0);

    pub(super) const fn new(id: u16, offset: u16) -> Self {
        Self((id as u32) << 12 | offset as u32)
    }

    /// From an address and its entry in the TLB, unless that entry is another address's.
    pub(super) fn from_sum(sum: u64) -> Option<Self> {
        (sum >> Self::BITS == 0).then_some(Self(sum as u32))
    }

    pub(super) fn offset(self) -> u16 {
        (u64::from(self.0) % PAGE) as u16
    }

    fn id(self) -> usize {
        self.0 as usize / PAGE_LEN
    }

    /// Its place in the jump table.
    pub(super) fn slot(self) -> usize {
        (self.0 as usize + self.id()) % SLOTS
    }
}

/// What a translation takes for granted.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Kind {
    pub(super) user: bool,
    /// The vector registers may not be loaded.
    pub(super) checks_vectors: bool,
}

/// A page of RAM. If its code changes, a page with a new ID takes its place.
pub(super) struct Page {
    pub(super) id: u16,
    pub(super) kind: Kind,
    /// As it was when last compared, and the part that has been translated.
    pub(super) bytes: [u8; PAGE_LEN],
    covered: Range<usize>,
    /// Places in the arena: of instructions by their offsets, and of gates a page further.
    places: HashMap<u16, u32>,
    /// The jumps that are linked to its gates, each with where it led before.
    pub(super) callers: Vec<(u32, u32)>,
}

impl Page {
    pub(super) fn label(&self, offset: u16) -> Option<u32> {
        self.places.get(&offset).copied()
    }

    pub(super) fn label_count(&self) -> usize {
        self.places.len()
    }

    pub(super) fn gate(&self, offset: u16) -> Option<u32> {
        self.label(offset + PAGE as u16)
    }

    pub(super) fn add_label(&mut self, offset: u16, place: u32) {
        self.places.entry(offset).or_insert(place);
    }

    pub(super) fn add_gate(&mut self, offset: u16, place: u32) {
        self.add_label(offset + PAGE as u16, place);
    }

    pub(super) fn cover(&mut self, bytes: Range<usize>) {
        let old = if self.covered.is_empty() { bytes.clone() } else { self.covered.clone() };
        self.covered = old.start.min(bytes.start)..old.end.max(bytes.end);
    }
}

#[derive(Default)]
pub(super) struct Pages {
    /// By their IDs, from 1 on.
    all: Vec<Option<Box<Page>>>,
    /// By the host's address.
    ids: HashMap<(u64, Kind), u16>,
    pub(super) claims: HashSet<u32>,
    /// How many have been made.
    pub(super) labels: usize,
}

impl Pages {
    pub(super) fn is_full(&self) -> bool {
        self.ids.len() >= MOST_PAGES
            || self.labels >= MOST_LABELS
            || self.all.len() + 1 >= Key::IMPOSSIBLE.id()
    }

    pub(super) fn get(&self, key: Key) -> Option<&Page> {
        self.all.get(key.id().checked_sub(1)?)?.as_deref()
    }

    pub(super) fn get_mut(&mut self, key: Key) -> Option<&mut Page> {
        self.all.get_mut(key.id().checked_sub(1)?)?.as_deref_mut()
    }

    /// Compares a page with its RAM, and returns the ID that its code has now.
    pub(super) fn refresh(&mut self, host: Host, kind: Kind, arena: &mut Arena) -> u16 {
        let (name, bytes) = ((host.at(0).address(), kind), host.at(0).window::<PAGE_LEN>());
        if let Some(slot) = self.ids.get(&name).map(|id| &mut self.all[usize::from(*id) - 1]) {
            let is_same =
                |page: &Page| page.bytes[page.covered.clone()] == bytes[page.covered.clone()];
            if let Some(page) = slot.as_deref_mut().filter(|page| is_same(page)) {
                page.bytes = bytes;
                return page.id;
            }
            for (jump, stub) in slot.take().into_iter().flat_map(|page| page.callers) {
                arena.aim(jump, stub);
            }
        }
        let (id, (covered, places, callers)) = (self.all.len() as u16 + 1, Default::default());
        self.all.push(Some(Box::new(Page { id, kind, bytes, covered, places, callers })));
        self.ids.insert(name, id);
        self.claims.insert(host.key());
        id
    }
}
