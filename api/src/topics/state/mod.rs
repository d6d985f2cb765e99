//! Snapshots of the whole VM, and migration.

pub(super) mod jobs;
pub(super) mod migration;
mod report;
pub(crate) mod settings;
pub(super) mod snapshots;
mod uri;

use quoll_vmm::Endpoint;

#[derive(Default)]
pub(crate) struct State {
    jobs: Vec<jobs::Job>,
    /// Where `-incoming` has its guest come from, until the start.
    pub(crate) arrival: Option<Endpoint>,
}
