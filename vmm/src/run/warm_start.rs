//! The warm-start cache: a directory of snapshots of guests that have just booted.
//!
//! A snapshot is taken as soon as the agent listens, before the guest has mounted anything, so it
//! holds none of the host's files. Its name is a hash of all that it depends on. A failure to write
//! the cache is only a warning, because a guest without a cache merely starts more slowly.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use quoll_base::confine::{self, Access, Role};

use super::scratch::SCRATCH_ID;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::spec::Model;
use crate::{Drive, Registry, VmHandle, VmSpec};

const MAX_SNAPSHOTS: usize = 8;
const EXTENSION: &str = "warm";

/// Returns a description of what a snapshot holds of a VM, and the disk images that it depends on.
/// Warns and returns `None` if the VM has something that a clone would not use as it should.
pub(super) fn describe(mut spec: VmSpec, registry: &Registry) -> Option<(String, Vec<PathBuf>)> {
    let refuse = |reason: &str| {
        log::warn!("the guest starts cold, because it has {reason}");
        None
    };
    let mut images = Vec::new();
    for drive in registry.list::<Drive>().into_iter().filter(|drive| drive.id != SCRATCH_ID) {
        if !drive.spec.read_only && !drive.spec.snapshot {
            return refuse("a disk that it writes in place");
        }
        // A snapshot holds the disk's partition table, and only a file reveals that it has changed.
        let Some(path) = drive.spec.path.filter(|path| path.is_file()) else {
            return refuse("a disk that is not a file");
        };
        let open = drive.handle.map_or_else(|| Drive::options().read_only(true).open(path), Ok);
        images.extend(open.ok()?.chain().ok()?.into_iter().map(|image| image.path));
    }
    if spec.memory.file.is_some() {
        return refuse("its RAM in a file");
    }
    for device in &mut spec.devices {
        match &mut device.model {
            Model::Custom { .. } => return refuse("a custom device"),
            Model::Virtio9p(share) | Model::VirtioFs(share) => share.path.clear(),
            _ => {}
        }
    }
    let VmSpec { accel, cpu, memory, boot, smbios, rtc_offset, serial_ports, devices, .. } = spec;
    let state = (accel, cpu, memory, boot.cmdline, smbios, rtc_offset, serial_ports.len(), devices);
    Some((format!("{state:?}"), images))
}

/// Returns the path in `cache` of the snapshot for a guest with this `configuration`, which boots
/// from the files `inputs`. A file is identified by its inode, size and ctime.
pub(super) fn snapshot_path(cache: &Path, configuration: impl Hash, inputs: &[PathBuf]) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    (env!("CARGO_PKG_VERSION"), configuration).hash(&mut hasher);
    for file in inputs.iter().filter_map(|path| path.metadata().ok()) {
        (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec()).hash(&mut hasher);
    }
    cache.join(format!("{:016x}.{EXTENSION}", hasher.finish()))
}

/// Creates the directory for a snapshot, and lets the sandbox write there. Returns false if the
/// directory cannot be created.
pub(super) fn prepare_directory(snapshot_path: &Path) -> bool {
    let cache = cache_directory(snapshot_path);
    let created = DirBuilder::new().recursive(true).mode(0o700).create(cache);
    confine::grant(Role::Control, cache, Access::Write);
    if let Err(error) = created.context(ErrorKind::State, cache.display()) {
        warn_not_cached(&error);
        return false;
    }
    true
}

/// Saves a snapshot of `vm`, evicts the oldest snapshots, and resumes the VM.
pub(super) fn save(vm: &VmHandle, snapshot_path: &Path) -> Result<()> {
    if let Err(error) = vm.snapshot_to(snapshot_path) {
        warn_not_cached(&error);
    }
    evict_oldest(cache_directory(snapshot_path));
    vm.resume()
}

fn cache_directory(snapshot_path: &Path) -> &Path {
    snapshot_path.parent().unwrap_or(snapshot_path)
}

/// Deletes all but the newest [`MAX_SNAPSHOTS`] snapshots.
fn evict_oldest(cache: &Path) {
    let Ok(entries) = cache.read_dir() else { return };
    let mut snapshots: Vec<_> = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension() == Some(EXTENSION.as_ref()))
        .collect();
    snapshots.sort_by_cached_key(|path| Reverse(path.metadata().map(|file| file.ctime()).ok()));
    for path in snapshots.iter().skip(MAX_SNAPSHOTS) {
        _ = fs::remove_file(path);
    }
}

fn warn_not_cached(error: &Error) {
    log::warn!("cannot save the warm-start snapshot, so the next start will be cold too: {error}");
}
