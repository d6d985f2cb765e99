//! The cache of unpacked images and downloaded layers.
//!
//! | Path | Content |
//! |---|---|
//! | `unpacked/HEX/` | An image: its disk, its configuration, and the digests of its layers |
//! | `names/HEX` | A [`NameRecord`], under the digest of the name |
//! | `blobs/HEX` | A verified layer from a registry |
//! | `tmp/` | Unfinished images and downloads, and their locks |
//!
//! Everything is completed and synced in `tmp`, and then renamed, so a kill or a power cut leaves
//! nothing half done anywhere else. Three kinds of lock order the users of a cache, and the kernel
//! releases them if their process dies:
//!
//! - The file `lock` is held shared to open or add an image, and exclusively to remove any.
//! - Each image that is being unpacked, and each blob that is being downloaded, has a lock in `tmp`.
//! - An open [`Image`], and any VM that has its disk, holds a lock on the disk.

mod removal;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use quoll_base::error::io_context;
use quoll_base::host::mark_in_use;
use serde::{Deserialize, Serialize};

pub use self::removal::{CachedImage, list, prune, remove};
use super::digest::Digest;
use super::manifest::{Config, RunConfig, parse};
use crate::error_message;

const DISK: &str = "root.qcow2";
const CONFIG: &str = "config.json";
const LAYERS: &str = "layers.json";

/// An unpacked image, which stays in the cache for as long as this exists.
#[derive(Debug)]
pub struct Image {
    /// The digest of the configuration, or of a plain tar file.
    pub id: String,
    /// The qcow2 file with the root file system.
    pub disk: PathBuf,
    /// How to run the image's command.
    pub config: RunConfig,
    _lock: File,
}

/// What a name referred to when it was last resolved.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct NameRecord {
    pub(super) name: String,
    pub(super) id: Digest,
    /// For a registry, the name with its manifest's digest. For a file, its inode, size and times.
    pub(super) origin: String,
}

/// A cache, with its file `lock` held.
pub(super) struct Cache {
    root: PathBuf,
    _lock: File,
}

/// Opens a file, which is created if necessary, for locking it.
fn open_lock(path: &Path) -> io::Result<File> {
    File::options().read(true).append(true).create(true).open(path)
}

/// Locks `file` exclusively, and calls `on_wait` first if that has to wait.
fn lock(file: &File, on_wait: impl FnOnce()) -> io::Result<()> {
    match file.try_lock() {
        Ok(()) => Ok(()),
        Err(TryLockError::Error(error)) => Err(error),
        Err(TryLockError::WouldBlock) => {
            on_wait();
            file.lock()
        }
    }
}

fn write_synced(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(bytes)?;
    file.sync_all()
}

/// Returns the paths in a directory of the cache, in the order of their names.
fn paths_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// Returns the digest after which a file or directory of the cache is named.
fn id_of(path: &Path) -> Option<Digest> {
    Digest::try_from(format!("sha256:{}", path.file_name()?.to_str()?)).ok()
}

impl Cache {
    /// Opens or creates the cache, to look up and add images.
    pub(super) fn open(root: &Path) -> io::Result<Self> {
        Self::open_with(root, File::lock_shared)
    }

    fn open_with(root: &Path, take_lock: impl Fn(&File) -> io::Result<()>) -> io::Result<Self> {
        let open = || {
            let root = std::path::absolute(root)?;
            for directory in ["unpacked", "names", "blobs", "tmp"] {
                // Images from private registries are not for other users.
                DirBuilder::new().recursive(true).mode(0o700).create(root.join(directory))?;
            }
            // A read-only cache still serves the images that it has.
            let path = root.join("lock");
            let file = open_lock(&path).or_else(|error| File::open(&path).or(Err(error)))?;
            take_lock(&file)?;
            Ok(Self { root, _lock: file })
        };
        open().map_err(|error| {
            io_context(format_args!("cannot use the image cache {}", root.display()), error)
        })
    }

    /// Opens the image whose disk is at `disk`, in whichever cache that is.
    pub(super) fn reopen(disk: &Path) -> io::Result<Image> {
        let directory = disk.parent().filter(|_| disk.ends_with(DISK));
        let id = directory.and_then(id_of);
        let unpacked = directory.and_then(Path::parent).filter(|path| path.ends_with("unpacked"));
        let (Some(id), Some(root)) = (id, unpacked.and_then(Path::parent)) else {
            return Err(error_message("not the disk of a cached container image"));
        };
        let image = if root.is_dir() { Self::open(root)?.image(&id)? } else { None };
        image.ok_or_else(|| error_message("the image has left the cache; pull it again"))
    }

    /// Returns the directory for temporary files.
    pub(super) fn scratch(&self) -> PathBuf {
        self.root.join("tmp")
    }

    fn image_directory(&self, id: &Digest) -> PathBuf {
        self.root.join("unpacked").join(id.hex())
    }

    fn ids(&self) -> io::Result<Vec<Digest>> {
        Ok(paths_in(&self.root.join("unpacked"))?.iter().filter_map(|path| id_of(path)).collect())
    }

    /// Returns the image whose digest starts with the hexadecimal digits `prefix`.
    pub(super) fn complete_id(&self, prefix: &str) -> io::Result<Option<Digest>> {
        let mut ids = self.ids()?;
        ids.retain(|id| id.hex().starts_with(prefix));
        if ids.len() > 1 {
            return Err(error_message("several images match this digest; give more of its digits"));
        }
        Ok(ids.pop())
    }

    /// Opens an image, unless the cache lacks it or a part of it.
    pub(super) fn image(&self, id: &Digest) -> io::Result<Option<Image>> {
        let directory = self.image_directory(id);
        let disk = directory.join(DISK);
        let files =
            File::open(&disk).and_then(|disk| Ok((disk, fs::read(directory.join(CONFIG))?)));
        let (file, config) = match files {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            files => files.map_err(|error| io_context(directory.display(), error))?,
        };
        mark_in_use(&file);
        let config = parse::<Config>("configuration", &config)?.config.unwrap_or_default();
        Ok(Some(Image { id: id.to_string(), disk, config, _lock: file }))
    }

    /// Returns the image `id`. If the cache lacks it, `unpack` has to create its disk at the given
    /// path. `blobs` are its layers in this cache.
    pub(super) fn image_or_insert(
        &self,
        id: &Digest,
        config: &[u8],
        blobs: &[&Digest],
        on_wait: impl FnOnce(),
        unpack: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<Image> {
        if let Some(image) = self.image(id)? {
            return Ok(image);
        }
        let staging = self.scratch().join(id.hex());
        let lock_path = staging.with_extension("lock");
        let staging_lock =
            open_lock(&lock_path).map_err(|error| io_context(lock_path.display(), error))?;
        lock(&staging_lock, on_wait)?;
        if let Some(image) = self.image(id)? {
            return Ok(image);
        }

        let target = self.image_directory(id);
        let insert = || {
            // These are what a killed process has left, and what is left of a damaged image.
            _ = fs::remove_dir_all(&staging);
            _ = fs::remove_dir_all(&target);
            fs::create_dir(&staging)?;
            let disk = staging.join(DISK);
            unpack(&disk)?;
            // Every guest of this image shares the disk, so none must get it writable by mistake.
            _ = fs::set_permissions(&disk, PermissionsExt::from_mode(0o444));
            write_synced(&File::create(staging.join(CONFIG))?, config)?;
            write_synced(&File::create(staging.join(LAYERS))?, &serde_json::to_vec(blobs)?)?;
            File::open(&staging)?.sync_all()?;
            fs::rename(&staging, &target)
        };
        insert().inspect_err(|_| _ = fs::remove_dir_all(&staging))?;
        self.image(id)?.ok_or_else(|| error_message("the image has vanished from the cache"))
    }

    fn name_path(&self, name: &str) -> PathBuf {
        self.root.join("names").join(Digest::sha256(name.as_bytes()).hex())
    }

    fn read_name(path: &Path) -> Option<NameRecord> {
        serde_json::from_slice(&fs::read(path).ok()?).ok()
    }

    pub(super) fn name(&self, name: &str) -> Option<NameRecord> {
        Self::read_name(&self.name_path(name))
    }

    pub(super) fn names(&self) -> io::Result<Vec<NameRecord>> {
        let paths = paths_in(&self.root.join("names"))?;
        Ok(paths.iter().filter_map(|path| Self::read_name(path)).collect())
    }

    pub(super) fn set_name(&self, record: &NameRecord) -> io::Result<()> {
        if self.name(&record.name).as_ref() != Some(record) {
            let prefix = format!("{}.", record.id.hex());
            let file = tempfile::NamedTempFile::with_prefix_in(prefix, self.scratch())?;
            write_synced(file.as_file(), &serde_json::to_vec(record)?)?;
            file.persist(self.name_path(&record.name))?;
        }
        Ok(())
    }

    pub(super) fn blob_path(&self, digest: &Digest) -> PathBuf {
        self.root.join("blobs").join(digest.hex())
    }

    /// Returns whether the cache has a blob. One that has been damaged since its download is
    /// deleted.
    pub(super) fn has_blob(&self, digest: &Digest) -> bool {
        let path = self.blob_path(digest);
        let Ok(file) = File::open(&path) else { return false };
        let is_intact = digest.verify(file).is_ok();
        if !is_intact {
            _ = fs::remove_file(path);
        }
        is_intact
    }

    /// Makes sure that the cache has a blob. If it does not, `download` has to complete and verify
    /// the given file, which is open for appending and may have the start of the blob already.
    pub(super) fn insert_blob(
        &self,
        digest: &Digest,
        download: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let partial = self.scratch().join(digest.hex()).with_extension("partial");
        let download_lock = open_lock(&partial.with_extension("download"))?;
        download_lock.lock()?;
        let path = self.blob_path(digest);
        if path.exists() {
            return Ok(());
        }
        let file = open_lock(&partial)?;
        download(&file)?;
        file.sync_all()?;
        fs::rename(partial, path)
    }
}
