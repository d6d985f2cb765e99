//! Snapshots of a stock guest: inside its disk, in a file for clones, and after a crash.

use std::collections::HashSet;
use std::io::Write;
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use qapi::qmp::{RunState, quit};
use quoll_tests::{DISK_NET_SHARE, Guest, Launch, Monitor, Network, Qmp, Scratch, eventually};
use serde_json::json;

use crate::load;

#[track_caller]
fn human(qmp: &mut Qmp, line: &str) {
    assert_eq!(qmp.human(line), "", "{line}");
}

#[test]
fn two_hundred_saves_and_restores_under_load_keep_every_byte() {
    let (scratch, network) = (Scratch::default(), Network::enter());
    load::furnish(&scratch);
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
    let rounds = load::rounds(200, 6);
    for round in 0..rounds {
        thread::sleep(Duration::from_micros(random.u64(..60_000)));
        human(&mut qmp, &format!("savevm s{}", round % 3));
        thread::sleep(Duration::from_micros(random.u64(..60_000)));
        // Now and then to the one before.
        let back = u32::from(round > 0 && random.u8(..4) == 0);
        human(&mut qmp, &format!("loadvm s{}", (round - back) % 3));
        if round % 25 == 24 || round == rounds - 1 {
            load::check(&mut vm.console, &scratch);
        }
    }
    qmp.execute(quit {});
    vm.expect_exit();
    let listed = scratch.run("qemu-img check -q disk.qcow2; qemu-img snapshot -l disk.qcow2");
    assert!(["s0", "s1", "s2"].iter().all(|tag| listed.contains(tag)), "{listed}");

    let mut vm = launch().flags("-loadvm s1").spawn();
    load::check(&mut vm.console, &scratch);
}

fn save_and_quit(mut vm: Monitor, file: &str) {
    let mut qmp = vm.qmp();
    qmp.call("migrate", json!({"uri": format!("file:{file}")}));
    qmp.expect_migrated();
    assert_eq!(qmp.state(), RunState::postmigrate);
    qmp.execute(quit {});
    vm.expect_exit();
}

#[test]
fn clones_have_their_own_disks_and_random_numbers_and_can_be_cloned() {
    let scratch = Scratch::default();
    scratch.run("qemu-img create -f qcow2 disk.qcow2 64M");
    let machine =
        "-m 256 -smp 2 -drive file=disk.qcow2,format=qcow2,if=virtio -device virtio-rng-pci";
    let clone = |file: &str, more: &str| {
        let launch = Launch::bare(&quoll_tests::quoll(), &scratch).headless().flags(machine);
        launch.flags(&format!("-snapshot -incoming file:{file} {more}")).spawn()
    };
    let write = |word: &str| {
        format!("echo {word} | dd of=/dev/vda bs=512 conv=sync oflag=direct 2>/dev/null")
    };
    let read = "dd if=/dev/vda bs=512 count=1 iflag=direct 2>/dev/null | head -n 1";
    let uptime = |vm: &mut Monitor| vm.run("cut -d ' ' -f 1 /proc/uptime").parse::<f64>().unwrap();

    let mut vm = Launch::new(&scratch, Guest::CLOUD, "").flags(machine).boot();
    // Each vCPU is saved while it waits for its timer.
    vm.run(&format!("{}; for cpu in 1 2; do taskset $cpu sh -c \"while usleep 300000; do echo >>/tmp/ticks$cpu; done\" & done", write("base")));
    let saved_at = uptime(&mut vm);
    save_and_quit(vm, "state");

    let (mut clones, mut numbers) = ([0, 1, 2].map(|_| clone("state", "")), HashSet::new());
    for (index, vm) in clones.iter_mut().enumerate() {
        vm.run("until dmesg | grep 'virtual machine fork'; do usleep 100000; done");
        numbers.insert(vm.console.sha256("head -c 32 /dev/urandom"));
        assert_eq!(vm.run(&format!("{read}; {}", write(&format!("clone{index}")))), "base");
        vm.run(
            "rm -f /tmp/ticks?; until [ -e /tmp/ticks1 -a -e /tmp/ticks2 ]; do usleep 100000; done",
        );
        assert!(uptime(vm) > saved_at);
    }
    assert_eq!(numbers.len(), 3);
    for (index, vm) in clones.iter_mut().enumerate() {
        assert_eq!(vm.run(read), format!("clone{index}"));
    }
    drop(clones);

    let mut child = clone("state", "-qmp unix:qmp.sock,server=on,wait=off");
    child.run(&format!("{}; echo kept >/tmp/word", write("child")));
    save_and_quit(child, "state");
    let mut grandchild = clone("state", "");
    assert_eq!(grandchild.run(&format!("{read}; cat /tmp/word")), "child\nkept");
    assert_eq!(grandchild.run("dmesg | sed -n '/WARNING\\|BUG/p'"), "");
    grandchild.power_off();
    assert_eq!(scratch.run("qemu-img check -q disk.qcow2; qemu-img dd bs=512 count=1 if=disk.qcow2 of=start; head -n 1 start"), "base");
}

#[test]
fn a_panic_or_the_watchdog_restores_a_snapshot_a_bounded_number_of_times() {
    let scratch = Scratch::default();
    scratch.run("qemu-img create -f qcow2 disk.qcow2 64M");
    let mut vm = Launch::new(&scratch, Guest::CLOUD, "")
        .flags(
            "-m 192 -drive file=disk.qcow2,format=qcow2,if=virtio -device pvpanic -device i6300esb",
        )
        .flags(
            "-device virtio-balloon -action panic=restore,watchdog=restore,snapshot=good,repeats=2",
        )
        .boot();
    let mut qmp = vm.qmp();
    let cache = "/sys/block/vda/cache_type";
    vm.run(&format!("echo good >/tmp/word; echo write through >{cache}"));
    human(&mut qmp, "savevm good");
    let crash = "echo bad >/tmp/word; echo c >/proc/sysrq-trigger\n";
    let hang = "echo bad >/tmp/word; watchdog -F -T 2 -t 100 /dev/watchdog\n";
    for (keys, event, action) in [(crash, "GUEST_PANICKED", "run"), (hang, "WATCHDOG", "reset")] {
        qmp.forget_events();
        vm.console.send(keys);
        assert_eq!(qmp.expect_event(event)["action"], action);
        qmp.expect_event("STOP");
        qmp.expect_event("RESUME");
        vm.console.skip_to_fresh_prompt();
        assert_eq!(vm.run(&format!("cat /tmp/word {cache}")), "good\nwrite through");
    }
    vm.console.send(crash);
    assert_eq!(qmp.expect_event("GUEST_PANICKED")["action"], "pause");
    eventually("the pause", || (qmp.state() == RunState::guest_panicked).then_some(()));
}
