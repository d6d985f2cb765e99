//! The guest's RAM, and the dirty page tracking that migrations, checkpoints and restores use.
//!
//! The accelerator logs the pages that vCPUs write, and devices mark the [`DirtyLog`]. No vCPU may
//! be running while tracking is started, stopped or read.

use std::ops::Range;
use std::sync::Arc;

use quoll_base::memory::{DirtyLog, Memory};
use rustix::rand::{GetRandomFlags, getrandom};
use vm_memory::{Bytes, GuestAddress};

use crate::Registry;
use crate::accel::Accelerator;
use crate::arch::layout;
use crate::error::{Context, ErrorKind, Result, config_error};
use crate::memory::{self, Backing, PageSet, Staging};
use crate::snapshot::SnapshotFile;
use crate::spec::MemorySpec;

/// The guest's RAM: its layout, its host mapping and its dirty log.
pub(crate) struct GuestRam {
    /// The guest physical addresses (GPAs) of the RAM, in ascending order.
    pub(crate) ranges: Vec<Range<u64>>,
    pub(crate) dirty_log: Arc<DirtyLog>,
    /// The snapshot that the machine was last restored from, or its last checkpoint. The RAM
    /// differs from it only in the dirty pages, which are all that a restore or a checkpoint copies.
    pub(crate) baseline: Option<Arc<SnapshotFile>>,
    /// The snapshot that the machine was last restored from, if its file needs other files.
    pub(crate) restored_chain: Option<Arc<SnapshotFile>>,
    pub(crate) backing: Backing,
    pub(crate) memory: Memory,
}

impl GuestRam {
    pub(super) fn new(
        ranges: Vec<Range<u64>>,
        spec: &MemorySpec,
        registry: &Registry,
    ) -> Result<Self> {
        let file = match &spec.file {
            Some(source) => Some((Arc::new(memory::open_file(source, registry)?), spec.shared)),
            None if spec.shared => return Err(config_error("shared memory needs a file")),
            None => None,
        };
        let memory = memory::allocate(&ranges, file.as_ref())?;
        let backing = match file {
            Some((file, is_shared)) => Backing::new(file, is_shared),
            None => Backing::default(),
        };
        let dirty_log = Arc::default();
        Ok(Self { ranges, dirty_log, baseline: None, restored_chain: None, backing, memory })
    }

    pub(crate) fn size(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    /// Returns every page that may hold anything but zeros.
    pub(crate) fn used_pages(&self) -> PageSet {
        self.backing.used_pages(&self.memory)
    }

    /// Fails if the snapshot file that the RAM is mapped from has been truncated.
    pub(crate) fn check_intact(&self) -> Result<()> {
        self.backing.check_intact(&self.memory)
    }

    /// Starts to log the pages that vCPUs and devices write, with an empty dirty bitmap.
    pub(crate) fn start_dirty_tracking(&mut self, accelerator: &dyn Accelerator) -> Result<()> {
        self.stop_dirty_tracking(accelerator);
        accelerator.set_dirty_log(Some(self.dirty_log.start(&self.memory)))
    }

    /// Stops logging dirty pages, and forgets the baseline, which depends on the log.
    pub(crate) fn stop_dirty_tracking(&mut self, accelerator: &dyn Accelerator) {
        self.baseline = None;
        if self.dirty_log.is_enabled() {
            self.dirty_log.stop();
            // If this fails, the accelerator only goes on logging for nothing.
            _ = accelerator.set_dirty_log(None);
        }
    }

    /// Returns the pages that were written since the last call. The set has all writes of devices
    /// only after a pause.
    pub(crate) fn take_dirty_pages(&self, accelerator: &dyn Accelerator) -> Result<PageSet> {
        let mut pages = PageSet::default();
        pages.insert_bitmap(0, &self.dirty_log.take_bitmap());
        accelerator.collect_dirty_log(&mut pages)?;
        Ok(pages)
    }

    /// Accounts for a kernel having been loaded, and gives the new guest its generation ID.
    pub(super) fn note_reset(&mut self, accelerator: &dyn Accelerator) -> Result<()> {
        if self.baseline.is_some() {
            self.stop_dirty_tracking(accelerator);
        }
        if let Some(low) = self.ranges.first() {
            self.dirty_log.mark_dirty(0, low.end);
            self.renew_generation_id()?;
        }
        Ok(())
    }

    /// Writes a new VM generation ID, from which a restored guest knows to reseed its entropy.
    pub(super) fn renew_generation_id(&self) -> Result<()> {
        let message = "cannot create a VM generation ID";
        let mut id = [0; 16];
        getrandom(&mut id, GetRandomFlags::empty()).context(ErrorKind::Host, message)?;
        let address = GuestAddress(layout::VMGENID);
        self.memory.write_slice(&id, address).context(ErrorKind::Host, message)?;
        self.dirty_log.mark_dirty(layout::VMGENID, 16);
        Ok(())
    }

    /// Copies the RAM of a paused machine out of the snapshot file that it maps.
    pub(crate) fn unmap_snapshot(&mut self, accelerator: &dyn Accelerator) -> Result<()> {
        self.stop_dirty_tracking(accelerator);
        Staging::new(&self.ranges)?
            .copy_of(&self.memory, &self.backing)
            .and_then(|copy| copy.install(&self.memory, &mut self.backing))
            .context(ErrorKind::Host, "cannot copy the RAM out of its snapshot file")
    }
}
