//! Entries of the L1 and L2 tables.
//!
//! An ordinary L2 entry is treated as an extended one whose cluster has a single subcluster.

use std::ops::Range;

use super::cache::entries;
use super::geometry::Geometry;
use crate::error::{Result, ensure};

/// The bits of an entry that hold an offset in the file.
pub(super) const OFFSET_MASK: u64 = 0x00ff_ffff_ffff_fe00;
/// The refcount is exactly one. The specification calls this "copied".
pub(super) const EXCLUSIVE: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ZERO: u64 = 1;

/// A place in the file.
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
        geometry.place(name, &(offset..offset + 1), file_end)?;
        Ok(Some(Self { offset, exclusive: entry & EXCLUSIVE != 0 }))
    }

    pub(super) fn encode(self) -> u64 {
        self.offset | if self.exclusive { EXCLUSIVE } else { 0 }
    }
}

/// A compressed cluster is somewhere in these bytes of the file, whose clusters others share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Packed {
    pub(super) offset: u64,
    pub(super) len: u64,
}

/// What a cluster of the disk takes up in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Space {
    #[default]
    None,
    Cluster(Host),
    Compressed(Packed),
}

/// An L2 entry. A unit with neither of its bits shows the backing file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Entry {
    pub(super) space: Space,
    /// A bit for each unit that is in `space`.
    pub(super) data: u32,
    /// A bit for each unit that is zeros.
    pub(super) zero: u32,
}

/// What is at some offset of the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Content {
    /// The backing file's bytes, or else zeros.
    Absent,
    Zero {
        allocated: bool,
    },
    /// The place of that very byte.
    Data(Host),
    Compressed(Packed),
}

impl Content {
    /// Whether one transfer covers both this and `other`, which is `distance` bytes later.
    pub(super) fn runs_into(self, other: Self, distance: u64) -> bool {
        match self {
            Self::Data(host) => {
                other == Self::Data(Host { offset: host.offset + distance, ..host })
            }
            Self::Compressed(_) => false,
            _ => self == other,
        }
    }
}

/// The larger the clusters, the more bits count sectors and the fewer hold the offset.
fn packed_offset_bits(geometry: Geometry) -> u32 {
    70 - geometry.cluster_bits
}

impl Entry {
    /// `bytes` start with the entry.
    pub(super) fn decode(bytes: &[u8], geometry: Geometry, file_end: u64) -> Result<Self> {
        let mut words = entries(bytes);
        let word = words.next().unwrap_or_default();
        if word & COMPRESSED != 0 {
            let offset = word & ((1 << packed_offset_bits(geometry)) - 1);
            let sectors = ((word & (COMPRESSED - 1)) >> packed_offset_bits(geometry)) + 1;
            ensure!(
                offset < file_end,
                "a compressed cluster at {offset:#x} is past the end of the file"
            );
            let space = Space::Compressed(Packed { offset, len: sectors * 512 - offset % 512 });
            return Ok(Self { space, data: geometry.all_units(), zero: 0 });
        }
        let host = Host::decode("a data cluster", word, geometry, file_end)?;
        let (data, zero) = if geometry.extended {
            let bitmap = words.next().unwrap_or_default();
            ((bitmap & 0xffff_ffff) as u32, (bitmap >> 32) as u32)
        } else {
            (u32::from(host.is_some() && word & ZERO == 0), u32::from(word & ZERO != 0))
        };
        ensure!(zero == 0 || geometry.has_zero_clusters, "version 2 cannot have zero clusters");
        ensure!(
            data & zero == 0 && (data == 0 || host.is_some()),
            "an L2 entry has an impossible subcluster bitmap"
        );
        Ok(Self { space: host.map_or(Space::None, Space::Cluster), data, zero })
    }

    /// Overwrites the first of `bytes`.
    pub(super) fn encode(self, bytes: &mut [u8], geometry: Geometry) {
        let mut bitmap = u64::from(self.zero) << 32 | u64::from(self.data);
        let zero = u64::from(self.zero != 0 && !geometry.extended);
        let word = match self.space {
            Space::None => zero,
            Space::Cluster(host) => host.encode() | zero,
            Space::Compressed(Packed { offset, len }) => {
                bitmap = 0;
                let further_sectors = (offset + len - 1) / 512 - offset / 512;
                COMPRESSED | further_sectors << packed_offset_bits(geometry) | offset
            }
        };
        let both = (u128::from(word) << 64 | u128::from(bitmap)).to_be_bytes();
        bytes[..geometry.entry_len()].copy_from_slice(&both[..geometry.entry_len()]);
    }

    /// What is `within` bytes into the cluster, and for how many bytes of it.
    pub(super) fn content(self, within: u64, geometry: Geometry) -> (Content, u64) {
        let unit = within >> geometry.unit_size().ilog2();
        let (content, alike) = match self.space {
            Space::Compressed(packed) => (Content::Compressed(packed), self.data),
            Space::Cluster(host) if self.data >> unit & 1 != 0 => {
                (Content::Data(Host { offset: host.offset + within, ..host }), self.data)
            }
            space if self.zero >> unit & 1 != 0 => {
                (Content::Zero { allocated: space != Space::None }, self.zero)
            }
            _ => (Content::Absent, geometry.all_units() & !(self.data | self.zero)),
        };
        let end = unit + u64::from((alike >> unit).trailing_ones());
        (content, end * geometry.unit_size() - within)
    }

    /// The offset of the cluster that a write can use, if this has one to itself.
    pub(super) fn own_space(self) -> Option<u64> {
        match self.space {
            Space::Cluster(host) if host.exclusive => Some(host.offset),
            _ => None,
        }
    }

    /// The numbers of the file's clusters that this holds a reference to.
    pub(super) fn references(self, geometry: Geometry) -> Range<u64> {
        geometry.clusters(&match self.space {
            Space::None => 0..0,
            Space::Cluster(host) => host.offset..host.offset + 1,
            Space::Compressed(Packed { offset, len }) => offset..offset + len,
        })
    }
}
