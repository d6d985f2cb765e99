//! Locks between us and ourselves, and between us and QEMU.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use quoll_block::{Error, ErrorKind, Image};

use crate::judge::Folder;

fn is_locked(result: Result<Image, Error>) -> bool {
    result.is_err_and(|error| matches!(error.kind(), ErrorKind::Locked))
}

fn overlay_on_base() -> Folder {
    let folder = Folder::new();
    folder.img("create -f qcow2 base 1M");
    folder.img("create -f qcow2 -b base -F qcow2 disk");
    folder
}

#[test]
fn there_is_one_writer_or_many_readers() {
    let folder = overlay_on_base();
    let writer = folder.open("disk");
    assert!(is_locked(folder.try_open("disk")) && is_locked(folder.open_read_only("disk")));
    assert!(is_locked(folder.try_open("base")));
    let reader = folder.open_read_only("base").unwrap();
    drop(writer);
    assert!(is_locked(folder.try_open("base")));
    drop(reader);
    folder.open("base");
}

#[test]
fn qemu_honours_our_locks() {
    let folder = overlay_on_base();
    let image = folder.open("disk");
    for line in ["resize disk 2M", "check disk", "resize base 2M", "snapshot -c one base"] {
        assert!(folder.try_img(line).unwrap_err().contains("lock"), "{line}");
    }
    folder.check("base");
    drop(image);
    folder.img("resize disk 2M");
}

#[test]
fn we_honour_qemus_locks() {
    let folder = overlay_on_base();
    let mut command = folder.command("qemu-io");
    command.args(["-f", "qcow2", "disk"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut qemu = command.spawn().expect("qemu-io (package qemu-utils) must be installed");
    // An answer shows that it has the image open.
    qemu.stdin.as_mut().unwrap().write_all(b"length\n").unwrap();
    let mut answer = String::new();
    BufReader::new(qemu.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
    assert!(answer.contains("1 MiB"), "{answer}");

    assert!(is_locked(folder.try_open("disk")) && is_locked(folder.open_read_only("disk")));
    assert!(is_locked(folder.try_open("base")));
    folder.open_read_only("base").unwrap();
    // Waiting closes its input, which ends it.
    qemu.wait().unwrap();
    folder.open("disk");
}
