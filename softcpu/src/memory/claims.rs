//! Which pages hold translated code, so that a write to one is noticed by all processors.
//!
//! No TLB lets a claimed page be written. A processor that wants to write ends the claim, and the
//! others then compare the page with what they translated. One that hears of a claim late may have
//! written meanwhile, and says so. Devices write unseen, but their pages are mapped anew before
//! they run, and each new mapping is compared too.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use parking_lot::Mutex;

/// Pages that are this many apart share a key.
pub(super) const KEYS: u32 = 1 << 21;
const KEPT: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) enum News {
    Claimed(u32),
    Written(u32),
    /// A processor has missed some news, and so may have written any page.
    Doubt,
}

pub(crate) struct Claims {
    bits: Vec<AtomicU64>,
    recent: Mutex<VecDeque<News>>,
    count: AtomicU64,
}

impl Claims {
    pub(crate) fn new() -> Self {
        let bits = (0..KEYS / 64).map(|_| AtomicU64::new(0)).collect();
        Self { bits, recent: Mutex::default(), count: 0.into() }
    }

    fn bit(&self, key: u32) -> (&AtomicU64, u64) {
        (&self.bits[key as usize / 64], 1 << (key % 64))
    }

    pub(crate) fn is_claimed(&self, key: u32) -> bool {
        let (word, bit) = self.bit(key);
        word.load(SeqCst) & bit != 0
    }

    pub(crate) fn set(&self, key: u32, claimed: bool) {
        let (word, bit) = self.bit(key);
        if self.is_claimed(key) == claimed {
            return;
        }
        let mut recent = self.recent.lock();
        // The news comes first, so whoever sees the bit can hear it.
        if self.is_claimed(key) != claimed {
            self.add(&mut recent, if claimed { News::Claimed(key) } else { News::Written(key) });
            word.fetch_xor(bit, SeqCst);
        }
    }

    pub(crate) fn tell(&self, news: News) {
        self.add(&mut self.recent.lock(), news);
    }

    fn add(&self, recent: &mut VecDeque<News>, news: News) {
        if recent.len() == KEPT {
            recent.pop_front();
        }
        recent.push_back(news);
        self.count.fetch_add(1, Release);
    }

    #[inline]
    pub(crate) fn has_news(&self, heard: u64) -> bool {
        self.count.load(Acquire) != heard
    }

    /// What has happened since `heard`; `None` if that is too long ago.
    pub(crate) fn hear(&self, heard: &mut u64) -> Option<Vec<News>> {
        let recent = self.recent.lock();
        let count = self.count.load(Acquire);
        let start = recent.len().checked_sub((count - std::mem::replace(heard, count)) as usize)?;
        Some(recent.range(start..).copied().collect())
    }
}
