//! What a program sees of a migration, and its limits.

use std::time::Duration;

use crate::{Error, MigrationStatus, SocketAddress};

/// What holds a migration back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MigrationLimits {
    /// The guest is stopped only once the rest can be sent in this time: 300 ms by default.
    pub downtime: Duration,
    /// Bytes a second while the guest runs: 128 MiB by default, and no limit if 0.
    pub bandwidth: u64,
}

impl Default for MigrationLimits {
    fn default() -> Self {
        Self { downtime: Duration::from_millis(300), bandwidth: 128 << 20 }
    }
}

/// The latest migration of a VM. Only its source counts bytes and pages.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MigrationProgress {
    /// How far it has come.
    pub status: MigrationStatus,
    /// Whether this VM is the target.
    pub is_incoming: bool,
    /// Where this side listens, with the port that the host has chosen.
    pub address: Option<SocketAddress>,
    /// Since its start, or until its end.
    pub time: Duration,
    /// How long the two sides took to meet.
    pub setup_time: Duration,
    /// How long the guest stood still; until then, how long it would if it were stopped now.
    pub downtime: Duration,
    /// The size of the RAM.
    pub total_bytes: u64,
    /// All that has been sent.
    pub bytes: u64,
    /// The part of that for which the guest stood still.
    pub downtime_bytes: u64,
    /// The RAM that this round has yet to send.
    pub remaining_bytes: u64,
    /// Pages that were sent whole.
    pub data_pages: u64,
    /// Pages that were zeros.
    pub zero_pages: u64,
    /// How often the pages to send were listed.
    pub rounds: u64,
    /// The pages that the guest wrote in a second of the last round.
    pub dirty_rate: u64,
    /// Why it has failed.
    pub error: Option<Error>,
}

impl MigrationProgress {
    pub(super) fn is_over(&self) -> bool {
        !matches!(self.status, MigrationStatus::Setup | MigrationStatus::Active)
    }
}
