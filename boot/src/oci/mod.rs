//! Turns a container image into a disk from which a guest can run, without privileges.
//!
//! An image is found in a directory or an archive (`local`), or pulled from a registry (`registry`).
//! Its layers are then applied (`unpack`) to a tree in memory (`tree`), and written as an ext4 file
//! system (`ext4`) into the cache (`cache`). The host never sees the image's files as files, so
//! owners, device nodes and extended attributes need nothing from it, and a hostile name has nothing
//! to escape from.

mod archive;
mod blob;
mod cache;
mod compression;
mod digest;
mod ext4;
mod limits;
mod local;
mod manifest;
mod progress;
mod reference;
mod registry;
mod tar;
#[cfg(test)]
mod tests;
mod tree;
mod unpack;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use quoll_base::error::{errno, io_explained};
use rustix::io::Errno;

use self::blob::Blob;
use self::cache::{Cache, NameRecord};
pub use self::cache::{CachedImage, Image, list, prune, remove};
use self::digest::Digest;
use self::limits::Limits;
pub use self::manifest::RunConfig;
use self::manifest::{Config, parse};
use self::progress::Meter;
pub use self::progress::{Progress, Reporter, Stage};
use self::reference::{Local, Name, Reference, Version};
use self::registry::Registry;
use self::unpack::Layer;
use crate::error_message;

/// When a registry is asked for an image.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PullPolicy {
    /// Only if the cache has no image of that name.
    #[default]
    Missing,
    /// Every time, to learn whether the tag has moved. Layers that the cache has are not downloaded.
    Always,
    /// Never, so an image that the cache lacks is an error.
    Never,
}

/// How to open an image.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// The directory of the cache.
    pub cache: &'a Path,
    /// When a registry is asked.
    pub pull: PullPolicy,
    /// Whether to talk to the registry without TLS.
    pub plain_http: bool,
    /// The limit on the unpacked size, instead of one that follows from the compressed size.
    pub max_size: Option<u64>,
    /// The function that is told the progress.
    pub progress: Option<&'a Reporter>,
}

/// An image on the host, which may not have been unpacked yet.
struct Source {
    id: Digest,
    config: Vec<u8>,
    layers: Vec<Layer>,
}

/// Returns whether `text` names a container image or a tar file, and not a directory or a disk.
pub fn is_reference(text: &OsStr) -> bool {
    reference::has_prefix(text) || local::is_tar_file(text.as_ref())
}

/// Opens an image, after pulling and unpacking it if necessary.
pub fn open(reference: &OsStr, options: Options<'_>) -> io::Result<Image> {
    let reference = Reference::parse(reference)?;
    let opener = Opener { cache: Cache::open(options.cache)?, options };
    let image = match reference {
        Reference::Registry(name) => opener.open_from_registry(&name),
        Reference::Local(local) => opener.open_local(&local),
        Reference::Cached(prefix) => opener.open_cached(&prefix),
    };
    image.map_err(|error| match errno(&error).map(Errno::from_raw_os_error) {
        Some(Errno::NOSPC | Errno::DQUOT) => io_explained(
            format!("{error}; free some space, with `quoll image prune --all` for example"),
            error,
        ),
        _ => error,
    })
}

/// Opens the image to which the file `disk` in a cache belongs.
pub fn reopen(disk: &Path) -> io::Result<Image> {
    Cache::reopen(disk)
}

struct Opener<'a> {
    cache: Cache,
    options: Options<'a>,
}

impl Opener<'_> {
    fn open_cached(&self, prefix: &str) -> io::Result<Image> {
        let image = self.cache.complete_id(prefix)?.map(|id| self.cache.image(&id)).transpose()?;
        image.flatten().ok_or_else(|| error_message("the image is not in the cache; pull it again"))
    }

    fn open_local(&self, local: &Local) -> io::Result<Image> {
        let name = local.to_string();
        let file = local.path.metadata().map_err(|error| explain_missing(local, error))?;
        // A file that has not changed need not be read again, which could take seconds.
        let identity = (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        let origin = if file.is_file() { format!("{identity:?}") } else { String::new() };
        if file.is_file()
            && self.options.pull != PullPolicy::Always
            && let Some(record) = self.cache.name(&name).filter(|record| record.origin == origin)
            && let Some(image) = self.cache.image(&record.id)?
        {
            return Ok(image);
        }

        let Source { id, config, layers } =
            local::open(local, &self.cache.scratch(), self.options.max_size)?;
        let image = self.image_or_insert(&id, &config, &[], || Ok(layers))?;
        // The name of a pipe will not lead to this image again.
        if file.is_file() || file.is_dir() {
            // The record only saves time, so an image in a read-only cache works without it.
            _ = self.cache.set_name(&NameRecord { name, id, origin });
        }
        Ok(image)
    }

    fn open_from_registry(&self, name: &Name) -> io::Result<Image> {
        let text = name.to_string();
        if self.options.pull != PullPolicy::Always {
            // An image that was pulled by its tag is also found by its digest.
            let by_digest = || self.cache.names().ok()?.into_iter().find(|old| old.origin == text);
            if let Some(record) = self.cache.name(&text).or_else(by_digest)
                && let Some(image) = self.cache.image(&record.id)?
            {
                return Ok(image);
            }
        }
        if self.options.pull == PullPolicy::Never {
            return Err(error_message("the image is not in the cache, and pulling is turned off"));
        }

        let (registry, document) = Registry::connect(name, self.options.plain_http)?;
        let version = Version::Digest(Digest::sha256(&document));
        let origin = Name { version, ..name.clone() }.to_string();
        let manifest = manifest::resolve(document, |entry| registry.manifest(entry))?;
        let config = registry.config(&manifest.config)?;
        let diff_ids =
            parse::<Config>("configuration", &config)?.diff_ids(manifest.layers.len())?;
        let id = Digest::sha256(&config);

        let blobs = Vec::from_iter(manifest.layers.iter().map(|layer| &layer.digest));
        let download = || {
            registry.download_layers(&manifest.layers, &self.cache, self.options)?;
            let layers = manifest.layers.iter().zip(diff_ids).map(|(layer, diff_id)| {
                let blob = Blob::open(&self.cache.blob_path(&layer.digest))?;
                layer.check_size(blob.len())?;
                // The blob's own digest was verified by the download.
                Ok(Layer { blob, digest: None, diff_id: Some(diff_id) })
            });
            layers.collect()
        };
        let image = self.image_or_insert(&id, &config, &blobs, download)?;
        self.cache.set_name(&NameRecord { name: text, id, origin })?;
        Ok(image)
    }

    /// Returns the image `id` from the cache. Calls `layers` and unpacks them only if it is missing.
    fn image_or_insert(
        &self,
        id: &Digest,
        config: &[u8],
        blobs: &[&Digest],
        layers: impl FnOnce() -> io::Result<Vec<Layer>>,
    ) -> io::Result<Image> {
        let Options { progress, max_size, .. } = self.options;
        let on_wait = || _ = Meter::start(progress, Stage::Waiting, 0);
        self.cache.image_or_insert(id, config, blobs, on_wait, |disk| {
            let layers = layers()?;
            let meter = Meter::start(progress, Stage::Unpacking, total_size(&layers));
            let limits = Limits::new(distinct_size(&layers)?, max_size);
            unpack::unpack(layers, disk, id, limits, &meter)
        })
    }
}

fn total_size<'a>(layers: impl IntoIterator<Item = &'a Layer>) -> u64 {
    layers.into_iter().fold(0, |sum, layer| layer.blob.len().saturating_add(sum))
}

/// Returns the size of the blobs, each counted once, so that repeating one raises no limit.
fn distinct_size(layers: &[Layer]) -> io::Result<u64> {
    let mut distinct = BTreeMap::new();
    for layer in layers {
        distinct.insert(layer.blob.identity()?, layer);
    }
    Ok(total_size(distinct.into_values()))
}

/// Adds a hint to the error for a missing file, whose name may have been meant for a registry.
fn explain_missing(local: &Local, error: io::Error) -> io::Error {
    if local.transport != reference::Transport::Tar || error.kind() != io::ErrorKind::NotFound {
        return error;
    }
    io_explained(format!("{error}; for an image in a registry, put docker:// in front"), error)
}
