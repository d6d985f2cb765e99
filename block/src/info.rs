//! What the files of an image say about themselves.

use std::path::PathBuf;
use std::time::Duration;

use crate::Format;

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
    /// The size of a cluster, if the format has them.
    pub cluster_size: Option<u64>,
    /// Its internal snapshots.
    pub snapshots: Vec<SnapshotInfo>,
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
}
