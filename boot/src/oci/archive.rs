//! Random access to the members of a tar file that holds an image, without extracting them.

use std::collections::HashMap;
use std::io::{self, BufReader, Seek};
use std::ops::Range;

use super::blob::Blob;
use super::limits::Budget;
use super::tar::{self, Kind};
use crate::error_message;

const MAX_MEMBERS: u64 = 100_000;
/// Longer names cannot be those of an image's files, and would only take memory.
const MAX_NAME: usize = 512;
const MAX_LINKS: usize = 8;

enum Member {
    File(Range<u64>),
    /// `docker save` stores a repeated layer as a link to the member with this name.
    Link(Vec<u8>),
}

pub(super) struct Archive {
    file: Blob,
    members: HashMap<Vec<u8>, Member>,
}

fn normalize(path: &[u8]) -> Option<Vec<u8>> {
    Some(tar::components(path)?.join(&b'/')).filter(|name| name.len() <= MAX_NAME)
}

impl Archive {
    /// Reads the headers of an uncompressed archive.
    pub(super) fn new(file: Blob) -> io::Result<Self> {
        let mut members = HashMap::new();
        let mut budget = Budget::new(MAX_MEMBERS, "members in its archive");
        let mut input = BufReader::new(file.file());
        input.rewind()?;
        let mut reader = tar::Reader::new(input);
        while let Some(entry) = reader.next_entry()? {
            budget.spend(1)?;
            let range = reader.locate_data()?;
            if range.end > file.len() {
                return Err(error_message("the tar archive is truncated"));
            }
            let Some(name) = normalize(&entry.path) else { continue };
            let member = match entry.kind {
                Kind::File { .. } => Some(Member::File(range)),
                Kind::HardLink(target) => normalize(&target).map(Member::Link),
                Kind::Symlink(target) => {
                    normalize(&[&name, &b"/../"[..], &target].concat()).map(Member::Link)
                }
                _ => None,
            };
            members.extend(member.map(|member| (name, member)));
        }
        Ok(Self { file, members })
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.members.contains_key(name.as_bytes())
    }

    pub(super) fn open(&self, name: &str) -> io::Result<Blob> {
        let mut member = normalize(name.as_bytes()).and_then(|name| self.members.get(&name));
        for _ in 0..MAX_LINKS {
            match member {
                Some(Member::File(range)) => return Ok(self.file.with_range(range.clone())),
                Some(Member::Link(target)) => member = self.members.get(target),
                None => break,
            }
        }
        Err(error_message(format!("the archive has no file {name:.200}")))
    }
}

/// Returns whether an archive whose first file has this name holds an image, and not a root file
/// system.
pub(super) fn is_image_member(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name);
    let stem = name.split('.').next().unwrap_or_default();
    ["blobs", "index.json", "oci-layout", "manifest.json", "repositories"].contains(&&*name)
        || stem.len() == 64 && super::digest::is_hex(stem)
}
