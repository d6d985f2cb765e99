//! Shares under the polling guest.

mod on_kvm;

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use crate::support::{Lab, Process};

const QUOLL: &str = env!("CARGO_BIN_EXE_quoll");

fn lab(folders: &[&str]) -> Lab {
    let lab = Lab::new();
    lab.write("poller", quoll_poller::ELF);
    folders.iter().for_each(|name| fs::create_dir(lab.path(name)).unwrap());
    lab
}

/// Runs the guest on a share with these options, and returns what it has to say of its work.
#[track_caller]
fn run(lab: &Lab, mut monitor: Command, share: &str, work: &str) -> Vec<String> {
    monitor
        .current_dir(lab.path(""))
        .args("-m 64 -nodefaults -display none -serial stdio -no-reboot -kernel poller".split(' '))
        // QEMU's `-virtfs` drops `fmode` and `dmode`.
        .args(["-fsdev", &format!("local,id=f,{share}")])
        .args(["-device", "virtio-9p-pci,fsdev=f,mount_tag=t"])
        .args(["-append", &format!("job=share work={work}")]);
    let mut process =
        Process::spawn(monitor.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()));
    // The guest says less than a pipe holds.
    assert!(process.wait().success(), "{:?}", process.messages());
    let mut output = String::new();
    process.0.stdout.take().unwrap().read_to_string(&mut output).unwrap();
    assert!(output.lines().last().is_some_and(|line| line.starts_with("done ")), "{output}");
    let lines = output.lines().filter(|line| *line != "ready" && !line.starts_with("done "));
    lines.map(str::to_owned).collect()
}

#[test]
fn large_and_small_files_arrive_intact() {
    for model in ["none,writeout=immediate", "mapped"] {
        let lab = lab(&["share"]);
        let work = "write,read,create,stat,cat mib=3 files=200 verify=on";
        run(&lab, Command::new(QUOLL), &format!("path=share,security_model={model}"), work);
        let small = (1..=200).map(|number| (format!("{number:07}"), 4096));
        let files = small.chain([("large".to_owned(), 3 << 20)]).map(|(name, size)| {
            let data = fs::read(lab.path("share").join(name)).unwrap();
            assert_eq!(data.len(), size);
            // This refuses a sector that the guest has not written for that place.
            quoll_poller::checksum(&data)
        });
        assert_eq!(files.collect::<std::collections::BTreeSet<_>>().len(), 201);
    }
}

#[test]
fn modes_are_read_as_people_write_them() {
    for modes in ["fmode=644,dmode=755", "fmode=420,dmode=0x1ed"] {
        let lab = lab(&["share"]);
        run(
            &lab,
            Command::new(QUOLL),
            &format!("path=share,security_model=mapped,{modes}"),
            "furnish",
        );
        let mode = |name| fs::metadata(lab.path("share").join(name)).unwrap().mode() & 0o7777;
        assert_eq!((mode("file"), mode("folder")), (0o644, 0o755), "{modes}");
    }
}

#[test]
fn a_guest_holds_far_more_files_than_the_process_has_descriptors() {
    let files = std::env::var("QUOLL_THOROUGH").map_or(5000, |_| 1_000_000);
    let lab = lab(&["share"]);
    (1..=files).for_each(|number| lab.write(&format!("share/{number:07}"), ""));
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 100 && exec \"$0\" \"$@\"", QUOLL]);
    run(&lab, limited, "path=share,security_model=none", &format!("hold files={files}"));
}
