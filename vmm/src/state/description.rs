//! The first record: what machine a state is of.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use quoll_devices::state::short_list;
use serde::{Deserialize, Serialize};

use super::refusal;
use crate::arch::cpuid::Leaf;
use crate::error::Result;

/// Tells a file that has been written to since.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FileStamp {
    inode: u64,
    pub(crate) modified: (i64, i64),
}

impl FileStamp {
    /// `None` for a device or an export, which do not tell.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok().filter(std::fs::Metadata::is_file)?;
        Some(Self { inode: file.ino(), modified: (file.mtime(), file.mtime_nsec()) })
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DiskNote {
    pub(crate) part: String,
    pub(crate) size: u64,
    /// The state has what its overlay held.
    pub(crate) is_temporary: bool,
    pub(crate) file: Option<FileStamp>,
}

/// How a state came about.
#[derive(Serialize, Deserialize)]
pub(crate) enum Origin {
    /// It may be restored any number of times.
    Copy,
    /// Its sender waits for answers, and its guest goes on in one place.
    Migration,
    /// It is inside an image, with the disks. These are its random ID and its forebears', upwards.
    Internal(#[serde(deserialize_with = "short_list")] Vec<u64>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) origin: Origin,
    pub(crate) accelerator: String,
    pub(crate) ram: u64,
    /// Sockets, cores and threads.
    pub(crate) topology: [u32; 3],
    /// Each vCPU gets a copy.
    #[serde(deserialize_with = "short_list")]
    pub(crate) cpuid: Vec<Leaf>,
    /// Each device with its place.
    #[serde(deserialize_with = "short_list")]
    pub(crate) parts: Vec<String>,
    /// In the order of the parts.
    #[serde(deserialize_with = "short_list")]
    pub(crate) disks: Vec<DiskNote>,
}

impl Description {
    /// Says why the machine that `ours` describes cannot take this state.
    pub(crate) fn check(&self, ours: &Self) -> Result<()> {
        let size = |bytes: u64| match bytes % (1 << 20) {
            0 => format!("{} MiB", bytes >> 20),
            _ => format!("{bytes} bytes"),
        };
        let shape = |[sockets, cores, threads]: [u32; 3]| {
            format!("sockets={sockets},cores={cores},threads={threads}")
        };
        let differs = |what: &str, theirs: &str, ours: &str| {
            let why =
                format_args!("the state is of a VM with {what} {theirs}, and this one has {ours}");
            if theirs == ours { Ok(()) } else { Err(refusal(why)) }
        };
        differs("the accelerator", &self.accelerator, &ours.accelerator)?;
        differs("a RAM of", &size(self.ram), &size(ours.ram))?;
        differs("the vCPUs", &shape(self.topology), &shape(ours.topology))?;
        crate::arch::check_fit(&self.cpuid, &ours.cpuid).map_err(refusal)?;
        if let Some(part) = self.parts.iter().find(|part| !ours.parts.contains(part)) {
            return Err(refusal(format_args!(
                "the state is of a VM with {part}, which this one lacks"
            )));
        } else if let Some(part) = ours.parts.iter().find(|part| !self.parts.contains(part)) {
            return Err(refusal(format_args!(
                "the state is of a VM without {part}, which this one has"
            )));
        } else if !self.disks.iter().map(|it| &it.part).eq(ours.disks.iter().map(|it| &it.part)) {
            return Err(super::damaged("its disks are not those of its devices"));
        }
        let inode = |note: &DiskNote| note.file.map(|it| it.inode);
        for (theirs, own) in self
            .disks
            .iter()
            .zip(&ours.disks)
            .filter(|(a, b)| inode(a).is_some() && inode(a) != inode(b))
        {
            if let Some(other) = ours.disks.iter().find(|it| {
                it.file == theirs.file || inode(it) == inode(theirs) && it.size == theirs.size
            }) {
                return Err(refusal(format_args!(
                    "the image of {} is that of {} here; give the disks in their old order",
                    own.part, other.part
                )));
            }
        }
        // An internal snapshot brings its disks along.
        let disks = self.disks.iter().zip(&ours.disks);
        for (theirs, ours) in disks.filter(|_| !matches!(self.origin, Origin::Internal(_))) {
            differs(&format!("{} of", ours.part), &size(theirs.size), &size(ours.size))?;
            if theirs.is_temporary && !ours.is_temporary {
                return Err(refusal(format_args!(
                    "{} was on a temporary overlay, and needs one here too (snapshot=on)",
                    ours.part
                )));
            }
        }
        Ok(())
    }
}
