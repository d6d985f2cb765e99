//! Finding the pages that the guest and its devices write. No vCPU runs during these calls.

use super::Machine;
use crate::error::Result;
use crate::memory::PageSet;

/// The snapshot that a machine was last reset to. RAM differs from it only in the pages written.
pub(crate) struct Baseline {
    pub(crate) snapshot: u64,
    /// For each drive, its count of changes then.
    pub(crate) changes: Vec<u64>,
}

impl Machine {
    pub(crate) fn start_tracking(&mut self) -> Result<()> {
        self.stop_tracking();
        self.accelerator.log_writes(Some(self.dirty.start(&self.memory)))
    }

    pub(crate) fn stop_tracking(&mut self) {
        self.baseline = None;
        if self.dirty.is_on() {
            self.dirty.stop();
            // Then the accelerator only goes on logging for nothing.
            _ = self.accelerator.log_writes(None);
        }
    }

    /// The pages written since the last call. The devices' are all there only after a pause.
    pub(crate) fn take_written(&self) -> Result<PageSet> {
        let mut pages = PageSet::default();
        pages.add(0, &self.dirty.take());
        self.accelerator.add_written(&mut pages).map(|()| pages)
    }
}
