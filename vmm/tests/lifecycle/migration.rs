//! Migrations that succeed, and those that are cut at each step.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use quoll_vmm::{Disk, Endpoint, Entropy, MigrationStatus, RunState, Vm};

use super::ACCEL;
use crate::lab::{Console, Lab, assert_refused, hold_back, mark, set_mark};

const GO: u8 = 9;

fn connect(source: &Vm, target: &Vm) {
    let (near, far) = UnixStream::pair().unwrap();
    target.receive(Endpoint::descriptor(far)).unwrap();
    source.migrate(Endpoint::descriptor(near)).unwrap();
}

fn limit(vm: &Vm, bandwidth: u64) {
    let mut limits = vm.migration_limits();
    limits.bandwidth = bandwidth;
    vm.set_migration_limits(limits);
}

#[test]
fn a_guest_whose_disk_writes_to_its_memory_moves_again_and_again() {
    let lab = Lab::new(ACCEL);
    let machine = |is_target, is_last: bool| {
        let drive = quoll_vmm::Drive::options().standby(is_target).open(lab.path("a")).unwrap();
        hold_back(&drive, !is_last);
        lab.machine().device(Disk::on(&drive))
    };
    let (mut vm, mut console) = lab.verifier(machine(false, false), 20_000);
    vm.resume().unwrap();
    let id = vm.generation_id().unwrap();
    for round in 0..6 {
        std::thread::sleep(Duration::from_millis(50));
        let (target, next) = lab.verifier(machine(true, round == 5).incoming(), 0);
        target.resume().unwrap();
        limit(&vm, 0);
        connect(&vm, &target);
        vm.wait_for_migration().and_then(|()| target.wait_for_migration()).unwrap();
        assert_eq!((vm.state(), target.state()), (RunState::HandedOver, RunState::Running));
        assert_refused(vm.resume(), "lock");
        (vm, console) = (target, next);
    }
    let report = console.line();
    assert_eq!(vm.generation_id().unwrap(), id);
    drop(vm);
    lab.judge(&report);
}

/// Passes records on while `budget` lasts, and then cuts the link. Tells whether "go" has passed.
fn relay(mut from: &UnixStream, mut to: &UnixStream, budget: &AtomicUsize) -> bool {
    let mut has_gone = false;
    let mut pass = || {
        let mut record = vec![0; 12];
        from.read_exact(&mut record).ok()?;
        record.resize(12 + u32::from_le_bytes(record[4..8].try_into().unwrap()) as usize, 0);
        from.read_exact(&mut record[12..]).ok()?;
        budget.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).ok()?;
        to.write_all(&record).ok().map(|()| has_gone |= record[0] == GO)
    };
    while pass().is_some() {}
    [from, to].iter().for_each(|link| _ = link.shutdown(Shutdown::Both));
    has_gone
}

#[test]
fn a_link_that_dies_at_any_step_never_leaves_both_running() {
    let lab = Lab::new(ACCEL);
    let machine = || lab.machine().device(Disk::new(lab.path("a")));
    let ((source, mut console), mut outcomes) = (lab.tiny(machine()), Vec::new());
    set_mark(&source, 6);
    for steps in 0.. {
        let (builder, mut other) = Console::attach(machine().incoming());
        let target = builder.build().unwrap();
        let ((near, mut left), (mut right, far)) =
            (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
        target.resume().and_then(|()| target.receive(Endpoint::descriptor(far))).unwrap();
        source.migrate(Endpoint::descriptor(near)).unwrap();
        let (budget, mut preamble) = (AtomicUsize::new(steps), [0; 24]);
        left.read_exact(&mut preamble).and_then(|()| right.write_all(&preamble)).unwrap();
        let has_gone = std::thread::scope(|scope| {
            scope.spawn(|| relay(&right, &left, &budget));
            relay(&left, &right, &budget)
        });
        let (sent, received) = (source.wait_for_migration(), target.wait_for_migration());
        assert_eq!(received.is_ok(), has_gone, "{received:?}");
        outcomes.push((source.state(), has_gone));
        if has_gone {
            assert_eq!((source.state(), mark(&target)), (RunState::HandedOver, 6));
            other.echo();
        }
        drop(target);
        if sent.is_ok() {
            break;
        } else if source.state() == RunState::HandedOver {
            assert_refused(sent, "may run elsewhere");
            source.resume().unwrap();
        }
        console.echo();
    }
    outcomes.dedup();
    let doubts = [(RunState::HandedOver, false), (RunState::HandedOver, true)];
    assert_eq!(outcomes, [&[(RunState::Running, false)][..], &doubts].concat());
}

#[test]
fn the_source_runs_on_after_a_refusal_a_dead_target_or_a_cancel() {
    let lab = Lab::new(ACCEL);
    let (source, mut console) = lab.tiny(lab.machine());
    let target =
        |machine: quoll_vmm::VmBuilder| Console::attach(machine.incoming()).0.build().unwrap();
    let unfit = target(lab.machine().memory_mib(32));
    connect(&source, &unfit);
    assert_refused(
        source.wait_for_migration(),
        "the target has refused: the state is of a VM with a RAM of 64 MiB",
    );
    assert_refused(unfit.wait(), "a RAM of 64 MiB");
    console.echo();

    limit(&source, 1);
    for status in [MigrationStatus::Cancelled, MigrationStatus::Failed] {
        let target = target(lab.machine());
        connect(&source, &target);
        while source.migration().unwrap().bytes == 0 {
            std::thread::yield_now();
        }
        assert_refused(source.plug(Entropy::new()), "during a migration");
        assert_refused(source.snapshot(), "under way");
        match status {
            MigrationStatus::Cancelled => source.cancel_migration(),
            _ => drop(target),
        }
        assert!(source.wait_for_migration().is_err());
        assert_eq!(
            (source.migration().unwrap().status, source.state()),
            (status, RunState::Running)
        );
        console.echo();
    }
}

#[test]
fn a_target_on_the_sources_own_ram_file_is_refused() {
    let lab = Lab::new(ACCEL);
    let open = || {
        std::fs::File::options().read(true).append(true).create(true).open(lab.path("ram")).unwrap()
    };
    let machine = || lab.machine().shared_memory_file(open());
    let (source, mut console) = lab.tiny(machine());
    let target = Console::attach(machine().incoming()).0.build().unwrap();
    connect(&source, &target);
    assert_refused(source.wait_for_migration(), "its own mem-path");
    console.echo();
}

#[test]
fn a_resume_that_meets_the_hand_over_does_not_run_the_source() {
    let lab = Lab::new(ACCEL);
    let (source, _console) = lab.tiny(lab.machine());
    let mut helper = std::process::Command::new("sh");
    helper
        .current_dir(lab.path(""))
        .args(["-c", "cat >state; until [ -e done ]; do sleep 0.01; done"]);
    source.migrate(Endpoint::command(helper)).unwrap();
    while source.state() == RunState::Running {
        std::thread::yield_now();
    }
    assert_refused(source.resume(), "handed the guest over");
    std::fs::write(lab.path("done"), "").unwrap();
    source.wait_for_migration().unwrap();
}

#[test]
fn an_image_is_taken_back_even_if_another_has_its_name_now() {
    let lab = Lab::new(ACCEL);
    let drive = quoll_vmm::Drive::options().open(lab.path("a")).unwrap();
    let (vm, _console) = lab.tiny(lab.machine().device(Disk::on(&drive)));
    lab.img("resize b 32M");
    std::fs::rename(lab.path("b"), lab.path("a")).unwrap();
    vm.snapshot().and_then(|_| vm.resume()).unwrap();
    assert_eq!(drive.size(), 16 << 20);
}

#[test]
fn a_target_that_cannot_lock_its_image_gives_the_guest_back() {
    let lab = Lab::new(ACCEL);
    let machine = |image| lab.machine().device(Disk::new(lab.path(image)));
    let ((source, mut console), _holder) = (lab.tiny(machine("a")), machine("b").build().unwrap());
    let target = Console::attach(machine("b").incoming()).0.build().unwrap();
    connect(&source, &target);
    assert_refused(source.wait_for_migration(), "lock");
    console.echo();
    assert_refused(machine("a").build(), "lock");
}
