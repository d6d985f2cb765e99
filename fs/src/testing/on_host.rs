//! The host's side of a test, whichever protocol its guest speaks.

use std::fs;
use std::os::unix::fs::{MetadataExt, fchown, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::{GID, UID, describe_tree};
use crate::SecurityModel;

/// The host's access to the directory that a client has mounted.
pub trait OnHost {
    /// Returns the temporary directory in which `share` is the shared one, so `../x` is outside.
    fn temp_dir(&self) -> &Path;

    /// Returns the host's path of `name`.
    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.temp_dir().join("share").join(name)
    }

    /// Creates a file on the host, and the directories above it.
    fn put(&self, name: &str, contents: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// Reads a file on the host.
    fn get(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Returns how many descriptors this process has of files in the share.
    fn host_descriptors(&self) -> usize {
        let inside = self.temp_dir().canonicalize().unwrap();
        let links = fs::read_dir("/proc/self/fd").unwrap();
        let targets = links.filter_map(|link| fs::read_link(link.ok()?.path()).ok());
        targets.filter(|target| target.starts_with(&inside)).count()
    }

    /// Adds symbolic links to the directory `outside` beside the share, and to the file in that.
    fn add_links(&self) {
        self.put("../outside/secret", "secret");
        self.put("subdir/file", "inside");
        symlink("../outside", self.path("to-subdir")).unwrap();
        symlink(self.path("../outside/secret"), self.path("to-file")).unwrap();
    }
}

/// Returns the user and group that a client should give its new files.
pub fn guest_owner(model: SecurityModel) -> (u32, u32) {
    let probe = tempfile::tempfile().unwrap();
    match fchown(&probe, Some(UID), Some(GID)) {
        // Without privileges, passthrough serves only a guest that has the host's user.
        Err(_) if model == SecurityModel::Passthrough => {
            probe.metadata().map(|own| (own.uid(), own.gid())).unwrap()
        }
        _ => (UID, GID),
    }
}

/// Runs `attack` while the host keeps swapping two names of the share.
pub fn while_swapping<C: OnHost>(client: &mut C, names: [&str; 2], attack: impl FnOnce(&mut C)) {
    let [one, other] = names.map(|name| client.path(name));
    let before = describe_tree(&client.path("../outside"));
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The count ends this thread if the other one panics.
            for _ in (0..1_000_000).take_while(|_| !stop.load(Ordering::Relaxed)) {
                // The guest may have removed one of the two names.
                let _ = renameat_with(CWD, &one, CWD, &other, RenameFlags::EXCHANGE);
                std::thread::yield_now();
            }
        });
        attack(client);
        stop.store(true, Ordering::Relaxed);
    });
    assert_eq!(describe_tree(&client.path("../outside")), before);
}
