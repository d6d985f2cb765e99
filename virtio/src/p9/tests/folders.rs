//! Names, listings and inode numbers.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use rustix::io::Errno;

use super::client::*;
use crate::p9::Options;

#[test]
fn names_and_link_targets_are_bytes() {
    let mut client = Client::new();
    let (name, target) = (b"\xff\xfe\n", [0xc3; 4095]);
    client.symlink(name, &target).unwrap();
    let on_host = fs::read_link(client.path(OsStr::from_bytes(name))).unwrap();
    assert_eq!(on_host.as_os_str().as_bytes(), target);
    let fid = client.walk_names(ROOT, &[name]).unwrap();
    assert_eq!(client.call(&message(22).d(fid)).unwrap().text(), target);
    assert_eq!(client.send(&message(22).d(ROOT)), Err(Errno::INVAL));

    let folder = client.open("", RDONLY).unwrap();
    let entries = client.readdir(folder, 0, 4096).unwrap();
    assert!(entries.iter().any(|entry| entry.name == name && entry.kind == 10));
    client.mkdir(ROOT, [b'n'; 255], 0o755).unwrap();
    assert_eq!(client.mkdir(ROOT, [b'n'; 256], 0o755), Err(Errno::NAMETOOLONG));
}

#[test]
fn entries_are_linked_renamed_and_removed() {
    let mut client = Client::new();
    client.put("a/file", "text");
    let (folder, file) = (client.fid("a"), client.fid("a/file"));
    client.link(file, "twin").unwrap();
    let twin = client.fid("twin");
    assert_eq!(client.getattr(twin), client.getattr(file));
    assert_eq!(client.getattr(twin).unwrap().links, 2);

    // Two names of one file: both stay.
    client.renameat((folder, "file"), (ROOT, "twin")).unwrap();
    client.send(&message(122).d(twin)).unwrap();
    assert_eq!((client.path("twin").exists(), client.get("a/file")), (false, "text".into()));

    assert_eq!(client.unlinkat(ROOT, "a", REMOVEDIR), Err(Errno::NOTEMPTY));
    assert_eq!(client.unlinkat(ROOT, "a", 0), Err(Errno::ISDIR));
    client.send(&message(20).d(file).d(ROOT).s("moved")).unwrap();
    assert_eq!(client.get("moved"), "text");
    client.send(&message(122).d(folder)).unwrap();
    assert!(!client.path("a").exists());
    assert_eq!(client.send(&message(122).d(ROOT)), Err(Errno::BUSY));
    assert_eq!(client.clunk(ROOT), Err(Errno::BADF));
}

#[test]
fn a_folder_is_emptied_while_it_is_listed_and_removed_while_it_is_open() {
    for model in MODELS {
        let mut client = Client::under(model);
        (0..500).for_each(|index| client.put(&format!("big/file-{index}"), ""));
        let folder = client.open("big", RDONLY).unwrap();
        assert_eq!(client.readdir(folder, 0, 10).unwrap_err(), Errno::INVAL);
        let (mut offset, mut seen) = (0, HashSet::new());
        loop {
            let entries = client.readdir(folder, offset, 1000).unwrap();
            let Some(last) = entries.last() else { break };
            offset = last.next;
            for entry in entries {
                if entry.kind != 4 {
                    client.unlinkat(folder, &entry.name, 0).unwrap();
                }
                assert!(seen.insert(entry.name));
            }
            client.evict();
        }
        assert_eq!(seen.len(), 502);
        assert_eq!(client.readdir(folder, 0, 1000).unwrap().len(), 2);

        client.unlinkat(ROOT, "big", REMOVEDIR).unwrap();
        client.evict();
        assert!(client.readdir(folder, 0, 1000).unwrap().iter().all(|entry| entry.kind == 4));
        assert_eq!(client.getattr(folder).unwrap().mode >> 12, 4);
        client.clunk(folder).unwrap();
    }
}

#[test]
fn inode_numbers_stay_distinct_across_file_systems_unless_those_are_forbidden() {
    let temp = tempfile::tempdir().unwrap();
    // The mounts are in a namespace that ends when `cat` loses its input.
    let script = "for d in a b; do mkdir $d; mount -t tmpfs none $d; : >$d/f; done; echo; exec cat";
    let mut holder = Command::new("unshare")
        .args(["--map-root-user", "--mount", "sh", "-ec", script])
        .current_dir(&temp)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("this test needs unshare, from util-linux");
    let ready = holder.stdout.as_mut().unwrap().read_exact(&mut [0]);
    ready.expect("this test needs user namespaces");
    let share = std::path::PathBuf::from(format!("/proc/{}/cwd", holder.id()));
    let host_inode = |name| fs::metadata(share.join(name)).unwrap().ino();
    assert_eq!(host_inode("a/f"), host_inode("b/f"));

    let options = Options { path: share.clone(), one_file_system: true, ..Options::default() };
    let mut fenced = Client::on(tempfile::tempdir().unwrap(), options, TIGHT);
    assert_eq!(fenced.walk(ROOT, "a"), Err(Errno::NODEV));
    fenced.create("here", RDWR, 0o644).unwrap();

    let mut client = Client::on(temp, Options { path: share, ..Options::default() }, TIGHT);
    let inodes = ["", "a", "b", "a/f", "b/f"].map(|name| {
        let fid = client.fid(name);
        client.getattr(fid).unwrap().inode
    });
    assert_eq!(HashSet::from(inodes).len(), 5);
    let folder = client.open("b", RDONLY).unwrap();
    let entries = client.readdir(folder, 0, 4096).unwrap();
    assert_eq!(entries.iter().find(|entry| entry.name == b"f").unwrap().inode, inodes[4]);
    holder.wait().unwrap();
}
