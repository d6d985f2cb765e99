//! Benchmarks Quoll's virtio-fs against its own 9p, from a stock Linux guest on the software CPU.

use std::cell::RefCell;

use quoll_tests::{Guest, Launch, Scratch};

use crate::Options;
use crate::report::{Cost, cell, speed_up, timed};

/// Pairs of comparable modes: a name, the share's options for virtio-fs, and 9p's `cache`.
const MODES: [(&str, &str, &str); 4] = [
    ("uncached", "cache=never", "none"),
    ("default", "cache=auto", "mmap"),
    ("cached", "cache=always,local-locks=on", "loose"),
    ("writeback", "cache=always,local-locks=on,writeback=on", "loose"),
];

/// The workloads for a writable share. It starts with the file `large` and the directory `small`.
const WORKLOADS: [(&str, &str); 6] = [
    ("write 1m", "dd if=/dev/zero of=$(mktemp -p .) bs=1M count=64 2>/dev/null"),
    ("read 1m", "dd if=large of=/dev/null bs=1M 2>/dev/null"),
    ("write 4k", "dd if=/dev/zero of=$(mktemp -p .) bs=4k count=2000 2>/dev/null"),
    ("untar", "cd $(mktemp -d -p .); tar -xf /tmp/small.tar"),
    ("list", "ls -lR small >/dev/null"),
    ("read small", "cat small/*/* >/dev/null"),
];

/// The workloads for this machine's root, as a read-only share that is cached without a limit.
const ROOT_WORKLOADS: [(&str, &str); 3] = [
    ("true", "chroot . /bin/true"),
    ("python", "chroot . /usr/bin/python3 -B -c 'import json, subprocess'"),
    ("find", "find usr/include >/dev/null"),
];

/// Creates the directory `small` with 1,000 files of 4 KiB, and an archive of it.
const PREPARE: &str = "mkdir -p /tmp/small; cd /tmp; head -c 4096 /dev/urandom >one
    for d in $(seq 10); do mkdir small/$d; (cd small/$d; tee $(seq 100) </tmp/one >/dev/null); done
    tar -cf small.tar small";

/// Returns the arguments of `mount` for the two shares that are named after `tag`.
fn mounts(tag: &str, cache: &str) -> [String; 2] {
    let options = format!("trans=virtio,version=9p2000.L,msize=512000,cache={cache}");
    [format!("-t virtiofs {tag}"), format!("-t 9p -o {options} {tag}-9p")]
}

pub(crate) fn run(options: &Options) {
    // The files are in memory, so that the host's disk does not blur the difference.
    let scratch = Scratch::default();
    let mut launch = Launch::on("tcg", &scratch, Guest::LINUX_6_12, "").flags(
        "-m 512 -virtfs local,path=/,mount_tag=root-9p,security_model=none,readonly=on
         -virtfs local,path=/,mount_tag=root,security_model=none,readonly=on,protocol=virtio-fs,cache=always",
    );
    for (tag, settings, _) in MODES {
        scratch.run(&format!("mkdir {tag} {tag}-9p"));
        launch = launch.flags(&format!(
            "-virtfs local,path={tag},mount_tag={tag},security_model=none,protocol=virtio-fs,{settings}
             -virtfs local,path={tag}-9p,mount_tag={tag}-9p,security_model=none"
        ));
    }
    let vm = RefCell::new(launch.boot());
    vm.borrow_mut().run(PREPARE);
    // Each run has a fresh mount, so the guest has nothing cached.
    let perform = |mount: &String, script: &str| {
        let mut vm = vm.borrow_mut();
        vm.run(&format!("mount {mount} /share"));
        let cost = timed(|| vm.run(&format!("cd /share; {script}")));
        vm.run("umount /share");
        scratch.run("rm -rf ./*/tmp.*");
        cost
    };
    let row = |name: String, mounts: &[String; 2], script: &str| {
        if options.wants(&name) {
            let costs = Cost::interleaved(options.runs, mounts, |mount| perform(mount, script));
            let [fuse, p9] = [0, 1].map(|side| cell(Some(costs[side].wall * 1e3), 0));
            println!("  {name:24}{fuse}{p9}{}", cell(speed_up(&costs), 2));
        }
    };

    println!(
        "\nShares under Linux 6.12 on the software CPU; medians of {} interleaved runs, in ms",
        options.runs
    );
    println!("  {:24}{:>9}{:>9}{:>9}", "", "virtiofs", "9p", "speed-up");
    for (name, script) in ROOT_WORKLOADS {
        row(format!("root {name}"), &mounts("root", "loose"), script);
    }
    for (tag, _, cache) in MODES {
        let mounts = mounts(tag, cache);
        for mount in &mounts {
            perform(mount, "tar -xf /tmp/small.tar; dd if=/dev/zero of=large bs=1M count=64");
        }
        for (name, script) in WORKLOADS {
            row(format!("{tag} {name}"), &mounts, script);
        }
    }
}
