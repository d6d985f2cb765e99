//! A count for each cluster of the file, in memory that follows the references and not its size.

use foldhash::HashMap;

use crate::error::{ErrorKind, Result};

/// No refcount block has fewer entries, so none shares a group with another.
pub(super) const GROUP_LEN: usize = 64;
pub(super) const GROUP: u64 = GROUP_LEN as u64;
/// About 1 GiB of memory, for 16 TiB in clusters of 64 KiB and their tables.
const MAX_GROUPS: usize = 4300 << 10;

#[derive(Clone)]
pub(super) struct Group {
    pub(super) references: [u32; GROUP_LEN],
    /// A bit for each cluster that is metadata.
    pub(super) tables: u64,
    /// A bit for each whose refcount in the file is one.
    pub(super) ones: u64,
    /// Whether a refcount block covers it.
    pub(super) covered: bool,
}

pub(super) static EMPTY: Group = Group { references: [0; _], tables: 0, ones: 0, covered: false };

#[derive(Default)]
pub(super) struct Counts {
    places: HashMap<u64, usize>,
    /// With the number of each one's first cluster.
    pub(super) groups: Vec<(u64, Group)>,
}

impl Counts {
    fn place(&self, cluster: u64) -> Option<usize> {
        self.places.get(&(cluster / GROUP)).copied()
    }

    pub(super) fn group(&self, cluster: u64) -> &Group {
        self.place(cluster).map_or(&EMPTY, |place| &self.groups[place].1)
    }

    pub(super) fn existing_group(&mut self, cluster: u64) -> Option<&mut Group> {
        self.place(cluster).map(|place| &mut self.groups[place].1)
    }

    pub(super) fn get(&self, cluster: u64) -> u32 {
        self.group(cluster).references[(cluster % GROUP) as usize]
    }

    /// Adds references, and returns false if that makes a table overlap something.
    pub(super) fn add(&mut self, cluster: u64, times: u32, is_table: bool) -> Result<bool> {
        if self.groups.len() >= MAX_GROUPS {
            let what = "checking a file of over 256 million clusters";
            return Err(ErrorKind::unsupported(what, "use `qemu-img check`"));
        }
        let place = *self.places.entry(cluster / GROUP).or_insert_with(|| {
            self.groups.push((cluster - cluster % GROUP, EMPTY.clone()));
            self.groups.len() - 1
        });
        let (group, index) = (&mut self.groups[place].1, (cluster % GROUP) as usize);
        let apart = group.tables >> index & 1 == 0 && !(is_table && group.references[index] > 0);
        group.tables |= u64::from(is_table) << index;
        group.references[index] = group.references[index].saturating_add(times);
        Ok(apart)
    }
}
