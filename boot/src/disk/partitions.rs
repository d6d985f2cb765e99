//! MBR and GPT.

use std::io;

use super::window::{Window, number};

const SECTOR: u64 = 512;
const MOST_PARTITIONS: u32 = 128;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const PROTECTIVE: u8 = 0xee;

/// Each with its number, as Linux counts.
pub(super) type Partitions = Vec<(u32, Window)>;

/// The kind, first sector and count of each slot, if there is a table at `sector`.
fn slots(disk: &Window, sector: u64) -> Option<Vec<(u8, u64, u64)>> {
    let bytes = disk.array::<512>(sector * SECTOR).ok().filter(|it| it[510..] == [0x55, 0xaa])?;
    let slot =
        |it: &[u8]| (it[0] & 0x7f == 0).then(|| (it[4], number(it, 8, 4), number(it, 12, 4)));
    bytes[446..510].chunks(16).map(slot).collect()
}

fn gpt(disk: &Window, sector: u64, header: u64) -> io::Result<Partitions> {
    let (header, mut found) = (disk.array::<92>(header)?, Vec::new());
    let (table, count, step) =
        (number(&header, 72, 8), number(&header, 80, 4), number(&header, 84, 4));
    for (own, index) in (1..=MOST_PARTITIONS).zip(0..count) {
        let entry = disk.array::<48>(table.saturating_mul(sector).saturating_add(index * step))?;
        let [first, last] = [32, 40].map(|at| number(&entry, at, 8).saturating_mul(sector));
        if entry[..16] != [0; 16] && first <= last {
            found.push((own, disk.part(first, (last - first).saturating_add(sector))));
        }
    }
    Ok(found)
}

/// None if the disk has no table.
pub(super) fn of(disk: &Window) -> io::Result<Partitions> {
    let primary = slots(disk, 0).unwrap_or_default();
    if primary.iter().any(|slot| slot.0 == PROTECTIVE) {
        // The last is the spare header.
        let mut places = [(SECTOR, SECTOR), (4096, 4096), (SECTOR, disk.len - SECTOR)].into_iter();
        if let Some((sector, header)) = places.find(|(_, at)| disk.has(*at, b"EFI PART")) {
            return gpt(disk, sector, header);
        }
    }
    let part = |start: u64, count: u64| disk.part(start * SECTOR, count * SECTOR);
    let plain = (1..).zip(&primary).filter(|(_, it)| it.0 != 0 && !EXTENDED.contains(&it.0));
    let mut found: Partitions = plain.map(|(own, it)| (own, part(it.1, it.2))).collect();
    if let Some(&(_, base, _)) = primary.iter().find(|slot| EXTENDED.contains(&slot.0)) {
        let mut table = base;
        for own in 5..=MOST_PARTITIONS {
            let Some([logical, link, ..]) =
                slots(disk, table).as_deref().and_then(|it| <[_; 4]>::try_from(it).ok())
            else {
                break;
            };
            found.extend((logical.0 != 0).then(|| (own, part(table + logical.1, logical.2))));
            if !EXTENDED.contains(&link.0) {
                break;
            }
            table = base + link.1;
        }
    }
    Ok(found)
}
