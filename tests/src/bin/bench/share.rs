//! Benchmarks the whole path of a share's requests, as the polling guest sends them.

use std::fs;
use std::process::{Child, Command};

use quoll_poller::field;
use quoll_tests::{Guest, Launch, Scratch, eventually, qemu, quoll, testing_qemu};

use crate::report::{Cost, Target, cell, speed_up};
use crate::workload::settle;
use crate::{Options, cpu};

const FILES: u32 = 10_000;

/// The name of each case and the guest's work for it, in groups of three that share their files.
type Cases = [(&'static str, &'static str); 9];

/// Without a cache, Linux 6.1 moves data in the largest messages, and Linux 6.12 a page at a time.
const CASES_9P: Cases = [
    ("large write 500k", "write"),
    ("large overwrite 500k", "write"),
    ("large read 500k", "read"),
    ("large write 4k", "write piece=4096"),
    ("large overwrite 4k", "write piece=4096"),
    ("large read 4k", "read piece=4096"),
    ("small create", "create piece=4096"),
    ("small stat", "stat"),
    ("small read", "cat piece=4096"),
];

/// Linux sends each `write` as it comes, and reads ahead by 128 KiB unless it is told otherwise.
const CASES_VIRTIO_FS: Cases = [
    ("large write 1m", "write"),
    ("large overwrite 1m", "write"),
    ("large read 1m", "read"),
    ("large write 128k", "write piece=131072"),
    ("large overwrite 128k", "write piece=131072"),
    ("large read 128k", "read piece=131072"),
    ("small create", "create"),
    ("small stat", "stat"),
    ("small read", "cat"),
];

/// A running virtiofsd, which is killed on drop.
struct Virtiofsd(Child);

impl Virtiofsd {
    /// Serves the directory `share`. The daemon runs without its sandbox and keeps descriptors instead
    /// of file handles, which can only make it faster.
    fn start(scratch: &Scratch) -> Self {
        let socket = scratch.path("fs.sock");
        let _ = fs::remove_file(&socket);
        let daemon = Command::new(Guest::VIRTIOFSD.file("bin/virtiofsd"))
            .current_dir(scratch.root())
            .args(["--socket-path=fs.sock", "--shared-dir=share", "--cache=auto", "--xattr"])
            .args([
                "--sandbox=none",
                "--seccomp=none",
                "--inode-file-handles=never",
                "--log-level=error",
            ])
            .spawn();
        let daemon = Self(daemon.expect("virtiofsd starts"));
        eventually("virtiofsd's socket", || socket.exists().then_some(()));
        daemon
    }
}

impl Drop for Virtiofsd {
    fn drop(&mut self) {
        // These fail only if the process is already gone.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[derive(Clone, Copy)]
struct Case<'a> {
    is_virtio_fs: bool,
    scratch: &'a Scratch,
    model: &'static str,
    name: &'static str,
    work: &'static str,
}

impl Case<'_> {
    fn is_large(&self) -> bool {
        self.name.starts_with("large")
    }

    fn mebibytes(&self) -> u32 {
        if self.name.ends_with("4k") { 32 } else { 256 }
    }

    /// Returns whether the case creates its own files.
    fn is_fresh(&self) -> bool {
        self.name.starts_with("large write") || self.name == "small create"
    }

    /// Puts the shared directory into the state in which every run starts.
    fn reset(&self) {
        if self.is_fresh() {
            // ext4 is slow to reuse the inodes of files that were just removed, so the old files
            // are moved aside instead.
            let _ = fs::remove_file(self.scratch.path("share/large"));
            self.scratch.run("[ ! -d share ] || mv share \"$(mktemp -d -p .)\"; mkdir share");
        } else if self.is_large() {
            settle(self.scratch, "share/large", true);
        }
        self.scratch.run("sync -f .");
    }

    /// Returns the cost of one MiB or of one file.
    fn measure(&self, is_qemu: bool) -> Cost {
        let Self { model, work, .. } = self;
        let mebibytes = self.mebibytes();
        self.reset();
        let mut launch = Launch::bare(&if is_qemu { qemu() } else { quoll() }, self.scratch);
        if is_qemu || testing_qemu() {
            // A partial KVM interprets firmware, and qboot is short.
            launch = launch.flags("-M q35 -bios qboot.rom -name debug-threads=on");
        }
        let daemon = (self.is_virtio_fs && is_qemu).then(|| Virtiofsd::start(self.scratch));
        let device = if self.is_virtio_fs { "virtio-fs-pci" } else { "virtio-9p-pci" };
        let share = if daemon.is_some() {
            "-object memory-backend-memfd,id=ram,size=64M,share=on -M memory-backend=ram
             -chardev socket,id=f,path=fs.sock -device vhost-user-fs-pci,chardev=f,tag=t,queue-size=512"
                .to_owned()
        } else {
            // QEMU has no iothread for a share. `warn` spares it the remapping of inode numbers.
            format!(
                "-fsdev local,id=f,path=share,security_model={model},multidevs=warn
                 -device {device},fsdev=f,mount_tag=t"
            )
        };
        let protocol = if self.is_virtio_fs { "virtiofs=on" } else { "" };
        let mut vm = launch
            .headless()
            .flags("-m 64 -no-reboot -kernel poller")
            .flags(&share)
            .option(
                "-append",
                format!("job=share work={work} mib={mebibytes} files={FILES} pause=on {protocol}"),
            )
            .spawn();
        vm.console.expect("ready\n");
        let pid = vm.id();
        let spent = || {
            cpu::outside_vcpu(pid)
                + daemon.as_ref().map_or(0.0, |daemon| cpu::of_process(daemon.0.id()))
        };
        let before = spent();
        vm.console.send("\n");
        let report = vm.console.expect("\n");
        let units = f64::from(if self.is_large() { mebibytes } else { FILES });
        let wall = field(&report, "ns") as f64 / 1e9 / units;
        let cpu = (spent() - before) / units;
        vm.console.send("\n");
        vm.expect_exit();
        Cost { wall, cpu }
    }
}

pub(crate) fn over_9p(options: &Options) {
    println!("\n9p on this machine's KVM; medians of {} interleaved runs", options.runs);
    println!("large: 256 MiB in the largest messages, or 32 MiB in pages, in MB/s");
    let large = Target::new("Large reads and writes at least 1.5 times QEMU", 1.5);
    let small = Target::new("Small files at least 2 times QEMU", 2.0);
    compare(options, false, [large, small]);
}

pub(crate) fn over_virtio_fs(options: &Options) {
    println!("\nvirtio-fs on this machine's KVM; medians of {} interleaved runs", options.runs);
    println!("large: 256 MiB in messages of the given size, in MB/s");
    let large = Target::new("Large reads and writes level with QEMU and virtiofsd", 1.0);
    let small = Target::new("Small files at least 1.5 times QEMU and virtiofsd", 1.5);
    compare(options, true, [large, small]);
}

fn compare(options: &Options, is_virtio_fs: bool, [mut large, mut small]: [Target; 2]) {
    let scratch = &Scratch::inside(&options.directory);
    scratch.write("poller", quoll_poller::ELF);
    println!("small: {FILES} files of 4 KiB, in files/s");
    println!("CPU: µs a MiB or a file, outside the vCPU");
    println!("  {:30}{:>9}{:>9}{:>9}{:>9}{:>9}", "", "Quoll", "QEMU", "ratio", "CPU", "QEMU's");
    let cases = if is_virtio_fs { CASES_VIRTIO_FS } else { CASES_9P };
    for model in ["none", "mapped"] {
        // virtiofsd has no counterpart of the mapped model.
        let has_peer = options.with_qemu && !(is_virtio_fs && model == "mapped");
        let sides = &[false, true][..=usize::from(has_peer)];
        let cases = cases.map(|(name, work)| Case { is_virtio_fs, scratch, model, name, work });
        for group in cases.chunks(3) {
            let mut has_files = false;
            for case in group {
                let name = format!("{model:7} {}", case.name);
                // The security models differ only in how they store attributes, so large files are
                // measured once.
                if !options.wants(&name) || case.is_large() && model != "none" {
                    continue;
                }
                if !std::mem::replace(&mut has_files, true) && !case.is_fresh() {
                    group[0].measure(false);
                }
                let costs = Cost::interleaved(options.runs, sides, |&side| case.measure(side));
                let ratio = speed_up(&costs);
                let peer = costs.get(1);
                let unit = if case.is_large() { f64::from(1 << 20) / 1e6 } else { 1.0 };
                let cells = [
                    cell(Some(unit / costs[0].wall), 0),
                    cell(peer.map(|peer| unit / peer.wall), 0),
                    cell(ratio, 2),
                    cell(Some(costs[0].cpu * 1e6), 1),
                    cell(peer.map(|peer| peer.cpu * 1e6), 1),
                ];
                println!("  {name:30}{}", cells.concat());
                let target = if case.is_large() { &mut large } else { &mut small };
                target.record(&name, ratio);
            }
        }
    }
    Target::print_all(&[large, small]);
}
