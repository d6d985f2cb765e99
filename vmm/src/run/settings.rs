//! What a [`Guest`](super::Guest) knows beyond the state of its VM.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::user::User;

/// The defaults of a guest's commands. With the VM, they are all that a guest consists of.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct GuestSettings {
    /// The working directory. It is empty if the host's has been deleted.
    pub(super) working_directory: OsString,
    pub(super) environment: Vec<(OsString, OsString)>,
    /// Whether `HOME` stays as it is in `environment`, whichever user a command has.
    pub(super) has_fixed_home: bool,
    /// The user, or `None` for root.
    pub(super) user: Option<User>,
    /// The `Entrypoint` of a container image.
    pub(super) entrypoint: Vec<String>,
    /// The `Cmd` of a container image.
    pub(super) default_arguments: Vec<String>,
}
