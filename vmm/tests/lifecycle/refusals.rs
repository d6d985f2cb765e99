//! States that are damaged or do not fit, and saves that fail.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use quoll_vmm::{Disk, Endpoint, Entropy, Error, RunState, Snapshot, VmBuilder};

use super::ACCEL;
use crate::lab::{Console, Lab, assert_refused, mark, set_mark};

const PREAMBLE: usize = 24;

fn stream(lab: &Lab) -> Vec<u8> {
    let (vm, _console) = lab.tiny(lab.machine());
    vm.migrate(Endpoint::descriptor(fs::File::create(lab.path("stream")).unwrap())).unwrap();
    vm.wait_for_migration().unwrap();
    fs::read(lab.path("stream")).unwrap()
}

fn receive(lab: &Lab, state: &[u8]) -> Result<(), Error> {
    fs::write(lab.path("given"), state).unwrap();
    let vm = Console::attach(lab.machine()).0.incoming().build().unwrap();
    vm.receive(Endpoint::file(lab.path("given"))).and_then(|()| vm.wait_for_migration())
}

/// Where each record starts, and its payload's length.
fn records(stream: &[u8]) -> Vec<(usize, usize)> {
    let at = |start: usize| {
        let len = stream.get(start + 4..start + 8)?.try_into().unwrap();
        Some((start, u32::from_le_bytes(len) as usize))
    };
    std::iter::successors(at(PREAMBLE), |(start, len)| at(start + 12 + len)).collect()
}

/// Changes the payload of the machine's record, and gives it the right checksum.
fn forge(stream: &[u8], change: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let (all, mut stream) = (records(stream), stream.to_vec());
    let (number, (start, len)) = (all.len() - 2, all[all.len() - 2]);
    let (head, payload) = stream[start..][..12 + len].split_at_mut(12);
    change(payload);
    let sum = crc32fast::hash(&[&(number as u64).to_le_bytes(), &head[..8], payload].concat());
    head[8..].copy_from_slice(&sum.to_le_bytes());
    stream
}

#[test]
fn a_stream_that_is_cut_or_damaged_in_any_record_is_refused() {
    let lab = Lab::new(ACCEL);
    let stream = stream(&lab);
    receive(&lab, &stream).unwrap();
    for (start, len) in records(&stream) {
        for end in [start, start + 5, start + 11 + len] {
            assert_refused(receive(&lab, &stream[..end]), "cut short");
        }
        for place in [start, start + 7, start + 8, start + 11 + len] {
            let mut damaged = stream.clone();
            damaged[place] ^= 0x40;
            assert_refused(receive(&lab, &damaged), "damaged");
        }
    }
    assert_refused(
        receive(&lab, &[&stream[..8], &[2], &stream[9..]].concat()),
        "format 2, which is newer",
    );
    assert_refused(receive(&lab, b"QEVM\0\0\0\x03 and so on, and on"), "QEMU's own");
    assert_refused(receive(&lab, &[b'x'; 100]), "no state of Quoll's");
    let newer = forge(&stream, |payload| {
        let name = b"serial at port 0x3f8";
        let at = payload.windows(name.len()).position(|it| it == name).unwrap();
        payload[at + name.len()] = 9;
    });
    assert_refused(receive(&lab, &newer), "0x3f8: version 9 is newer");
}

#[test]
fn a_description_with_an_endless_list_is_refused() {
    let lab = Lab::new(ACCEL);
    let stream = stream(&lab);
    let (start, len) = records(&stream)[0];
    // The origin of an internal snapshot, with 16,384 forebears.
    let payload =
        [&[2, 0x80, 0x80, 1][..], &[0; 1 << 14], &stream[start + 13..][..len - 1]].concat();
    let head = [1, payload.len().try_into().unwrap()].map(u32::to_le_bytes).concat();
    let sum = crc32fast::hash(&[&[0; 8][..], &head, &payload].concat()).to_le_bytes();
    assert_refused(receive(&lab, &[&stream[..start], &head, &sum, &payload].concat()), "malformed");
}

#[test]
fn forged_values_are_refused_or_harm_only_the_guest() {
    let (lab, mut random) = (Lab::new(ACCEL), fastrand::Rng::with_seed(3));
    let (stream, mut refused) = (stream(&lab), 0);
    for _ in 0..60 {
        let forged =
            forge(&stream, |payload| payload[random.usize(..payload.len())] = random.u8(..));
        refused += u32::from(receive(&lab, &forged).is_err());
    }
    assert!((1..60).contains(&refused), "{refused}");
}

#[test]
fn a_file_that_is_cut_or_damaged_is_refused() {
    let lab = Lab::new(ACCEL);
    let ((vm, _console), path) = (lab.tiny(lab.machine()), lab.path("state"));
    let fresh = || {
        vm.snapshot_to(&path).unwrap();
        let file = fs::File::options().write(true).open(&path).unwrap();
        (file.metadata().unwrap().len(), file)
    };
    let (len, _) = fresh();
    for (place, cause) in [
        (13, "first bytes"),
        (40 << 20, "RAM fails its checksum"),
        (len - 99, "fails its checksum"),
    ] {
        fresh().1.write_all_at(b"damage", place).unwrap();
        assert_refused(Snapshot::open(&path), cause);
    }
    for end in [0, 10, 3 << 20, u64::MAX] {
        // Its length varies by a few bytes.
        let (len, file) = fresh();
        file.set_len(end.min(len - 1)).unwrap();
        assert_refused(Snapshot::open(&path), "cut short");
    }
    fresh();
    fs::copy(&path, lab.path("copy")).unwrap();
    Snapshot::open(lab.path("copy")).unwrap();
}

#[test]
fn a_state_of_another_machine_leaves_the_running_guest_alone() {
    let lab = Lab::new(ACCEL);
    let disk = |name| Disk::new(lab.path(name)).read_only(true);
    lab.img("resize b 32M");
    let bare = || lab.machine();
    let usual = || bare().device(disk("a"));
    let snapshot = lab.tiny(usual()).0.snapshot().unwrap();
    let cases: [(VmBuilder, &str); 7] = [
        (usual().memory_mib(65), "a RAM of 64 MiB, and this one has 65 MiB"),
        (usual().cpus(2), "vCPUs"),
        (usual().cpu_feature("cx16", false), "lacks: cx16"),
        (usual().device(Entropy::new()), "without virtio-rng"),
        (bare(), "with virtio-blk"),
        (bare().device(disk("b")), "16 MiB, and this one has 32 MiB"),
        (bare().device(disk("a").queue_size(16)), "queue sizes"),
    ];
    for (machine, cause) in cases {
        let (vm, mut console) = lab.tiny(machine);
        set_mark(&vm, 5);
        assert_refused(vm.restore(&snapshot), cause);
        console.echo();
        assert_eq!(mark(&vm), 5);
    }
}

#[test]
fn a_damaged_or_partial_snapshot_changes_neither_guest_nor_disk() {
    let lab = Lab::new(ACCEL);
    let start = || {
        lab.tiny(lab.machine().device(Disk::new(lab.path("a"))).device(Disk::new(lab.path("b"))))
    };
    let (vm, _console) = start();
    ["damaged", "partial"].iter().for_each(|name| vm.internal_snapshots().save(name).unwrap());
    drop(vm);
    let mut image = fs::read(lab.path("a")).unwrap();
    let state = image.chunks(65536).position(|cluster| cluster.starts_with(b"QUOLLVM\n")).unwrap();
    image[state * 65536 + 9000] ^= 1;
    fs::write(lab.path("a"), image).unwrap();
    lab.img("snapshot -d partial b");
    lab.img("snapshot -c disk-only a");
    assert!(
        Command::new("qemu-io")
            .args(["-c", "write -q -P 7 0 4k"])
            .arg(lab.path("a"))
            .status()
            .unwrap()
            .success()
    );
    lab.img("convert a before");

    let (vm, mut console) = start();
    set_mark(&vm, 5);
    for (name, cause) in [
        ("damaged", "checksum"),
        ("partial", "does not exist in"),
        ("disk-only", "disk-only snapshot"),
        ("none", "does not exist"),
    ] {
        assert_refused(vm.internal_snapshots().load(name), cause);
        console.echo();
    }
    assert_eq!(mark(&vm), 5);
    drop(vm);
    lab.img("compare a before");
}

#[test]
fn disks_that_have_changed_places_or_are_damaged_stop_a_load_before_it_begins() {
    let lab = Lab::new(ACCEL);
    let start = |names: [&str; 2]| {
        lab.tiny(names.iter().fold(lab.machine(), |it, name| it.device(Disk::new(lab.path(name)))))
    };
    let write = |image| {
        Command::new("qemu-io")
            .args(["-c", "write -q -P 7 0 4k"])
            .arg(lab.path(image))
            .status()
            .unwrap()
    };
    assert!(write("b").success());
    start(["a", "b"]).0.internal_snapshots().save("one").unwrap();
    assert_refused(start(["b", "a"]).0.internal_snapshots().load("one"), "their old order");

    assert!(write("a").success());
    lab.img("convert a before");
    // The refcount of the data that the snapshot shares.
    let image = fs::read(lab.path("b")).unwrap();
    let data = image.chunks(65536).position(|cluster| cluster[0] == 7).unwrap() as u64;
    fs::File::options()
        .write(true)
        .open(lab.path("b"))
        .unwrap()
        .write_all_at(&[0, 1], (2 << 16) + 2 * data)
        .unwrap();
    let (vm, mut console) = start(["a", "b"]);
    assert_refused(vm.internal_snapshots().load("one"), "damaged");
    console.echo();
    drop(vm);
    lab.img("compare a before");
}

#[test]
fn a_save_that_cannot_be_done_lets_the_guest_run_on() {
    let lab = Lab::new(ACCEL);
    fs::write(lab.path("raw"), [0; 512]).unwrap();
    let (vm, mut console) =
        lab.tiny(lab.machine().device(Disk::new(lab.path("a"))).device(Disk::new(lab.path("raw"))));
    assert_refused(vm.internal_snapshots().save("one"), "raw is writable but does not support");
    assert_refused(vm.snapshot_to(lab.path("no/folder")), "No such file");
    assert_refused(vm.snapshot_to(lab.path("a")), "is an image of this VM");
    vm.migrate(Endpoint::file("/dev/full")).unwrap();
    assert_refused(vm.wait_for_migration(), "No space left");
    assert_eq!(vm.state(), RunState::Running);
    console.echo();
    assert_refused(lab.tiny(lab.machine()).0.internal_snapshots().save("one"), "no block device");
}
