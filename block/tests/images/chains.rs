//! Finding backing files.

use std::fs;

use quoll_block::{ErrorKind, OpenOptions};

use crate::judge::{Folder, MIB, pattern, read_all};

#[test]
fn a_relative_name_is_resolved_against_the_folder_of_its_overlay() {
    let (folder, data) = (Folder::new(), pattern(1, MIB));
    fs::create_dir_all(folder.path("a/b")).unwrap();
    folder.write("a/base", &data);
    folder.write("base", &[9; 512]);
    folder.img("create -f qcow2 -b ../base -F raw a/b/middle");
    folder.img("create -f qcow2 -b a/b/middle -F qcow2 top");
    folder.img(&format!("create -f qcow2 -b {} -F qcow2 a/far", folder.path("top").display()));
    assert!(read_all(&folder.open("top")) == data);
    assert!(read_all(&folder.open("a/far")) == data);
}

#[test]
fn a_missing_backing_file_is_named_on_one_line() {
    let folder = Folder::new();
    folder.img("create -f qcow2 -u -b base.qcow2 -F qcow2 disk 1M");
    let (disk, place) = (folder.path("disk"), folder.path("disk").parent().unwrap().to_owned());
    let (shown, place) = (disk.display(), place.display());
    assert_eq!(
        folder.refusal("disk"),
        format!("{shown}: backing file base.qcow2 not found (looked in {place})")
    );
    folder.patch("disk", folder.peek("disk", 8), b"\n\x1b");
    assert!(folder.refusal("disk").contains(r"backing file \n\u{1b}se.qcow2 not found"));
}

#[test]
fn the_recorded_format_of_a_backing_file_is_obeyed() {
    let folder = Folder::new();
    folder.img("create -f qcow2 base 1G");
    folder.img("create -f qcow2 -b base -F raw disk");
    assert!(read_all(&folder.open("disk")).starts_with(&folder.read("base")));

    folder.img("create -f vmdk base 1M");
    folder.img("create -f qcow2 -b base -F vmdk disk");
    assert!(folder.refusal("disk").contains("a backing file in vmdk format is not supported"));
}

#[test]
fn a_backing_file_with_no_recorded_format_is_probed() {
    let folder = Folder::new();
    folder.img("create -f qcow2 base 1M");
    folder.io("base", "write -P 5 0 1M");
    folder.img("create -f qcow2 -o compat=0.10 -b base -F qcow2 disk");
    folder.patch("disk", 72, &[0; 8]);
    assert!(read_all(&folder.open("disk")) == [5; MIB]);
}

#[test]
fn loops_are_refused() {
    let folder = Folder::new();
    folder.img("create -f qcow2 -u -b ./b -F qcow2 a 1M");
    fs::hard_link(folder.path("a"), folder.path("b")).unwrap();
    assert!(matches!(folder.try_open("a").unwrap_err().kind(), ErrorKind::BackingLoop(_)));

    folder.img("create -f qcow2 -u -b d -F qcow2 c 1M");
    folder.img("create -f qcow2 -u -b c -F qcow2 d 1M");
    assert!(folder.refusal("c").contains("makes the chain a loop"));
}

#[test]
fn a_chain_has_at_most_64_files() {
    let (folder, data) = (Folder::new(), pattern(2, MIB));
    folder.write("base", &data);
    folder.img("create -f qcow2 -b base -F raw 02");
    folder.img("create -f qcow2 -o cluster_size=4k -b 02 -F qcow2 03");
    for depth in 4..=65 {
        let name = format!("{depth:02}");
        folder.write(&name, &folder.read("03"));
        folder.patch(&name, folder.peek(&name, 8), format!("{:02}", depth - 1).as_bytes());
    }
    assert!(read_all(&folder.open("64")) == data);
    assert!(folder.refusal("65").contains("a chain of over 64 files"));
}

#[test]
fn a_backing_file_that_is_no_file_is_not_opened() {
    let folder = Folder::new();
    assert!(folder.command("mkfifo").arg("pipe").status().unwrap().success());
    folder.img("create -f qcow2 -u -b pipe -F raw disk 1M");
    assert!(folder.refusal("disk").ends_with("pipe: not a regular file or a block device"));
}

#[test]
fn a_file_of_the_chain_is_no_overlay_even_without_locks() {
    let folder = Folder::new();
    folder.img("create -f qcow2 base 1M");
    folder.img("create -f qcow2 -b base -F qcow2 disk");
    fs::hard_link(folder.path("base"), folder.path("link")).unwrap();
    let mut image = OpenOptions::new().lock(false).open(folder.path("disk")).unwrap();
    for name in ["disk", "base", "link"] {
        let error = image.push_overlay(folder.path(name)).unwrap_err();
        assert!(error.to_string().ends_with("the disk is using this file"), "{error}");
    }
}

#[test]
fn an_image_that_fails_to_get_an_overlay_stays_locked() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 1M");
    folder.io("disk", "write 0 64k");
    folder.img("create -f qcow2 -b disk -F qcow2 top");
    // The data is in cluster 5, and freeing it fails once its refcount is 0.
    folder.patch("disk", folder.peek("disk", folder.peek("disk", 48)) + 2 * 5, &[0; 2]);
    let mut image = folder.open("disk");
    image.discard(0, 64 << 10).unwrap();
    image.push_overlay(folder.path("top")).unwrap_err();
    assert!(folder.open_read_only("disk").is_err());
}
