//! Tests of shares, with the polling guest as their client.

mod on_kvm;

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use crate::support::{Process, TestDir};

const QUOLL: &str = env!("CARGO_BIN_EXE_quoll");

fn dir_with(directories: &[&str]) -> TestDir {
    let dir = TestDir::new();
    dir.write("poller", quoll_poller::ELF);
    for name in directories.iter() {
        fs::create_dir(dir.path(name)).unwrap();
    }
    dir
}

/// Runs the guest on a share with the options `share`, and returns what it reports about `work`.
#[track_caller]
fn run(dir: &TestDir, mut monitor: Command, share: &str, work: &str) -> Vec<String> {
    let protocol = if work.contains("virtiofs=on") { "fs" } else { "9p" };
    monitor
        .current_dir(dir.path(""))
        .args("-m 64 -nodefaults -display none -serial stdio -no-reboot -kernel poller".split(' '))
        // QEMU's `-virtfs` drops `fmode` and `dmode`.
        .args(["-fsdev", &format!("local,id=f,{share}")])
        .args(["-device", &format!("virtio-{protocol}-pci,fsdev=f,mount_tag=t")])
        .args(["-append", &format!("job=share work={work}")]);
    let mut process =
        Process::spawn(monitor.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()));
    // The guest's output fits in the pipe, so it can be read after the exit.
    assert!(process.wait().success(), "{:?}", process.messages());
    let mut output = String::new();
    process.0.stdout.take().unwrap().read_to_string(&mut output).unwrap();
    assert!(output.lines().last().is_some_and(|line| line.starts_with("done ")), "{output}");
    let lines = output.lines().filter(|line| *line != "ready" && !line.starts_with("done "));
    lines.map(str::to_owned).collect()
}

#[test]
fn large_and_small_files_arrive_intact() {
    let models = ["none,writeout=immediate", "mapped"];
    for (model, virtiofs) in models.into_iter().flat_map(|model| [(model, "off"), (model, "on")]) {
        let dir = dir_with(&["share"]);
        let work =
            &format!("write,read,create,stat,cat mib=3 files=200 verify=on virtiofs={virtiofs}");
        run(&dir, Command::new(QUOLL), &format!("path=share,security_model={model}"), work);
        let small = (1..=200).map(|number| (format!("{number:07}"), 4096));
        let files = small.chain([("large".to_owned(), 3 << 20)]).map(|(name, size)| {
            let data = fs::read(dir.path("share").join(name)).unwrap();
            assert_eq!(data.len(), size);
            // The checksum panics on a sector that the guest did not write for that offset.
            quoll_poller::checksum(&data)
        });
        assert_eq!(files.collect::<std::collections::BTreeSet<_>>().len(), 201);
    }
}

#[test]
fn modes_are_read_as_people_write_them() {
    for modes in ["fmode=644,dmode=755", "fmode=420,dmode=0x1ed"] {
        let dir = dir_with(&["share"]);
        run(
            &dir,
            Command::new(QUOLL),
            &format!("path=share,security_model=mapped,{modes}"),
            "furnish",
        );
        let mode = |name| fs::metadata(dir.path("share").join(name)).unwrap().mode() & 0o7777;
        assert_eq!((mode("file"), mode("folder")), (0o644, 0o755), "{modes}");
    }
}

#[test]
fn a_guest_holds_far_more_files_than_the_process_has_descriptors() {
    let files = std::env::var("QUOLL_THOROUGH").map_or(5000, |_| 1_000_000);
    let dir = dir_with(&["share"]);
    for number in 1..=files {
        // The guest expects this size, and a hole takes no space.
        fs::File::create(dir.path(&format!("share/{number:07}"))).unwrap().set_len(4096).unwrap();
    }
    for work in ["hold", "cat,stat virtiofs=on"] {
        let mut limited = Command::new("sh");
        limited.args(["-c", "ulimit -n 100 && exec \"$0\" \"$@\"", QUOLL]);
        run(&dir, limited, "path=share,security_model=none", &format!("{work} files={files}"));
    }
}
