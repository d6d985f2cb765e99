//! Tests of `quoll run`: its exit statuses, options and signals, and the library API behind it.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::process::ExitStatusExt;

use quoll_tests::{Console, Guest, Network, Scratch, eventually, quoll};
use quoll_vmm::run::Stdio;
use quoll_vmm::{Accel, ErrorKind, Sandbox};

use crate::run::run;

/// Returns a `quoll run --warm` command with a private cache, so that only the first start boots.
fn warm(guest: Guest) -> String {
    format!("env XDG_CACHE_HOME=$PWD {} --warm", run(guest))
}

#[test]
fn each_way_of_ending_has_its_exit_status() {
    let scratch = Scratch::default();
    scratch.run("echo 'echo $1' >plain; chmod +x plain");
    scratch.run("gzip <plain >packed");
    scratch.run("mkdir -p outer/inner a:b; ln -s outer/inner link");
    std::fs::copy(Guest::LINUX_6_1.elf(), scratch.path("lone")).unwrap();
    for (arguments, status, expected) in [
        ("--share link:ro --share outer touch outer/inner/new", "1", "Read-only file system"),
        ("--share a:b grep -o 'a:b virtiofs' /proc/mounts", "0", "a:b virtiofs"),
        (
            "--share a:b:$PWD/link/new:ro --share outer:$PWD/link touch link/new/x",
            "1",
            "Read-only file system",
        ),
        ("--share / true", "125", "cannot replace the guest's root"),
        ("--share outer:/m --share link:/m/ true", "125", "another share is already mounted there"),
        ("--share outer:m true", "125", "must start with a slash"),
        ("-C /usr/./bin/../lib printenv PWD", "0", "/usr/lib"),
        ("grep quoll /etc/hosts", "0", "127.0.1.1 quoll"),
        ("--kernel lone true", "125", "its modules are neither beside it"),
        ("--timeout 5x true", "125", "--timeout 5x: expected seconds"),
        ("--timeout 1h ''", "127", "name is empty"),
        ("-e =x true", "125", "has no name"),
        ("-kernel x true", "125", "two dashes"),
        ("true", "0", ""),
        ("sh -c 'sleep 1000 & echo early'", "0", "early"),
        ("sh -c 'kill -TERM $$'", "143", ""),
        ("sh -c 'for i in 1 2 3; do echo o$i; echo e$i >&2; done'", "0", "o1\ne1\no2\ne2\no3\ne3"),
        ("sh -c 'exec 3<&0; sleep 1000 <&3 & sleep 0.5' </dev/zero", "0", ""),
        ("./plain word", "0", "word"),
        ("nonsense", "127", "nonsense: No such file"),
        ("/etc/passwd", "126", "Permission denied"),
        ("-C nowhere true", "125", "nowhere in the guest"),
        ("sh -c 'echo c >/proc/sysrq-trigger'", "123", "console: Kernel panic - not syncing"),
        ("--timeout 3 sleep 1000", "124", "in time"),
        (
            "--timeout 5 sh -c 'echo \"<0>last words\" >/dev/kmsg; sleep 1000'",
            "124",
            "console: last words",
        ),
        ("--cpus 2 nproc", "0", "2"),
        ("--append a=1 --append b=2 grep -o 'a=1 b=2' /proc/cmdline", "0", "a=1 b=2"),
        ("--append rdinit=/none --timeout 0.01 true", "124", "not booted in time"),
        ("--kernel packed true", "125", "it is compressed with gzip"),
        ("--kernel /etc/passwd true", "125", "not a Linux kernel"),
        (&format!("--kernel {} uname -r", Guest::CLOUD.bzimage().display()), "0", "cloud"),
    ] {
        let found = scratch.run(&format!(
            "{} {arguments} >said 2>&1 && echo 0 || echo $?",
            warm(Guest::LINUX_6_1)
        ));
        let text = scratch.run(r"sed 's/\[ *[0-9.]*\] //' said");
        assert!(
            found == status && text.contains(expected) && text.is_empty() == expected.is_empty(),
            "{arguments}: {found} {text}"
        );
    }
}

#[test]
fn signals_a_closed_pipe_and_a_terminal_reach_the_command() {
    let scratch = Scratch::default();
    let run = warm(Guest::LINUX_6_12);
    let script = format!(
        "{run} sh -c 'trap \"echo HUP\" HUP; trap \"echo caught; exit 5\" TERM; echo ready; while :; do sleep 1; done' >said 2>/dev/null & \
         until [ -s said ]; do sleep 0.1; done; grep -h ^Seccomp: /proc/$!/task/*/status | sort -u
         kill -HUP $!; until grep -q HUP said; do sleep 0.1; done; kill $!; wait $! || echo $?; cat said"
    );
    assert_eq!(scratch.run(&script), "Seccomp:\t2\n5\nready\nHUP\ncaught");
    let script = format!(
        "{} sh -c 'echo ready; sleep 1000' >free & until [ -s free ]; do sleep 0.1; done
         grep -h ^Seccomp_filters: /proc/self/status /proc/$!/task/*/status | sort -u | wc -l; kill $!; wait $! || true",
        run.replacen(" run ", " run --sandbox off ", 1)
    );
    assert_eq!(scratch.run(&script), "1");
    let script = "import subprocess, sys; print(subprocess.call(sys.argv[1:]))";
    assert_eq!(scratch.run(&format!("python3 -c '{script}' {run} sh -c 'kill -INT $$'")), "-2");
    // A command that ignores SIGTERM is abandoned on the second signal.
    let script = format!(
        "{run} sh -c 'trap \"\" TERM; echo ready; sleep 1000' >deaf & until [ -s deaf ]; do sleep 0.1; done
         pid=$!; (while kill $pid 2>/dev/null; do sleep 0.5; done) & wait $pid || echo $?"
    );
    assert_eq!(scratch.run(&script), "143");
    assert_eq!(
        scratch.run(&format!("{{ {run} yes || echo $? >status; }} | head -n 1; cat status")),
        "y\n141"
    );
    assert_eq!(scratch.run(&format!("{run} echo text >/dev/full || echo $?")), "125");
    // The reader of stdout stalls forever. The timeout must still fire, and writes to the share
    // must be kept.
    let script = format!(
        "mkfifo stalled; {run} --share .:/mnt true; {run} --timeout 6 --share .:/mnt sh -c 'exec 3>/mnt/log; echo kept >&3; yes' 1<>stalled || echo $?; cat log"
    );
    assert_eq!(scratch.run(&script), "124\nkept");
    scratch.write(
        "inner",
        format!(
            "exec <&1; stty rows 11 cols 33; {run} sh -c 'tty; stty size; echo apart >&2' 2>errors; stty -a"
        )
        .as_bytes(),
    );
    let screen = scratch.run("socat -u EXEC:'sh inner',pty,setsid,ctty - ");
    assert!(
        screen.starts_with("/dev/pts/0\r\n11 33\r\n") && screen.contains(" icanon"),
        "{screen:?}"
    );
    assert_eq!(scratch.read("errors"), b"apart\n");
    // The command exits, but nothing ever reads its last output from the terminal.
    let script =
        format!("exec <&1; {run} --timeout 5 head -c 200000 /dev/zero 2>errors; echo $? >late");
    scratch.write("inner", script.as_bytes());
    scratch
        .run("socat -u EXEC:'sh inner',pty,setsid,ctty - | until [ -s late ]; do sleep 0.1; done");
    assert_eq!(scratch.read("late"), b"124\n");
}

#[test]
fn a_root_is_an_image_or_a_directory_and_the_network_is_optional() {
    let scratch = Scratch::default();
    let _network = Network::enter();
    let image = Guest::DEBIAN.file("cloud.qcow2");
    let output = scratch.run(&format!(
        "{} --root '{}' sh -c 'touch /new; cat /etc/hostname; pwd'",
        run(Guest::CLOUD),
        image.display()
    ));
    assert_eq!(output, "debian\n/");

    let server = TcpListener::bind("127.0.0.1:80").unwrap();
    std::thread::spawn(move || server.accept().unwrap().0.write_all(b"served\n"));
    scratch.run(&format!(
        "mkdir -p root/bin fixed; cp '{}' root/bin/busybox",
        Guest::CLIENTS.file("busybox").display()
    ));
    let script = "busybox nc 10.0.2.2 80; busybox cat /etc/resolv.conf; busybox touch /new /mnt/new 2>&1; busybox ls /lib/modules/*/modules.dep >/dev/null";
    let output = scratch.run(&format!(
        "{} --root root --net --share fixed:/mnt:ro busybox sh -c '{script}'; ls root",
        run(Guest::LINUX_6_12)
    ));
    assert_eq!(output, "served\nnameserver 10.0.2.3\ntouch: /mnt/new: Read-only file system\nbin");
}

#[test]
fn it_works_as_a_cargo_runner_without_root() {
    let scratch = Scratch::default();
    scratch.write("Cargo.toml", b"[package]\nname = 'inside'\nedition = '2024'\n");
    scratch.write("src/lib.rs", br#"#[test] fn host() { assert_eq!(std::fs::read("/proc/sys/kernel/hostname").unwrap(), b"quoll\n") }"#);
    let runner = format!(
        "{} run --accel tcg --kernel {} --",
        quoll().display(),
        Guest::LINUX_6_12.elf().display()
    );
    // In a user namespace without a UID map, the runner has no privileges on the host.
    let output = scratch.run(&format!(
        "CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER='unshare --user {runner}' '{}' test --lib --offline --target-dir target",
        env!("CARGO")
    ));
    assert!(output.contains("test host ... ok"), "{output}");
    let script = format!(
        "unshare --map-user 1234 --map-group 56 {runner} sh -c 'echo $SUDO_UID $SUDO_GID $(stat -c %u .)'"
    );
    assert_eq!(scratch.run(&script), "1234 56 1234");
}

#[test]
fn the_library_runs_many_commands_in_one_guest() {
    let builder =
        quoll_vmm::run::Guest::builder().accel(Accel::Software).cpus(2).memory_bytes(256 << 20);
    let builder = builder.kernel(Guest::LINUX_6_12.elf());
    let guest = Sandbox::new().scope(|| builder.boot()).unwrap();
    std::thread::scope(|scope| {
        for number in 0..20 {
            let guest = &guest;
            scope.spawn(move || {
                let output = guest
                    .command("sh")
                    .args(["-c", "seq $N; touch /made$N; exit $N"])
                    .env("N", number.to_string())
                    .output()
                    .unwrap();
                assert_eq!(
                    (output.status.code(), output.stdout.split(|byte| *byte == b'\n').count()),
                    (Some(number), 1 + usize::try_from(number).unwrap())
                );
            });
        }
    });
    assert_eq!(
        guest
            .command("sh")
            .args(["-c", "ls made* | wc -l"])
            .current_dir("/")
            .output()
            .unwrap()
            .stdout,
        b"20\n"
    );

    let directory = std::fs::File::open("/").unwrap();
    let error = guest.command("cat").stdin(directory).status().unwrap_err();
    assert!(error.to_string().contains("cannot read the command's input"), "{error}");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(guest.command("sh").args(["-c", "sleep 1; echo late"]).stdout(writer).spawn().unwrap());
    assert_eq!(std::io::read_to_string(reader).unwrap(), "late\n");

    let mut env = guest.command("env");
    env.env_clear().envs([("A", "1"), ("B", "2")]).env_remove("A");
    assert_eq!(env.output().unwrap().stdout, b"B=2\n");

    let mut child =
        guest.command("cat").stdin(Stdio::terminal()).stdout(Stdio::terminal()).spawn().unwrap();
    let mut terminal = child.terminal.take().unwrap();
    let mut echo = [0; 8];
    terminal.write_all(b"hi\n").unwrap();
    terminal.read_exact(&mut echo).unwrap();
    assert_eq!((&echo, child.try_wait().unwrap()), (b"hi\r\nhi\r\n", None));
    terminal.write_all(b"\x03").unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGINT));

    let mut command = guest.command("sh");
    command.args(["-c", "until stty size | grep 12; do sleep 0.1; done; sleep 1000"]);
    let mut child = command.stdin(Stdio::terminal()).stdout(Stdio::terminal()).spawn().unwrap();
    let terminal = child.terminal.take().unwrap();
    let mut screen = Console::new(terminal.try_clone().unwrap(), terminal);
    child.remote().resize(12, 34);
    screen.expect("12 34");
    child.kill().unwrap();
    let status = std::thread::spawn(move || child.wait()).join().unwrap();
    assert_eq!(status.unwrap().signal(), Some(libc::SIGKILL));

    // No call may block while the guest is paused.
    let mut child = guest.command("sleep").arg("1000").stdin(Stdio::null()).spawn().unwrap();
    guest.vm().pause().unwrap();
    for _ in 0..10_000 {
        child.remote().signal(libc::SIGTERM);
    }
    assert_eq!(child.kill().unwrap_err().kind(), ErrorKind::Guest);
    guest.vm().resume().unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
    // The command waits for its input to end, or it could kill the agent before `spawn` returns.
    let script = "read line; kill -9 $PPID";
    let mut child = guest.command("sh").args(["-c", script]).stdin(Stdio::piped()).spawn().unwrap();
    drop(child.stdin.take());
    let error = eventually("the loss", || child.try_wait().err());
    assert!(error.to_string().contains("agent has exited"), "{error}");

    let error = guest
        .command("sh")
        .args(["-c", "echo o >/proc/sysrq-trigger; sleep 100"])
        .output()
        .unwrap_err();
    assert_eq!((error.kind(), error.to_string().contains("powered off")), (ErrorKind::Guest, true));
    assert!(guest.command("true").status().is_err());

    let guest = builder.boot().unwrap();
    let mut orphan = guest.command("sleep").arg("1000").stdin(Stdio::null()).spawn().unwrap();
    drop(guest);
    assert_eq!(orphan.wait().unwrap_err().kind(), ErrorKind::Ended);
}

#[test]
fn the_kernel_is_a_build_tree_a_package_or_the_hosts_and_its_modules_may_be_compressed() {
    let scratch = Scratch::default();
    let guest = Guest::LINUX_6_12;
    let kernel = guest.elf();
    let modules = guest.file("lib/modules");
    let run = format!("{} run --accel tcg -m 256", quoll().display());
    // Lay the tree out as a kernel build leaves it: no release in any name, `.o` files in
    // `modules.order`, and no depmod output.
    scratch.run(&format!(
        r"mkdir tree boot empty; cp '{0}' tree/vmlinux; ln -s '{0}' boot/vmlinuz-1; from=$(echo '{1}'/*)
        sed 's|^kernel/||; s|\.ko$|.o|' $from/modules.order >tree/modules.order; grep -v virtiofs $from/modules.builtin >tree/modules.builtin
        (cd $from/kernel; tar -ch drivers/virtio fs/9p fs/netfs fs/overlayfs net/9p net/vmw_vsock) | tar -xC tree
        find tree -name '*.xz' | xargs -r xz -d; gzip tree/net/9p/*.ko; zstd -q --rm tree/fs/*/*.ko",
        kernel.display(),
        modules.display()
    ));
    let with_boot = |directory: &str| {
        scratch.run(&format!(
            "XDG_CACHE_HOME=$PWD unshare --mount sh -c 'mount --bind {directory} /boot; {run} uname -r 2>&1 || echo $?'"
        ))
    };
    let release = scratch.run(&format!("ls '{}'", modules.display()));
    // This tree has neither virtio-fs nor the drivers for a scratch disk.
    let script = "uname -r; stat -fc %T /run/scratch /mnt";
    assert_eq!(
        scratch.run(&format!("{run} --kernel tree --share empty:/mnt sh -c '{script}'")),
        format!("{release}\ntmpfs\nv9fs")
    );
    scratch.run(&format!(
        "mkdir -p package/boot package/usr/lib; cp tree/vmlinux package/boot/vmlinuz-{release}; ln -s '{}' package/usr/lib/modules",
        modules.display()
    ));
    assert_eq!(scratch.run(&format!("{run} --kernel package uname -r")), release);
    assert_eq!(with_boot("boot"), release);
    let output = with_boot("empty");
    assert!(output.contains("quoll kernel fetch") && output.ends_with("125"), "{output}");
}
