//! Growing images, temporary overlays, and what images say about themselves.

use quoll_block::{Format, OpenOptions};

use crate::judge::{Folder, MIB, pattern, read_all};

#[test]
fn a_grown_qcow2_keeps_its_data_and_snapshots_and_is_clean() {
    for options in ["cluster_size=64k", "cluster_size=512", "cluster_size=512,refcount_bits=64"] {
        let folder = Folder::new();
        folder.img(&format!("create -f qcow2 -o {options} disk 1M"));
        folder.io("disk", "write -P 7 0 64k");
        folder.img("snapshot -c before disk");
        let mut image = folder.open("disk");
        for size in [(1 << 20) + 512, 700 << 20, 9 << 30] {
            image.write_at(&[8; 512], image.size() - 512).unwrap();
            image.grow(size).unwrap();
            assert_eq!(image.size(), size);
        }
        image.write_at(&[9; 512], (9 << 30) - 512).unwrap();
        assert_eq!(image.chain().unwrap()[0].snapshots[0].name, "before");
        image.close().unwrap();
        folder.check("disk");
        folder.io(
            "disk",
            "read -P 7 0 64k; read -P 8 1M 512; read -P 0 700M 1M; read -P 9 9663675904 512",
        );
    }
}

#[test]
fn a_raw_file_grows_and_nothing_shrinks() {
    let folder = Folder::new();
    folder.write("disk", &[1; 1024]);
    let mut image = folder.open("disk");
    image.grow(4096).unwrap();
    assert!(image.grow(512).unwrap_err().to_string().contains("shrinking"));
    assert!(image.grow(5000).unwrap_err().to_string().contains("512"));
    assert_eq!(folder.read("disk"), [&[1; 1024][..], &[0; 3072]].concat());
}

#[test]
fn writes_to_a_temporary_overlay_never_reach_the_image() {
    let folder = Folder::new();
    let base = pattern(1, MIB);
    folder.write("disk", &base);
    let open = || OpenOptions::new().snapshot(true).open(folder.path("disk")).unwrap();
    let (one, other) = (open(), open());
    one.write_at(b"QFI\xfb", 0).unwrap();
    one.flush().unwrap();
    assert!(read_all(&one) == [b"QFI\xfb", &base[4..]].concat());
    assert!(read_all(&other) == base);
    let formats: Vec<_> = one.chain().unwrap().iter().map(|file| file.format).collect();
    assert_eq!(formats, [Format::Qcow2, Format::Raw]);
    drop(one);
    assert!(folder.read("disk") == base);
}
