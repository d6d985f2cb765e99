//! FAT12, FAT16 and FAT32, with long names.

use std::io::{self, Read};
use std::ops::Range;

use super::{Stretches, Tree, Volume, Window, label, missing};
use crate::disk::window::number;
use crate::refusal;

/// The format allows 65,536 entries.
const MOST_FOLDER_BYTES: u64 = 2 << 20;
const LONG_NAME: u8 = 0x0f;
const VOLUME_LABEL: u8 = 0x08;
const FOLDER: u8 = 0x10;
const DELETED: u8 = 0xe5;

struct Fat {
    window: Window,
    /// Of one entry in the table.
    bits: u64,
    table: u64,
    cluster_len: u64,
    clusters: u64,
    /// Empty in FAT32, which has a first cluster instead.
    root: Range<u64>,
    root_cluster: u64,
}

struct Node {
    /// 0 for the root.
    cluster: u64,
    /// `None` for a folder.
    len: Option<u64>,
}

pub(super) fn open(window: &Window) -> io::Result<Option<Volume>> {
    let Ok(head) = window.array::<90>(0) else { return Ok(None) };
    let field = |at, len| number(&head, at, len);
    let either = |short, long| Some(field(short, 2)).filter(|it| *it > 0).unwrap_or(field(long, 4));
    let (sector, per_cluster, copies) = (field(11, 2), field(13, 1), field(16, 1));
    let is_sound = [512, 1024, 2048, 4096].contains(&sector) && per_cluster.is_power_of_two();
    if !is_sound || !(1..=2).contains(&copies) || field(14, 2) == 0 || head[21] < 0xf0 {
        return Ok(None);
    }
    let (table, cluster_len) = (field(14, 2) * sector, per_cluster * sector);
    let start = table + copies * either(22, 36) * sector;
    let root = start..start + (field(17, 2) * 32).next_multiple_of(sector);
    let clusters = (either(19, 32) * sector).saturating_sub(root.end) / cluster_len;
    let (bits, serial, root_cluster) = match (field(22, 2), clusters) {
        (0, _) => (32, 67, field(44, 4)),
        (_, ..4085) => (12, 39, 0),
        _ => (16, 39, 0),
    };
    let uuid = format!("{:04X}-{:04X}", field(serial + 2, 2), field(serial, 2));
    let files = Box::new(Fat {
        window: window.clone(),
        bits,
        table,
        cluster_len,
        clusters,
        root,
        root_cluster,
    });
    Ok(Some(Volume { number: 0, uuid, label: label(&head[serial + 4..][..11]), files }))
}

impl Fat {
    fn chain(&self, mut cluster: u64, most: u64) -> impl Read {
        let ahead = std::iter::from_fn(move || {
            let start = self.root.end
                + cluster.checked_sub(2).filter(|it| *it < self.clusters)? * self.cluster_len;
            let bit = cluster * self.bits;
            Some(self.window.array::<4>(self.table + bit / 8).map(|entry| {
                cluster = number(&entry, 0, 4) >> (bit % 8) & ((1 << self.bits.min(28)) - 1);
                start..start + self.cluster_len
            }))
        });
        Stretches { window: &self.window, ahead, now: 0..0, left: most }
    }
}

impl Tree for Fat {
    type Node = Node;

    fn root(&self) -> Node {
        Node { cluster: 0, len: None }
    }

    fn children(&self, folder: &Node) -> io::Result<Vec<(String, Node)>> {
        let (mut bytes, mut long, mut found) = (Vec::new(), Vec::new(), Vec::new());
        match (folder.len, folder.cluster) {
            (Some(_), _) => return Err(missing()),
            (_, 0) if self.bits != 32 => {
                let (ahead, now) = (std::iter::empty(), self.root.clone());
                Stretches { window: &self.window, ahead, now, left: MOST_FOLDER_BYTES }
                    .read_to_end(&mut bytes)
            }
            (_, 0) => self.chain(self.root_cluster, MOST_FOLDER_BYTES).read_to_end(&mut bytes),
            (_, cluster) => self.chain(cluster, MOST_FOLDER_BYTES).read_to_end(&mut bytes),
        }?;
        for entry in bytes.as_chunks::<32>().0.iter().take_while(|entry| entry[0] != 0) {
            if entry[0] != DELETED && entry[11] == LONG_NAME && long.len() < 20 {
                long.push([&entry[1..11], &entry[14..26], &entry[28..]].concat());
                continue;
            }
            // The pieces of a long name come last first.
            let pieces = long.drain(..).rev().flatten().collect::<Vec<u8>>();
            let units = pieces.as_chunks().0.iter().map(|it| u16::from_le_bytes(*it));
            let mut name =
                String::from_utf16_lossy(&units.take_while(|it| *it != 0).collect::<Vec<_>>());
            if name.is_empty() {
                name = [label(&entry[..8]), label(&entry[8..11])].join(".").to_lowercase();
                name.truncate(name.len() - usize::from(name.ends_with('.')));
            }
            let high = if self.bits == 32 { number(entry, 20, 2) << 16 } else { 0 };
            let len = (entry[11] & FOLDER == 0).then(|| number(entry, 28, 4));
            if entry[0] != DELETED && entry[11] & VOLUME_LABEL == 0 {
                found.push((name, Node { cluster: high | number(entry, 26, 2), len }));
            }
        }
        Ok(found)
    }

    fn contents(&self, file: Node) -> io::Result<Box<dyn Read + '_>> {
        let len = file.len.ok_or_else(missing)?;
        Ok(Box::new(Whole(self.chain(file.cluster, len), len)))
    }
}

/// Fails if a file has fewer clusters than its length needs.
struct Whole<R>(R, u64);

impl<R: Read> Read for Whole<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        match self.0.read(target)? {
            0 if self.1 > 0 && !target.is_empty() => Err(refusal("it is cut short")),
            len => {
                self.1 -= len as u64;
                Ok(len)
            }
        }
    }
}
