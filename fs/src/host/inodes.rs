//! One space of inode numbers for all the file systems under a share, like QEMU's
//! `multidevs=remap`.

use std::collections::HashMap;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};

/// The number of low bits of a host's inode number that the guest sees unchanged.
const KEPT_BITS: u32 = 48;

/// A map that replaces the device and the high bits of an inode number by a 16-bit prefix.
///
/// Prefix 0 is the share's own file system, so most numbers are the same as on the host.
pub(crate) struct InodeMap {
    root_device: u64,
    prefixes: Mutex<HashMap<(u64, u64), u16>>,
}

impl InodeMap {
    pub(super) fn new(root_device: u64) -> Self {
        Self { root_device, prefixes: Mutex::default() }
    }

    pub(crate) fn ranges(&self) -> Vec<((u64, u64), u16)> {
        self.prefixes.lock().iter().map(|(range, prefix)| (*range, *prefix)).collect()
    }

    pub(crate) fn set_ranges(&self, ranges: impl Iterator<Item = ((u64, u64), u16)>) {
        *self.prefixes.lock() = ranges.take(u16::MAX.into()).collect();
    }

    pub(crate) fn number(&self, device: u64, inode: u64) -> Result<u64> {
        let range = (device, inode >> KEPT_BITS);
        if range == (self.root_device, 0) {
            return Ok(inode);
        }
        let mut prefixes = self.prefixes.lock();
        let prefix = match prefixes.get(&range) {
            Some(&prefix) => prefix,
            None => {
                let prefix = u16::try_from(prefixes.len() + 1).map_err(|_| Errno::OVERFLOW)?;
                prefixes.insert(range, prefix);
                prefix
            }
        };
        Ok(u64::from(prefix) << KEPT_BITS | inode & ((1 << KEPT_BITS) - 1))
    }
}
