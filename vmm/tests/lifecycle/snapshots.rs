//! Clones, resets and snapshots inside images.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use quoll_vmm::{Address, Disk, Drive, RunState, Snapshot, Vm};

use super::ACCEL;
use crate::lab::{Console, Lab, assert_refused, hold_back, mark, set_mark};

/// Lets a verifier do some more writes, or end.
fn let_work(vm: &Vm, drive: &Drive, writes: u64) {
    let goal = drive.statistics().write.operations + writes;
    while drive.statistics().write.operations < goal && vm.state() == RunState::Running {
        std::thread::sleep(Duration::from_micros(200));
    }
}

#[test]
fn clones_start_alike_and_go_their_own_ways() {
    let lab = Lab::new(ACCEL);
    let machine = || lab.machine().memory_mib(4100).cpus(2).device(Disk::new(lab.path("a")));
    let ((original, _console), high) = (lab.tiny(machine()), Address::Physical(5 << 30));
    set_mark(&original, 1);
    original.write_memory(high, b"high").unwrap();
    original.snapshot_to(lab.path("state")).unwrap();
    assert_eq!(original.state(), RunState::HandedOver);
    let file = lab.path("state").metadata().unwrap();
    assert!(file.blocks() * 512 < 1 << 20 && file.mode() & 0o077 == 0, "{file:?}");

    let snapshot = Snapshot::open(lab.path("state")).unwrap();
    snapshot.verify().unwrap();
    let mut ids = std::collections::HashSet::from([original.generation_id().unwrap()]);
    let clones = [2, 3, 4].map(|own| {
        let (builder, mut console) = Console::attach(machine());
        let (clone, mut bytes) = (builder.build_clone(&snapshot).unwrap(), [0; 4]);
        clone.read_memory(high, &mut bytes).unwrap();
        assert_eq!((mark(&clone), &bytes), (1, b"high"));
        set_mark(&clone, own);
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
fn a_reset_takes_back_what_the_guest_and_its_devices_wrote() {
    let lab = Lab::new(ACCEL);
    let drive = Drive::options().snapshot(true).open(lab.path("a")).unwrap();
    let (vm, mut console) = lab.verifier(lab.machine().device(Disk::on(&drive)), 1500);
    hold_back(&drive, true);
    vm.resume().unwrap();
    let_work(&vm, &drive, 50);
    let snapshot = vm.snapshot().unwrap();
    let ram = || {
        let mut bytes = vec![0; 63 << 20];
        vm.read_memory(Address::Physical(1 << 20), &mut bytes).map(|()| bytes).unwrap()
    };
    let saved = ram();
    hold_back(&drive, false);
    vm.resume().unwrap();
    let report = console.line();
    assert!(report.starts_with("verified"), "{report}");
    for round in 0..6 {
        vm.pause().unwrap();
        vm.restore(&snapshot).unwrap();
        let now = ram();
        let differing = now.chunks(4096).zip(saved.chunks(4096)).filter(|(a, b)| a != b);
        let pieces = differing.flat_map(|(a, b)| a.chunks(32).zip(b.chunks(32)));
        // KVM writes the guest's clock.
        assert!(pieces.filter(|(a, b)| a != b).count() <= 1, "round {round}");
        hold_back(&drive, round % 2 == 0);
        vm.resume().unwrap();
        // Every other one is cut short, with requests in flight.
        match round % 2 {
            0 => let_work(&vm, &drive, 20),
            _ => assert!(console.line().starts_with("verified")),
        }
    }
}

#[test]
fn saves_and_loads_amid_requests_keep_disk_and_memory_in_step() {
    let (lab, mut random) = (Lab::new(ACCEL), fastrand::Rng::with_seed(1));
    let drive = Drive::options().open(lab.path("a")).unwrap();
    let (vm, mut console) = lab.verifier(lab.machine().device(Disk::on(&drive)), 3000);
    hold_back(&drive, true);
    vm.resume().unwrap();
    for _ in 0..8 {
        let_work(&vm, &drive, random.u64(1..20));
        vm.internal_snapshots().save("one").unwrap();
        let_work(&vm, &drive, random.u64(1..20));
        vm.internal_snapshots().load("one").unwrap();
    }
    hold_back(&drive, false);
    let report = console.line();
    drop((vm, drive));
    lab.judge(&report);
}

#[test]
fn each_snapshot_knows_its_nearest_forebear() {
    let lab = Lab::new(ACCEL);
    let machine =
        || lab.machine().device(Disk::new(lab.path("a"))).device(Disk::new(lab.path("b")));
    let (vm, _console) = lab.tiny(machine());
    let snapshots = vm.internal_snapshots();
    for (own, name, from) in
        [(1, "root", ""), (2, "left", ""), (3, "leaf", ""), (4, "right", "root")]
    {
        (!from.is_empty()).then(|| snapshots.load(from).unwrap());
        set_mark(&vm, own);
        snapshots.save(name).unwrap();
    }
    let tree = |vm: &Vm| {
        let list = vm.internal_snapshots().list().unwrap();
        Vec::from_iter(list.into_iter().map(|it| (it.info.name, it.parent, it.is_current)))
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
        lab.img(&format!("check {image}"));
        let list = lab.img(&format!("snapshot -l {image}"));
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
