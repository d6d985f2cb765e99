//! What a disk does about a request that has failed.

use super::DiskOperation;

/// How a disk responds to its failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskErrorPolicy {
    /// Tell the guest.
    Report,
    /// Tell the guest that all went well.
    Ignore,
    /// Pause the VM, and try again when it resumes.
    Stop,
    /// Stop if the host has no space left, and otherwise report.
    StopIfFull,
}

/// What a [`DiskErrorPolicy`] has made of one failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskAction {
    /// The guest gets an error.
    Report,
    /// The guest gets success.
    Ignore,
    /// The VM pauses.
    Stop,
}

/// A request that has failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskError {
    /// What the guest asked for.
    pub operation: DiskOperation,
    /// What comes of it.
    pub action: DiskAction,
    /// The host's or the fault's error number, or `EIO` for a damaged image.
    pub errno: i32,
    /// The cause in words.
    pub reason: String,
}

impl DiskErrorPolicy {
    pub(super) fn action(self, errno: i32) -> DiskAction {
        match self {
            Self::Stop => DiskAction::Stop,
            Self::StopIfFull if errno == libc::ENOSPC => DiskAction::Stop,
            Self::Report | Self::StopIfFull => DiskAction::Report,
            Self::Ignore => DiskAction::Ignore,
        }
    }
}
