//! Tests of the snapshots and forks of a `run::Guest`, on a stock kernel.

use std::collections::HashSet;
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::time::{Duration, SystemTime};

use quoll_tests::{Network, Scratch, accel, eventually, is_emulated};
use quoll_vmm::run::{Guest, GuestBuilder, GuestSnapshot, Stdio};
use quoll_vmm::{Accel, Disk, Drive, Error, NetProtocol, PortForward, RunState};

fn builder(kernel: quoll_tests::Guest) -> GuestBuilder {
    Guest::builder()
        .accel(if accel() == "kvm" { Accel::Kvm } else { Accel::Software })
        .kernel(kernel.elf())
        .memory_bytes(256 << 20)
}

#[track_caller]
fn shell(guest: &Guest, script: &str) -> String {
    let output = guest.command("sh").args(["-ec", script]).current_dir("/").output().unwrap();
    assert!(output.status.success(), "{script}: {output:?}\n{}", guest.console());
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, cause: &str) {
    let Err(error) = result else { panic!("expected an error that contains '{cause}'") };
    assert!(error.to_string().contains(cause), "{error}");
}

/// Asserts that the guest's clock is not behind the host's by as much as `gap`.
#[track_caller]
fn assert_clock_is_current(guest: &Guest, gap: Duration) {
    let before = SystemTime::UNIX_EPOCH.elapsed().unwrap().saturating_sub(gap).as_secs();
    assert!(shell(guest, "date +%s").parse::<u64>().unwrap() >= before);
}

#[test]
fn a_fork_has_the_processes_and_files_and_its_own_writes_seed_and_time() {
    let scratch = Scratch::default();
    scratch.run("mkdir results");
    let guest = builder(quoll_tests::Guest::LINUX_6_12)
        .cpus(2)
        .share(scratch.path("results"), "/results")
        .boot()
        .unwrap();
    // This command is still running in the snapshot, with a file of the share open, and writes to
    // a stream that no fork has.
    let script = "exec 3>>/results/log; mkfifo /fifo; echo ready
        while read word </fifo; do echo $word; echo $word >&3; done";
    let mut command = guest.command("sh");
    let mut server = command.args(["-c", script]).stdout(Stdio::piped()).spawn().unwrap();
    let mut replies = BufReader::new(server.stdout.take().unwrap()).lines();
    assert_eq!(replies.next().unwrap().unwrap(), "ready");
    shell(&guest, "echo parent >/history; date -s @1000000000");
    let snapshot = guest.snapshot().unwrap();
    assert_eq!(guest.vm().state(), RunState::Running);
    shell(&guest, "echo later >>/history; echo parent >/fifo");
    assert_eq!(replies.next().unwrap().unwrap(), "parent");

    let mut seeds = HashSet::new();
    let forks = ["a", "b", "c"].map(|name| {
        let fork = snapshot.fork().unwrap();
        assert!(seeds.insert(shell(&fork, "cat /proc/sys/kernel/random/uuid")));
        assert_clock_is_current(&fork, Duration::from_secs(60));
        for round in 1..=2 {
            shell(&fork, &format!("echo {name}{round} >/fifo"));
            let is_logged = || scratch.run("cat results/log").contains(&format!("{name}{round}"));
            eventually("the server's line", || is_logged().then_some(()));
        }
        shell(&fork, &format!("echo {name} >>/history"));
        fork
    });
    let histories = forks.each_ref().map(|fork| shell(fork, "echo $(cat /history)"));
    assert_eq!(histories, ["parent a", "parent b", "parent c"]);

    let grandchild = forks[0].snapshot().unwrap();
    assert!(grandchild.vm_snapshot().parent().is_some());
    drop(forks);
    assert_eq!(shell(&grandchild.fork().unwrap(), "echo $(cat /history)"), "parent a");

    guest.restore(&grandchild).unwrap();
    assert_refused(server.wait(), "restored");
    assert_eq!(shell(&guest, "echo $(cat /history)"), "parent a");
    guest.vm().pause().unwrap();
    assert_refused(guest.command("true").status(), "paused");
    guest.restore(&snapshot).unwrap();
    assert_eq!(shell(&guest, "cat /history"), "parent");
    assert!(seeds.insert(shell(&guest, "cat /proc/sys/kernel/random/uuid")));
    assert_clock_is_current(&guest, Duration::from_secs(60));
}

#[test]
fn snapshot_files_are_incremental_and_hold_what_has_spilled_to_disk() {
    let scratch = Scratch::default();
    let guest = builder(quoll_tests::Guest::CLOUD).scratch_disk(true).boot().unwrap();
    // The emulated host would take minutes to write more than the guest's RAM.
    let mib = if is_emulated() { 8 } else { 300 };
    let fill =
        format!("seq 200000 | head -c 1M >/mib; for i in $(seq {mib}); do cat /mib; done >/big");
    shell(&guest, &format!("{fill}; sync"));
    let check = "cat /note; tail -c 1M /big | cmp - /mib; head -c 1M /big | cmp - /mib";
    guest.snapshot_to(scratch.path("first")).unwrap();
    shell(&guest, "echo second >/note");
    guest.snapshot_to(scratch.path("second")).unwrap();
    let kib = |name: &str| scratch.run(&format!("du -k {name} | cut -f 1")).parse::<u64>().unwrap();
    assert!(kib("second") < kib("first") / 4, "{} and {}", kib("first"), kib("second"));
    drop(guest);

    let second = GuestSnapshot::open(scratch.path("second")).unwrap();
    let fork = second.fork().unwrap();
    assert_eq!(shell(&fork, check), "second");
    second.save(scratch.path("flat")).unwrap();
    scratch.run("rm first second");
    assert_eq!(
        shell(&GuestSnapshot::open(scratch.path("flat")).unwrap().fork().unwrap(), check),
        "second"
    );

    fork.vm().checkpoint_to(scratch.path("plain")).unwrap();
    assert_refused(
        GuestSnapshot::open(scratch.path("plain")),
        "plain: the snapshot is of a plain VM",
    );
    let unrelated = builder(quoll_tests::Guest::CLOUD).boot().unwrap();
    assert_refused(unrelated.restore(&second), "unrelated guest");
}

#[test]
fn commands_run_while_another_thread_takes_snapshots() {
    let guest = builder(quoll_tests::Guest::CLOUD).boot().unwrap();
    std::thread::scope(|scope| {
        let commands = scope.spawn(|| {
            for round in 0..20 {
                assert_eq!(shell(&guest, &format!("echo {round}")), round.to_string());
            }
        });
        // Some snapshots catch the agent in the middle of a request.
        let mut snapshots = Vec::new();
        while !commands.is_finished() {
            snapshots.push(guest.snapshot().unwrap());
            std::thread::sleep(Duration::from_millis(fastrand::u64(..20)));
            snapshots.truncate(8);
        }
        for snapshot in snapshots {
            assert_eq!(shell(&snapshot.fork().unwrap(), "echo fork"), "fork");
        }
    });
}

#[test]
fn forks_of_forks_keep_their_disk_and_get_their_own_forwarded_port() {
    let scratch = Scratch::default();
    let _network = Network::enter();
    scratch.run("truncate -s 16M disk");
    let drive = Drive::options().snapshot(true).open(scratch.path("disk")).unwrap();
    let rule = PortForward::new(NetProtocol::Tcp, ([127, 0, 0, 1], 0).into(), ([0; 4], 80).into());
    let builder = builder(quoll_tests::Guest::CLOUD).cpus(2).device(Disk::on(&drive));
    let mut guest = builder.forward(rule).boot().unwrap();
    shell(&guest, "socat TCP-LISTEN:80,fork 'EXEC:head -c 3 /dev/vda' >/dev/null 2>&1 &");
    shell(&guest, "until grep -q :0050 /proc/net/tcp /proc/net/tcp6; do sleep 0.1; done");
    for (offset, letter) in ["a", "b", "c"].into_iter().enumerate() {
        shell(&guest, &format!("printf {letter} | dd of=/dev/vda bs=1 seek={offset} conv=fsync"));
        guest = guest.snapshot().unwrap().fork().unwrap();
        assert!(guest.forwarded_ports().is_empty());
        shell(&guest, "echo 1 >/proc/sys/vm/drop_caches");
    }
    let forwarded = guest.forward(rule).unwrap();
    assert_eq!(guest.forwarded_ports(), [forwarded]);
    let reply = std::io::read_to_string(TcpStream::connect(forwarded.host).unwrap());
    assert_eq!(reply.unwrap(), "abc");
}
