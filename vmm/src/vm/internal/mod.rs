//! Internal snapshots of the whole VM in its qcow2 images, as QEMU's `savevm`, `loadvm` and `delvm`
//! handle them.
//!
//! Each writable image gets a disk snapshot with the same name and date. The image that holds the
//! VM state gets its own last, so until then there is no snapshot of the VM.

mod disk_snapshots;
mod list;
mod revert;

use std::io::{self, Read, Write};
use std::time::SystemTime;

use parking_lot::Mutex;

pub use self::list::InternalSnapshot;
use self::list::refresh_lineages;
use self::revert::Failure;
use super::VmHandle;
use super::control::{Control, ended};
use crate::error::{Context, ErrorKind, Result};
use crate::machine::Machine;
use crate::memory::Staging;
use crate::snapshot::{
    self, Description, Kind, Layout, MAX_MACHINE_RECORD_BYTES, MachineState, Origin, Reader,
    Writer, state_error,
};
use crate::{Drive, Error, Format, Registry, RunState, SnapshotInfo};

/// The largest number of IDs in a snapshot's ancestry. More than its parent's are kept, in case the
/// parent is deleted.
const MAX_LINEAGE: usize = 256;

/// The snapshots in a VM's images, as QEMU's `savevm` makes them.
///
/// ```
/// # let _files = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/files.rs"));
/// use quoll_vmm::{Disk, Vm};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .kernel("vmlinuz")
///     .device(Disk::new("root.qcow2"))
///     .build()?;
/// vm.resume()?;
/// let snapshots = vm.internal_snapshots();
/// snapshots.save("before")?;
/// snapshots.save("after")?;
/// snapshots.load("before")?;
/// let current = snapshots.list()?.into_iter().find(|snapshot| snapshot.is_current);
/// assert_eq!(current.unwrap().info.name, "before");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct InternalSnapshots {
    vm: VmHandle,
    drives: Option<Vec<Drive>>,
}

impl VmHandle {
    /// Returns a handle to the snapshots in the images of all writable disks.
    pub fn internal_snapshots(&self) -> InternalSnapshots {
        InternalSnapshots { vm: self.clone(), drives: None }
    }
}

/// Returns the drives that take part in a snapshot: those in `chosen`, or else all writable ones.
/// Fails if there is none, or if one is not qcow2.
fn choose_drives(registry: &Registry, chosen: Option<&[Drive]>) -> Result<Vec<Drive>> {
    let is_writable = |drive: &Drive| !drive.is_read_only() && !drive.is_closed();
    let drives = match chosen {
        Some(chosen) => chosen.to_vec(),
        None => registry.attached_drives().into_iter().filter(is_writable).collect(),
    };
    for drive in &drives {
        if drive.chain()?[0].format != Format::Qcow2 {
            return Err(state_error(format_args!(
                "{} is writable but does not support snapshots; convert it to qcow2",
                drive.path().display()
            )));
        }
    }
    if drives.is_empty() {
        return Err(state_error(
            "no block device can store the VM's state; add a writable qcow2 disk",
        ));
    }
    Ok(drives)
}

/// Reads the preamble and the description at the start of a VM state.
fn read_description(from: &mut Reader<impl Read>) -> Result<Description> {
    match from.preamble()? {
        Layout::Stream => from.expect(Kind::Description),
        Layout::Mapped(_) | Layout::Incremental(_) => {
            Err(state_error("not a Quoll internal snapshot: its VM state is not a stream"))
        }
    }
}

/// Returns the ID of an internal snapshot, followed by those of its ancestors.
fn lineage(description: &Description) -> Vec<u64> {
    match &description.origin {
        Origin::Internal(lineage) => lineage.clone(),
        _ => Vec::new(),
    }
}

fn save(
    machine: &mut Machine,
    drives: &[Drive],
    name: &str,
    ancestry: &Mutex<Vec<u64>>,
    was_running: bool,
) -> Result<()> {
    let _locked = Vec::from_iter(drives.iter().map(Drive::lock_structure));
    machine.devices.activate()?;
    drives.iter().try_for_each(refresh_lineages)?;
    let older = ancestry.lock().clone().into_iter().take(MAX_LINEAGE - 1);
    let lineage: Vec<u64> = std::iter::once(fastrand::u64(..)).chain(older).collect();
    let description = machine.describe(Origin::Internal(lineage.clone()));
    let state = machine.save(was_running)?;
    let used = machine.ram.used_pages();
    let write = |to: &mut dyn Write| {
        let mut writer = Writer::new(to);
        writer.preamble(Layout::Stream)?;
        writer.send(Kind::Description, &description)?;
        snapshot::write_pages(&mut writer, &machine.ram.memory, &used)?;
        writer.send(Kind::Machine, &state)?;
        writer.send(Kind::End, &())
    };
    let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let times = [date, machine.accelerator.clock()?];
    let max_state_bytes = used.bytes() + used.bytes() / 64 + 2 * MAX_MACHINE_RECORD_BYTES as u64;
    drives[0].lineages().insert((name.to_owned(), date), lineage.clone());
    disk_snapshots::create(drives, name, times, max_state_bytes, |to| {
        write(to).map_err(io::Error::other)
    })?;
    *ancestry.lock() = lineage;
    Ok(())
}

fn not_found(name: &str, drive: &Drive) -> Error {
    let path = drive.path();
    ErrorKind::NotFound
        .error(format_args!("Snapshot '{name}' does not exist in {}", path.display()))
}

/// Reads and checks a snapshot's VM state, with its RAM going into `staging`, and finds the disk
/// snapshot in each drive. Neither the machine nor its disks are changed.
fn read_checked(
    machine: &Machine,
    drives: &[Drive],
    (state_drive, vm_snapshot): (&Drive, &SnapshotInfo),
    staging: &mut Staging,
) -> Result<(Description, MachineState, Vec<SnapshotInfo>)> {
    let name = &vm_snapshot.name;
    let target = machine.describe_as_target();
    let read = |from: &mut dyn Read| {
        let mut reader = Reader::new(from);
        let description = read_description(&mut reader)?;
        description.check(&target)?;
        let state =
            snapshot::read_body(&mut reader, |gpa, page| staging.put(gpa, page), |_| Ok(()))?;
        Ok::<_, Error>((description, state))
    };
    let in_snapshot = |error: Error| error.about(format_args!("snapshot '{name}'"));
    let saved = state_drive.change(|image| image.read_vm_state(&vm_snapshot.id, read))?;
    let (description, state) = saved.map_err(in_snapshot)?;
    machine.check_can_restore(&description, &state).map_err(in_snapshot)?;
    let mut snapshots = Vec::new();
    for drive in drives {
        snapshots
            .push(disk_snapshots::find(drive, vm_snapshot)?.ok_or_else(|| not_found(name, drive))?);
    }
    for (drive, snapshot) in drives.iter().zip(&snapshots) {
        let size = drive.change(|image| image.check_snapshot(&snapshot.id))?;
        let mut disks = description.disks.iter().zip(machine.drives_in_snapshot_order());
        if disks.any(|(saved, own)| own.is(drive) && saved.size != size) {
            return Err(state_error(format_args!(
                "{} was another disk of the VM when '{name}' was saved",
                drive.path().display()
            )));
        }
    }
    Ok((description, state, snapshots))
}

impl Control {
    /// Reverts the VM and its disks to an internal snapshot. After a failure, the caller must
    /// restart the vCPUs of a running guest.
    pub(super) fn load_internal(
        &self,
        machine: &mut Machine,
        drives: Option<&[Drive]>,
        name: &str,
    ) -> Result<()> {
        self.check_no_migration()?;
        let drives = choose_drives(&self.registry, drives)?;
        let _locked = Vec::from_iter(drives.iter().map(Drive::lock_structure));
        machine.devices.activate()?;
        drives.iter().try_for_each(refresh_lineages)?;
        disk_snapshots::complete_renames(&drives);
        let mut named = Vec::new();
        for drive in &drives {
            named.extend(
                drive
                    .snapshots()?
                    .into_iter()
                    .filter(|info| info.name == name)
                    .map(|info| (drive, info)),
            );
        }
        let with_state = named.iter().filter(|(_, info)| info.vm_state_size > 0);
        let Some((state_drive, vm_snapshot)) = with_state.max_by_key(|(_, info)| info.date) else {
            if named.is_empty() {
                return Err(not_found(name, &drives[0]));
            }
            return Err(state_error(
                "This is a disk-only snapshot. Revert to it offline using `quoll img snapshot -a`",
            ));
        };

        let mut staging = Staging::new(&machine.ram.ranges)?;
        if *self.state.lock() != RunState::Prelaunch {
            if self.is_running()
                && let Err(error) = machine.pause()
            {
                log::warn!("{error}");
            }
            staging = staging.diff_against(&machine.ram.memory, &machine.ram.backing);
        }
        machine.devices.destroy_ejected(&machine.board);
        let checked = read_checked(machine, &drives, (state_drive, vm_snapshot), &mut staging);
        let reverted =
            checked.map_err(Failure::Undone).and_then(|(description, state, snapshots)| {
                revert::revert_all(&drives, &snapshots).map(|()| (description, state))
            });
        let (description, state) = match reverted {
            Ok(saved) => saved,
            Err(Failure::Undone(error)) => {
                if self.is_running()
                    && let Err(resume_error) = machine.resume_devices()
                {
                    _ = self.stop(machine, RunState::Paused);
                    return Err(resume_error);
                }
                return Err(error);
            }
            // The old guest must not run on a disk that has changed under it.
            Err(Failure::Partial(error)) => return self.replace_guest(machine, |_| Err(error)),
        };
        self.replace_guest(machine, |machine| {
            machine.ram.stop_dirty_tracking(&*machine.accelerator);
            machine.discard_guest()?;
            let taken = staging.install(&machine.ram.memory, &mut machine.ram.backing);
            taken.context(ErrorKind::State, "cannot restore the RAM")?;
            *self.ancestry.lock() = lineage(&description);
            machine.restore(&description, &state)
        })
    }
}

impl InternalSnapshots {
    /// Limits the operations to these drives. A new snapshot's VM state goes into the first.
    pub fn on(self, drives: impl IntoIterator<Item = Drive>) -> Self {
        Self { drives: Some(drives.into_iter().collect()), ..self }
    }

    /// Saves the VM with all its disks at one instant, during which the guest is paused. An older
    /// snapshot with that name is deleted once the new one is complete.
    #[doc(alias = "savevm")]
    pub fn save(&self, name: &str) -> Result<(), Error> {
        if name == disk_snapshots::TEMPORARY_NAME {
            return Err(state_error(format_args!("the name '{name}' is reserved; choose another")));
        }
        let control = &self.vm.0;
        let slot = &mut *control.lock_machine()?;
        slot.as_ref().ok_or_else(ended)?;
        control.check_no_migration()?;
        let drives = choose_drives(&control.registry, self.drives.as_deref())?;
        control.while_frozen(slot, |machine, was_running| {
            save(machine, &drives, name, &control.ancestry, was_running)
        })
    }

    /// Reverts the VM and its disks to a snapshot, with a new generation ID. A running VM runs on
    /// from there.
    ///
    /// A snapshot that is damaged or does not fit the VM is refused before anything changes. If one
    /// disk cannot be reverted, none is, and the guest goes on.
    #[doc(alias = "loadvm")]
    pub fn load(&self, name: &str) -> Result<(), Error> {
        let control = &self.vm.0;
        control.with_machine(|machine| {
            let loaded = control.load_internal(machine, self.drives.as_deref(), name);
            control.start_vcpus_if_running();
            loaded
        })
    }

    /// Removes the snapshot from each drive that has it.
    #[doc(alias = "delvm")]
    pub fn delete(&self, name: &str) -> Result<(), Error> {
        self.vm.0.with_machine(|_| {
            self.vm.0.check_no_migration()?;
            let drives = choose_drives(&self.vm.0.registry, self.drives.as_deref())?;
            let _locked = Vec::from_iter(drives.iter().map(Drive::lock_structure));
            drives.iter().try_for_each(refresh_lineages)?;
            disk_snapshots::complete_renames(&drives);
            disk_snapshots::delete_where(&drives, |info| info.name == name)
        })
    }
}
