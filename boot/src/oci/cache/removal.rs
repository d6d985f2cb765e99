//! Lists the images of a cache, and removes them.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use quoll_base::host::is_in_use;

use super::{Cache, DISK, LAYERS, NameRecord, lock, paths_in};
use crate::error_message;
use crate::oci::digest::{Digest, is_hex};
use crate::oci::reference::{Name, Reference};

/// An image in the cache.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CachedImage {
    /// The image's digest, as `sha256:HEX`.
    pub digest: String,
    /// The references that lead to the image. It has none left once they all lead to newer images.
    pub names: Vec<String>,
    /// The qcow2 file with the root file system.
    pub disk: PathBuf,
    /// The bytes that the disk takes on the host.
    pub size: u64,
    /// Whether a guest or a program has the image open.
    pub is_in_use: bool,
}

/// Returns the bytes that a file, or a directory of files, takes on the host.
fn allocated(path: &Path) -> u64 {
    let files = paths_in(path).unwrap_or_else(|_| vec![path.into()]);
    files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

/// Returns whether a path is named after a digest, as all that the cache creates is. Anything else
/// is left alone, in case the cache was given a directory that has other uses.
fn is_own(path: &Path) -> bool {
    let stem = path.file_prefix().and_then(OsStr::to_str).unwrap_or_default();
    stem.len() >= 64 && is_hex(stem)
}

/// Deletes a file or a directory, and returns the bytes that it took.
fn delete(path: &Path) -> io::Result<u64> {
    let size = allocated(path);
    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
    Ok(size)
}

/// Lists the images in the cache at `root`.
pub fn list(root: &Path) -> io::Result<Vec<CachedImage>> {
    if !root.try_exists()? {
        return Ok(Vec::new());
    }
    let cache = Cache::open(root)?;
    let names = cache.names()?;
    let mut images = Vec::from_iter(cache.ids()?.iter().map(|id| cache.describe(id, &names)));
    images.sort_by(|a, b| (a.names.is_empty(), &a.names).cmp(&(b.names.is_empty(), &b.names)));
    Ok(images)
}

/// Removes a name, and its image if that has no other. A digest removes the image with all of its
/// names. Returns the bytes that were freed.
pub fn remove(root: &Path, reference: &OsStr) -> io::Result<u64> {
    let cache = Cache::open_exclusively(root)?;
    let (id, name) = cache.find(reference)?.ok_or_else(|| {
        error_message("no such image is in the cache; `quoll image list` shows those that are")
    })?;
    let image = cache.describe(&id, &cache.names()?);
    if let Some(name) = name.filter(|_| image.names.len() > 1) {
        return delete(&cache.name_path(&name));
    }
    if image.is_in_use {
        let message = "the image is in use; end the guests that run it first";
        return Err(io::Error::new(io::ErrorKind::ResourceBusy, message));
    }
    Ok(cache.delete_image(&id)? + cache.sweep()?)
}

/// Removes the images that have no name, or with `all` any images, unless they are in use. Also
/// removes what unfinished pulls have left. Returns the bytes that were freed.
pub fn prune(root: &Path, all: bool) -> io::Result<u64> {
    if !root.try_exists()? {
        return Ok(0);
    }
    let cache = Cache::open_exclusively(root)?;
    let names = cache.names()?;
    let mut freed = 0;
    for id in cache.ids()? {
        let image = cache.describe(&id, &names);
        // A removal that was killed may have left a part of an image.
        let is_usable = !image.names.is_empty() && matches!(cache.image(&id), Ok(Some(_)));
        if !image.is_in_use && (all || !is_usable) {
            freed += cache.delete_image(&id)?;
        }
    }
    Ok(freed + cache.sweep()?)
}

impl Cache {
    fn open_exclusively(root: &Path) -> io::Result<Self> {
        Self::open_with(root, |file| lock(file, || log::info!("waiting for a pull to finish")))
    }

    fn describe(&self, id: &Digest, records: &[NameRecord]) -> CachedImage {
        let disk = self.image_directory(id).join(DISK);
        let own = records.iter().filter(|record| record.id == *id);
        let mut names = Vec::from_iter(own.map(|record| record.name.clone()));
        names.sort();
        let is_in_use = File::open(&disk).is_ok_and(|file| is_in_use(&file));
        CachedImage { digest: id.to_string(), names, size: allocated(&disk), disk, is_in_use }
    }

    /// Returns the image that `text` refers to, and the name that it matches unless it is a digest.
    /// As in Docker, `docker://` and `sha256:` may be left out.
    fn find(&self, text: &OsStr) -> io::Result<Option<(Digest, Option<String>)>> {
        let lossy = text.to_string_lossy();
        let name = match Reference::parse(text)? {
            Reference::Cached(prefix) => {
                return Ok(self.complete_id(&prefix)?.map(|id| (id, None)));
            }
            Reference::Registry(name) => name.to_string(),
            Reference::Local(local) => local.to_string(),
        };
        let in_registry = || self.name(&Name::parse(&lossy).ok()?.to_string());
        if let Some(record) = self.name(&name).or_else(in_registry) {
            return Ok(Some((record.id, Some(record.name))));
        }
        // A short word could be a misspelled name that happens to start a digest.
        let id = if lossy.len() >= 12 { self.complete_id(&lossy)? } else { None };
        Ok(id.map(|id| (id, None)))
    }

    fn delete_image(&self, id: &Digest) -> io::Result<u64> {
        let directory = self.image_directory(id);
        if directory.exists() { delete(&directory) } else { Ok(0) }
    }

    /// Deletes the names, blobs and temporary files that belong to no image.
    fn sweep(&self) -> io::Result<u64> {
        let ids = self.ids()?;
        let mut needed = BTreeSet::new();
        for record in self.names()?.iter().filter(|record| ids.contains(&record.id)) {
            needed.insert(self.name_path(&record.name));
        }
        for id in &ids {
            let layers = fs::read(self.image_directory(id).join(LAYERS)).unwrap_or_default();
            let layers: Vec<Digest> = serde_json::from_slice(&layers).unwrap_or_default();
            needed.extend(layers.iter().map(|digest| self.blob_path(digest)));
        }
        let mut freed = 0;
        for directory in ["names", "blobs", "tmp"] {
            for path in paths_in(&self.root.join(directory))? {
                if is_own(&path) && !needed.contains(&path) {
                    freed += delete(&path)?;
                }
            }
        }
        Ok(freed)
    }
}
