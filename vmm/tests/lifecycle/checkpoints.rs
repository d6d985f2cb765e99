//! Tests of checkpoints: incremental snapshots, their chains of files, and flattening.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use quoll_vmm::{Address, Disk, Drive, Endpoint, RunState, Snapshot, Vm};

use super::ACCEL;
use crate::fixture::{Console, Fixture, assert_refused, mark, set_mark, throttle, wait_for_writes};

/// Returns the bytes that a file takes on the host's disk.
fn space(fixture: &Fixture, name: &str) -> u64 {
    fixture.path(name).metadata().unwrap().blocks() * 512
}

fn chain_len(snapshot: &Snapshot) -> usize {
    std::iter::successors(Some(snapshot.clone()), Snapshot::parent).count()
}

fn read(vm: &Vm, address: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    vm.read_memory(Address::Physical(address), &mut bytes).unwrap();
    bytes
}

/// Runs a clone of a verifier to its end. It fails if its disk does not match its RAM.
fn finish_verifier(fixture: &Fixture, snapshot: &Snapshot) -> (Vm, String) {
    let machine = fixture.machine().device(Disk::new(fixture.path("a")));
    let machine = machine.on(quoll_vmm::Trigger::PowerOff, quoll_vmm::Action::Pause);
    let (builder, mut console) = Console::attach(machine);
    let clone = builder.build_clone(snapshot).unwrap();
    clone.resume().unwrap();
    let report = console.line();
    assert!(report.starts_with("verified"), "{report}");
    (clone, report)
}

/// Lets a verifier make `writes` more writes. It then crawls, so that it cannot finish while a slow
/// host writes a checkpoint.
fn advance(vm: &Vm, drive: &Drive, writes: u64) {
    throttle(drive, true);
    wait_for_writes(vm, drive, writes);
    let mut limits = drive.limits();
    limits.requests.rate = 2;
    drive.set_limits(limits).unwrap();
}

/// Starts a verifier on a temporary overlay, slowly enough to be interrupted.
fn start_verifier(fixture: &Fixture) -> (Vm, Console, Drive) {
    let drive = Drive::options().snapshot(true).open(fixture.path("a")).unwrap();
    let (vm, console) = fixture.build_verifier(fixture.machine().device(Disk::on(&drive)), 1500);
    throttle(&drive, true);
    vm.resume().unwrap();
    (vm, console, drive)
}

#[test]
fn a_later_checkpoint_stores_only_the_changed_pages() {
    let fixture = Fixture::new(ACCEL);
    let (vm, mut console) = fixture.boot_tiny_guest(fixture.machine().memory_mib(4100));
    const LOW: u64 = 16 << 20;
    const HIGH: u64 = 5 << 30;
    vm.write_memory(Address::Physical(LOW), &vec![1; 8 << 20]).unwrap();
    vm.checkpoint_to(fixture.path("first")).unwrap();
    assert_eq!(vm.state(), RunState::Running);
    console.echo();
    // A page that has become zeros is a hole in the file, and must still hide its parent's data.
    vm.write_memory(Address::Physical(LOW + 4096), &[0; 4096]).unwrap();
    vm.write_memory(Address::Physical(HIGH), b"high").unwrap();
    vm.checkpoint().unwrap();
    set_mark(&vm, 2);
    vm.checkpoint_to(fixture.path("second")).unwrap();
    assert!(space(&fixture, "first") > 8 << 20 && space(&fixture, "second") < 256 << 10);

    let second = Snapshot::open(fixture.path("second")).unwrap();
    second.verify().unwrap();
    assert_eq!(second.parent().unwrap().path(), Some(&*fixture.path("first")));
    let flat = second.save(fixture.path("flat")).unwrap();
    assert!(flat.parent().is_none());
    flat.verify().unwrap();
    for snapshot in [second, flat] {
        let clone = snapshot.build_clone().unwrap();
        assert_eq!(read(&clone, LOW, 3 << 12), [[1; 4096], [0; 4096], [1; 4096]].concat());
        assert_eq!((mark(&clone), read(&clone, HIGH, 4)), (2, b"high".into()));
    }
}

#[test]
fn many_clones_of_a_large_increment_are_all_alike() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    vm.write_memory(Address::Physical(16 << 20), &vec![1; 2 << 20]).unwrap();
    vm.checkpoint().unwrap();
    vm.write_memory(Address::Physical(17 << 20), &vec![2; 2 << 20]).unwrap();
    let snapshot = vm.checkpoint().unwrap();
    // The first clones copy the changed pages, and the later ones map a merged file.
    let expected = [vec![1; 1 << 20], vec![2; 2 << 20], vec![0; 1 << 20]].concat();
    for _ in 0..5 {
        let clone = snapshot.build_clone().unwrap();
        assert!(read(&clone, 16 << 20, 4 << 20) == expected);
        clone.write_memory(Address::Physical(17 << 20), &[9; 100]).unwrap();
    }
}

#[test]
fn checkpoints_during_io_keep_disk_and_memory_consistent() {
    let fixture = Fixture::new(ACCEL);
    let (vm, mut console, drive) = start_verifier(&fixture);
    let mut snapshots = Vec::new();
    for round in 0..6 {
        advance(&vm, &drive, if round == 0 { 150 } else { 5 });
        // A change of the image's structure makes the next checkpoint save the whole overlay.
        if round == 3 {
            drive.create_snapshot("disk only").unwrap();
        }
        let path = fixture.path(&round.to_string());
        snapshots.push(if round == 2 { vm.checkpoint() } else { vm.checkpoint_to(path) }.unwrap());
    }
    assert!(space(&fixture, "5") < space(&fixture, "0") / 2);
    snapshots.push(Snapshot::open(fixture.path("5")).unwrap());
    snapshots.push(snapshots[2].save(fixture.path("flat")).unwrap());
    throttle(&drive, false);
    assert!(console.line().starts_with("verified"));
    for snapshot in &snapshots {
        finish_verifier(&fixture, snapshot);
    }
    for index in [4, 4, 1] {
        vm.restore(&snapshots[index]).unwrap();
        vm.resume().unwrap();
        assert!(console.line().starts_with("verified"));
    }
}

#[test]
fn a_restored_overlay_can_be_saved_again_and_committed() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console, drive) = start_verifier(&fixture);
    advance(&vm, &drive, 50);
    let first = vm.checkpoint().unwrap();
    advance(&vm, &drive, 5);
    vm.restore(&first).unwrap();
    advance(&vm, &drive, 5);
    let incremental = vm.checkpoint().unwrap();
    assert_eq!(chain_len(&incremental), 2);
    let whole = vm.snapshot().unwrap();
    drop((vm, drive));
    finish_verifier(&fixture, &whole);

    let (clone, report) = finish_verifier(&fixture, &incremental);
    clone.registry().list::<Drive>().remove(0).handle.unwrap().commit().unwrap();
    drop(clone);
    fixture.check_disk(&report);
}

#[test]
fn a_chain_is_merged_at_its_limit_and_restarts_after_a_reset() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    for round in 0..66 {
        vm.write_memory(Address::Physical((16 << 20) + 4096 * u64::from(round)), &[round]).unwrap();
        let in_file = vm.checkpoint_to(fixture.path(&round.to_string())).unwrap();
        assert_eq!(chain_len(&in_file), usize::from(round % 64 + 1));
    }
    assert_eq!(chain_len(&Snapshot::open(fixture.path("63")).unwrap()), 64);
    for len in 3..=64 {
        assert_eq!(chain_len(&vm.checkpoint().unwrap()), len);
    }
    let last = vm.checkpoint().unwrap();
    assert_eq!(chain_len(&last), 1);
    let pages = read(&last.build_clone().unwrap(), 16 << 20, 66 << 12);
    assert!(pages.into_iter().step_by(4096).eq(0..66));
    vm.reset().unwrap();
    assert!(vm.checkpoint().unwrap().parent().is_none());
}

#[test]
fn a_checkpoint_never_depends_on_a_file_that_is_gone() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    let save = |name: &str, own_mark| {
        set_mark(&vm, own_mark);
        vm.checkpoint_to(fixture.path(name)).unwrap();
        let opened = Snapshot::open(fixture.path(name)).unwrap();
        assert_eq!(mark(&opened.build_clone().unwrap()), own_mark);
        chain_len(&opened)
    };
    assert_eq!([save("base", 1), save("latest", 2), save("latest", 3)], [1, 2, 2]);
    assert_refused(vm.checkpoint_to(fixture.path("no/directory")), "No such file");
    fs::remove_file(fixture.path("base")).unwrap();
    assert_eq!([save("next", 4), save("next", 5)], [1, 1]);
}

#[test]
fn a_chain_can_be_moved_and_a_broken_one_is_refused() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    fs::create_dir(fixture.path("old")).unwrap();
    for (name, own_mark) in [("old/1", 1), ("old/2", 2), ("old/3", 3)] {
        set_mark(&vm, own_mark);
        vm.checkpoint_to(fixture.path(name)).unwrap();
    }
    fs::rename(fixture.path("old"), fixture.path("new")).unwrap();
    let open = |name: &str| Snapshot::open(fixture.path(name));
    let receive = |endpoint| {
        let target = Console::attach(fixture.machine()).0.incoming().build().unwrap();
        target.receive(endpoint).and_then(|()| target.wait_for_migration()).map(|_| mark(&target))
    };
    assert_eq!(receive(Endpoint::file(fixture.path("new/3"))).unwrap(), 3);
    let unnamed = Endpoint::descriptor(fs::File::open(fixture.path("new/3")).unwrap());
    assert_refused(receive(unnamed), "the snapshot is incremental");

    open("new/2").unwrap().save(fixture.path("new/2")).unwrap();
    fs::remove_file(fixture.path("new/1")).unwrap();
    assert_eq!(mark(&open("new/3").unwrap().build_clone().unwrap()), 3);

    let parent = fs::File::options().write(true).open(fixture.path("new/2")).unwrap();
    parent.write_all_at(&[1], (2 + 32) << 20).unwrap();
    assert_refused(open("new/3"), "new/2: the snapshot is damaged");
    vm.snapshot_to(fixture.path("new/2")).unwrap();
    assert_refused(open("new/3"), "new/2: it has been replaced by another snapshot");
    fs::remove_file(fixture.path("new/2")).unwrap();
    assert_refused(open("new/3"), "new/2: cannot open it: No such file");
    fs::create_dir(fixture.path("new/2")).unwrap();
    assert_refused(open("new/3"), "new/2: not a regular file");
}

#[test]
fn an_image_is_neither_written_under_a_checkpoint_nor_replaced_by_one() {
    let fixture = Fixture::new(ACCEL);
    let (vm, mut console) =
        fixture.boot_tiny_guest(fixture.machine().device(Disk::new(fixture.path("a"))));
    assert_refused(vm.checkpoint(), "written in place");
    console.echo();

    let drive = Drive::options().snapshot(true).open(fixture.path("b")).unwrap();
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine().device(Disk::on(&drive)));
    assert_refused(vm.checkpoint_to(fixture.path("b")), "an image of this VM");
    assert_refused(vm.checkpoint().unwrap().save(fixture.path("b")), "disk image");
    fixture.qemu_img("check -U b");
}

#[test]
fn a_file_that_a_later_checkpoint_needs_is_not_replaced() {
    let fixture = Fixture::new(ACCEL);
    let (vm, mut console) = fixture.boot_tiny_guest(fixture.machine());
    let first = fixture.path("first");
    vm.checkpoint_to(&first).unwrap();
    let second = vm.checkpoint_to(fixture.path("second")).unwrap();
    let cause = "second needs this file as its parent";
    assert_refused(vm.checkpoint_to(&first), cause);
    assert_refused(vm.snapshot_to(&first), cause);
    assert_refused(vm.migrate(Endpoint::file(&first)), cause);
    assert_refused(second.save(&first), cause);
    console.echo();

    second.save(fixture.path("second")).unwrap();
    vm.checkpoint_to(&first).unwrap();
    Snapshot::open(fixture.path("second")).unwrap();
}

#[test]
fn a_checkpoint_is_whole_after_its_parent_was_overwritten_in_place() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    set_mark(&vm, 1);
    vm.checkpoint_to(fixture.path("first")).unwrap();
    let file = fs::File::open(fixture.path("first")).unwrap();
    assert!(quoll_base::host::is_in_use(&file), "Quoll's own dumps would overwrite it");
    // This keeps the inode, as `cp` does.
    fs::write(fixture.path("first"), "something else").unwrap();
    vm.checkpoint_to(fixture.path("second")).unwrap();
    assert_eq!(mark(&Snapshot::open(fixture.path("second")).unwrap().build_clone().unwrap()), 1);
}

#[test]
fn a_chain_in_memory_is_merged_once_it_outgrows_the_ram() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    let dirty_and_save = |round| {
        vm.write_memory(Address::Physical(16 << 20), &vec![round; 24 << 20]).unwrap();
        let checkpoint = vm.checkpoint().unwrap();
        assert_eq!(read(&checkpoint.build_clone().unwrap(), 39 << 20, 1), [round]);
        checkpoint
    };
    assert_eq!([1, 2, 3, 4].map(|round| chain_len(&dirty_and_save(round))), [1, 2, 3, 1]);
    // Merging would free nothing while the program holds the checkpoints.
    assert_eq!([5, 6, 7].map(dirty_and_save).each_ref().map(chain_len), [2, 3, 4]);
}

#[test]
fn the_checkpoint_after_one_that_could_not_be_written_starts_afresh() {
    let fixture = Fixture::new(ACCEL);
    let (vm, _console) = fixture.boot_tiny_guest(fixture.machine());
    let path = fixture.path("latest");
    vm.checkpoint_to(&path).unwrap();
    // The damage leaves the modification time as it is, as that of a failing disk would.
    let file = fs::File::options().write(true).open(&path).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(&[1], (2 + 32) << 20).unwrap();
    file.set_modified(modified).unwrap();
    assert_refused(vm.checkpoint_to(&path), "fails its checksum");
    vm.checkpoint_to(&path).unwrap().verify().unwrap();
}

#[test]
fn an_internal_snapshot_does_not_see_the_overlay_of_a_restored_checkpoint() {
    let fixture = Fixture::new(ACCEL);
    let (vm, mut console, drive) = start_verifier(&fixture);
    advance(&vm, &drive, 5);
    vm.internal_snapshots().save("early").unwrap();
    advance(&vm, &drive, 100);
    let late = vm.checkpoint().unwrap();
    advance(&vm, &drive, 5);
    vm.restore(&late).unwrap();
    vm.internal_snapshots().load("early").unwrap();
    let after_load = vm.checkpoint().unwrap();
    throttle(&drive, false);
    let report = console.line();
    finish_verifier(&fixture, &after_load);
    drive.delete_snapshot("early").unwrap();
    drive.commit().unwrap();
    drop((vm, drive));
    fixture.check_disk(&report);
}

#[test]
fn a_checkpoint_of_a_grown_overlay_can_be_cloned_and_received() {
    let fixture = Fixture::new(ACCEL);
    let machine = |name| {
        let drive = Drive::options().snapshot(true).open(fixture.path(name)).unwrap();
        (fixture.machine().device(Disk::on(&drive)), drive)
    };
    let (builder, drive) = machine("a");
    let (vm, _console) = fixture.boot_tiny_guest(builder);
    vm.checkpoint_to(fixture.path("small")).unwrap();
    drive.grow(32 << 20).unwrap();
    let grown = vm.checkpoint_to(fixture.path("grown")).unwrap();
    let clone = grown.build_clone().unwrap();
    assert_eq!(clone.registry().list::<Drive>().remove(0).handle.unwrap().size(), 32 << 20);

    let receive = |name| {
        let target = Console::attach(machine(name).0).0.incoming().build().unwrap();
        target.receive(Endpoint::file(fixture.path("grown")))?;
        target.wait_for_migration()
    };
    receive("a").unwrap();
    assert_refused(receive("b"), "32 MiB, and this one has 16 MiB");
}
