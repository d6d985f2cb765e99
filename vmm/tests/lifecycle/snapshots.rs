//! Tests of cloning a VM, of restoring a snapshot in place, and of internal snapshots.

use std::os::unix::fs::MetadataExt;

use quoll_vmm::{Address, Disk, Drive, RunState, Snapshot, Vm};

use super::ACCEL;
use crate::fixture::{Console, Fixture, assert_refused, mark, set_mark, throttle, wait_for_writes};

#[test]
fn clones_start_identical_and_then_diverge() {
    let fixture = Fixture::new(ACCEL);
    let machine =
        || fixture.machine().memory_mib(4100).cpus(2).device(Disk::new(fixture.path("a")));
    let (original, _console) = fixture.boot_tiny_guest(machine());
    let high = Address::Physical(5 << 30);
    set_mark(&original, 1);
    original.write_memory(high, b"high").unwrap();
    original.snapshot_to(fixture.path("snapshot")).unwrap();
    assert_eq!(original.state(), RunState::HandedOver);
    let file = fixture.path("snapshot").metadata().unwrap();
    assert!(file.blocks() * 512 < 1 << 20 && file.mode() & 0o077 == 0, "{file:?}");

    let snapshot = Snapshot::open(fixture.path("snapshot")).unwrap();
    snapshot.verify().unwrap();
    let mut ids = std::collections::HashSet::from([original.generation_id().unwrap()]);
    let clones = [2, 3, 4].map(|own_mark| {
        let (builder, mut console) = Console::attach(machine());
        let clone = builder.build_clone(&snapshot).unwrap();
        let mut bytes = [0; 4];
        clone.read_memory(high, &mut bytes).unwrap();
        assert_eq!((mark(&clone), &bytes), (1, b"high"));
        set_mark(&clone, own_mark);
        clone.resume().unwrap();
        console.echo();
        assert!(ids.insert(clone.generation_id().unwrap()));
        clone
    });
    assert_eq!(clones.each_ref().map(mark), [2, 3, 4]);
    assert_refused(original.resume(), "lock");
    drop(clones);
    original.resume().unwrap();
    assert_refused(original.restore(&snapshot), "written in place");
}

#[test]
fn a_restore_reverts_what_the_guest_and_its_devices_wrote() {
    let fixture = Fixture::new(ACCEL);
    let drive = Drive::options().snapshot(true).open(fixture.path("a")).unwrap();
    let (vm, mut console) =
        fixture.build_verifier(fixture.machine().device(Disk::on(&drive)), 1500);
    throttle(&drive, true);
    vm.resume().unwrap();
    wait_for_writes(&vm, &drive, 50);
    let snapshot = vm.snapshot().unwrap();
    let ram = || {
        let mut bytes = vec![0; 63 << 20];
        vm.read_memory(Address::Physical(1 << 20), &mut bytes).map(|()| bytes).unwrap()
    };
    let saved = ram();
    throttle(&drive, false);
    vm.resume().unwrap();
    let report = console.line();
    assert!(report.starts_with("verified"), "{report}");
    for round in 0..6 {
        vm.pause().unwrap();
        vm.restore(&snapshot).unwrap();
        let now = ram();
        let differing = now.chunks(4096).zip(saved.chunks(4096)).filter(|(a, b)| a != b);
        let pieces = differing.flat_map(|(a, b)| a.chunks(32).zip(b.chunks(32)));
        // One piece may differ, because KVM updates the kvmclock structure in the guest's RAM.
        assert!(pieces.filter(|(a, b)| a != b).count() <= 1, "round {round}");
        throttle(&drive, round % 2 == 0);
        vm.resume().unwrap();
        // Every other round is interrupted with requests in flight.
        if round % 2 == 0 {
            wait_for_writes(&vm, &drive, 20);
        } else {
            assert!(console.line().starts_with("verified"));
        }
    }
}

#[test]
fn saves_and_loads_during_io_keep_disk_and_memory_consistent() {
    let fixture = Fixture::new(ACCEL);
    let mut random = fastrand::Rng::with_seed(1);
    let drive = Drive::options().open(fixture.path("a")).unwrap();
    let (vm, mut console) =
        fixture.build_verifier(fixture.machine().device(Disk::on(&drive)), 3000);
    throttle(&drive, true);
    vm.resume().unwrap();
    for _ in 0..8 {
        wait_for_writes(&vm, &drive, random.u64(1..20));
        vm.internal_snapshots().save("one").unwrap();
        wait_for_writes(&vm, &drive, random.u64(1..20));
        vm.internal_snapshots().load("one").unwrap();
    }
    throttle(&drive, false);
    let report = console.line();
    drop((vm, drive));
    fixture.check_disk(&report);
}

#[test]
fn each_snapshot_knows_its_nearest_ancestor() {
    let fixture = Fixture::new(ACCEL);
    let machine = || {
        fixture.machine().device(Disk::new(fixture.path("a"))).device(Disk::new(fixture.path("b")))
    };
    let (vm, _console) = fixture.boot_tiny_guest(machine());
    let snapshots = vm.internal_snapshots();
    for (own_mark, name, from) in
        [(1, "root", ""), (2, "left", ""), (3, "leaf", ""), (4, "right", "root")]
    {
        if !from.is_empty() {
            snapshots.load(from).unwrap();
        }
        set_mark(&vm, own_mark);
        snapshots.save(name).unwrap();
    }
    let tree = |vm: &Vm| {
        let list = vm.internal_snapshots().list().unwrap();
        Vec::from_iter(
            list.into_iter().map(|entry| (entry.info.name, entry.parent, entry.is_current)),
        )
    };
    let entry = |name: &str, parent, is_current| (name.to_owned(), parent, is_current);
    let root = entry("root", None, false);
    assert_eq!(
        tree(&vm),
        [
            root.clone(),
            entry("left", Some(0), false),
            entry("leaf", Some(1), false),
            entry("right", Some(0), true)
        ]
    );
    snapshots.delete("left").unwrap();
    drop(vm);
    for image in ["a", "b"] {
        fixture.qemu_img(&format!("check {image}"));
        let list = fixture.qemu_img(&format!("snapshot -l {image}"));
        assert!(list.contains("leaf") && !list.contains("left"), "{list}");
    }

    let (builder, mut console) = Console::attach(machine());
    let vm = builder.build().unwrap();
    vm.internal_snapshots().load("leaf").unwrap();
    assert_eq!(tree(&vm), [root, entry("leaf", Some(0), true), entry("right", Some(0), false)]);
    vm.resume().unwrap();
    console.echo();
    assert_eq!(mark(&vm), 3);
}
