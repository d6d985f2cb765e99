//! Quoll embedded in a program.

#![expect(clippy::unwrap_used, reason = "helpers of tests")]

use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::{env, fs, thread};

use qapi::qmp::RunState;
use quoll_api::QmpServer;
use quoll_tests::{Console, Guest, Launch, Network, Qmp, Scratch, eventually};
use quoll_tiny_guest as tiny;
use quoll_vmm::{Cause, Chardev, Disk, Entropy, Nic, Sandbox, Share, SocketAddress, Vm};

const USE_DEVICES: &str = "
    echo written | dd of=/dev/vda conv=fsync 2>/dev/null
    mount -t 9p -o trans=virtio,version=9p2000.L share /share && cp /share/in /share/out
    ping -c 1 192.0.2.1";

fn furnish() -> (Scratch, Network) {
    let scratch = Scratch::default();
    scratch.write("share/in", b"shared");
    scratch.run("qemu-img create -f qcow2 disk.qcow2 16M");
    (scratch, Network::enter())
}

fn use_devices(console: &mut Console, scratch: &Scratch, network: &Network) {
    console.wait_for_shell();
    network.configure(console);
    console.run(USE_DEVICES);
    assert_eq!(scratch.read("share/out"), b"shared");
}

fn check_disk(scratch: &Scratch) {
    scratch.run("qemu-img check disk.qcow2; qemu-img convert disk.qcow2 disk.raw");
    assert!(scratch.read("disk.raw").starts_with(b"written\n"));
}

#[test]
fn the_example_runs_its_vm() {
    let (scratch, network) = furnish();
    symlink(Guest::LINUX_6_12.elf(), scratch.path("vmlinuz")).unwrap();
    symlink(Guest::LINUX_6_12.initrd(), scratch.path("initrd")).unwrap();
    let example = env::current_exe().unwrap().with_file_name("../examples/embedded");
    let mut vm = Launch::bare(&example, &scratch).spawn();
    use_devices(&mut vm.console, &scratch, &network);
    assert_eq!(vm.qmp().state(), RunState::running);
    let filters = |files: &str| -> Vec<u32> {
        let counts = scratch.run(&format!("cat {files} | sed -n 's/^Seccomp_filters:\t//p'"));
        counts.lines().map(|count| count.parse().unwrap()).collect()
    };
    let inherited = filters("/proc/self/status")[0];
    let threads = filters(&format!("/proc/{}/task/*/status", vm.id()));
    assert!(threads.len() > 3 && threads.iter().all(|it| *it > inherited), "{threads:?}");
    vm.power_off();
    check_disk(&scratch);
}

/// One VM with every kind of device and a QMP client. VMs end in turn in each way that they can.
fn live_once(round: usize, linux: bool, scratch: &Scratch, network: &Network) {
    let builder = match linux {
        true => Vm::builder().kernel(Guest::LINUX_6_12.elf()).initrd(Guest::LINUX_6_12.initrd()),
        false => Vm::builder().kernel(scratch.path("tiny")).cpus(2),
    };
    let (ours, theirs) = UnixStream::pair().unwrap();
    let builder = builder
        .memory_mib(256)
        .cmdline("console=ttyS0 quiet")
        .serial(Chardev::pair(theirs.try_clone().unwrap(), theirs))
        .device(Disk::new(scratch.path("disk.qcow2")))
        .device(Nic::tap("tap0"))
        .device(Share::new(scratch.path("share"), "share"))
        .device(Entropy::new());
    let vm = Sandbox::new().scope(|| builder.build()).unwrap();
    let socket = scratch.path("qmp.sock");
    let chardev = Chardev::listen(&SocketAddress::Unix(socket.clone())).unwrap();
    let _server = QmpServer::start(vm.handle(), chardev).unwrap();
    assert_eq!(Qmp::new(UnixStream::connect(socket).unwrap()).state(), RunState::prelaunch);
    if round % 4 == 3 {
        return;
    }
    let mut console = Console::new(ours.try_clone().unwrap(), ours);
    vm.resume().unwrap();
    if linux {
        return use_devices(&mut console, scratch, network);
    }
    console.expect("quiet\n");
    match round % 4 {
        0 => {}
        1 => vm.reset().and_then(|()| vm.pause()).unwrap(),
        _ => {
            console.send([tiny::POWER_OFF]);
            assert_eq!(vm.wait().unwrap(), Cause::GuestShutdown);
        }
    }
}

/// The process's threads, descriptors and mappings.
fn holdings() -> [usize; 3] {
    let count = |folder| fs::read_dir(folder).unwrap().count();
    let mappings = fs::read_to_string("/proc/self/maps").unwrap();
    // The heap grows in pieces that need not merge.
    let mappings = mappings.lines().filter(|line| !line.ends_with("[heap]")).count();
    [count("/proc/self/task"), count("/proc/self/fd"), mappings]
}

#[test]
fn a_hundred_vms_leave_nothing_behind() {
    // glibc keeps stacks and arenas for later threads. Without that, and alone in its process,
    // the test can ask for exact numbers.
    const TUNABLES: &str = "glibc.pthread.stack_cache_size=0:glibc.malloc.arena_max=1";
    if env::var("GLIBC_TUNABLES").as_deref() != Ok(TUNABLES) {
        let mut again = Command::new(env::current_exe().unwrap());
        again.args(["--exact", thread::current().name().unwrap()]).env("GLIBC_TUNABLES", TUNABLES);
        let output = String::from_utf8(again.output().unwrap().stdout).unwrap();
        return assert!(
            output.contains(" 1 passed"),
            "{}",
            output.replace("test result", "result")
        );
    }

    let before = holdings();
    thread::scope(|scope| {
        let lives = || {
            let (scratch, network) = furnish();
            scratch.write("tiny", &tiny::elf(true));
            // Only a real driver makes the devices take irqfds, doorbells and pool threads.
            (0..50).for_each(|round| live_once(round, round == 20, &scratch, &network));
            check_disk(&scratch);
        };
        [scope.spawn(lives), scope.spawn(lives)].map(|thread| thread.join().unwrap())
    });
    // The console's threads are the harness's, and end by themselves.
    let settle = || eventually("threads to end", || (holdings()[0] == before[0]).then_some(()));
    settle();
    // Their stacks go with the next thread that is joined, which stays in /proc a moment longer.
    thread::spawn(|| ()).join().unwrap();
    settle();
    assert_eq!(holdings(), before);
}
