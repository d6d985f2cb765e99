//! Runs the file system test suites pjdfstest and fsx on shares under stock guests.
//!
//! With `QUOLL_THOROUGH` set, each suite runs with every security model, and for longer.

mod virtio_fs;

use quoll_tests::{Console, Guest, Launch, Scratch, is_thorough};

const MODELS: [&str; 3] = ["mapped", "passthrough", "none"];
const CACHES: [&str; 5] = ["none", "readahead", "mmap", "loose", "fscache"];

/// The pjdfstest cases that fail because of Linux's 9p client, under QEMU as well.
const KNOWN_CLIENT_FAILURES: [&str; 1] = ["utimensat::subsecond"];

/// The configuration of pjdfstest. Its `EROFS` tests stay off, because they remount in the guest
/// and never reach the server.
const PJDFSTEST: &str = "
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
";

/// The configuration of fsx. The file sometimes grows beyond the largest 9P message. No operation is
/// empty, because fsx fails on any file system when `posix_fallocate` refuses a length of zero.
const FSX: &str = "
flen = 700000
[opsize]
min = 1
max = 6000
[weights]
close_open = 2
truncate = 3
fsync = 1
fdatasync = 1
sendfile = 2
posix_fadvise = 1
copy_file_range = 2
";

/// Returns the arguments of `mount` for the 9p share `tag`.
fn over_9p(tag: &str, cache: &str) -> String {
    format!("-t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache={cache} {tag}")
}

/// Mounts a share with the arguments `mount`, runs `script` in it, and unmounts it.
#[track_caller]
fn in_share(guest: &mut Console, mount: &str, script: &str) -> String {
    guest.run(&format!("mount {mount} /share; cd /share; {script}\ncd /; umount /share"))
}

/// Creates the directory `tools`, with the test suites and their configurations.
fn write_tools(scratch: &Scratch) {
    scratch.write("tools/fsx.toml", FSX.as_bytes());
    scratch.write("tools/pjdfstest.toml", PJDFSTEST.as_bytes());
    scratch.run(&format!("cp '{}'/* tools", Guest::FS_TESTS.file("bin").display()));
}

/// Copies the tools from their read-only share, and adds the users that pjdfstest needs.
fn install_tools(guest: &mut Console, mount: &str) {
    let refusal = in_share(guest, mount, "cp * /tmp; ! touch new");
    assert!(refusal.contains("Read-only file system"), "{refusal}");
    guest.run(
        "printf '%s\\n' root:x:0:0::/: nobody:x:65534:65534::/: tests:x:1000:1000::/: >/etc/passwd
         printf '%s\\n' root:x:0: nobody:x:65534: tests:x:1000: >/etc/group",
    );
}

/// The operations of fsx that need a shared writable mapping.
const MAPPING: &str = "mapread mapwrite invalidate";

/// Runs fsx on the file that the host has at `path`, with the `extra` operations too.
fn fsx(guest: &mut Console, scratch: &Scratch, mount: &str, path: &str, extra: &str) {
    let operations = if is_thorough() { 2000 } else { 200 };
    let (_, name) = path.split_once('/').unwrap();
    // fsx maps the file unless it is told not to.
    let unwanted = if extra.contains(MAPPING) { "" } else { MAPPING };
    let script = format!(
        "cp /tmp/fsx.toml /tmp/settings
         for name in {extra}; do echo $name = 6; done >>/tmp/settings
         for name in {unwanted}; do echo $name = 0; done >>/tmp/settings
         /tmp/fsx -f /tmp/settings -P /tmp -S {} -N {operations} {name}; sha256sum <{name}",
        name.len()
    );
    let output = in_share(guest, mount, &script);
    let on_host = quoll_tests::sha256(&scratch.read(path));
    assert!(output.contains("A-OK") && output.contains(&on_host), "{mount}: {output}");
}

/// Runs the cases whose names contain one of `patterns`, and returns the names of those that fail.
#[track_caller]
fn pjdfstest(guest: &mut Console, mount: &str, patterns: &str, min_passed: u32) -> Vec<String> {
    let script = format!(
        "PATH=/tmp:$PATH NO_COLOR=1 pjdfstest -c /tmp/pjdfstest.toml -s /tmp {patterns} >/tmp/said || true
         grep -v ' ok$' /tmp/said"
    );
    let output = in_share(guest, mount, &script);
    let summary = output.lines().find(|line| line.starts_with("Summary: "));
    let passed = summary.and_then(|line| line.split(' ').nth(5)?.parse::<u32>().ok());
    assert!(passed.is_some_and(|count| count >= min_passed), "{mount}: {output}");
    output.lines().filter_map(|line| Some(line.strip_suffix("FAILED")?.trim().to_owned())).collect()
}

/// Returns patterns that select every case but `enametoolong_path`, which takes as long as all the
/// others.
///
/// pjdfstest cannot exclude a case, so the patterns match any other underscore, and the names that
/// have none.
fn all_but_the_longest_path() -> String {
    let patterns = ('a'..='z').filter(|&letter| letter != 'g').map(|letter| format!("{letter}_ "));
    patterns.collect::<String>() + "_component ebusy eisdir etxtbsy utimensat"
}

#[test]
fn fsx_passes_with_every_cache_and_pjdfstest_finds_only_the_guests_own_faults() {
    let scratch = Scratch::default();
    write_tools(&scratch);
    scratch.run(&format!("mkdir {}", MODELS.join(" ")));
    let shares = MODELS.map(|model| {
        format!("-virtfs local,path={model},mount_tag={model},security_model={model}")
    });
    let mut vm = Launch::new(&scratch, Guest::LINUX_6_12, "")
        .flags("-m 256 -virtfs local,path=tools,mount_tag=tools,security_model=none,readonly=on")
        .flags(&shares.join(" "))
        .boot();
    install_tools(&mut vm.console, &over_9p("tools", "loose"));
    for (turn, cache) in CACHES.into_iter().enumerate() {
        let models = MODELS.into_iter().cycle().skip(turn).take(if is_thorough() { 3 } else { 1 });
        // Linux allows shared writable mappings only with a write-back cache, and fsx has no others.
        let extra = if matches!(cache, "none" | "readahead") { "" } else { MAPPING };
        for model in models {
            fsx(
                &mut vm.console,
                &scratch,
                &over_9p(model, cache),
                &format!("{model}/{cache}"),
                extra,
            );
        }
    }
    for model in &MODELS[..if is_thorough() { 3 } else { 1 }] {
        let mount = over_9p(model, "none");
        let mut failed = pjdfstest(&mut vm.console, &mount, &all_but_the_longest_path(), 369);
        if is_thorough() {
            failed.extend(pjdfstest(&mut vm.console, &mount, "enametoolong_path", 14));
        }
        assert_eq!(failed, KNOWN_CLIENT_FAILURES, "{model}");
    }
    vm.power_off();
}
