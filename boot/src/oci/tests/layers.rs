//! How layers combine, and whether the file system that results is sound.

use tar::EntryType;

use super::fixture::{Fixture, Layer, layer, listing, mount};

#[track_caller]
fn assert_tree(layers: &[&str], expected: &str) {
    let fixture = Fixture::new();
    let image = fixture.unpack(&Vec::from_iter(layers.iter().copied().map(layer))).unwrap();
    assert_eq!(listing(&image), expected);
    fixture.check(&image.disk);
}

#[test]
fn whiteouts_hide_only_lower_layers() {
    assert_tree(&["a=1 d/x=2 keep=3", ".wh.a .wh.d .wh.none no/.wh.x keep/.wh.x"], "keep=3");
    assert_tree(&["a=1 d/old=2", "a=3 .wh.a d/new=4 .wh.d"], "a=3 d/ d/new=4");
    assert_tree(&["d/old=1", ".wh.d", "d/"], "d/");
    assert_tree(&["a=1", ".wh..wh.plnk/ .wh..wh.plnk/1.2=x .wh..wh.aufs .wh. .wh.. .wh..."], "a=1");
}

#[test]
fn an_opaque_directory_is_the_same_wherever_its_marker_is() {
    for upper in ["a/.wh..wh..opq a/b/c/new=3", "a/b/c/new=3 a/.wh..wh..opq"] {
        assert_tree(&["a/b/c/old=1 a/x=1 y=2", upper], "a/ a/b/ a/b/c/ a/b/c/new=3 y=2");
    }
    assert_tree(&["a/x=1", "b=2 .wh..wh..opq"], "b=2");
}

#[test]
fn an_entry_replaces_anything_but_a_directory_with_a_directory() {
    assert_tree(&["a/x=1 b=2 c->a d/x=3", "a=4 b/ c/ d/"], "a=4 b/ c/ d/ d/x=3");
}

#[test]
fn a_hard_link_keeps_its_file_when_another_name_goes() {
    assert_tree(&["a=1 b=>a s->a t=>s", "c=>/b a=2", ".wh.b"], "a=2 c=1 s->a t->a");
}

#[test]
fn paths_lead_through_symbolic_links() {
    assert_tree(
        &[
            "usr/lib/old=1 lib->usr/lib usr/up->../lib new->/opt/x",
            "usr/up/a=2 lib/.wh.old new/b=3",
        ],
        "lib->usr/lib new->/opt/x opt/ opt/x/ opt/x/b=3 usr/ usr/lib/ usr/lib/a=2 usr/up->../lib",
    );
}

#[test]
fn an_image_may_be_empty() {
    assert_tree(&[], "");
    assert_tree(&["", "./"], "");
}

#[test]
fn large_directories_and_fragmented_files_get_trees() {
    let fixture = Fixture::new();
    let mut layer = Layer::new();
    // These need a second level in the hash tree, and inodes in a second group.
    let name = |index: usize| format!("/large/{index:é>120}{}", "x".repeat(index % 13));
    for index in 0..9000 {
        layer.add(EntryType::Regular, &name(index), &[], b"");
    }
    for index in 0..500 {
        layer.with(&format!("medium/{index}={index}"));
    }
    // Every other block is a hole, which needs three levels in the extent tree.
    let block = |index: usize| [(index % 2 * (1 + index % 250)).to_le_bytes()[0]; 4096];
    let data = Vec::from_iter((0..3000).flat_map(block).chain([7]));
    layer.add(EntryType::Regular, "fragmented", &[], &data);
    let target = "tt/".repeat(1365);
    layer.with(&format!("long->{target} edge->{} short->{}", &target[..60], &target[..59]));

    let image = fixture.unpack(&[layer.finish()]).unwrap();
    fixture.check(&image.disk);
    let fs = mount(&image.disk);
    assert!((0..9000).step_by(37).all(|index| fs.exists(&name(index)).unwrap()));
    assert_eq!(fs.read_to_string("/medium/499").unwrap(), "499");
    assert!(fs.read("/fragmented").unwrap() == data);
    assert_eq!(fs.read_link("/long").unwrap(), &*target);
}

#[test]
fn attributes_reach_the_disk() {
    let fixture = Fixture::new();
    let records: [(&str, &[u8]); 8] = [
        ("uid", b"4000000000"),
        ("gid", b"70000"),
        ("mtime", b"4102444800.25"),
        ("SCHILY.xattr.user.lines", b"a\nb=c"),
        ("SCHILY.xattr.user.empty", b""),
        ("SCHILY.xattr.security.selinux", b"label"),
        ("SCHILY.xattr.trusted.overlay.opaque", b"y"),
        ("SCHILY.xattr.com.apple.provenance", b"x"),
    ];
    let mut layer = Layer::new();
    layer.add(EntryType::Regular, "new", &records, b"");
    layer.add(EntryType::Fifo, "old", &[("mtime", b"-1.25")], b"");
    fixture.check(&fixture.unpack(&[layer.finish()]).unwrap().disk);
    let report = fixture.shell("for f in new old; do TZ=UTC debugfs -R \"stat $f\" raw; done");
    for expected in [
        // debugfs prints an owner as a signed number.
        "User: -294967296   Group: 70000",
        "mtime: 0xf4865700:3b9aca01 -- Fri Jan  1 00:00:00 2100",
        "user.lines (5) = 61 0a 62 3d 63",
        "user.empty (0)",
        "Type: FIFO",
        "mtime: 0xfffffffe:b2d05e00",
    ] {
        assert!(report.contains(expected), "no '{expected}' in {report}");
    }
    assert!(["selinux", "overlay", "apple"].iter().all(|word| !report.contains(word)), "{report}");
}

#[test]
fn a_deleted_file_takes_no_space() {
    let fixture = Fixture::new();
    let big = Layer::new().add(EntryType::Regular, "big", &[], &vec![1; 16 << 20]).finish();
    let image = fixture.unpack(&[big, layer(".wh.big small=1")]).unwrap();
    fixture.check(&image.disk);
    let size = crate::oci::list(&fixture.path("cache")).unwrap()[0].size;
    assert!(size < 2 << 20, "{size}");
}
