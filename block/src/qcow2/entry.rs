//! Entries of the L1 and L2 tables.

use std::ops::Range;

use super::metadata::Geometry;
use crate::error::{Result, ensure};

/// The bits of an entry that hold an offset in the file.
pub(super) const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
/// The refcount is exactly one. The specification calls this "copied".
pub(super) const EXCLUSIVE: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ZERO: u64 = 1;

/// A cluster of the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Host {
    pub(super) offset: u64,
    /// No snapshot shares it, so it may be overwritten.
    pub(super) exclusive: bool,
}

impl Host {
    /// The cluster that `entry` points to, which must start before `file_end`.
    pub(super) fn decode(
        name: &str,
        entry: u64,
        geometry: Geometry,
        file_end: u64,
    ) -> Result<Option<Self>> {
        let offset = entry & OFFSET_MASK;
        if offset == 0 {
            return Ok(None);
        }
        geometry.place(name, offset, 1, file_end)?;
        Ok(Some(Self { offset, exclusive: entry & EXCLUSIVE != 0 }))
    }
}

/// Where a cluster of the disk is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cluster {
    /// In the backing file, or else zeros.
    Absent,
    /// Zeros, perhaps with space set aside.
    Zero(Option<Host>),
    Data(Host),
    /// Somewhere in these bytes of the file, whose clusters others share.
    Compressed {
        offset: u64,
        len: u64,
    },
}

impl Cluster {
    pub(super) fn decode(entry: u64, geometry: Geometry, file_end: u64) -> Result<Self> {
        if entry & COMPRESSED != 0 {
            // The larger the clusters, the more bits count sectors and the fewer hold the offset.
            let offset_bits = 70 - geometry.cluster_bits;
            let offset = entry & ((1 << offset_bits) - 1);
            let sectors = ((entry & (COMPRESSED - 1)) >> offset_bits) + 1;
            ensure!(
                offset < file_end,
                "a compressed cluster at {offset:#x} is past the end of the file"
            );
            return Ok(Self::Compressed { offset, len: sectors * 512 - offset % 512 });
        }
        let host = Host::decode("a data cluster", entry, geometry, file_end)?;
        if entry & ZERO == 0 {
            return Ok(host.map_or(Self::Absent, Self::Data));
        }
        ensure!(geometry.has_zero_clusters, "version 2 cannot have zero clusters");
        Ok(Self::Zero(host))
    }

    /// Whether one transfer covers both this and `other`, which is `distance` bytes later.
    pub(super) fn runs_into(self, other: Self, distance: u64) -> bool {
        match (self, other) {
            (Self::Absent, Self::Absent) | (Self::Zero(_), Self::Zero(_)) => true,
            (Self::Data(first), Self::Data(later)) => {
                later == Host { offset: first.offset + distance, ..first }
            }
            _ => false,
        }
    }

    /// The offset of the cluster that a write can use, if this has one to itself.
    pub(super) fn own_space(self) -> Option<u64> {
        match self {
            Self::Data(host) | Self::Zero(Some(host)) if host.exclusive => Some(host.offset),
            _ => None,
        }
    }

    /// The numbers of the file's clusters that this holds a reference to.
    pub(super) fn references(self, geometry: Geometry) -> Range<u64> {
        geometry.clusters(&match self {
            Self::Absent | Self::Zero(None) => 0..0,
            Self::Data(host) | Self::Zero(Some(host)) => host.offset..host.offset + 1,
            Self::Compressed { offset, len } => offset..offset + len,
        })
    }
}
