//! ext2, ext3 and ext4.

use std::io::{self, Read};

use ext4_view::{Ext4, Ext4Error, Ext4Read};

use super::{Files, MOST_NAMES, Volume, Window, label, missing};
use crate::disk::window::number;
use crate::refusal;

const SUPERBLOCK: u64 = 1024;
/// Their descriptors are all read. That is 128 TiB with the usual blocks.
const MOST_GROUPS: u64 = 1 << 20;
const NEEDS_RECOVERY: u8 = 4;

/// A volume, with what stands for its superblock.
struct Reader(Window, [u8; 1024]);

impl Ext4Read for Reader {
    fn read(
        &mut self,
        offset: u64,
        target: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0.read(target, offset)?;
        if offset == SUPERBLOCK && target.len() == self.1.len() {
            target.copy_from_slice(&self.1);
        }
        Ok(())
    }
}

fn without_journal(mut head: [u8; 1024]) -> [u8; 1024] {
    head[0x60] &= !NEEDS_RECOVERY;
    let crc32c = |sum: u32, byte: &u8| {
        (0..8).fold(sum ^ u32::from(*byte), |sum, _| sum >> 1 ^ ((sum & 1) * 0x82f6_3b78))
    };
    let sum = head[..1020].iter().fold(!0, crc32c);
    head[1020..].copy_from_slice(&sum.to_le_bytes());
    head
}

fn failure(error: Ext4Error) -> io::Error {
    if matches!(error, Ext4Error::NotFound) { missing() } else { refusal(error) }
}

struct Ext(Ext4);

pub(super) fn open(window: &Window) -> io::Result<Option<Volume>> {
    if !window.has(1080, &[0x53, 0xef]) {
        return Ok(None);
    }
    let head = window.array(SUPERBLOCK)?;
    let blocks = number(&head, 4, 4) | number(&head, 0x150, 4) << 32;
    if blocks / number(&head, 0x20, 4).max(1) > MOST_GROUPS || number(&head, 0x18, 4) > 6 {
        return Err(refusal("its sizes are impossible"));
    }
    // An older kind of journal cannot be read. GRUB never reads one.
    let load = |head| Ext4::load(Box::new(Reader(window.clone(), head)));
    let files = load(head).or_else(|_| load(without_journal(head))).map_err(failure)?;
    let (uuid, label) = (files.uuid().to_string(), label(&window.array::<16>(1144)?));
    Ok(Some(Volume { number: 0, uuid, label, files: Box::new(Ext(files)) }))
}

impl Files for Ext {
    fn open(&self, path: &str) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.0.open(path).map_err(failure)?))
    }

    fn is_folder(&self, path: &str) -> bool {
        self.0.metadata(path).is_ok_and(|it| it.is_dir())
    }

    fn list(&self, path: &str) -> io::Result<Vec<String>> {
        let entries = self.0.read_dir(path).map_err(failure)?.take(MOST_NAMES);
        entries.map(|entry| Ok(entry.map_err(failure)?.file_name().display().to_string())).collect()
    }
}
