//! Scratch files, test data, and the outside tools that make and judge them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use sha2::{Digest, Sha256};
use tempfile::TempDir;

/// A script may wait for several things.
const LONGEST_SCRIPT: Duration = crate::PATIENCE.saturating_mul(4);

/// A folder that is removed on drop. It is in `/dev/shm`, the emulated host's only fast storage.
#[derive(Debug)]
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self(TempDir::with_prefix_in("quoll-", "/dev/shm").expect("a folder in /dev/shm"))
    }
}

impl Scratch {
    /// One under `parent` instead, for measuring a real file system.
    pub fn inside(parent: &Path) -> Self {
        Self(TempDir::with_prefix_in("scratch-", parent).expect("a folder for scratch files"))
    }

    /// The folder itself.
    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// The path of a file in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Writes a file, and makes the folders above it.
    pub fn write(&self, name: &str, data: &[u8]) {
        let path = self.path(name);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, data))
            .unwrap_or_else(|error| panic!("cannot write {name}: {error}"));
    }

    /// Reads a file.
    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("cannot read {name}: {error}"))
    }

    /// Runs a shell script in the folder and returns its output. Every command must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        shell(self.root(), script)
    }
}

#[track_caller]
pub(crate) fn shell(folder: &Path, script: &str) -> String {
    // Under nohup, or as a background job, the tests inherit signals that are ignored.
    let output = Command::new("timeout")
        .args(["-s", "KILL", &LONGEST_SCRIPT.as_secs().to_string(), "env", "--default-signal"])
        .args(["sh", "-ec", &format!("PATH=$PATH:/usr/sbin:/sbin\n{script}")])
        .current_dir(folder)
        .stdin(Stdio::null())
        .output()
        .expect("sh runs");
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "`{script}` failed ({}):\n{stdout}{stderr}", output.status);
    assert!(!stderr.contains(crate::monitor::STOPPED), "{stderr}");
    stdout.trim().to_owned()
}

/// Bytes that depend on the seed alone.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A checksum, written as `sha256sum` writes it.
pub fn sha256(data: &[u8]) -> String {
    format!("{:x}", Sha256::digest(data))
}
