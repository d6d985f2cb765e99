//! The state of a VM that goes with a snapshot.
//!
//! As in QEMU, it is written past the disk, from the first L2 table that the disk does not use. The
//! snapshot then takes it along, and the disk forgets it.

use std::ops::Range;

use super::Qcow2;
use super::clear::Clearing;
use super::resize::check_size;
use super::sharing::find;
use super::snapshots::Snapshot;
use crate::SnapshotInfo;
use crate::error::{Result, ensure};
use crate::layer::Layer;

impl Qcow2 {
    fn state_start(&self) -> u64 {
        self.size.next_multiple_of(self.geometry.l2_span())
    }

    /// Makes room for `most` bytes of state, and returns where they start.
    pub(crate) fn begin_state(&mut self, most: u64) -> Result<u64> {
        let end = self.state_start().saturating_add(most);
        check_size(self.geometry, end)?;
        self.forget_state()?;
        self.begin_restructuring()?;
        self.lengthen_l1(end).map(|()| self.state_start())
    }

    /// Drops all that lies past the disk, such as what a crash has left of a state.
    pub(crate) fn forget_state(&mut self) -> Result<()> {
        let l1 = self.metadata.get_mut().header.l1.clone();
        let end = ((l1.end - l1.start) / 8).saturating_mul(self.geometry.l2_span());
        self.clear(self.state_start()..end, Clearing::Forget).and_then(|()| self.settle())
    }

    /// Shows `read` the image as the snapshot with this ID has it, and where its state is.
    pub(crate) fn with_state<T>(
        &mut self,
        id: &str,
        read: impl FnOnce(&Self, Range<u64>) -> T,
    ) -> Result<T> {
        self.settle()?;
        let all = self.read_snapshots()?;
        let snapshot = &all[find(&all, id, [|it| &it.id, |it| &it.name])?];
        self.show_state(self.disk_of(snapshot)?, snapshot.info.vm_state_size, read)
    }

    /// The same for each snapshot. There is nothing for one whose tables are damaged.
    pub(crate) fn with_each_state<T>(
        &mut self,
        mut read: impl FnMut(&Self, Range<u64>) -> T,
    ) -> Result<Vec<(SnapshotInfo, Option<T>)>> {
        self.settle()?;
        let all = self.read_snapshots()?;
        let show = |snapshot: Snapshot| {
            let (disk, len) = (self.disk_of(&snapshot), snapshot.info.vm_state_size);
            (snapshot.info, disk.and_then(|disk| self.show_state(disk, len, &mut read)).ok())
        };
        Ok(all.into_iter().map(show).collect())
    }

    fn show_state<T>(
        &mut self,
        (l1, size): (Range<u64>, u64),
        len: u64,
        read: impl FnOnce(&Self, Range<u64>) -> T,
    ) -> Result<T> {
        let own = (self.metadata.get_mut().header.l1.clone(), self.size);
        let (start, span) =
            (size.next_multiple_of(self.geometry.l2_span()), self.geometry.l2_span());
        let mapped = ((l1.end - l1.start) / 8).saturating_mul(span).saturating_sub(start);
        ensure!(
            len <= mapped,
            "a snapshot claims {len} bytes of VM state, and has room for {mapped}"
        );
        (self.metadata.get_mut().header.l1, self.size) = (l1, size);
        let result = read(self, start..start + len);
        (self.metadata.get_mut().header.l1, self.size) = own;
        Ok(result)
    }
}
