//! NBD exports as targets and as backing files.

use std::fs;
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::process::Signal;

use super::{chain, ours, succeed, theirs};
use crate::support::{Lab, Process, eventually};

const EXPORT: &str = "nbd+unix:///?socket=socket";
const SAME: &str = "Images are identical.\n";

/// Returns once the server listens.
fn serve(lab: &Lab, arguments: &str) -> Process {
    _ = fs::remove_file(lab.path("pid"));
    let server = Process::spawn(&mut lab.command(&format!("nbd --pid-file pid {arguments}")));
    eventually(|| lab.path("pid").exists().then_some(()));
    server
}

#[test]
fn an_export_serves_as_a_target_and_as_a_backing_file() {
    let lab = chain();
    lab.write("served", vec![9; 8 << 20]);
    let _server = serve(&lab, "-t -e 4 -f raw -k socket served");
    succeed(&lab, &format!("convert -n top {EXPORT}"));
    fs::create_dir(lab.path("sub")).unwrap();
    succeed(&lab, &format!("create -f qcow2 -b {EXPORT} -F raw sub/over"));
    assert!(succeed(&lab, "info sub/over").contains(&format!("backing file: {EXPORT}\n")));
    assert_eq!(theirs(&lab, "compare top sub/over").out, SAME);
}

#[test]
fn a_copy_outlives_its_server() {
    let lab = chain();
    for flags in ["", "-n -t unsafe"] {
        succeed(&lab, "create -f qcow2 served 8M");
        let server = serve(&lab, "-t -k socket served");
        succeed(&lab, &format!("convert {flags} top {EXPORT}"));
        drop(server);
        assert_eq!(theirs(&lab, "compare top served").out, SAME, "{flags}");
    }
}

#[test]
fn a_server_that_ends_after_one_client_is_enough() {
    let lab = chain();
    for line in ["create -f qcow2 new", "convert -O qcow2 top new", "rebase top"] {
        let mut server = serve(&lab, "-r -k socket base");
        assert!(ours(&lab, &format!("{line} -b {EXPORT}")).err.contains("add -F"), "{line}");
        succeed(&lab, &format!("{line} -b {EXPORT} -F raw"));
        assert!(server.wait().success());
    }
    let _server = serve(&lab, "-r -e 2 -k socket base");
    assert_eq!(theirs(&lab, "compare top new").out, SAME);
}

#[test]
fn trust_holds_for_every_image_of_a_command() {
    let lab = chain();
    // An image on a server may name no backing file without it.
    let base = lab.path("base");
    succeed(&lab, &format!("create -f qcow2 -b {} -F qcow2 far", base.display()));
    let _server = serve(&lab, "-t -r -f raw -k socket far");
    succeed(&lab, &format!("create -f qcow2 -u -b {EXPORT} -F qcow2 near 8M"));
    for line in [
        "create -f qcow2 -b near -F qcow2 new",
        "convert -O qcow2 -B near -F qcow2 top new",
        "convert -n -O qcow2 top new",
    ] {
        assert!(ours(&lab, line).err.contains("turn on remote-backing"), "{line}");
        succeed(&lab, &format!("{line} --remote-backing"));
    }
    assert_eq!(theirs(&lab, "compare top new").out, SAME);
}

#[test]
fn a_signal_asks_for_progress() {
    let lab = chain();
    let _server = serve(&lab, "-r -k behind top");
    // The command waits for its server until the signal has been sent.
    let listener = UnixListener::bind(lab.path("socket")).unwrap();
    let mut convert = Process::spawn(&mut lab.command(&format!("img convert {EXPORT} new")));
    let (near, far) = (listener.accept().unwrap().0, lab.connect("behind"));
    convert.signal(Signal::USR1);
    let relay = |mut from: &UnixStream, mut to: &UnixStream| _ = std::io::copy(&mut from, &mut to);
    std::thread::scope(|scope| {
        scope.spawn(|| relay(&far, &near));
        relay(&near, &far);
        _ = far.shutdown(std::net::Shutdown::Both);
    });
    assert!(convert.wait().success());
    let messages = convert.messages();
    assert!(matches!(&messages[..], [line] if line.ends_with("/100%)")), "{messages:?}");
    assert_eq!(theirs(&lab, "compare top new").out, SAME);
}
