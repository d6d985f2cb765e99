//! Damaged and hostile images.

use quoll_block::{Error, ErrorKind, OpenOptions};

use crate::judge::{Folder, KIB, MIB};

const EXCLUSIVE: u64 = 1 << 63;

/// An image whose first 64 KiB are written, and the offsets of its tables.
struct Victim {
    folder: Folder,
    intact: Vec<u8>,
    l1: u64,
    l2: u64,
    refcount_table: u64,
    block: u64,
}

impl Victim {
    fn new() -> Self {
        let folder = Folder::new();
        folder.img("create -f qcow2 -o cluster_size=4k disk 4M");
        folder.io("disk", "write 0 64k");
        let (l1, refcount_table) = (folder.peek("disk", 40), folder.peek("disk", 48));
        let (l2, block) = (folder.peek("disk", l1), folder.peek("disk", refcount_table));
        Self { intact: folder.read("disk"), folder, l1, l2: l2 & !EXCLUSIVE, refcount_table, block }
    }

    /// Leaves the image with this damage alone.
    fn damage(&self, offset: u64, bytes: &[u8]) -> &Folder {
        self.folder.write("disk", &self.intact);
        self.folder.patch("disk", offset, bytes);
        &self.folder
    }
}

#[track_caller]
fn assert_damaged(result: Result<(), Error>, reason: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::Damaged(why) if why.contains(reason)), "{error}");
}

#[test]
fn hostile_headers_are_refused() {
    let victim = Victim::new();
    let cases: &[(u64, &[u8], &str)] = &[
        (7, &[4], "qcow2 version 4"),
        (8, &[0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 4, 0], "name of the backing file"),
        (8, &[0xff; 12], "name of the backing file"),
        (23, &[8], "clusters of 2^8"),
        (20, &[0xff; 4], "clusters of 2^4294967295"),
        (24, &[0xff; 8], "L1 table is too small"),
        (36, &[0xff; 4], "L1 table is larger"),
        (36, &[0, 0x40, 0, 0], "past the end"),
        (40, &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xf0, 0], "past the end"),
        (47, &[8], "does not start a cluster"),
        (40, &victim.refcount_table.to_be_bytes(), "two tables overlap"),
        (56, &[0; 4], "refcount table is empty"),
        (56, &[0xff; 4], "larger than 8 MiB"),
        (60, &[0xff; 4], "4294967295 snapshots"),
        (60, &[0, 1, 0, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff], "snapshot table"),
        (72, &[0x80], "feature bit 63"),
        (99, &[7], "refcounts of 2^7"),
        (100, &[0xff; 4], "a header of"),
        (103, &[72], "a header of 72"),
        (104, &[1], "compression type"),
        (victim.l1 + 8, &victim.l2.to_be_bytes(), "two tables overlap"),
        (victim.refcount_table + 8, &victim.block.to_be_bytes(), "two tables overlap"),
    ];
    for (offset, bytes, reason) in cases {
        let refusal = victim.damage(*offset, bytes).refusal("disk");
        assert!(refusal.contains(reason), "at {offset}: {refusal}");
    }
}

#[test]
fn a_write_is_never_steered_onto_a_table() {
    let victim = Victim::new();
    for table in [victim.l1, victim.l2, victim.refcount_table, victim.block] {
        // First a data cluster that is the table, then a refcount that calls the table free.
        let data_entry = (victim.l2, &(table | EXCLUSIVE).to_be_bytes()[..], 0);
        let refcount = (victim.block + table / 4096 * 2, &[0, 0][..], MIB as u64);
        for (place, bytes, offset) in [data_entry, refcount] {
            let folder = victim.damage(place, bytes);
            let (mut expected, image) = (folder.read("disk"), folder.open("disk"));
            assert_damaged(image.write_at(&[1; 512], offset), "overlaps a table");
            let later = image.write_at(&[1; 512], 8192).unwrap_err();
            assert!(matches!(later.kind(), ErrorKind::NeedsRepair(_)), "{later}");
            // The one change is the corrupt bit.
            expected[79] = 2;
            assert!(folder.read("disk") == expected);
        }
    }
}

#[test]
fn a_bad_entry_fails_its_own_cluster() {
    let victim = Victim::new();
    let compressed = 1 << 62;
    let cases = [
        (victim.l2 + 512, "does not start a cluster"),
        (1 << 50, "past the end"),
        (compressed | 1 << 50, "past the end"),
        (compressed | victim.l1, "does not decompress"),
    ];
    for (entry, reason) in cases {
        let image = victim.damage(victim.l2, &u64::to_be_bytes(entry)).open("disk");
        assert_damaged(image.read_at(&mut [0; 512], 0), reason);
        assert_damaged(image.write_at(&[0; 512], 0), "");
        image.read_at(&mut [0; 512], 4096).unwrap();
    }
}

#[test]
fn what_a_truncated_image_lost_does_not_read_as_zeros() {
    let victim = Victim::new();
    for len in (4..victim.intact.len() - 4096).step_by(4096) {
        victim.folder.write("disk", &victim.intact[..len]);
        let image = victim.folder.open_read_only("disk");
        let result = image.and_then(|image| image.read_at(&mut [0; 64 * KIB], 0));
        // A table that is cut within its cluster is legal, and its missing entries are empty.
        if ![victim.l1, victim.l2].contains(&(len as u64 - 4)) {
            assert!(result.is_err(), "cut at {len}");
        }
    }
}

#[test]
fn a_sparse_file_that_claims_millions_of_tables_is_checked_without_reading_them() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 512T");
    // A million L2 tables, in 64 GiB of holes.
    let entries = (1024..1024 + (1_u64 << 20)).flat_map(|cluster| (cluster << 16).to_be_bytes());
    folder.patch("disk", folder.peek("disk", 40), &entries.collect::<Vec<_>>());
    folder.patch("disk", 65 << 30, &[0]);
    let report = OpenOptions::new().check(folder.path("disk"), None).unwrap();
    assert_eq!((report.errors, report.findings.len()), (1 << 20, 1000));
}

#[test]
fn a_small_file_that_names_one_table_a_million_times_is_not_walked() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 512T");
    folder.patch("disk", folder.peek("disk", 40), &(16_u64 << 20).to_be_bytes().repeat(1 << 20));
    folder.patch("disk", 17 << 20, &[0]);
    let image = folder.open_read_only("disk").unwrap();
    assert_damaged(image.extent(0, image.size()).map(drop), "names 1048576 L2 tables");
}

#[test]
fn no_id_stands_for_two_snapshots() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 1M");
    folder.img(&format!("snapshot -c {}x disk", "9".repeat(19)));
    // The first 19 letters of its name join its ID, which is then the largest of 64 bits.
    let (entry, id) = (folder.peek("disk", 64), u64::MAX.to_string());
    let text = entry + 40 + (folder.peek("disk", entry + 32) & 0xffff_ffff);
    folder.patch("disk", entry + 12, &[0, 20, 0, 1]);
    folder.patch("disk", text, id.as_bytes());
    let mut image = folder.open("disk");
    ["a", "b"].iter().for_each(|name| image.create_snapshot(name).unwrap());
    let ids = Vec::from_iter(image.snapshots().unwrap().into_iter().map(|it| it.id));
    assert_eq!(ids, [&id, "18446744073709551616", "18446744073709551617"]);
    image.close().unwrap();

    let bytes = folder.read("disk");
    let last = bytes.windows(20).rposition(|it| it == ids[2].as_bytes()).unwrap();
    folder.patch("disk", last as u64, ids[1].as_bytes());
    assert_damaged(folder.open("disk").apply_snapshot(&ids[1]), "two snapshots have the ID");
}

#[test]
fn they_pass_with_memory_and_time_capped() {
    quoll_fuzz::rerun_capped(&["damage::", "a_16_tib_image"], 512);
}
