//! The translation blocks of each page of guest RAM, and their invalidation.
//!
//! Each page keeps a copy of the bytes that it was translated from. When self-modifying code has
//! changed them, the page is dropped, the jumps that were chained to it are unchained, and a page
//! with a new ID takes its place.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::code_cache::CodeCache;
use crate::mmu::{HostPtr, PAGE_SIZE, TLB_SLOTS};

pub(super) const PAGE_LEN: usize = PAGE_SIZE as usize;
/// The number of pages at which the code cache is flushed.
const MAX_PAGES: usize = 8192;
/// The number of labels at which the code cache is flushed. A `nop` has a label but no code, so the
/// size of the cache does not bound them.
const MAX_LABELS: usize = 4 << 20;

/// Names a guest instruction for the JIT: a page's ID above a 12-bit offset. No page has the ID 0
/// or the highest one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct BlockKey(pub(super) u32);

impl BlockKey {
    pub(super) const BITS: u32 = 28;
    /// A key that no address maps to.
    pub(super) const IMPOSSIBLE: Self = Self::new(u16::MAX, 0);

    pub(super) const fn new(id: u16, offset: u16) -> Self {
        Self((id as u32) << 12 | offset as u32)
    }

    /// Converts the sum of a GVA and its TLB code addend. Returns `None` if the TLB entry is for
    /// another page.
    pub(super) fn from_sum(sum: u64) -> Option<Self> {
        (sum >> Self::BITS == 0).then_some(Self(sum as u32))
    }

    pub(super) fn offset(self) -> u16 {
        (u64::from(self.0) % PAGE_SIZE) as u16
    }

    fn id(self) -> usize {
        self.0 as usize / PAGE_LEN
    }

    /// Returns this key's slot in the jump cache.
    pub(super) fn slot(self) -> usize {
        (self.0 as usize + self.id()) % TLB_SLOTS
    }
}

/// The assumptions under which a page is translated. Each combination gets its own translation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BlockFlags {
    pub(super) user: bool,
    /// Whether the XMM registers may not be loaded, so that SSE instructions must check.
    pub(super) checks_xmm: bool,
}

/// The translations of one page of RAM. If its code changes, a page with a new ID takes its place.
pub(super) struct TranslatedPage {
    pub(super) id: u16,
    pub(super) flags: BlockFlags,
    /// The page's contents when it was last validated.
    pub(super) bytes: Arc<[u8; PAGE_LEN]>,
    /// The range of `bytes` that has been translated.
    covered: Range<usize>,
    /// Code cache offsets: those of labels by their page offset, and those of entry guards by their
    /// page offset plus the page size.
    code_offsets: HashMap<u16, u32>,
    /// The earlier `code_offsets`, which are shared with other vCPUs.
    shared_offsets: Option<Arc<HashMap<u16, u32>>>,
    /// The jumps that are chained to this page's guards, each with the exit stub that it led to
    /// before.
    pub(super) chained_jumps: Vec<(u32, u32)>,
}

impl TranslatedPage {
    pub(super) fn label(&self, offset: u16) -> Option<u32> {
        let shared = self.shared_offsets.as_ref().and_then(|shared| shared.get(&offset));
        shared.or_else(|| self.code_offsets.get(&offset)).copied()
    }

    /// Returns a copy for another vCPU, which does not know the jumps that are chained to the page.
    /// They then reach a successor of the page through the jump cache.
    fn shared_copy(&self) -> Self {
        Self {
            bytes: Arc::clone(&self.bytes),
            covered: self.covered.clone(),
            code_offsets: HashMap::default(),
            shared_offsets: self.shared_offsets.clone(),
            chained_jumps: Vec::new(),
            ..*self
        }
    }

    /// Moves the page's own offsets to the shared ones.
    fn share_offsets(&mut self) {
        if self.code_offsets.is_empty() {
            return;
        }
        let mut all = std::mem::take(&mut self.code_offsets);
        if let Some(shared) = &self.shared_offsets {
            all.extend(shared.iter());
        }
        self.shared_offsets = Some(Arc::new(all));
    }

    pub(super) fn label_count(&self) -> usize {
        self.code_offsets.len()
    }

    pub(super) fn guard(&self, offset: u16) -> Option<u32> {
        self.label(offset + PAGE_SIZE as u16)
    }

    pub(super) fn add_label(&mut self, offset: u16, code_offset: u32) {
        self.code_offsets.entry(offset).or_insert(code_offset);
    }

    pub(super) fn add_guard(&mut self, offset: u16, code_offset: u32) {
        self.add_label(offset + PAGE_SIZE as u16, code_offset);
    }

    pub(super) fn cover(&mut self, bytes: Range<usize>) {
        let old = if self.covered.is_empty() { bytes.clone() } else { self.covered.clone() };
        self.covered = old.start.min(bytes.start)..old.end.max(bytes.end);
    }
}

/// A page's GPA, and the assumptions under which it is translated.
type PageIdentity = (u64, BlockFlags);

/// The pages that one vCPU has passed on to others.
pub(super) struct SharedPages {
    pages: HashMap<PageIdentity, TranslatedPage>,
    /// The number of IDs that have been used.
    id_count: usize,
}

/// All pages that one vCPU has translated since its code cache was last flushed.
#[derive(Default)]
pub(super) struct TranslatedPages {
    /// The pages, indexed by their ID less one.
    by_id: Vec<Option<Box<TranslatedPage>>>,
    /// The current ID for each page.
    ids: HashMap<PageIdentity, u16>,
    /// Another vCPU's pages. Each moves to `by_id` and `ids` when it first runs here.
    inherited: Option<Arc<SharedPages>>,
    pub(super) page_keys: HashSet<u32>,
    /// The number of labels generated since the last flush.
    pub(super) labels: usize,
}

impl TranslatedPages {
    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(super) fn has_inherited(&self) -> bool {
        self.inherited.is_some()
    }

    /// Returns all pages, for other vCPUs to inherit.
    pub(super) fn share(&mut self) -> SharedPages {
        let mut pages = HashMap::default();
        for (identity, page) in self.inherited.iter().flat_map(|inherited| &inherited.pages) {
            pages.insert(*identity, page.shared_copy());
        }
        for (identity, id) in &self.ids {
            if let Some(page) = &mut self.by_id[usize::from(*id) - 1] {
                page.share_offsets();
                pages.insert(*identity, page.shared_copy());
            }
        }
        SharedPages { pages, id_count: self.by_id.len() }
    }

    /// Takes on another vCPU's pages. There must be no pages yet.
    pub(super) fn inherit(&mut self, shared: Arc<SharedPages>) {
        self.by_id.resize_with(shared.id_count, || None);
        self.inherited = Some(shared);
    }

    pub(super) fn is_full(&self) -> bool {
        self.ids.len() >= MAX_PAGES
            || self.labels >= MAX_LABELS
            || self.by_id.len() + 1 >= BlockKey::IMPOSSIBLE.id()
    }

    pub(super) fn get(&self, key: BlockKey) -> Option<&TranslatedPage> {
        self.by_id.get(key.id().checked_sub(1)?)?.as_deref()
    }

    pub(super) fn get_mut(&mut self, key: BlockKey) -> Option<&mut TranslatedPage> {
        self.by_id.get_mut(key.id().checked_sub(1)?)?.as_deref_mut()
    }

    /// Compares a page's translated bytes with RAM, invalidates the page if they differ, and
    /// returns its current ID.
    pub(super) fn revalidate(
        &mut self,
        host: HostPtr,
        gpa: u64,
        flags: BlockFlags,
        code_cache: &mut CodeCache,
    ) -> u16 {
        let identity = (gpa, flags);
        self.page_keys.insert(host.key());
        if let Some(inherited) = &self.inherited
            && !self.ids.contains_key(&identity)
            && let Some(page) = inherited.pages.get(&identity)
        {
            self.by_id[usize::from(page.id) - 1] = Some(Box::new(page.shared_copy()));
            self.ids.insert(identity, page.id);
        }
        let bytes = host.at(0).read_array::<PAGE_LEN>();
        if let Some(slot) = self.ids.get(&identity).map(|id| &mut self.by_id[usize::from(*id) - 1])
        {
            let is_same = |page: &TranslatedPage| {
                page.bytes[page.covered.clone()] == bytes[page.covered.clone()]
            };
            if let Some(page) = slot.as_deref_mut().filter(|page| is_same(page)) {
                // Equal bytes stay shared with other vCPUs.
                if *page.bytes != bytes {
                    page.bytes = Arc::new(bytes);
                }
                return page.id;
            }
            for (jump, stub) in slot.take().into_iter().flat_map(|page| page.chained_jumps) {
                code_cache.patch_jump(jump, stub);
            }
        }
        let id = self.by_id.len() as u16 + 1;
        let page = TranslatedPage {
            id,
            flags,
            bytes: Arc::new(bytes),
            covered: 0..0,
            code_offsets: HashMap::default(),
            shared_offsets: None,
            chained_jumps: Vec::new(),
        };
        self.by_id.push(Some(Box::new(page)));
        self.ids.insert(identity, id);
        id
    }
}
