//! A snapshot's first record, which describes the machine, and the check that another machine
//! matches it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use quoll_base::snapshot::bounded_list;
use serde::{Deserialize, Serialize};

use super::state_error;
use crate::arch::cpuid::Leaf;
use crate::error::Result;

/// A file's inode and modification time, which reveal that it has been written or replaced.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FileStamp {
    inode: u64,
    pub(crate) modified: (i64, i64),
}

impl FileStamp {
    /// Returns the stamp of a regular file, or `None` for a block device or an NBD export.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        Self::from_metadata(&path.metadata().ok()?)
    }

    pub(super) fn from_metadata(file: &std::fs::Metadata) -> Option<Self> {
        let stamp = Self { inode: file.ino(), modified: (file.mtime(), file.mtime_nsec()) };
        file.is_file().then_some(stamp)
    }
}

/// One disk of the machine that a snapshot was taken of.
#[derive(Serialize, Deserialize)]
pub(crate) struct DiskDescription {
    /// The name of the disk device's section.
    pub(crate) section: String,
    pub(crate) size: u64,
    /// Whether the disk had a temporary overlay, whose content is then in the snapshot.
    pub(crate) is_temporary: bool,
    pub(crate) file: Option<FileStamp>,
}

/// How a snapshot was made.
#[derive(Serialize, Deserialize)]
pub(crate) enum Origin {
    /// The snapshot is a copy of the guest, which may be restored any number of times.
    Copy,
    /// The snapshot is a live migration: its source waits for replies, and the guest continues in
    /// only one place.
    Migration,
    /// The snapshot is inside a qcow2 image, together with the disks. The list holds its random ID
    /// and then its ancestors' IDs, the nearest first.
    Internal(#[serde(deserialize_with = "bounded_list")] Vec<u64>),
}

/// The machine that a snapshot was taken of.
#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) origin: Origin,
    pub(crate) accelerator: String,
    pub(crate) ram: u64,
    /// The numbers of sockets, cores and threads.
    pub(crate) topology: [u32; 3],
    /// The CPUID table that all vCPUs share, without their topology.
    #[serde(deserialize_with = "bounded_list")]
    pub(crate) cpuid: Vec<Leaf>,
    /// The name of each device's section, which includes the device's address.
    #[serde(deserialize_with = "bounded_list")]
    pub(crate) sections: Vec<String>,
    /// The disks, in the order of their sections' names.
    #[serde(deserialize_with = "bounded_list")]
    pub(crate) disks: Vec<DiskDescription>,
}

impl Description {
    /// Fails if the machine that `ours` describes cannot restore this snapshot.
    pub(crate) fn check(&self, ours: &Self) -> Result<()> {
        let size = |bytes: u64| match bytes % (1 << 20) {
            0 => format!("{} MiB", bytes >> 20),
            _ => format!("{bytes} bytes"),
        };
        let shape = |[sockets, cores, threads]: [u32; 3]| {
            format!("sockets={sockets},cores={cores},threads={threads}")
        };
        check_same("the accelerator", &self.accelerator, &ours.accelerator)?;
        check_same("a RAM of", &size(self.ram), &size(ours.ram))?;
        check_same("the vCPUs", &shape(self.topology), &shape(ours.topology))?;
        crate::arch::check_cpu_compatible(&self.cpuid, &ours.cpuid).map_err(state_error)?;
        self.check_sections(ours)?;
        self.check_disk_order(ours)?;
        // An internal snapshot reverts its disks too, so their current sizes do not matter.
        if matches!(self.origin, Origin::Internal(_)) {
            return Ok(());
        }
        for (saved, own) in self.disks.iter().zip(&ours.disks) {
            check_same(&format!("{} of", own.section), &size(saved.size), &size(own.size))?;
            if saved.is_temporary && !own.is_temporary {
                return Err(state_error(format_args!(
                    "{} was on a temporary overlay, and needs one here too (snapshot=on)",
                    own.section
                )));
            }
        }
        Ok(())
    }

    /// Fails unless both machines have the same devices at the same addresses.
    fn check_sections(&self, ours: &Self) -> Result<()> {
        if let Some(name) = self.sections.iter().find(|name| !ours.sections.contains(name)) {
            return Err(state_error(format_args!(
                "the snapshot is of a VM with {name}, which this one lacks"
            )));
        }
        if let Some(name) = ours.sections.iter().find(|name| !self.sections.contains(name)) {
            return Err(state_error(format_args!(
                "the snapshot is of a VM without {name}, which this one has"
            )));
        }
        let saved_disks = self.disks.iter().map(|disk| &disk.section);
        if !saved_disks.eq(ours.disks.iter().map(|disk| &disk.section)) {
            return Err(super::corrupt("its disks do not match its devices"));
        }
        Ok(())
    }

    /// Fails if the image of a saved disk is now attached to another of the machine's disks.
    fn check_disk_order(&self, ours: &Self) -> Result<()> {
        let inode = |disk: &DiskDescription| disk.file.map(|file| file.inode);
        for (saved, own) in self.disks.iter().zip(&ours.disks) {
            if inode(saved).is_none() || inode(saved) == inode(own) {
                continue;
            }
            let has_saved_image = |disk: &&DiskDescription| {
                disk.file == saved.file || inode(disk) == inode(saved) && disk.size == saved.size
            };
            if let Some(other) = ours.disks.iter().find(has_saved_image) {
                return Err(state_error(format_args!(
                    "the image of {} is that of {} here; give the disks in their old order",
                    own.section, other.section
                )));
            }
        }
        Ok(())
    }
}

/// Fails if a property of the saved machine differs from this machine's.
fn check_same(what: &str, saved: &str, ours: &str) -> Result<()> {
    if saved == ours {
        return Ok(());
    }
    Err(state_error(format_args!(
        "the snapshot is of a VM with {what} {saved}, and this one has {ours}"
    )))
}
