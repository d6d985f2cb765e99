//! Benchmarks forks and checkpoints of a prepared guest, through the library.

use std::thread::sleep;
use std::time::Duration;

use quoll_tests::{Scratch, accel};
use quoll_vmm::run::{Guest, GuestSnapshot};
use quoll_vmm::{Accel, EventKind};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::Options;
use crate::probe::proportional_memory;
use crate::report::{cell, median, timed};

const FORKS: u32 = 200;
/// The number of checkpoints, and of forks and restores that are timed alone, in each run.
const REPEATS: usize = 7;
/// How long the guest is idle between two checkpoints.
const IDLE_TIME: Duration = Duration::from_millis(200);
/// How long a guest is left alone before it counts as idle.
const SETTLING: Duration = Duration::from_secs(3);

/// Prints a figure. The limits are for the software CPU.
fn row(name: &str, value: f64, limit: Option<f64>) {
    let limit = limit.filter(|_| accel() == "tcg");
    let verdict = if limit.is_some_and(|limit| value > limit) { "  MISSED" } else { "" };
    println!("  {name:56}{}{}{verdict}", cell(Some(value), 1), cell(limit, 0));
}

fn echo(guest: &Guest) {
    let output = guest.command("/bin/echo").arg("hello").output().expect("a command");
    assert_eq!(output.stdout, b"hello\n");
}

fn fork_and_echo(snapshot: &GuestSnapshot) -> Guest {
    let fork = snapshot.fork().expect("a fork");
    echo(&fork);
    fork
}

/// Takes a snapshot. Also returns the time in ms from asking for it until the guest runs again,
/// which includes stopping the vCPUs.
fn checkpoint(guest: &Guest) -> (GuestSnapshot, f64) {
    let mut events = guest.vm().events().expect("a stream of events");
    let start = std::time::SystemTime::now();
    let snapshot = guest.snapshot().expect("a snapshot");
    let resumed = events.find(|event| event.kind == EventKind::Resumed).expect("a resume");
    (snapshot, resumed.time.duration_since(start).unwrap_or_default().as_secs_f64() * 1e3)
}

fn median_ms<T>(options: &Options, work: impl Fn() -> T) -> f64 {
    median((0..REPEATS * options.runs).map(|_| timed(&work).wall * 1e3).collect())
}

/// Makes room for the descriptors of all forks. The emulated host's hard limit is too low for them,
/// but the benchmark is root there.
fn raise_file_limit() {
    let needed = 60 * u64::from(FORKS);
    let maximum = getrlimit(Resource::Nofile).maximum.map(|hard| hard.max(needed));
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).expect("a higher hard limit");
}

/// Measures the memory that each of many live forks adds to this process.
fn live_forks(snapshot: &GuestSnapshot) {
    raise_file_limit();
    let before = proportional_memory();
    let forks = Vec::from_iter((0..FORKS).map(|_| fork_and_echo(snapshot)));
    sleep(SETTLING);
    let each = (proportional_memory() - before) / f64::from(FORKS);
    row(&format!("memory of each of {FORKS} live forks, MiB"), each, Some(10.0));
    for fork in &forks {
        echo(fork);
    }
}

pub(crate) fn run(options: &Options) {
    let kernel =
        [quoll_tests::Guest::LINUX_6_1, quoll_tests::Guest::LINUX_6_12, quoll_tests::Guest::CLOUD]
            .into_iter()
            .find(|guest| guest.0 == options.kernel)
            .expect("a known kernel");
    println!("Forks of a 1 GiB guest with Linux {} on {}; medians", kernel.0, accel());
    println!("  {:56}    Quoll  at most", "");
    let guest = Guest::builder()
        .accel(if accel() == "kvm" { Accel::Kvm } else { Accel::Software })
        .kernel(kernel.elf())
        .memory_bytes(1 << 30)
        .boot()
        .expect("a guest");
    echo(&guest);
    sleep(SETTLING);
    let (snapshot, pause) = checkpoint(&guest);
    row("pause for the first snapshot, ms", pause, None);
    let idle_checkpoint = |_| {
        sleep(IDLE_TIME);
        checkpoint(&guest).1
    };
    let pauses = (0..REPEATS * options.runs).map(idle_checkpoint).collect();
    row("pause for a checkpoint of the idle guest, ms", median(pauses), Some(10.0));
    for mib in [10, 100] {
        let fill = format!("head -c {mib}M /dev/zero | tr '\\0' x >/dev/shm/{mib}");
        assert!(guest.command("sh").args(["-c", &fill]).status().expect("a command").success());
        row(&format!("pause after writing {mib} MiB, ms"), checkpoint(&guest).1, None);
    }
    drop(guest);

    // The forks that are timed below would leave freed memory for these to reuse.
    live_forks(&snapshot);
    let time = median_ms(options, || fork_and_echo(&snapshot));
    row("fork to a command's output, ms", time, Some(40.0));
    let fork = fork_and_echo(&snapshot);
    let restore = || {
        fork.restore(&snapshot).expect("a restore");
        echo(&fork);
    };
    row("restore to a command's output, ms", median_ms(options, restore), None);
    let scratch = Scratch::inside(&options.directory);
    let path = scratch.path("snapshot");
    snapshot.save(&path).expect("a snapshot file");
    let from_file = || fork_and_echo(&GuestSnapshot::open(&path).expect("a snapshot file"));
    row("open a file and fork, to a command's output, ms", median_ms(options, from_file), None);
}
