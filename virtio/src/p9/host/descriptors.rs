//! A bounded number of host descriptors, for any number of fids.
//!
//! Whatever needs a descriptor owns a [`Slot`]. The slots used least recently lose theirs, and their
//! owners open the file again when asked. A descriptor that could not be got back is pinned.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use crate::p9::limits::{Permit, Quota};

/// A descriptor that stays open while a request uses it, even if its slot loses it.
pub(super) type Fd = Arc<OwnedFd>;

/// Two caches, so that a walk over a large tree does not close the files that the guest has open.
pub(super) struct Descriptors {
    pub(super) paths: Arc<Cache>,
    pub(super) files: Arc<Cache>,
    pub(super) pins: Quota,
}

impl Descriptors {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            paths: Cache::new(limit / 4),
            files: Cache::new(limit / 2),
            pins: Quota::new(limit / 4),
        }
    }
}

pub(super) struct Cache {
    open: Mutex<LruCache<u64, Fd>>,
    capacity: usize,
    next_key: AtomicU64,
}

impl Cache {
    fn new(capacity: usize) -> Arc<Self> {
        // Unbounded, because a bounded one takes all its memory at once.
        let open = Mutex::new(LruCache::unbounded());
        Arc::new(Self { open, capacity, next_key: AtomicU64::new(0) })
    }

    /// A new, empty slot.
    pub(super) fn slot(self: &Arc<Self>) -> Slot {
        let key = self.next_key.fetch_add(1, Ordering::Relaxed);
        Slot { cache: Arc::clone(self), key, pinned: OnceLock::new() }
    }
}

/// Closing can be slow, so no descriptor is dropped under the cache's lock.
pub(super) struct Slot {
    cache: Arc<Cache>,
    key: u64,
    pinned: OnceLock<(Fd, Permit)>,
}

impl Slot {
    /// Differs from that of every other slot of its cache.
    pub(super) fn key(&self) -> u64 {
        self.key
    }

    pub(super) fn get(&self) -> Option<Fd> {
        let pinned = self.pinned.get().map(|(fd, _)| Arc::clone(fd));
        pinned.or_else(|| self.cache.open.lock().get(&self.key).cloned())
    }

    /// Stores `fd` unless the slot has a descriptor, and returns the one that it then has.
    pub(super) fn fill(&self, fd: OwnedFd) -> Fd {
        if let Some((pinned, _)) = self.pinned.get() {
            return Arc::clone(pinned);
        }
        let fd = Arc::new(fd);
        let mut open = self.cache.open.lock();
        let stored = Arc::clone(open.get_or_insert(self.key, || Arc::clone(&fd)));
        let _evicted = (open.len() > self.cache.capacity).then(|| open.pop_lru());
        drop(open);
        stored
    }

    /// Keeps `fd` for the slot's life, if `pins` allows. If not, this returns false, and it lasts as
    /// long as it is cached.
    pub(super) fn pin(&self, fd: Fd, pins: &Quota) -> bool {
        let Some(permit) = pins.take(1) else { return false };
        if self.pinned.set((fd, permit)).is_ok() {
            self.uncache();
        }
        true
    }

    fn uncache(&self) {
        let _closed_after_unlocking = self.cache.open.lock().pop(&self.key);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.uncache();
    }
}
