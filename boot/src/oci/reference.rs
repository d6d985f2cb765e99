//! Parses the name of an image.
//!
//! The transports are those of containers-transports(5). The name of an image in a registry follows
//! the grammar and the defaults of Docker's `distribution/reference`.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::digest::{Digest, is_hex};
use crate::error_message;

pub(super) const DOCKER_HUB: &str = "docker.io";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Transport {
    Layout,
    OciArchive,
    DockerArchive,
    /// A path alone, of a tar file that holds a root file system or either kind of archive.
    Tar,
}

const TRANSPORTS: [(&str, Transport); 3] = [
    ("oci:", Transport::Layout),
    ("oci-archive:", Transport::OciArchive),
    ("docker-archive:", Transport::DockerArchive),
];

#[derive(Debug, PartialEq)]
pub(super) enum Reference {
    Registry(Name),
    Local(Local),
    /// The start of the hexadecimal digits of a cached image's digest.
    Cached(String),
}

/// An image in a directory or a file.
#[derive(Debug, PartialEq)]
pub(super) struct Local {
    pub(super) transport: Transport,
    pub(super) path: PathBuf,
    /// A tag or a name, or `@` and a position in the list of images.
    pub(super) selector: Option<String>,
}

/// An image in a registry.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Name {
    /// The host, with the port if there is one.
    pub(super) registry: String,
    pub(super) repository: String,
    pub(super) version: Version,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Version {
    Tag(String),
    Digest(Digest),
}

/// Returns whether `text` starts with a transport, or is the digest of a cached image.
pub(super) fn has_prefix(text: &OsStr) -> bool {
    let mut prefixes = TRANSPORTS.iter().map(|(prefix, _)| *prefix).chain(["docker:", "sha256:"]);
    prefixes.any(|prefix| text.as_bytes().starts_with(prefix.as_bytes()))
}

impl Reference {
    pub(super) fn parse(text: &OsStr) -> io::Result<Self> {
        let lossy = text.to_string_lossy();
        if let Some(name) = lossy.strip_prefix("docker://") {
            return Name::parse(name).map(Self::Registry);
        }
        if let Some(name) = lossy.strip_prefix("docker:") {
            return Err(error_message(format!("expected two slashes, as in docker://{name}")));
        }
        if let Some(hex) = lossy.strip_prefix("sha256:") {
            if hex.is_empty() || !is_hex(hex) {
                return Err(error_message("invalid digest: expected lowercase hexadecimal digits"));
            }
            return Ok(Self::Cached(hex.into()));
        }
        let (transport, path, selector) = TRANSPORTS
            .iter()
            .find_map(|(prefix, transport)| {
                // The path ends at the first colon, since a name may contain more of them.
                let rest = text.as_bytes().strip_prefix(prefix.as_bytes())?;
                let mut parts = rest.splitn(2, |byte| *byte == b':');
                Some((*transport, OsStr::from_bytes(parts.next()?), parts.next()))
            })
            .unwrap_or((Transport::Tar, text, None));
        if path.is_empty() {
            return Err(error_message("the path is empty"));
        }
        let selector = selector.filter(|selector| !selector.is_empty());
        let selector = selector.map(|selector| String::from_utf8_lossy(selector).into());
        let path = std::path::absolute(Path::new(path))?.components().collect();
        Ok(Self::Local(Local { transport, path, selector }))
    }
}

impl Display for Local {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = TRANSPORTS.iter().find(|(_, transport)| *transport == self.transport);
        write!(f, "{}{}", prefix.map_or("", |(prefix, _)| prefix), self.path.display())?;
        self.selector.iter().try_for_each(|selector| write!(f, ":{selector}"))
    }
}

fn is_registry(text: &str) -> bool {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port),
        _ => (text, "443"),
    };
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '-')
    };
    let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => host.split('.').all(is_label),
    };
    is_host && !port.starts_with('+') && port.parse::<u16>().is_ok()
}

/// Returns whether `text` is lowercase letters and digits, with `.`, `_`, `__` or dashes between.
fn is_path_component(text: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit();
    let is_separator =
        |run: &str| matches!(run, "." | "_" | "__") || run.chars().all(|letter| letter == '-');
    text.starts_with(is_plain) && text.ends_with(is_plain) && text.split(is_plain).all(is_separator)
}

fn is_tag(text: &str) -> bool {
    let is_word = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    text.len() <= 128
        && text.starts_with(is_word)
        && text.chars().all(|letter| is_word(letter) || ".-".contains(letter))
}

impl Name {
    /// Parses `[REGISTRY/]REPOSITORY[:TAG][@DIGEST]`. A digest overrides the tag.
    pub(super) fn parse(text: &str) -> io::Result<Self> {
        let invalid = |what: &str, value: &str, expected: &str| {
            Err(error_message(format!("invalid {what} '{value}': expected {expected}")))
        };
        let (text, digest) = match text.split_once('@') {
            Some((text, digest)) => (text, Some(Digest::try_from(digest.to_owned())?)),
            None => (text, None),
        };
        let (text, tag) =
            text.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((text, "latest"));
        let looks_like_host = |first: &str| {
            first == "localhost" || first.contains(|c: char| ".:".contains(c) || c.is_uppercase())
        };
        let split = text.split_once('/').filter(|(first, _)| looks_like_host(first));
        let (registry, repository) = split.unwrap_or((DOCKER_HUB, text));

        if !is_registry(registry) {
            return invalid("registry", registry, "HOST or HOST:PORT, with no scheme");
        }
        if text.len() > 255 || !repository.split('/').all(is_path_component) {
            let expected = "lowercase letters and digits, with . _ - or / between them";
            return invalid("repository", repository, expected);
        }
        if !is_tag(tag) {
            return invalid("tag", tag, "up to 128 letters, digits, dots, dashes and underscores");
        }
        let registry = canonical_registry(registry);
        let is_official = registry == DOCKER_HUB && !repository.contains('/');
        let repository = format!("{}{repository}", if is_official { "library/" } else { "" });
        let version = digest.map_or_else(|| Version::Tag(tag.into()), Version::Digest);
        Ok(Self { registry, repository, version })
    }

    /// Returns the host that serves the registry's API.
    pub(super) fn api_host(&self) -> &str {
        if self.registry == DOCKER_HUB { "registry-1.docker.io" } else { &self.registry }
    }
}

/// Returns one spelling for all the names of a registry.
pub(super) fn canonical_registry(registry: &str) -> String {
    match registry.to_ascii_lowercase().as_str() {
        "index.docker.io" | "registry-1.docker.io" => DOCKER_HUB.into(),
        other => other.into(),
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "docker://{}/{}", self.registry, self.repository)?;
        match &self.version {
            Version::Tag(tag) => write!(f, ":{tag}"),
            Version::Digest(digest) => write!(f, "@{digest}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_get_dockers_defaults() {
        let digest = format!("sha256:{}", "a".repeat(64));
        for (text, full) in [
            ("debian", "docker.io/library/debian:latest"),
            ("debian:12.1-slim", "docker.io/library/debian:12.1-slim"),
            ("index.docker.io/debian", "docker.io/library/debian:latest"),
            ("user/a__b--c.d", "docker.io/user/a__b--c.d:latest"),
            ("localhost/app", "localhost/app:latest"),
            ("localhost:5000", "docker.io/library/localhost:5000"),
            ("host:5000/a/b/c:V_1", "host:5000/a/b/c:V_1"),
            ("Registry/app", "registry/app:latest"),
            ("[::1]:5000/app", "[::1]:5000/app:latest"),
            ("[::1]/app", "[::1]/app:latest"),
            (&format!("r.example/app:1@{digest}"), &format!("r.example/app@{digest}")),
        ] {
            assert_eq!(Name::parse(text).unwrap().to_string(), format!("docker://{full}"));
        }
        assert_eq!(Name::parse("debian").unwrap().api_host(), "registry-1.docker.io");
    }

    #[test]
    fn a_bad_name_says_which_part_is_wrong() {
        for (text, part) in [
            ("", "repository"),
            ("Debian", "repository"),
            ("a/../b", "repository"),
            ("a___b", "repository"),
            ("a?b", "repository"),
            ("https://r.example/app", "registry"),
            ("r.example:99999/app", "registry"),
            ("debian:", "tag"),
            ("debian:-x", "tag"),
            ("debian@sha256:12", "digest"),
        ] {
            let error = Name::parse(text).unwrap_err().to_string();
            assert!(error.starts_with(&format!("invalid {part} ")), "{text}: {error}");
        }
    }

    #[test]
    fn a_path_ends_at_its_first_colon() {
        let reference = Reference::parse("docker-archive:/a/./b.tar:host:1/app:2".as_ref());
        let Ok(Reference::Local(local)) = reference else { panic!("{reference:?}") };
        assert_eq!(local.selector.as_deref(), Some("host:1/app:2"));
        assert_eq!(local.to_string(), "docker-archive:/a/b.tar:host:1/app:2");
    }
}
