//! The limits on what an image may contain, which bound the disk space, memory and time that a
//! hostile image can take. `docs/reference/container-images.md` lists them.

use std::io;

use super::ext4::MAX_DATA;
use crate::error_message;

/// The size of a manifest, an index, a configuration or a registry's reply.
pub(super) const MAX_JSON: u64 = 16 << 20;
pub(super) const MAX_LAYERS: usize = 500;

/// The limits on all the layers of one image together.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The bytes after decompression, and also the bytes on the disk.
    pub(super) size: u64,
    /// The tar entries, and the directories that their paths imply.
    pub(super) entries: u64,
    /// The bytes of file names and of the targets of symbolic links, which are kept in memory.
    pub(super) name_bytes: u64,
    /// The directory entries that are looked at to resolve paths and to apply whiteouts.
    pub(super) lookups: u64,
}

impl Limits {
    /// Returns the limits for layers of `compressed` bytes. `max_size` is the user's choice.
    pub(super) fn new(compressed: u64, max_size: Option<u64>) -> Self {
        let plausible = compressed.saturating_mul(100).saturating_add(4 << 30);
        Self {
            size: max_size.unwrap_or(plausible).min(MAX_DATA),
            entries: 2_000_000,
            name_bytes: 256 << 20,
            lookups: 100_000_000,
        }
    }
}

/// Returns the error for an image that unpacks to more than `limit` bytes.
pub(super) fn too_large(limit: u64) -> io::Error {
    error_message(format!(
        "the image unpacks to more than the limit of {limit} bytes; if you trust it, raise the \
         limit with `quoll image pull --max-size`"
    ))
}

/// What is left of one limit.
pub(super) struct Budget {
    left: u64,
    limit: u64,
    /// What is counted, in the plural.
    unit: &'static str,
}

impl Budget {
    pub(super) fn new(limit: u64, unit: &'static str) -> Self {
        Self { left: limit, limit, unit }
    }

    pub(super) fn spend(&mut self, amount: usize) -> io::Result<()> {
        let Self { left, limit, unit } = self;
        let exceeded = || error_message(format!("the image exceeds the limit of {limit} {unit}"));
        *left = left.checked_sub(amount as u64).ok_or_else(exceeded)?;
        Ok(())
    }
}
