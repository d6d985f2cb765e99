//! The JSON documents of an image, and the choice of the one for this platform.
//!
//! See `descriptor.md`, `image-index.md`, `manifest.md` and `config.md` in the OCI image
//! specification. Docker's manifest lists and manifests of schema 2 have the same fields. Only the
//! fields that Quoll uses are declared, and Docker writes `null` for any that is empty.

use std::collections::BTreeMap;
use std::io::{self, Read};

use quoll_base::error::io_context;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::digest::Digest;
use super::limits::{MAX_JSON, MAX_LAYERS};
use crate::error_message;

/// How many indexes may lead to a manifest.
const MAX_NESTING: usize = 8;
/// The platforms that a guest can run, the best first. The variants of amd64 need newer CPUs.
const PLATFORMS: [&str; 6] = [
    "linux/amd64",
    "linux/amd64/v1",
    "linux/amd64/v2",
    "linux/amd64/v3",
    "linux/amd64/v4",
    "linux/386",
];

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Descriptor {
    media_type: Option<String>,
    pub(super) digest: Digest,
    pub(super) size: u64,
    pub(super) platform: Option<Platform>,
    pub(super) annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Deserialize)]
pub(super) struct Platform {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
}

impl Platform {
    /// Returns a name such as `linux/arm/v7`. What is not stated is taken to fit.
    fn name(&self) -> String {
        let stated = |part: &Option<String>| part.clone().filter(|part| !part.is_empty());
        let os = stated(&self.os).unwrap_or("linux".into());
        let architecture = match stated(&self.architecture).as_deref() {
            None | Some("x86_64") => "amd64".into(),
            Some("i386") => "386".into(),
            Some(other) => other.to_owned(),
        };
        let variant = stated(&self.variant).map(|variant| format!("/{variant}"));
        format!("{os}/{architecture}{}", variant.unwrap_or_default())
    }

    fn rank(&self) -> Option<usize> {
        let name = self.name();
        PLATFORMS.iter().position(|known| *known == name)
    }
}

/// An index or a manifest. Its fields tell which, because the media type is optional.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Document {
    schema_version: Option<u32>,
    pub(super) manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
}

pub(super) struct Manifest {
    pub(super) config: Descriptor,
    pub(super) layers: Vec<Descriptor>,
}

/// How an image wants its command to be run.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct RunConfig {
    /// The environment variables, each as `NAME=VALUE`.
    pub env: Option<Vec<String>>,
    /// The working directory.
    pub working_dir: Option<String>,
    /// The user, and optionally the group, as names or numbers.
    pub user: Option<String>,
    /// The start of every command line.
    pub entrypoint: Option<Vec<String>>,
    /// The default for the rest of the command line.
    pub cmd: Option<Vec<String>>,
}

/// An image's configuration.
#[derive(Deserialize)]
pub(super) struct Config {
    #[serde(flatten)]
    platform: Platform,
    pub(super) config: Option<RunConfig>,
    rootfs: Option<RootFs>,
}

#[derive(Deserialize)]
struct RootFs {
    diff_ids: Option<Vec<Digest>>,
}

impl Config {
    /// Checks that the image can run here, and returns a diff ID for each of its `layers`.
    pub(super) fn diff_ids(self, layers: usize) -> io::Result<Vec<Digest>> {
        if self.platform.rank().is_none() {
            return Err(wrong_platform([self.platform.name()]));
        }
        let diff_ids = self.rootfs.and_then(|rootfs| rootfs.diff_ids).unwrap_or_default();
        if layers > MAX_LAYERS {
            Err(error_message(format!("the image exceeds the limit of {MAX_LAYERS} layers")))
        } else if diff_ids.len() != layers {
            let listed = diff_ids.len();
            Err(error_message(format!("the image has {layers} layers, but {listed} diff IDs")))
        } else {
            Ok(diff_ids)
        }
    }
}

fn wrong_platform(names: impl IntoIterator<Item = String>) -> io::Error {
    let names = list(names);
    error_message(format!("the image is for {names}; use one that was built for linux/amd64"))
}

/// Joins names from an image for a message, which stays short however many there are.
pub(super) fn list(names: impl IntoIterator<Item = String>) -> String {
    let mut names = names.into_iter();
    let mut shown = Vec::from_iter(names.by_ref().take(12).map(|name| format!("{name:.200}")));
    shown.extend(names.next().map(|_| "...".into()));
    if shown.is_empty() { "none".into() } else { shown.join(", ") }
}

/// Reads a JSON document into memory.
pub(super) fn read_document(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_JSON + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_JSON {
        return Err(error_message("a JSON document exceeds the limit of 16 MiB"));
    }
    Ok(bytes)
}

/// Parses a JSON document, which an error calls `what`.
pub(super) fn parse<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> io::Result<T> {
    serde_json::from_slice(bytes)
        .map_err(|error| io_context(format_args!("invalid {what}"), io::Error::other(error)))
}

impl Descriptor {
    pub(super) fn check_size(&self, actual: u64) -> io::Result<()> {
        let Self { digest, size, .. } = self;
        if actual == *size {
            return Ok(());
        }
        Err(error_message(format!("blob {digest} has {actual} bytes instead of {size}")))
    }

    /// Returns `bytes` if they are what this describes.
    pub(super) fn verify(&self, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        self.check_size(bytes.len() as u64)?;
        self.digest.verify(&bytes[..])?;
        Ok(bytes)
    }
}

/// Chooses the entry of an index that suits a guest best. One that names no platform comes last.
pub(super) fn choose_platform(entries: &[Descriptor]) -> io::Result<&Descriptor> {
    let rank =
        |entry: &Descriptor| entry.platform.as_ref().map_or(Some(usize::MAX), Platform::rank);
    let ranked = entries.iter().filter_map(|entry| Some((rank(entry)?, entry)));
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, entry)| entry).ok_or_else(|| {
        let names = entries.iter().filter_map(|entry| Some(entry.platform.as_ref()?.name()));
        // Attestations have this platform.
        wrong_platform(names.filter(|name| name != "unknown/unknown"))
    })
}

/// Follows indexes from the document `bytes` to the manifest for this platform. `fetch` returns a
/// verified document.
pub(super) fn resolve(
    mut bytes: Vec<u8>,
    fetch: impl Fn(&Descriptor) -> io::Result<Vec<u8>>,
) -> io::Result<Manifest> {
    for _ in 0..=MAX_NESTING {
        match parse("manifest", &bytes)? {
            Document { schema_version: Some(1), .. } => {
                return Err(error_message(
                    "the image has Docker's obsolete schema 1; convert it with `skopeo copy`",
                ));
            }
            Document { manifests: Some(entries), config: None, .. } => {
                bytes = fetch(choose_platform(&entries)?)?;
            }
            Document { manifests: None, config: Some(config), layers, .. } => {
                return check_media_types(Manifest { config, layers: layers.unwrap_or_default() });
            }
            _ => {
                return Err(error_message("invalid manifest: expected either config or manifests"));
            }
        }
    }
    Err(error_message(format!("the image exceeds the limit of {MAX_NESTING} nested indexes")))
}

fn check_media_types(manifest: Manifest) -> io::Result<Manifest> {
    match manifest.config.media_type.as_deref() {
        None
        | Some(
            "application/vnd.oci.image.config.v1+json"
            | "application/vnd.docker.container.image.v1+json"
            | "application/octet-stream",
        ) => {}
        Some(other) => {
            return Err(error_message(format!("not a container image, but of type {other:.200}")));
        }
    }
    let mut types = manifest.layers.iter().filter_map(|layer| layer.media_type.as_deref());
    if types.any(|media_type| media_type.ends_with("+encrypted")) {
        return Err(error_message("the image is encrypted; decrypt it with `skopeo copy`"));
    }
    Ok(manifest)
}
