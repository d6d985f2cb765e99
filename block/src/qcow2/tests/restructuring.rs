//! Snapshot operations on an image that is damaged, or whose storage fails.

use super::fake::{BLOCK, Event, Fake, index};
use super::{image, make, qemu_img, read, write};
use crate::ErrorKind;
use crate::layer::Layer;
use crate::qcow2::Header;

/// The offset that the entry at `at` of `file` holds.
fn follow(file: &[u8], at: usize) -> usize {
    index(u64::from_be_bytes(file[at..][..8].try_into().unwrap()) << 8 >> 8)
}

/// An image whose disk starts with twos, and whose snapshot starts with ones.
fn diverged() -> Vec<u8> {
    let fake = Fake::new(make(&[1; 1 << 17], "convert -O qcow2 in out"));
    let mut image = fake.open();
    image.create_snapshot("one", Default::default()).unwrap();
    write(&image, 0, &[2; BLOCK]).unwrap();
    image.settle().unwrap();
    fake.0.lock().bytes.clone()
}

#[test]
fn a_snapshot_that_points_into_the_disk_is_neither_deleted_nor_applied() {
    let file = diverged();
    let (l1, snapshot_l1) = (follow(&file, 40), follow(&file, follow(&file, 64)));
    let tables = (follow(&file, l1), follow(&file, snapshot_l1));
    // First the disk's own L2 table, and then its own data cluster.
    for (from, to) in [(l1, snapshot_l1), tables] {
        let mut file = file.clone();
        file.copy_within(from..from + 8, to);
        let fake = Fake::new(file.clone());
        let mut image = fake.open();
        let deleted = image.delete_snapshot("one", [|it| &it.name; 2]);
        assert!(read(&image, 0, BLOCK) == [2; BLOCK], "the disk has lost data");
        assert!(matches!(deleted, Err(ErrorKind::NeedsRepair(_))));
        assert!(matches!(image.apply_snapshot("one"), Err(ErrorKind::NeedsRepair(_))));
        assert!(fake.0.lock().bytes == file);
    }
}

#[test]
fn one_bad_entry_and_a_deletion_do_not_lock_writers_out() {
    let mut file = diverged();
    let table = follow(&file, follow(&file, 40));
    file[table + 8..][..8].copy_from_slice(&(1_u64 << 40).to_be_bytes());
    let fake = Fake::new(file);
    assert!(fake.open().delete_snapshot("one", [|it| &it.name; 2]).is_err());
    write(&fake.open(), 0, &[3; BLOCK]).unwrap();
}

#[test]
fn a_dirty_mark_that_was_not_written_is_written_the_next_time() {
    let mut file = diverged();
    let fake = Fake::new(file.clone());
    let mut image = fake.open();
    fake.0.lock().writes_left = Some(0);
    assert!(image.create_snapshot("two", Default::default()).is_err());
    fake.0.lock().writes_left = None;
    image.create_snapshot("two", Default::default()).unwrap();

    let events = std::mem::take(&mut fake.0.lock().events);
    events.iter().find(|it| matches!(it, Event::Write(..))).unwrap().apply(&mut file);
    assert!(Header::read(&Fake::new(file).store()).unwrap().is_dirty());
    assert!(!Header::read(&fake.store()).unwrap().is_dirty());
}

#[test]
fn a_snapshot_that_has_one_table_twice_is_not_applied() {
    let mut file = image(true).0;
    let snapshot_l1 = follow(&file, follow(&file, 64));
    file.copy_within(snapshot_l1 + 32..snapshot_l1 + 40, snapshot_l1 + 40);
    // With refcounts to match.
    let fake = Fake::new(qemu_img(&file, "check -r all in").1);
    assert!(fake.open().apply_snapshot("one").is_err());
    write(&fake.open(), 0, &[3; BLOCK]).unwrap();
}
