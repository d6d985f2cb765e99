//! What the files of an image say about themselves.

use std::path::PathBuf;
use std::time::Duration;

use crate::{Compression, Format};

/// One file of a backing chain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ImageInfo {
    /// Where it is. A temporary overlay has no name, and gives its folder.
    pub path: PathBuf,
    /// Its format.
    pub format: Format,
    /// The size of the disk that it holds.
    pub size: u64,
    /// The length of the file.
    pub file_size: u64,
    /// The bytes that the file takes on this host's disk, if it is there.
    pub space_used: Option<u64>,
    /// Its backing file, as it names it.
    pub backing: Option<BackingFile>,
    /// Its internal snapshots.
    pub snapshots: Vec<SnapshotInfo>,
    /// What only qcow2 has.
    pub qcow2: Option<Qcow2Info>,
}

/// How an overlay names its backing file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackingFile {
    /// A relative path starts from the overlay's folder.
    pub path: PathBuf,
    /// QEMU's name of its format. Without one, it is probed.
    pub format: Option<String>,
}

impl BackingFile {
    /// A file of this format.
    pub fn new(path: impl Into<PathBuf>, format: Format) -> Self {
        Self { path: path.into(), format: Some(format.to_string()) }
    }
}

/// The header of a qcow2 file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Qcow2Info {
    /// 2 or 3, which QEMU calls `compat=0.10` and `compat=1.1`.
    pub version: u32,
    /// In bytes.
    pub cluster_size: u64,
    /// The width of a refcount.
    pub refcount_bits: u32,
    /// That of its compressed clusters.
    pub compression: Compression,
    /// Whether writers may put off updating refcounts.
    pub lazy_refcounts: bool,
    /// Whether a cluster has 32 subclusters.
    pub extended_l2: bool,
    /// Whether the refcounts may be out of date.
    pub dirty: bool,
    /// Whether a writer has found damage.
    pub corrupt: bool,
    /// Its persistent bitmaps.
    pub bitmaps: Vec<BitmapInfo>,
}

/// A persistent bitmap, in which QEMU records changes for backups.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BitmapInfo {
    /// Its name. At most 1,023 bytes are given.
    pub name: String,
    /// The bytes of the disk for each bit.
    pub granularity: u64,
    /// Whether it is meant to record every change.
    pub auto: bool,
    /// Whether it may have missed changes.
    pub in_use: bool,
}

/// An internal snapshot of a qcow2 image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its ID, usually a number. At most 256 bytes are given.
    pub id: String,
    /// Its name. At most 256 bytes are given.
    pub name: String,
    /// When it was taken, since the Unix epoch.
    pub date: Duration,
    /// How long the guest had run by then.
    pub vm_clock: Duration,
    /// The bytes of VM state that go with it.
    pub vm_state_size: u64,
    /// QEMU's count of instructions, if it kept one.
    pub icount: Option<u64>,
}

/// A stretch of a disk whose bytes are all stored in the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// In bytes.
    pub len: u64,
    /// Whether it is known to read as zeros. If not, it may still do so.
    pub zero: bool,
    /// Whether it takes space.
    pub allocated: bool,
    /// The file of the chain that decides its contents, from 0 for the top; `None` if none does.
    pub depth: Option<usize>,
    /// Where it starts in that file, if it can be read there as it is.
    pub offset: Option<u64>,
    /// Whether it is in a compressed cluster.
    pub compressed: bool,
}

impl Extent {
    pub(crate) fn data(len: u64) -> Self {
        Self { len, zero: false, allocated: true, depth: Some(0), offset: None, compressed: false }
    }

    pub(crate) fn hole(len: u64) -> Self {
        Self { zero: true, allocated: false, ..Self::data(len) }
    }

    pub(crate) fn absent(len: u64) -> Self {
        Self { depth: None, ..Self::hole(len) }
    }
}
