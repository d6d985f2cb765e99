//! The log of the pages that are written, for a copy of RAM that is made while the guest runs.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use vm_memory::bitmap::AtomicBitmap;
use vm_memory::{GuestMemoryBackend, GuestMemoryRegion};

use crate::Memory;
use crate::buffers::Segment;

const PAGE: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A bit for each guest-physical page. A writer marks its pages after it has written them.
#[derive(Debug, Default)]
pub struct DirtyLog {
    is_on: AtomicBool,
    pages: OnceLock<Arc<AtomicBitmap>>,
}

fn narrow(number: u64) -> usize {
    usize::try_from(number).unwrap_or(usize::MAX)
}

impl DirtyLog {
    /// Starts with no page marked, and returns the bits.
    pub fn start(&self, memory: &Memory) -> Arc<AtomicBitmap> {
        let size = narrow(memory.last_addr().0 + 1);
        let pages = self.pages.get_or_init(|| Arc::new(AtomicBitmap::new(size, PAGE)));
        pages.reset();
        self.is_on.store(true, Ordering::SeqCst);
        Arc::clone(pages)
    }

    /// Makes marking cost nothing again.
    pub fn stop(&self) {
        self.is_on.store(false, Ordering::SeqCst);
    }

    /// Whether anybody wants the marks.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::SeqCst)
    }

    /// Marks the pages of these bytes.
    pub fn mark(&self, address: u64, len: u64) {
        if let Some(pages) = self.pages.get().filter(|_| self.is_on()) {
            pages.set_addr_range(narrow(address), narrow(len));
        }
    }

    /// The bits that were set since the last call.
    pub fn take(&self) -> Vec<u64> {
        self.pages.get().map(|pages| pages.get_and_reset()).unwrap_or_default()
    }
}

impl Segment {
    /// Where the guest has it.
    pub(crate) fn address(&self, memory: &Memory) -> u64 {
        let found = memory.iter().find_map(|region| {
            let offset = self.start.addr().checked_sub(region.as_ptr().addr())? as u64;
            (offset < region.len()).then(|| region.start_addr().0 + offset)
        });
        found.expect("a segment lies in RAM")
    }
}
