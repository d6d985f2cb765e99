//! A BAR whose bytes are a file's.

use std::fs::File;
use std::sync::Arc;

use quoll_devices::interrupt::Wiring;
use vm_memory::{FileOffset, MmapRegion};

use crate::memory::PAGE_LEN;

pub(super) struct FileBar {
    pub(super) bar: usize,
    memory: Arc<MmapRegion>,
    wiring: Arc<dyn Wiring>,
    /// The accelerator's window, and where it is.
    shown: Option<(u64, Box<dyn Send>)>,
}

impl FileBar {
    /// `None` unless the file fills whole pages of the BAR.
    pub(super) fn new(
        bar: usize,
        size: u32,
        file: &File,
        wiring: &Arc<dyn Wiring>,
    ) -> Option<Self> {
        let fits = size as usize >= PAGE_LEN && file.metadata().ok()?.len() >= size.into();
        let start = FileOffset::new(file.try_clone().ok().filter(|_| fits)?, 0);
        let memory = Arc::new(MmapRegion::from_file(start, size as usize).ok()?);
        Some(Self { bar, memory, wiring: Arc::clone(wiring), shown: None })
    }

    pub(super) fn follow(&mut self, address: Option<u64>) {
        if self.shown.as_ref().map(|it| it.0) != address {
            self.shown = None;
            let show = |at| {
                Some((at, Arc::clone(&self.wiring).open_window(at, Arc::clone(&self.memory))?))
            };
            self.shown = address.and_then(show);
        }
    }
}
