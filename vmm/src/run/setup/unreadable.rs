//! Placeholders for what an ordinary user cannot read of the host's files.
//!
//! The share fails every access below a directory such as `/root`, so not even the guest's root
//! could create a file there. Before the overlay is mounted, its upper layer therefore gets an empty
//! opaque directory in the place of each such directory. It also gets the lock files and the account
//! databases that package managers, `useradd`, `su` and `sudo` open.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::io::Errno;

use super::GuestSetup;
use crate::error::Result;
use crate::run::syscalls::Arg::{self, Bytes, Number};
use crate::run::syscalls::CWD;

/// The directories in which systems keep what only root can read, each with the depth to search.
const SEARCHED: [(&str, usize); 10] = [
    ("", 1),
    ("etc", 2),
    ("home", 1),
    ("run", 1),
    ("var/cache", 3),
    ("var/lib", 2),
    ("var/lib/apt/lists", 1),
    ("var/lib/dpkg/triggers", 1),
    ("var/log", 1),
    ("var/spool", 2),
];
/// The most entries that are looked at in one directory, which bounds the time of the search.
const MAX_ENTRIES: usize = 1000;

#[derive(Debug)]
enum Content {
    /// The parent of a placeholder, through which the host's directory still shows.
    Parent,
    EmptyDirectory,
    File(String),
}

/// The files that the upper layer starts with, by their paths relative to the root.
#[derive(Debug, Default)]
pub(in crate::run) struct Placeholders(BTreeMap<PathBuf, (Content, Metadata)>);

/// Returns what stands in for an unreadable file, or `None` if Quoll cannot know its contents.
fn file_contents(root: &Path, path: &Path, metadata: &Metadata) -> Option<String> {
    let locked_accounts = |database: &str, fields: &str| {
        let lines = fs::read_to_string(root.join(database)).unwrap_or_default();
        let names = lines.lines().filter_map(|line| line.split(':').next());
        names.map(|name| format!("{name}:*:{fields}\n")).collect()
    };
    match path.to_str()? {
        "etc/shadow" | "etc/shadow-" => Some(locked_accounts("etc/passwd", "::::::")),
        "etc/gshadow" | "etc/gshadow-" => Some(locked_accounts("etc/group", ":")),
        "etc/sudoers" => Some("root ALL=(ALL:ALL) ALL\n".into()),
        _ if metadata.len() == 0 || path.starts_with("var/log") => Some(String::new()),
        _ => None,
    }
}

impl Placeholders {
    /// Searches the directory `root`, and the way to each of the guest's `mount_points`.
    pub(in crate::run) fn find(root: &Path, mount_points: &[&Path]) -> Self {
        let mut found = Self::default();
        // Root can read everything, unless it is that of a user namespace.
        if !rustix::process::geteuid().is_root()
            || root.metadata().is_ok_and(|root| root.uid() != 0)
        {
            for (directory, depth) in SEARCHED {
                found.search(root, directory.as_ref(), depth);
            }
        }
        for path in mount_points.iter().flat_map(|path| path.ancestors()) {
            if let Ok(path) = path.strip_prefix("/")
                && root.join(path).is_dir()
            {
                found.add_if_unreadable(root, path, true);
            }
        }
        found
    }

    fn search(&mut self, root: &Path, directory: &Path, depth: usize) {
        let Ok(entries) = root.join(directory).read_dir() else { return };
        for entry in entries.flatten().take(MAX_ENTRIES) {
            let Ok(file_type) = entry.file_type() else { continue };
            let path = directory.join(entry.file_name());
            if file_type.is_dir() || file_type.is_file() {
                self.add_if_unreadable(root, &path, file_type.is_dir());
            }
            if file_type.is_dir() && depth > 1 {
                self.search(root, &path, depth - 1);
            }
        }
    }

    fn add_if_unreadable(&mut self, root: &Path, path: &Path, is_directory: bool) -> Option<()> {
        let needed = if is_directory { Access::EXEC_OK } else { Access::READ_OK };
        if access(root.join(path), needed) != Err(Errno::ACCESS) {
            return None;
        }
        let metadata = |path: &Path| root.join(path).symlink_metadata().ok();
        // A directory in the upper layer would hide a symbolic link on the way.
        let mut parents = Vec::new();
        for parent in path.ancestors().skip(1).filter(|parent| parent.file_name().is_some()) {
            parents.push((parent, metadata(parent).filter(Metadata::is_dir)?));
        }
        let own = metadata(path).filter(|own| !own.is_symlink() && path.file_name().is_some())?;
        let content = if is_directory {
            Content::EmptyDirectory
        } else {
            Content::File(file_contents(root, path, &own)?)
        };
        self.0.insert(path.into(), (content, own));
        for (parent, metadata) in parents {
            self.0.entry(parent.into()).or_insert((Content::Parent, metadata));
        }
        Some(())
    }
}

impl GuestSetup<'_> {
    /// Creates the placeholders below the root's `directory` in `upper`, with the owners, modes and
    /// times of the host's files.
    pub(super) fn create_placeholders(
        &self,
        placeholders: &Placeholders,
        directory: &str,
        upper: &str,
    ) -> Result<()> {
        let upper = Path::new(upper);
        self.agent.create_dir_all(upper)?;
        let files =
            Vec::from_iter(placeholders.0.iter().filter_map(|(path, (content, metadata))| {
                let times = [0, libc::UTIME_OMIT, metadata.mtime(), metadata.mtime_nsec()];
                let path = upper.join(path.strip_prefix(directory).ok()?);
                Some((path, content, metadata, times.map(i64::to_le_bytes)))
            }));
        let mut creations = Vec::new();
        let mut attributes = Vec::new();
        for (path, content, metadata, times) in &files {
            let path = Arg::path(path);
            creations.push(match content {
                Content::File(_) => (libc::SYS_mknod, vec![path, Number(libc::S_IFREG.into())]),
                _ => (libc::SYS_mkdir, vec![path]),
            });
            if let Content::EmptyDirectory = content {
                let args =
                    vec![path, Arg::text("trusted.overlay.opaque"), Arg::text("y"), Number(1)];
                creations.push((libc::SYS_setxattr, args));
            }
            let [uid, gid, mode] = [metadata.uid(), metadata.gid(), metadata.mode() & 0o7777]
                .map(|n| Number(n.into()));
            attributes.push((libc::SYS_chown, vec![path, uid, gid]));
            attributes.push((libc::SYS_chmod, vec![path, mode]));
            attributes.push((libc::SYS_utimensat, vec![CWD, path, Bytes(times.as_flattened())]));
        }
        self.optional_syscalls(creations)?;
        for (path, content, ..) in &files {
            if let Content::File(text) = content
                && !text.is_empty()
            {
                _ = self.agent.write_file(path, 0, text.as_bytes())?;
            }
        }
        self.optional_syscalls(attributes)
    }
}
