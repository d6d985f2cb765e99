//! The cache of guests that have booted, and have not yet been told anything.

use std::fs::DirBuilder;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use quoll_devices::confine::{self, Access, Role};

use crate::VmHandle;
use crate::error::{Context, Error, ErrorKind, Result};

const MOST_STATES: usize = 8;
const ENDING: &str = "warm";

/// Where the state of a guest of this shape and of these files goes.
pub(super) fn place(folder: &Path, shape: impl Hash, files: &[PathBuf]) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    (env!("CARGO_PKG_VERSION"), shape).hash(&mut hasher);
    for file in files.iter().filter_map(|path| path.metadata().ok()) {
        (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec()).hash(&mut hasher);
    }
    folder.join(format!("{:016x}.{ENDING}", hasher.finish()))
}

/// Readies the folder for a state at `place`. Without a cache, a guest only starts slower.
pub(super) fn make_room(place: &Path) -> bool {
    let folder = place.parent().unwrap_or(place);
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    confine::grant(Role::Control, folder, Access::Write);
    made.context(ErrorKind::State, folder.display()).inspect_err(stays_cold).is_ok()
}

fn stays_cold(why: &Error) {
    log::warn!("the next start will be cold too: {why}");
}

/// Saves the VM, which runs on, and drops the oldest states.
pub(super) fn keep(vm: &VmHandle, place: &Path) -> Result<()> {
    _ = vm.snapshot_to(place).inspect_err(stays_cold);
    let folder = place.parent().unwrap_or(place);
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut states: Vec<_> = paths.filter(|it| it.extension() == Some(ENDING.as_ref())).collect();
    states.sort_by_cached_key(|it| std::cmp::Reverse(it.metadata().map(|it| it.ctime()).ok()));
    states.iter().skip(MOST_STATES).for_each(|old| _ = std::fs::remove_file(old));
    vm.resume()
}
