//! Images of many kinds, spoiled in their headers and tables, and then used in every way.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use quoll_block::Compression::Zstd;
use quoll_block::{
    BackingFile, CreateOptions, Error, Format, Image, OpenOptions, Preallocation, Repair,
};
use quoll_fuzz::{Rng, edge};

use crate::judge::{Folder, KIB};

/// All plain data is this byte, so that whatever else is in a file is worth spoiling.
const DATA: u8 = 0xdd;
/// The offset and the width of each field of the header after its magic number.
#[rustfmt::skip]
const FIELDS: [(usize, usize); 18] = [
    (4, 4), (8, 8), (16, 4), (20, 4), (24, 8), (32, 4), (36, 4), (40, 8), (48, 8), (56, 4), (60, 4),
    (64, 8), (72, 8), (80, 8), (88, 8), (96, 4), (100, 4), (104, 1),
];

struct Specimen {
    bytes: Vec<u8>,
    cluster: usize,
    /// For each cluster of metadata, the offsets of the words that are in use.
    tables: Vec<Vec<usize>>,
}

fn options() -> OpenOptions {
    OpenOptions::new().ignore_flushes(true)
}

impl Specimen {
    fn new(folder: &Folder, kind: CreateOptions, has_bitmap: bool) -> Self {
        let path = folder.path("disk");
        let mut image = kind.size(1 << 20).open_with(options()).create(&path).unwrap();
        let step = image.cluster_size().unwrap();
        let cluster = usize::try_from(step).unwrap();
        image.write_at(&vec![DATA; cluster + 512], 0).unwrap();
        image.write_compressed(&vec![DATA; 2 * cluster], 3 * step).unwrap();
        image.write_zeros(6 * step, step, false).unwrap();
        // The narrowest refcounts have no room for these.
        _ = image.create_snapshot("one");
        image.write_at(&[DATA; 512], 900 << 10).unwrap();
        let times = [Duration::ZERO; 2];
        _ = image.create_vm_snapshot("two", times, 4096, |tape| tape.write_all(&[DATA; 600]));
        image.write_at(&[DATA; 512], 0).unwrap();
        image.close().unwrap();
        if has_bitmap {
            folder.img("bitmap --add disk changes");
            folder.io("disk", &format!("write -P {DATA} 512 512"));
        }
        let bytes = folder.read("disk");
        let is_used = |at: &usize| bytes[*at..].iter().take(8).any(|it| ![0, DATA].contains(it));
        let words = |start| (start..bytes.len().min(start + cluster)).step_by(8).filter(is_used);
        let tables =
            (0..bytes.len()).step_by(cluster).map(|start| words(start).collect::<Vec<_>>());
        Self { tables: tables.filter(|words| !words.is_empty()).collect(), cluster, bytes }
    }

    fn word(&self, rng: &mut Rng) -> usize {
        let table = rng.choice(&self.tables).unwrap();
        (rng.choice(table).unwrap() + 8 * usize::from(rng.u8(..4) == 0)).min(self.bytes.len() - 8)
    }

    fn spoiled(&self, rng: &mut Rng) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, it| sum << 8 | u64::from(*it));
        for _ in 0..rng.choice([1, 1, 2, 3, 6]).unwrap() {
            let (at, width) = match rng.u8(..8) {
                0 => rng.choice(FIELDS).unwrap(),
                1 | 2 => (self.word(rng) + 2 * rng.usize(..4), 2),
                3 => (self.word(rng) + 4 * rng.usize(..2), 4),
                _ => (self.word(rng), 8),
            };
            let old = number(&bytes[at..at + width]);
            let cluster = (rng.usize(..bytes.len() / self.cluster + 3) * self.cluster) as u64;
            let new = match rng.u8(..8) {
                0 => 0,
                1 => edge(rng),
                2 => old ^ 1 << rng.usize(..8 * width),
                3 => old ^ 1 << rng.choice([0, 1, 62, 63]).unwrap(),
                4 => old.wrapping_add_signed(rng.i64(-2..=2)),
                5 => number(&bytes[self.word(rng)..][..8]),
                _ => cluster | old & 3 << 62,
            };
            bytes[at..at + width].copy_from_slice(&new.to_be_bytes()[8 - width..]);
        }
        match rng.u8(..16) {
            0 => bytes.truncate(rng.usize(..bytes.len())),
            // The dirty bit, which has it repaired when it is opened.
            1 | 2 => bytes[79] |= 1,
            _ => {}
        }
        bytes
    }
}

/// What a check may come to find of each cluster that is twice in the disk of a sound `file`. A write
/// through one entry leaves the other's flag clear, in QEMU too.
fn twins(file: &[u8]) -> Vec<String> {
    let word = |at: usize| {
        file.get(at..at + 8).map_or(0, |it| usize::from_be_bytes(it.try_into().unwrap()))
    };
    // Compressed and empty entries give nothing.
    let offsets = |start: usize, len: usize, step| {
        let entries = (start..start + len).step_by(step).map(word).filter(|it| it >> 62 & 1 == 0);
        entries.map(|it| it & 0xff_ffff_ffff_fe00).filter(|it| *it != 0)
    };
    let step = if file[7] == 3 && file[79] & 16 != 0 { 16 } else { 8 };
    let tables = offsets(word(40), 8 * (word(32) & 0xffff_ffff), 8);
    let mut seen = HashSet::new();
    let again =
        tables.flat_map(|it| offsets(it, 1 << file[23], step)).filter(|it| !seen.insert(*it));
    again.map(|it| format!("ERROR OFLAG_COPIED=0 on the data cluster at {it:#x}")).collect()
}

/// Drops a backing file's name unless it is that of a file in the same folder.
fn confine(folder: &Folder) {
    let file = File::options().read(true).write(true).open(folder.path("disk")).unwrap();
    let read = |offset, len| {
        let mut bytes = vec![0; len];
        _ = file.read_at(&mut bytes, offset);
        bytes
    };
    let offset = u64::from_be_bytes(read(8, 8).try_into().unwrap());
    let len = u32::from_be_bytes(read(16, 4).try_into().unwrap());
    let name = read(offset, len.min(4096) as usize);
    if name.iter().any(|it| b"/:".contains(it)) || name == b".." {
        file.write_all_at(&[0; 8], 8).unwrap();
    }
}

/// A sound image must also keep what is written to it.
fn use_once(rng: &mut Rng, image: &mut Image, is_sound: bool) -> Result<(), Error> {
    let (size, cluster) = (image.size(), image.cluster_size().unwrap_or(512));
    let places = [rng.u64(..8) * cluster, rng.u64(..8 * cluster), 900 << 10, edge(rng), size];
    let offset = rng.choice(places).unwrap().min(size.saturating_sub(512));
    let len = rng.u64(..=(3 * cluster).min(128 << 10)).min(size - offset);
    let mut bytes = vec![rng.u8(1..); len.try_into().unwrap()];
    let (name, id) = (rng.choice(["one", "two", "1"]).unwrap(), rng.choice(["1", "2"]).unwrap());
    let mut seen = bytes.clone();
    match rng.u8(..16) {
        0 => return image.chain().map(drop),
        1 => return image.read_at(&mut seen, offset),
        2 => {
            let extent = image.extent(offset, size - offset)?;
            assert!(extent.len <= size - offset && (extent.len > 0 || size == 0), "{extent:?}");
            return Ok(());
        }
        3 => {
            return image.discard(offset, rng.choice([len, (size - offset).min(1 << 20)]).unwrap());
        }
        4 => return image.write_compressed(&vec![7; cluster.try_into().unwrap()], offset),
        5 => {
            let how = rng.choice([Preallocation::Off, Preallocation::Metadata]).unwrap();
            return image.resize(rng.u64(..4096) * 512, how);
        }
        6 => return image.create_snapshot("three"),
        7 => return image.apply_snapshot(name),
        8 => return image.delete_snapshot(name),
        9 if image.is_read_only() => return image.view_snapshot(name),
        9 => {
            return image
                .create_vm_snapshot("4", [Duration::ZERO; 2], len, |it| it.write_all(&bytes));
        }
        10 => {
            return image.read_vm_state(id, |tape| _ = tape.take(64 << 10).read_to_end(&mut seen));
        }
        11 => match rng.u8(..3) {
            0 => return image.make_empty(),
            1 if size <= 4 << 20 => return image.commit(drop),
            _ => return image.set_backing(Some(&BackingFile::new("raw", Format::Raw))),
        },
        12 => {
            bytes.fill(0);
            image.write_zeros(offset, len, rng.bool())?;
        }
        _ => image.write_at(&bytes, offset)?,
    }
    image.read_at(&mut seen, offset)?;
    assert!(!is_sound || seen == bytes, "{len} bytes at {offset} read back otherwise");
    Ok(())
}

#[test]
fn qcow2() {
    let folder = Folder::new();
    let new = |cluster| CreateOptions::new(Format::Qcow2).cluster_size(cluster);
    let base = Specimen::new(&folder, new(512), false).bytes;
    let renew_bases = || {
        folder.write("base", &base);
        folder.write("raw", &[DATA; 20 * KIB]);
    };
    renew_bases();
    let specimens = [
        (new(512), true),
        (new(512).version(2), false),
        (new(512).refcount_bits(64).compression(Zstd), false),
        (new(512).refcount_bits(1).backing(BackingFile::new("raw", Format::Raw)), true),
        (new(1024).refcount_bits(2).lazy_refcounts(true), false),
        (new(1024).version(2).backing(BackingFile::new("base", Format::Qcow2)), false),
        (new(4096).refcount_bits(8).backing(BackingFile::new("base", Format::Qcow2)), true),
        (new(16 << 10).extended_l2(true).backing(BackingFile::new("raw", Format::Raw)), false),
        (new(16 << 10).extended_l2(true).refcount_bits(4).compression(Zstd), false),
        (new(64 << 10).refcount_bits(32), false),
    ]
    .map(|(kind, has_bitmap)| Specimen::new(&folder, kind, has_bitmap));
    let errors = |repair| options().check(folder.path("disk"), repair).ok().map(|it| it.errors);

    let mut opened = 0;
    let cases = quoll_fuzz::run(1000, |rng| {
        // A file that is cut and written again would be flushed.
        for name in ["base", "raw", "disk"] {
            std::fs::remove_file(folder.path(name)).unwrap();
        }
        renew_bases();
        folder.write("disk", &rng.choice(&specimens).unwrap().spoiled(rng));
        let repair = rng.choice([None, None, Some(Repair::Leaks), Some(Repair::All)]).unwrap();
        let is_sound = errors(repair) == Some(0);
        confine(&folder);
        let how = options().format(Format::Qcow2).read_only(rng.u8(..6) == 0).metadata_cache(0);
        let Ok(mut image) = how.open(folder.path("disk")) else { return };
        opened += 1;
        let (mut failures, mut table, mut excused) = (0, None, Vec::new());
        for _ in 0..8 {
            // Applying a snapshot brings another.
            let now = is_sound.then(|| folder.peek("disk", 40));
            if std::mem::replace(&mut table, now) != now {
                excused.extend(twins(&folder.read("disk")));
            }
            failures += usize::from(use_once(rng, &mut image, is_sound).is_err());
        }
        if image.close().is_ok() && is_sound {
            let report = options().check(folder.path("disk"), None).unwrap();
            let excused = report.findings.iter().filter(|it| excused.contains(it)).count() as u64;
            // A change that fails half way leaves the image marked for repair.
            assert!(
                report.errors == excused || failures > 0 && errors(Some(Repair::All)) == Some(0),
                "{report:?}"
            );
        }
    });
    assert!(opened >= cases / 4, "only {opened} of {cases} got past the header");
}
