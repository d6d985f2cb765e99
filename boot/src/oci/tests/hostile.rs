//! Layers that try to escape, or to exhaust the host.

use tar::EntryType;

use super::fixture::{Fixture, Layer, assert_fails, config, layer, listing};
use crate::oci::limits::Limits;

#[test]
fn links_and_absolute_paths_stay_inside_the_image() {
    let fixture = Fixture::new();
    fixture.shell("mkdir outside; echo -n canary >outside/file");
    let outside = fixture.path("outside").display().to_string();
    let entries = format!(
        "{outside}/a=1 absolute->{outside} absolute/file=2 up->../../../../.. up/top=3 x/../y=4"
    );
    let image = fixture.unpack(&[layer(&entries), layer("absolute/.wh.a")]).unwrap();
    let files = listing(&image);
    for expected in [&format!("{}/file=2", &outside[1..]), "top=3", "y=4"] {
        assert!(files.split(' ').any(|file| file == expected), "{files}");
    }
    assert_fails(fixture.unpack(&[layer(&format!("a=>{outside}/file"))]), "is not in the image");
    assert_eq!(fixture.shell("ls outside; cat outside/file"), "file\ncanary");
}

#[test]
fn a_bad_entry_is_refused_by_name() {
    let fixture = Fixture::new();
    let long = "n".repeat(256);
    for (entries, words) in [
        ("../a=1", "layer 1 of 1: ../a: a path leads out of the image's root"),
        ("a/../../b=1", "leads out"),
        ("a=>../b", "leads out"),
        ("d/ a=>d", "/d is a directory"),
        ("a=1 a/b=2", "not a directory"),
        ("a->b b->a a/c=1", "too many levels"),
        (".->x", "the root is not a directory"),
        ("a->", "symbolic link is invalid"),
        ("a\0b=1", "contains a NUL"),
        (&long, "longer than 255"),
        (&"a/".repeat(2048), "longer than 4,095"),
    ] {
        assert_fails(fixture.unpack(&[layer(entries)]), words);
    }
    let large = vec![b'x'; 1 << 20];
    type Record<'a> = (&'a str, &'a [u8]);
    let records: [(&[Record<'_>], &str); 6] = [
        (&[("SCHILY.xattr.user.a", &large[..4096])], "more than ext4's 4 KiB"),
        (&[("comment", &large)], "over 1 MiB"),
        (&[("uid", b"4294967296")], "malformed number"),
        (&[("size", b"100000000000")], "raise the limit"),
        (&[("GNU.sparse.size", b"9"), ("GNU.sparse.map", b"10,0")], "malformed sparse map"),
        (&[("GNU.sparse.size", b"99999999999999")], "larger than 16 TiB"),
    ];
    for (records, words) in records {
        let layer = Layer::new().add(EntryType::Regular, "a", records, b"").finish();
        assert_fails(fixture.unpack(&[layer]), words);
    }
    assert_eq!(fixture.shell("find cache -type f -size +0"), "", "nothing is left behind");
}

#[test]
fn each_limit_holds_across_layers() {
    let fixture = Fixture::new();
    let roomy = Limits::new(0, None);
    let many = |pattern: &str| {
        let entries = (0..60).map(|index| pattern.replace('#', &index.to_string()));
        layer(&Vec::from_iter(entries).join(" "))
    };
    let zeros = Layer::new().add(EntryType::Regular, "a", &[], &[0; 600_000]).finish();
    // What follows the end of an archive is decompressed too.
    let padded = [layer(""), vec![0; 600_000]].concat();
    for (limits, layer, words) in [
        (Limits { size: 1_000_000, ..roomy }, zeros, "limit of 1000000 bytes"),
        (Limits { size: 1_000_000, ..roomy }, padded, "limit of 1000000 bytes"),
        (Limits { size: 400_000, ..roomy }, many("#=1"), "limit of 400000 bytes"),
        (Limits { entries: 100, ..roomy }, many(".wh.#"), "limit of 100 entries"),
        (
            Limits { entries: 100, ..roomy },
            layer(&(".wh.a ".to_owned() + &"a/".repeat(60))),
            "100 entries",
        ),
        (Limits { name_bytes: 1000, ..roomy }, many("l->0123456789"), "1000 bytes of file names"),
        (Limits { lookups: 200, ..roomy }, many("a/b/#"), "limit of 200 lookups"),
    ] {
        fixture.unpack_within(limits, std::slice::from_ref(&layer)).unwrap();
        assert_fails(fixture.unpack_within(limits, &[layer.clone(), layer]), words);
    }
}

#[test]
fn a_repeated_layer_does_not_raise_the_limit() {
    let fixture = Fixture::new();
    let bomb = Layer::new().add(EntryType::Regular, "a", &[("size", b"5000000000")], b"").finish();
    let limit = (4 << 30) + 100 * bomb.len();
    assert_fails(fixture.unpack(&vec![bomb; 50]), &format!("limit of {limit} bytes"));
}

#[test]
fn a_manifest_cannot_name_other_files_or_endless_work() {
    let fixture = Fixture::new();
    let layers = vec![layer(""); 501];
    fixture.set_index(&[fixture.manifest(&config(&layers), &layers)]);
    assert_fails(fixture.open("oci:./layout"), "limit of 500 layers");

    fixture.set_index(&[serde_json::json!({"digest": "sha256:../../../outside", "size": 1})]);
    assert_fails(fixture.open("oci:./layout"), "invalid digest");

    let mut entry = fixture.manifest(&config(&[]), &[]);
    for _ in 0..9 {
        entry = fixture.blob(serde_json::json!({"manifests": [entry]}).to_string());
    }
    fixture.set_index(&[entry]);
    assert_fails(fixture.open("oci:./layout"), "limit of 8 nested indexes");

    fixture.shell("truncate -s 1T layout/index.json");
    assert_fails(fixture.open("oci:./layout"), "limit of 16 MiB");
    fixture.shell("rm layout/index.json; mkfifo layout/index.json");
    assert_fails(fixture.open("oci:./layout"), "not a regular file");
}
