//! Finds an image in a directory or a file of the host.
//!
//! See `image-layout.md` in the OCI image specification, and "Combined Image JSON + Filesystem
//! Changeset Format" in Docker's. Since version 25, `docker save` writes an OCI layout, but it still
//! adds the `manifest.json` of its older format.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::Deserialize;

use super::Source;
use super::archive::{Archive, is_image_member};
use super::blob::Blob;
use super::compression::{Compression, Limited, decompress, is_tar, read_head};
use super::digest::Digest;
use super::limits::Limits;
use super::manifest::{self, Config, Descriptor, Document, list, parse, read_document};
use super::reference::{Local, Name, Transport};
use super::tar;
use super::unpack::Layer;
use crate::error_message;

/// The annotations that hold the name of an image in an index. The first may be only a tag.
const NAME_ANNOTATIONS: [&str; 2] =
    ["org.opencontainers.image.ref.name", "io.containerd.image.name"];

/// An element of Docker's `manifest.json`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DockerImage {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

/// Opens the image that `local` names. A pipe or a compressed archive is copied to a temporary file
/// in `scratch` first.
pub(super) fn open(local: &Local, scratch: &Path, max_size: Option<u64>) -> io::Result<Source> {
    let selector = local.selector.as_deref();
    match (local.transport, local.path.metadata()?.is_dir()) {
        (Transport::Layout, true) => {
            return open_layout(&|name| Blob::open(&local.path.join(name)), selector);
        }
        (Transport::Layout, false) => {
            return Err(error_message("not a directory; use oci-archive: for a tar file"));
        }
        (_, true) => return Err(error_message("is a directory; use oci: for an image layout")),
        (_, false) => {}
    }
    let file = File::open(&local.path)?;
    let mut file = if file.metadata()?.is_file() {
        Blob::new(file)?
    } else {
        spool(file, scratch, Limits::new(u64::MAX, max_size))?
    };
    if local.transport == Transport::Tar && !holds_image(file.clone())? {
        let id = Digest::sha256_of_stream(file.clone())?;
        let layer = Layer { blob: file, digest: Some(id.clone()), diff_id: None };
        return Ok(Source { id, config: b"{}".into(), layers: vec![layer] });
    }
    if Compression::detect(&read_head(file.clone())?) != Compression::None {
        let limits = Limits::new(file.len(), max_size);
        file = spool(decompress(file)?, scratch, limits)?;
    }
    let archive = Archive::new(file)?;
    // People mix up the two transports, so each falls back to the other's format.
    match (archive.contains("index.json"), archive.contains("manifest.json")) {
        (false, false) => Err(error_message(
            "the archive has neither index.json nor manifest.json; if it holds a root file system, \
             give its path alone",
        )),
        (true, has_both) if !has_both || local.transport == Transport::OciArchive => {
            open_layout(&|name| archive.open(name), selector)
        }
        _ => open_docker_archive(&archive, selector),
    }
}

/// Returns whether `path` is a regular file that holds a tar archive, compressed or not.
pub(super) fn is_tar_file(path: &Path) -> bool {
    // The type is checked first, because merely opening a FIFO or a device has effects.
    path.is_file()
        && Blob::open(path).and_then(decompress).and_then(read_head).is_ok_and(|head| is_tar(&head))
}

fn spool(input: impl Read, scratch: &Path, limits: Limits) -> io::Result<Blob> {
    let mut file = tempfile::tempfile_in(scratch)?;
    let mut input = io::BufReader::with_capacity(1 << 20, Limited::new(input, 0, limits.size));
    io::copy(&mut input, &mut file)?;
    Blob::new(file)
}

/// Tells an image's archive from a root file system, by the first name below the root.
fn holds_image(file: Blob) -> io::Result<bool> {
    let mut reader = tar::Reader::new(decompress(file)?.take(16 << 20));
    while let Some(entry) = reader.next_entry()? {
        if let Some(name) = tar::components(&entry.path).unwrap_or_default().first() {
            return Ok(is_image_member(name));
        }
    }
    Ok(false)
}

/// Returns the positions of the images that `selector` matches. `names` has those of each image.
fn select(names: &[Vec<&String>], selector: Option<&str>) -> io::Result<Vec<usize>> {
    let Some(selector) = selector else { return Ok((0..names.len()).collect()) };
    let position = selector.strip_prefix('@').and_then(|position| position.parse().ok());
    let find = |matches: &dyn Fn(&String) -> bool| {
        let is_match =
            |at: &usize| Some(*at) == position || names[*at].iter().any(|name| matches(name));
        Vec::from_iter((0..names.len()).filter(is_match))
    };
    let mut found = find(&|name| name == selector);
    // `debian` is also `docker.io/library/debian:latest`.
    if found.is_empty()
        && let Ok(wanted) = Name::parse(selector)
    {
        found = find(&|name| Name::parse(name).is_ok_and(|name| name == wanted));
    }
    if found.is_empty() {
        let known = describe(names);
        return Err(error_message(format!(
            "no image is named '{selector}'; the images are: {known}"
        )));
    }
    Ok(found)
}

fn describe(names: &[Vec<&String>]) -> String {
    let name = |(at, names): (usize, &Vec<&String>)| match names.last() {
        Some(name) => name.to_string(),
        None => format!("@{at}"),
    };
    list(names.iter().enumerate().map(name))
}

fn ambiguous(names: &[Vec<&String>]) -> io::Error {
    let known = describe(names);
    error_message(format!(
        "there is not exactly one image; after a colon, give one of these: {known}"
    ))
}

/// Opens an image in an OCI layout, whose files `open` finds by their names.
fn open_layout(
    open: &dyn Fn(&str) -> io::Result<Blob>,
    selector: Option<&str>,
) -> io::Result<Source> {
    let open_blob = |descriptor: &Descriptor| {
        let digest = &descriptor.digest;
        let blob = open(&format!("blobs/{}/{}", digest.algorithm(), digest.hex()))?;
        descriptor.check_size(blob.len())?;
        Ok::<_, io::Error>(blob)
    };
    let fetch = |descriptor: &Descriptor| descriptor.verify(read_document(open_blob(descriptor)?)?);

    let index: Document = parse("index.json", &read_document(open("index.json")?)?)?;
    let entries = index.manifests.unwrap_or_default();
    let names = Vec::from_iter(entries.iter().map(|entry| {
        let annotation = |key: &&str| entry.annotations.as_ref()?.get(*key);
        Vec::from_iter(NAME_ANNOTATIONS.iter().filter_map(annotation))
    }));
    let found = select(&names, selector)?;
    let Some(&first) = found.first() else { return Err(ambiguous(&names)) };
    // Entries are one image if they are several names for it, or its variants for several platforms.
    let is_same_image = |&at: &usize| {
        let is_variant = entries[at].platform.is_some() || selector.is_some();
        entries[at].digest == entries[first].digest || is_variant && names[at] == names[first]
    };
    if !found.iter().all(is_same_image) {
        return Err(ambiguous(&names));
    }
    let found = Vec::from_iter(found.into_iter().map(|at| entries[at].clone()));
    let manifest = manifest::resolve(fetch(manifest::choose_platform(&found)?)?, fetch)?;

    let config = fetch(&manifest.config)?;
    let diff_ids = parse::<Config>("configuration", &config)?.diff_ids(manifest.layers.len())?;
    let layers = manifest.layers.into_iter().zip(diff_ids).map(|(layer, diff_id)| {
        Ok(Layer { blob: open_blob(&layer)?, digest: Some(layer.digest), diff_id: Some(diff_id) })
    });
    Ok(Source { id: Digest::sha256(&config), config, layers: layers.collect::<io::Result<_>>()? })
}

fn open_docker_archive(archive: &Archive, selector: Option<&str>) -> io::Result<Source> {
    let images: Vec<DockerImage> =
        parse("manifest.json", &read_document(archive.open("manifest.json")?)?)?;
    let names =
        Vec::from_iter(images.iter().map(|image| image.repo_tags.iter().flatten().collect()));
    let [at] = select(&names, selector)?[..] else { return Err(ambiguous(&names)) };
    let image = &images[at];

    let config = read_document(archive.open(&image.config)?)?;
    // The name of the configuration's file is the only record of its digest.
    let stem = image.config.trim_end_matches(".json").rsplit(['/', ':']).next().unwrap_or_default();
    if let Ok(digest) = Digest::try_from(format!("sha256:{stem}")) {
        digest.verify(&config[..])?;
    }
    let paths = image.layers.as_deref().unwrap_or_default();
    let diff_ids = parse::<Config>("configuration", &config)?.diff_ids(paths.len())?;
    let layers = paths.iter().zip(diff_ids).map(|(path, diff_id)| {
        Ok(Layer { blob: archive.open(path)?, digest: None, diff_id: Some(diff_id) })
    });
    Ok(Source { id: Digest::sha256(&config), config, layers: layers.collect::<io::Result<_>>()? })
}
