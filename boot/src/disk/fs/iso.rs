//! ISO 9660, with Rock Ridge's names.

use std::io::{self, Read};

use super::{Stretches, Tree, Volume, Window, label, missing};
use crate::disk::window::number;

const BLOCK: usize = 2048;
const MOST_FOLDER_BYTES: u64 = 4 << 20;
/// Where a record's name starts.
const NAME: usize = 33;

struct Iso(Window, Node);

#[derive(Clone, Copy)]
struct Node {
    start: u64,
    len: u64,
    is_folder: bool,
}

fn node(record: &[u8]) -> Node {
    let start = (number(record, 2, 4) + number(record, 1, 1)) * BLOCK as u64;
    Node { start, len: number(record, 10, 4), is_folder: number(record, 25, 1) & 2 != 0 }
}

pub(super) fn open(window: &Window) -> io::Result<Option<Volume>> {
    let is_primary = |at: &u64| window.has(*at, b"\x01CD001");
    let Some(at) = (16..20).map(|block| block * BLOCK as u64).find(is_primary) else {
        return Ok(None);
    };
    let head = window.array::<BLOCK>(at)?;
    // As GRUB makes it, from the time of the last change.
    let uuid = std::iter::once(830..834).chain((834..846).step_by(2).map(|at| at..at + 2));
    let uuid = uuid.map(|digits| label(&head[digits])).collect::<Vec<_>>().join("-");
    let files = Box::new(Iso(window.clone(), node(&head[156..190])));
    Ok(Some(Volume { number: 0, uuid, label: label(&head[40..72]), files }))
}

fn name(record: &[u8]) -> Option<String> {
    let len = usize::from(*record.get(NAME - 1)?);
    let (plain, mut long) = (record.get(NAME..NAME + len)?, Vec::new());
    let mut extensions = record.get((NAME + len).next_multiple_of(2)..).unwrap_or_default();
    while let [first, second, len @ (4..), ..] = extensions
        && let Some((entry, rest)) = extensions.split_at_checked(usize::from(*len))
    {
        long.extend(entry.get(5..).filter(|_| [*first, *second] == *b"NM").unwrap_or_default());
        extensions = rest;
    }
    Some(match plain {
        [1] => "..".into(),
        _ if !long.is_empty() => label(&long),
        _ => label(plain).split(';').next()?.trim_end_matches('.').to_lowercase(),
    })
}

impl Iso {
    fn reader(&self, node: Node, most: u64) -> impl Read {
        Stretches {
            window: &self.0,
            ahead: std::iter::empty(),
            now: node.start..node.start + node.len,
            left: most,
        }
    }
}

impl Tree for Iso {
    type Node = Node;

    fn root(&self) -> Node {
        self.1
    }

    fn children(&self, folder: &Node) -> io::Result<Vec<(String, Node)>> {
        let (mut bytes, mut found) = (Vec::new(), Vec::new());
        folder.is_folder.then_some(()).ok_or_else(missing)?;
        self.reader(*folder, MOST_FOLDER_BYTES).read_to_end(&mut bytes)?;
        // No record crosses into the next block.
        for mut block in bytes.chunks(BLOCK) {
            while let [len @ (1..), ..] = block
                && let Some((record, rest)) = block.split_at_checked(usize::from(*len))
            {
                found.extend(name(record).map(|name| (name, node(record))));
                block = rest;
            }
        }
        Ok(found)
    }

    fn contents(&self, file: Node) -> io::Result<Box<dyn Read + '_>> {
        if file.is_folder { Err(missing()) } else { Ok(Box::new(self.reader(file, file.len))) }
    }
}
