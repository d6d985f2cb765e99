//! Listing the internal snapshots of a VM, with the parent of each.
//!
//! A snapshot's lineage is stored in its VM state, which cannot be read while the image is being
//! changed. Each drive therefore caches the lineages, and an operation on snapshots fills the cache
//! before it starts, so that a listing never waits for it.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::time::Duration;

use super::{InternalSnapshots, choose_drives, disk_snapshots, lineage, read_description};
use crate::error::Result;
use crate::snapshot::Reader;
use crate::{Drive, Error, SnapshotInfo};

/// One snapshot in the list that [`InternalSnapshots::list`] returns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InternalSnapshot {
    /// The entry in the image's snapshot table. If its VM state is empty, the snapshot is of the
    /// disk only.
    pub info: SnapshotInfo,
    /// Whether every drive has the snapshot.
    pub is_whole: bool,
    /// The index in the list of the nearest ancestor that still exists.
    pub parent: Option<usize>,
    /// Whether this is the snapshot from which the running guest most recently descends.
    pub is_current: bool,
}

/// Brings the drive's cache of lineages up to date. This blocks the guest's disk requests if it has
/// to read a VM state.
pub(super) fn refresh_lineages(drive: &Drive) -> Result<()> {
    let _locked = drive.lock_structure();
    let snapshots = drive.snapshots()?;
    if has_all_lineages(drive, &snapshots) {
        let existing = HashSet::<_>::from_iter(snapshots.iter().map(key));
        drive.lineages().retain(|key, _| existing.contains(key));
        return Ok(());
    }
    // A snapshot whose VM state cannot be read has no known parent.
    let read = |from: &mut dyn Read| {
        let description = read_description(&mut Reader::new(from));
        description.map(|description| lineage(&description)).unwrap_or_default()
    };
    // Reading fails on an inactive image, and is then tried again by the next call.
    if let Ok(all) = drive.change(|image| image.read_vm_states(read)) {
        let all = all.into_iter().map(|(info, lineage)| (key(&info), lineage.unwrap_or_default()));
        *drive.lineages() = all.collect();
    }
    Ok(())
}

fn key(snapshot: &SnapshotInfo) -> (String, Duration) {
    (snapshot.name.clone(), snapshot.date)
}

fn has_all_lineages(drive: &Drive, snapshots: &[SnapshotInfo]) -> bool {
    let known = drive.lineages();
    snapshots.iter().all(|info| info.vm_state_size == 0 || known.contains_key(&key(info)))
}

impl InternalSnapshots {
    /// Returns all snapshots, the oldest first. This does not wait for a snapshot that is being
    /// saved, loaded or deleted.
    pub fn list(&self) -> Result<Vec<InternalSnapshot>, Error> {
        let control = &self.vm.0;
        control.query(|_| ())?;
        control.check_may_wait()?;
        control.scope.in_scope(|| self.list_in_scope())
    }

    fn list_in_scope(&self) -> Result<Vec<InternalSnapshot>> {
        let control = &self.vm.0;
        let drives = choose_drives(&control.registry, self.drives.as_deref())?;
        // While an operation holds the machine, a snapshot under the temporary name may be its own.
        if let Some(_idle) = control.machine.try_lock() {
            disk_snapshots::complete_renames(&drives);
        }
        let current = control.ancestry.lock().clone();
        let mut all = Vec::new();
        for drive in &drives {
            let snapshots = drive.snapshots()?;
            if !has_all_lineages(drive, &snapshots) {
                refresh_lineages(drive)?;
            }
            let known = drive.lineages();
            for info in snapshots {
                let lineage = known.get(&key(&info)).cloned().unwrap_or_default();
                all.push((info, lineage));
            }
        }
        all.sort_by(|(a, _), (b, _)| {
            (a.date, &a.name, b.vm_state_size).cmp(&(b.date, &b.name, a.vm_state_size))
        });
        let mut list = Vec::new();
        let mut lineages = Vec::new();
        for group in all.chunk_by(|(a, _), (b, _)| (a.date, &a.name) == (b.date, &b.name)) {
            let (info, lineage) = group[0].clone();
            lineages.push(lineage);
            let is_whole = group.len() >= drives.len();
            list.push(InternalSnapshot { info, is_whole, parent: None, is_current: false });
        }
        let index_by_id: HashMap<u64, usize> = lineages
            .iter()
            .enumerate()
            .filter_map(|(index, ids)| Some((*ids.first()?, index)))
            .collect();
        for (index, (snapshot, lineage)) in list.iter_mut().zip(&lineages).enumerate() {
            // The parent must be earlier in the list, so that no image can describe a cycle.
            snapshot.parent = lineage
                .iter()
                .filter_map(|id| index_by_id.get(id).copied())
                .find(|parent| *parent < index);
        }
        if let Some(&index) = current.iter().find_map(|id| index_by_id.get(id)) {
            list[index].is_current = true;
        }
        Ok(list)
    }
}

#[cfg(all(test, feature = "software-cpu"))]
mod tests {
    use std::sync::mpsc::channel;

    use quoll_block::{CreateOptions, Format};

    use crate::{Accel, Disk, Drive, Vm};

    #[test]
    fn a_listing_has_the_parents_while_the_image_is_being_changed() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("disk.qcow2");
        CreateOptions::new(Format::Qcow2).size(1 << 20).create(&path).unwrap().close().unwrap();
        let drive = Drive::options().open(&path).unwrap();
        let builder = Vm::builder().accel(Accel::Software).memory_bytes(16 << 20);
        let vm = builder.device(Disk::on(&drive)).build().unwrap();
        vm.internal_snapshots().save("parent").unwrap();
        vm.internal_snapshots().save("child").unwrap();

        let (begun, has_begun) = channel();
        let (proceed, may_proceed) = channel::<()>();
        std::thread::scope(|scope| {
            let drive = &drive;
            scope.spawn(move || {
                drive.change(|_| {
                    begun.send(()).unwrap();
                    _ = may_proceed.recv();
                    Ok(())
                })
            });
            has_begun.recv().unwrap();
            let list = vm.internal_snapshots().list().unwrap();
            drop(proceed);
            assert_eq!((list[0].parent, list[1].parent), (None, Some(0)));
            assert!(list[1].is_current);
        });
    }
}
