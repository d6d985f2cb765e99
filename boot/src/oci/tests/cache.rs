//! Sharing the cache, and removing images from it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::{fs, thread};

use super::fixture::{Fixture, assert_fails, layer, listing};
use crate::oci::digest::Digest;
use crate::oci::limits::Limits;
use crate::oci::{Options, Progress, PullPolicy, Stage, list, open, prune, remove, reopen};

#[test]
fn one_of_many_threads_unpacks() {
    let fixture = Fixture::new();
    fixture.write("root.tar", layer("a=1"));
    let starts = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&starts);
    let count = move |progress: Progress| {
        if (progress.stage, progress.done) == (Stage::Unpacking, 0) {
            counted.fetch_add(1, Ordering::Relaxed);
        }
    };
    let cache = &fixture.path("cache");
    let pull = PullPolicy::Always;
    let options =
        Options { cache, pull, plain_http: false, max_size: None, progress: Some(&count) };
    let barrier = Barrier::new(8);
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                barrier.wait();
                assert_eq!(
                    listing(&open(fixture.path("root.tar").as_ref(), options).unwrap()),
                    "a=1"
                );
            });
        }
    });
    assert_eq!(starts.load(Ordering::Relaxed), 1);
}

#[test]
fn an_image_in_use_is_not_removed() {
    let fixture = Fixture::new();
    let cache = &fixture.path("cache");
    let image = fixture.unpack(&[layer("a=1")]).unwrap();
    let (id, disk) = (image.id.clone(), image.disk.clone());
    let assert_stays = || {
        assert_fails(remove(cache, id.as_ref()), "in use");
        prune(cache, true).unwrap();
        assert!(list(cache).unwrap()[0].is_in_use);
    };
    assert_stays();
    let reopened = reopen(&disk).unwrap();
    drop(image);
    assert_stays();
    // A VM that has only the disk protects it too.
    let overlay = quoll_block::OpenOptions::new().snapshot(true).open(&disk).unwrap();
    drop(reopened);
    assert_stays();
    drop(overlay);

    assert!(remove(cache, id.as_ref()).unwrap() > 0);
    assert_fails(reopen(&disk), "pull it again");
    assert_fails(fixture.open(&id), "not in the cache");
    assert_fails(reopen(&fixture.path("layout")), "not the disk of");
    assert_eq!(fixture.shell("find cache -type f"), "cache/lock\n");
}

#[test]
fn pruning_takes_what_has_no_name() {
    let fixture = Fixture::new();
    let cache = &fixture.path("cache");
    fixture.write("root.tar", layer("a=1"));
    let old = fixture.open("./root.tar").unwrap().id;
    fixture.write("new.tar", layer("a=2"));
    fixture.shell("cp new.tar copy.tar; mv new.tar root.tar; touch cache/tmp/foreign");
    assert_eq!(listing(&fixture.open("./root.tar").unwrap()), "a=2");
    fixture.open("./copy.tar").unwrap();
    assert_eq!(listing(&fixture.open(&old[..15]).unwrap()), "a=1");
    let name_counts = || Vec::from_iter(list(cache).unwrap().iter().map(|image| image.names.len()));
    assert_eq!(name_counts(), [2, 0]);

    prune(cache, false).unwrap();
    assert_eq!(name_counts(), [2]);
    remove(cache, fixture.path("copy.tar").as_ref()).unwrap();
    assert_eq!(name_counts(), [1]);
    prune(cache, true).unwrap();
    assert_eq!(fixture.shell("find cache -type f | sort"), "cache/lock\ncache/tmp/foreign\n");
}

#[test]
fn a_lost_disk_is_unpacked_again_to_the_same_bytes() {
    let fixture = Fixture::new();
    let disk = fixture.unpack(&[layer("a=1 d/b->a"), layer(".wh.a c=2")]).unwrap().disk;
    fs::rename(&disk, fixture.path("first")).unwrap();
    assert_eq!(fixture.open("oci:./layout").unwrap().disk, disk);
    assert!(fs::read(disk).unwrap() == fs::read(fixture.path("first")).unwrap());
}

/// A saved guest has the file system's metadata in its page cache, so a later release must unpack
/// its image to the same blocks. A writer that lays them out otherwise needs its own directory in
/// the cache, beside `unpacked`.
#[test]
fn the_layout_of_a_disk_never_changes() {
    let fixture = Fixture::new();
    let many = String::from_iter((0..400).map(|index| format!("d/{index}={index} ")));
    let layers = [layer(&many), layer(&format!("d/.wh.7 h=>d/8 s->{}", "t".repeat(60)))];
    fixture.unpack_within(Limits::new(0, None), &layers).unwrap();
    let disk = quoll_block::Image::open(fixture.path("disk")).unwrap();
    let mut head = vec![0; 8 << 20];
    disk.read_at(&mut head, 0).unwrap();
    assert_eq!(
        (disk.size(), &Digest::sha256(&head).hex()[..16]),
        (69_927_436_288, "149773a5970089d1")
    );
}
