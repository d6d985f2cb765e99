//! Maps between the host's and the guest's user or group IDs.
//!
//! An ID that no range covers is the same on both sides.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::ShareError;

/// The maximum number of ranges in a map, which is that of Linux's user namespaces.
pub(crate) const MAX_RANGES: usize = 340;

/// A range of user or group IDs that a share's guest sees under other numbers than the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct IdRange {
    /// The first ID in the guest.
    pub guest: u32,
    /// The first ID on the host.
    pub host: u32,
    /// The number of IDs.
    pub count: u32,
}

impl IdRange {
    /// Creates a range in which the guest's ID `guest` is the host's ID `host`, and so on for
    /// `count` IDs.
    pub fn new(guest: u32, host: u32, count: u32) -> Self {
        Self { guest, host, count }
    }

    fn overlaps(self, other: Self) -> bool {
        let meet = |own: u32, theirs: u32| own < theirs + other.count && theirs < own + self.count;
        meet(self.guest, other.guest) || meet(self.host, other.host)
    }
}

impl fmt::Display for IdRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.guest, self.host, self.count)
    }
}

/// Checks that the map has one answer for each ID, and never gives the ID of all ones.
pub(crate) fn check(map: &[IdRange]) -> Result<(), ShareError> {
    if map.len() > MAX_RANGES {
        return Err(ShareError::LongIdMap(map.len()));
    }
    for (index, &range) in map.iter().enumerate() {
        if range.count == 0 || range.guest.max(range.host).checked_add(range.count).is_none() {
            return Err(ShareError::BadIdRange(range));
        }
        if let Some(&earlier) = map[..index].iter().find(|earlier| earlier.overlaps(range)) {
            return Err(ShareError::OverlappingIdRanges(earlier, range));
        }
    }
    Ok(())
}

pub(crate) fn to_guest(map: &[IdRange], id: u32) -> u32 {
    map.iter().find_map(|range| shift(id, range.host, range.guest, range.count)).unwrap_or(id)
}

pub(crate) fn to_host(map: &[IdRange], id: u32) -> u32 {
    map.iter().find_map(|range| shift(id, range.guest, range.host, range.count)).unwrap_or(id)
}

fn shift(id: u32, from: u32, to: u32, count: u32) -> Option<u32> {
    id.checked_sub(from).filter(|offset| *offset < count)?.checked_add(to)
}
