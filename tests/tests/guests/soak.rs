//! A guest under disk, share and network load, which is saved, restored, paused and given disks.

use std::io::Write;
use std::net::TcpListener;
use std::thread;
use std::time::{Duration, Instant};

use qapi::qmp::quit;
use quoll_tests::{DISK_NET_SHARE, Guest, Launch, Monitor, Network, Qmp, Scratch};
use serde_json::json;

use crate::hotplug::{heap, holdings};
use crate::load;
use crate::snapshots::human;

/// So many saves, and then a disk comes and goes and all jobs are checked.
const STRETCH: u32 = 25;

/// `QUOLL_SOAK` is in minutes.
fn least_time() -> Duration {
    let minutes = std::env::var("QUOLL_SOAK").map_or(0, |text| text.parse().expect("minutes"));
    Duration::from_secs(60 * minutes)
}

/// The disk must have what it got the last time.
fn visit(vm: &mut Monitor, qmp: &mut Qmp, number: u32) {
    human(qmp, "drive_add 0 file=visitor.qcow2,if=none,id=visitor", "OK");
    qmp.call("device_add", json!({"driver": "virtio-blk-pci", "id": "v", "drive": "visitor"}));
    let (old, new) = (number % 3, (number + 1) % 3);
    vm.wait_for_disk("vdb");
    vm.run(&format!(
        "dd if=/dev/vdb bs=64k count=4 iflag=direct status=none | cmp - /tmp/blob{old} &&
         dd if=/tmp/blob{new} of=/dev/vdb bs=64k oflag=direct status=none"
    ));
    qmp.forget_events();
    qmp.call("device_del", json!({"id": "v"}));
    while qmp.expect_event("DEVICE_DELETED")["device"] != "v" {}
    vm.run("while [ -b /dev/vdb ]; do usleep 100000; done");
}

#[test]
fn two_hundred_saves_with_pauses_and_hot_plug_keep_every_byte_and_leak_nothing() {
    let (scratch, network) = (Scratch::default(), Network::enter());
    load::furnish(&scratch);
    scratch.run("qemu-img convert -f raw -O qcow2 share/blob0 visitor.qcow2");
    let server = TcpListener::bind("192.0.2.1:80").unwrap();
    thread::spawn(move || {
        for mut peer in server.incoming().flatten() {
            thread::spawn(move || peer.write_all(&load::blob(0)));
        }
    });
    let launch = || {
        Launch::new(&scratch, Guest::LINUX_6_12, "").flags("-m 192 -smp 2").flags(DISK_NET_SHARE)
    };
    let mut vm = launch().boot();
    let (mut qmp, mut random) = (vm.qmp(), fastrand::Rng::with_seed(7));
    network.configure(&mut vm.console);
    load::start(&mut vm.console, "disk share net");
    let (rounds, start, mut samples) = (load::rounds(200, 6), Instant::now(), Vec::new());
    for round in 0_u32.. {
        // Now and then to the one before, unless a disk has been there since.
        let back = u32::from(round % STRETCH > 0 && random.u8(..4) == 0);
        let [this, goal] = [round, round - back].map(|it| it % 3);
        for line in [&format!("savevm s{this}"), "stop", "cont", &format!("loadvm s{goal}")] {
            thread::sleep(Duration::from_micros(random.u64(..40_000)));
            human(&mut qmp, line, "");
        }
        let is_last = round + 1 >= rounds && start.elapsed() >= least_time();
        if is_last || (round + 1) % STRETCH == 0 {
            visit(&mut vm, &mut qmp, round / STRETCH);
            load::check(&mut vm.console, &scratch);
            let (descriptors, kib) = (holdings(&vm)[1], heap(&vm));
            println!(
                "{:?}: {} saves, {descriptors} descriptors, {kib} KiB",
                start.elapsed(),
                round + 1
            );
            samples.push((descriptors, kib));
        }
        if is_last {
            break;
        }
    }
    // Both swing with the jobs' open files and the pools' threads, so each half counts by its least.
    let least = |half: &[(usize, u64)]| {
        (half.iter().map(|it| it.0).min().unwrap(), half.iter().map(|it| it.1).min().unwrap())
    };
    let (early, late) = (
        least(&samples[samples.len() / 4..=samples.len() / 2]),
        least(&samples[samples.len() * 3 / 4..]),
    );
    assert!(late.0 <= early.0 + 16 && late.1 <= early.1 + 8192, "{samples:?}");

    qmp.execute(quit {});
    vm.expect_exit();
    let listed = scratch.run(
        "qemu-img check -q visitor.qcow2; qemu-img check -q disk.qcow2; qemu-img snapshot -l disk.qcow2",
    );
    assert!(["s0", "s1", "s2"].iter().all(|tag| listed.contains(tag)), "{listed}");
    let mut vm = launch().flags("-loadvm s1").spawn();
    load::check(&mut vm.console, &scratch);
}
