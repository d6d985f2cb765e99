//! Disks that are spoiled in their tables and file systems, or hold odd menus.

mod scripts;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;

use quoll_boot::disk::{Medium, find, root_partition};
use quoll_fuzz::{Rng, edge};

use self::scripts::MENUS;
use crate::lab::{Lab, UUID};

const SECTOR: usize = 512;
/// The length of each menu's file, which is filled up with empty lines.
const MENU_SECTORS: usize = 8;
/// The stretch of a disk that is chosen for spoiling.
const PIECE: usize = 32;
const MOST: u64 = 1 << 20;

#[derive(Clone)]
struct Disk {
    bytes: Rc<Vec<u8>>,
    patches: Vec<(usize, Vec<u8>)>,
    /// Where to note the pieces that are read.
    trace: Option<Rc<RefCell<BTreeSet<usize>>>>,
    len: usize,
}

impl Medium for Disk {
    fn size(&self) -> u64 {
        self.len as u64
    }

    fn read_at(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        let start = usize::try_from(offset).unwrap();
        let end = start + target.len();
        target.copy_from_slice(&self.bytes[..self.len][start..end]);
        for (at, patch) in &self.patches {
            let (from, to) = (start.max(*at), end.min(at + patch.len()));
            if from < to {
                target[from - start..to - start].copy_from_slice(&patch[from - at..to - at]);
            }
        }
        if let Some(trace) = &self.trace {
            trace.borrow_mut().extend(start / PIECE..end / PIECE);
        }
        Ok(())
    }
}

/// Comments, by which each sector of a menu's file can be found on a disk.
fn placeholders(path: &str) -> [String; MENU_SECTORS] {
    std::array::from_fn(|index| format!("{:\n<SECTOR$}", format!("# {path} {index}")))
}

struct Specimen {
    disk: Disk,
    /// Where the sectors of each of the menus are.
    slots: Vec<[usize; MENU_SECTORS]>,
    /// The pieces that are read and hold a structure, by sector.
    sectors: Vec<Vec<usize>>,
}

impl Specimen {
    fn new(lab: &Lab, script: &str) -> Self {
        lab.run(&format!("rm -f disk; {script}"));
        let bytes = Rc::new(std::fs::read(lab.0.path().join("disk")).unwrap());
        let sectors = bytes.chunks(SECTOR).zip((0..).step_by(SECTOR));
        let comments: BTreeMap<_, _> = sectors.filter(|it| it.0[0] == b'#').collect();
        let slots = MENUS.map(|(path, _)| placeholders(path).map(|it| comments[it.as_bytes()]));
        let disk = Disk { len: bytes.len(), bytes, patches: Vec::new(), trace: None };
        let trace = Rc::<RefCell<_>>::default();
        let boot = find(Disk { trace: Some(trace.clone()), ..disk.clone() }, "/dev/vda", MOST);
        assert_eq!(boot.unwrap().name, "/boot/vmlinuz", "{script}");
        let is_structure = |at: &usize| {
            let piece = &disk.bytes[*at..][..PIECE];
            piece != [0; PIECE] && piece != [0xff; PIECE] && !piece.ends_with(b"\n\n")
        };
        let pieces: Vec<_> =
            trace.take().iter().map(|it| it * PIECE).filter(is_structure).collect();
        let sectors = pieces.chunk_by(|a, b| a / SECTOR == b / SECTOR).map(Vec::from).collect();
        Self { disk, slots: slots.into(), sectors }
    }

    fn spoil(&self, rng: &mut Rng) -> (usize, Vec<u8>) {
        let place = |rng: &mut Rng| {
            let sector = rng.choice(&self.sectors).unwrap();
            rng.choice(sector).unwrap() + 2 * rng.usize(..PIECE / 2)
        };
        let (at, width) = (place(rng), 1 << rng.u8(..3));
        let old = |at: usize| self.disk.bytes[at..].iter().copied().take(width).collect::<Vec<_>>();
        match rng.u8(..4) {
            0 => (at + rng.usize(..2), vec![self.disk.bytes[at] ^ 1 << rng.u8(..8)]),
            1 => (at, old(place(rng))),
            _ => (at, edge(rng).to_le_bytes()[..width].into()),
        }
    }
}

fn specimens() -> Vec<Specimen> {
    let lab = Lab::with("tree/etc/fstab tree/bin/sh tree/boot/initrd.img");
    for (path, _) in MENUS {
        lab.put(&format!("tree/{path}"), &placeholders(path).concat());
    }
    // Enough names for an index, and a kernel with enough holes for a tree of extents.
    (0..24).for_each(|it| lab.put(&format!("tree/boot/{it:060}"), ""));
    lab.run(
        "for at in 0 2 4 6 8 10; do yes '' | head -c 4096 | dd of=tree/boot/vmlinuz bs=4096 seek=$at; done
         cp -a tree linked; cd linked; mv boot/vmlinuz kernel; mv etc real; ln -s real etc
         ln -s /boot/./././././././././././././././././././././././././././././../kernel boot/vmlinuz",
    );
    let ext = |options: &str, at: u32| {
        format!(
            "mke2fs -qF -U {UUID} -N 64 -d linked -E hash_seed={UUID},offset={at} {options} disk 3M"
        )
    };
    let fat = |options: &str, at: &str| {
        format!("mformat -N 1 {options} -i disk{at}; mcopy -s -i disk{at} tree/* ::")
    };
    let table =
        |lines: &str| format!("truncate -s 5M disk; printf '%s\\n' {lines} | sfdisk -q disk");
    let index = "e2fsck -fyD disk || [ $? = 1 ]";
    let journal = "printf 'jo -c\\njw -b 2900 -r 2901 /dev/zero\\njc\\n' | debugfs -w disk";
    [
        format!("{}; {index}", ext("-t ext2 -b 1024 -I 128", 0)),
        format!("{}; {index}", ext("-t ext4 -b 1024 -O ^metadata_csum,^has_journal", 0)),
        format!("{}; {index}; {journal}", ext("-t ext4 -b 1024 -O 64bit,metadata_csum", 0)),
        format!(
            "{}; {}",
            table("'label: gpt' 1MiB,3MiB"),
            ext("-t ext4 -b 4096 -O ^metadata_csum", 1 << 20)
        ),
        format!("{}; {}", table("'label: dos' ,,E 2MiB,2MiB"), fat("-T 4096", "@@2M")),
        format!("truncate -s 3M disk; {}", fat("-c 1", "")),
        format!("truncate -s 34M disk; {}; truncate -s 2M disk", fat("-F -c 1", "")),
        "xorriso -as mkisofs -quiet -R -o disk tree".into(),
    ]
    .iter()
    .map(|script| Specimen::new(&lab, script))
    .collect()
}

#[test]
fn boot_menus() {
    let specimens = specimens();
    let mut booted = 0;
    let cases = quoll_fuzz::run(150, |rng| {
        let specimen = rng.choice(&specimens).unwrap();
        let mut disk = specimen.disk.clone();
        // An empty menu gives way to the next kind.
        let first = rng.usize(..=MENUS.len());
        for ((_, write), slots) in MENUS.iter().zip(&specimen.slots).skip(first) {
            let mut text = scripts::spoiled(rng, *write);
            text.resize(text.len().next_multiple_of(SECTOR), b'\n');
            disk.patches.extend(slots.iter().copied().zip(text.chunks(SECTOR).map(Vec::from)));
        }
        disk.patches
            .extend((0..rng.choice([0, 0, 1, 4, 16]).unwrap()).map(|_| specimen.spoil(rng)));
        if rng.u8(..32) == 0 {
            disk.len = rng.usize(..disk.len) >> rng.u8(..16);
        }
        let root = root_partition(disk.clone()).map(drop);
        let boot = find(disk, "/dev/vda", MOST).map(|boot| {
            assert!(boot.kernel.metadata().unwrap().len() <= MOST);
            assert!(boot.cmdline.contains("console=ttyS0"), "{}", boot.cmdline);
        });
        booted += u64::from(boot.is_ok());
        for error in [root, boot].into_iter().filter_map(Result::err) {
            // That is what a panic in our own code is turned into.
            assert_ne!(error.to_string(), "a file system is damaged");
        }
    });
    assert!(booted >= cases / 5, "only {booted} of {cases} got as far as a kernel");
}
