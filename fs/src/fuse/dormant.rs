//! The inode table in a snapshot, and after a restore.
//!
//! A guest may know many thousands of files, and a clone of it uses few of them. So a restore leaves
//! the table as the snapshot has it: an array of records, each with its parent and its name. A
//! record stays dormant until the guest uses its node ID, or until a lookup finds its inode number.
//! It is then woken, which means that its file is looked up on the host and enters the inode table.
//! The records are untrusted, and each is checked when it is used.

use std::ops::Range;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use rustix::fs::FileType;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::host::{Fingerprint, Name, Node};

/// The `parent` of an entry of the share's root.
const ROOT: u32 = u32::MAX;

/// One file. This layout is a part of the snapshot format, and never changes.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Record {
    id: U64,
    /// The guest's count of lookups. With zero, the record is only there as an ancestor.
    lookups: U64,
    inode: U64,
    birth: I64,
    /// The number of an earlier record, or [`ROOT`].
    parent: U32,
    name_start: U32,
    name_len: U16,
    kind: U16,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SavedInodes {
    root: Fingerprint,
    pub(super) last_id: u64,
    #[serde(with = "serde_bytes")]
    records: Vec<u8>,
    #[serde(with = "serde_bytes")]
    names: Vec<u8>,
}

fn as_records(bytes: &[u8]) -> &[Record] {
    <[Record]>::ref_from_bytes(bytes).unwrap_or_default()
}

/// An inode table that is being saved.
pub(super) struct Saver {
    saved: SavedInodes,
    /// The numbers of the directories so far, or `None` for one that has lost its name.
    directories: HashMap<*const Node, Option<u32>>,
}

impl Saver {
    pub(super) fn new(root: &Arc<Node>, last_id: u64, capacity: usize) -> Self {
        let records = Vec::with_capacity(capacity * size_of::<Record>());
        let saved = SavedInodes { root: root.fingerprint(), last_id, records, names: Vec::new() };
        Self { saved, directories: HashMap::from_iter([(Arc::as_ptr(root), Some(ROOT))]) }
    }

    /// Adds an inode, unless it or one of its ancestors has lost its name.
    pub(super) fn add(&mut self, id: u64, lookups: u64, node: &Arc<Node>) {
        if let Some(number) = self.number(node)
            && let Some(record) = record_mut(&mut self.saved.records, number)
        {
            record.id.set(id);
            record.lookups.set(lookups);
        }
    }

    /// Adds a record for `node` and for its ancestors, and returns the number of its own.
    fn number(&mut self, node: &Arc<Node>) -> Option<u32> {
        let mut steps = SmallVec::<[_; 4]>::new();
        let mut node = Arc::clone(node);
        let mut number = loop {
            if let Some(&number) = self.directories.get(&Arc::as_ptr(&node)) {
                break number;
            }
            let Some(entry_ref) = node.entry_ref() else { break None };
            steps.push((std::mem::replace(&mut node, entry_ref.directory), entry_ref.name));
        };
        while let Some((node, name)) = steps.pop() {
            number = number.and_then(|parent| {
                let Fingerprint { kind, inode, birth } = node.fingerprint();
                let mut record: Record = zerocopy::FromZeros::new_zeroed();
                record.kind.set(kind.try_into().ok()?);
                record.inode.set(inode);
                record.birth.set(birth);
                self.push(record, parent, name.as_bytes())
            });
            if node.kind() == FileType::Directory {
                self.directories.insert(Arc::as_ptr(&node), number);
            }
        }
        number
    }

    fn push(&mut self, mut record: Record, parent: u32, name: &[u8]) -> Option<u32> {
        let SavedInodes { records, names, .. } = &mut self.saved;
        let number = (records.len() / size_of::<Record>()).try_into().ok()?;
        record.parent.set(parent);
        record.name_start.set(names.len().try_into().ok()?);
        record.name_len.set(name.len().try_into().ok()?);
        records.extend_from_slice(record.as_bytes());
        names.extend_from_slice(name);
        Some(number)
    }

    pub(super) fn finish(self) -> SavedInodes {
        self.saved
    }
}

fn record_mut(records: &mut [u8], number: u32) -> Option<&mut Record> {
    <[Record]>::mut_from_bytes(records).ok()?.get_mut(number as usize)
}

/// One lookup on the way to a dormant record's file.
pub(super) struct Step {
    pub(super) number: u32,
    pub(super) name: Name,
    saved: Fingerprint,
    is_of_copy: bool,
}

impl Step {
    /// Returns whether `found` is the saved file. In a copy of the directory, its type is enough.
    pub(super) fn fits(&self, found: Fingerprint) -> bool {
        if self.is_of_copy { found.kind == self.saved.kind } else { found == self.saved }
    }
}

/// The numbers of all records in the order of one field, which are sorted on first use.
#[derive(Default)]
struct Index(Vec<u32>);

impl Index {
    /// Returns the numbers of the records whose `field` is `value`.
    fn find(&mut self, records: &[Record], field: impl Fn(&Record) -> u64, value: u64) -> &[u32] {
        if self.0.is_empty() {
            let mut sorted: Vec<(u64, u32)> = records.iter().map(&field).zip(0..).collect();
            sorted.sort_unstable_by_key(|&(value, _)| value);
            self.0 = sorted.iter().map(|&(_, number)| number).collect();
        }
        let value_of = |number: &u32| field(&records[*number as usize]);
        let from_first = &self.0[self.0.partition_point(|number| value_of(number) < value)..];
        &from_first[..from_first.iter().take_while(|number| value_of(number) == value).count()]
    }
}

/// The records of a restored snapshot.
#[derive(Default)]
pub(super) struct Dormant {
    records: Vec<u8>,
    names: Vec<u8>,
    /// Whether the share is another directory than the one that was saved.
    is_of_copy: bool,
    /// The nodes of the records that have been woken.
    woken: HashMap<u32, Weak<Node>>,
    by_id: Index,
    by_inode: Index,
}

impl Dormant {
    pub(super) fn new(saved: SavedInodes, root: Fingerprint) -> Self {
        let is_of_copy = saved.root != root;
        Self { records: saved.records, names: saved.names, is_of_copy, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn is_of_copy(&self) -> bool {
        self.is_of_copy
    }

    pub(super) fn numbers(&self) -> Range<u32> {
        0..as_records(&self.records).len().try_into().unwrap_or(ROOT)
    }

    /// Returns the dormant record that has this node ID.
    pub(super) fn find_id(&mut self, id: u64) -> Option<u32> {
        let records = as_records(&self.records);
        let number = *self.by_id.find(records, |record| record.id.get(), id).first()?;
        (records[number as usize].lookups != 0).then_some(number)
    }

    /// Returns the dormant records that have this inode number, on any file system.
    pub(super) fn find_inode(&mut self, inode: u64) -> SmallVec<[u32; 4]> {
        let found =
            self.by_inode.find(as_records(&self.records), |record| record.inode.get(), inode);
        found.iter().copied().filter(|number| !self.woken.contains_key(number)).collect()
    }

    pub(super) fn woken(&self, number: u32) -> Option<Arc<Node>> {
        self.woken.get(&number)?.upgrade()
    }

    fn name(&self, record: &Record) -> Option<&[u8]> {
        self.names.get(record.name_start.get() as usize..)?.get(..record.name_len.get().into())
    }

    /// Returns the nearest ancestor of a record that is awake, or `None` for the root, and the steps
    /// from the record up to there.
    pub(super) fn path_to(&self, mut number: u32) -> Option<(Option<Arc<Node>>, Vec<Step>)> {
        let mut steps = Vec::new();
        while number != ROOT {
            if let Some(node) = self.woken(number) {
                return Some((Some(node), steps));
            }
            let record = as_records(&self.records).get(number as usize)?;
            let saved = Fingerprint {
                kind: record.kind.get().into(),
                inode: record.inode.get(),
                birth: record.birth.get(),
            };
            let name = Name::new(self.name(record)?).ok()?;
            steps.push(Step { number, name, saved, is_of_copy: self.is_of_copy });
            let parent = record.parent.get();
            // Parents come first, so the records of a damaged snapshot cannot form a cycle.
            if parent >= number && parent != ROOT {
                return None;
            }
            number = parent;
        }
        Some((None, steps))
    }

    /// Marks a record as woken. Returns its node ID and its lookups, if the guest still has any.
    pub(super) fn take(&mut self, number: u32, node: &Arc<Node>) -> Option<(u64, u64)> {
        let record = record_mut(&mut self.records, number)?;
        self.woken.insert(number, Arc::downgrade(node));
        let lookups = std::mem::take(&mut record.lookups).get();
        (lookups != 0).then_some((record.id.get(), lookups))
    }

    /// Takes the name from a record whose file is gone, so that its descendants fail at once.
    pub(super) fn discard(&mut self, number: u32) {
        if let Some(record) = record_mut(&mut self.records, number) {
            record.name_len.set(0);
        }
    }

    pub(super) fn forget(&mut self, id: u64, count: u64) {
        if let Some(number) = self.find_id(id)
            && let Some(record) = record_mut(&mut self.records, number)
        {
            record.lookups.set(record.lookups.get().saturating_sub(count));
        }
    }

    /// Adds the records that are still dormant to a new snapshot.
    pub(super) fn save(&self, saver: &mut Saver) {
        let records = as_records(&self.records);
        let mut is_needed = vec![false; records.len()];
        for (index, record) in records.iter().enumerate().rev() {
            is_needed[index] |= record.lookups != 0;
            if is_needed[index]
                && let Some(parent) = is_needed.get_mut(record.parent.get() as usize)
            {
                *parent = true;
            }
        }
        let mut new_numbers: Vec<Option<u32>> = Vec::with_capacity(records.len());
        for (number, record) in self.numbers().zip(records) {
            let parent = match record.parent.get() {
                ROOT => Some(ROOT),
                earlier => new_numbers.get(earlier as usize).copied().flatten(),
            };
            let new_number = if !is_needed[number as usize] {
                None
            } else if let Some(node) = self.woken(number) {
                saver.number(&node)
            } else {
                parent.zip(self.name(record)).and_then(|(up, name)| saver.push(*record, up, name))
            };
            new_numbers.push(new_number);
        }
    }
}
