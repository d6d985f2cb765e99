//! The tar formats and the compressions, as GNU tar and the usual compressors write them.

use super::fixture::{Fixture, assert_fails, layer, listing, mount};

#[test]
fn long_names_and_sparse_files_are_read_in_every_format() {
    let fixture = Fixture::new();
    let long = ["d".repeat(90), "e".repeat(60), "f".repeat(90)].join("/");
    // More than 25 segments need a second extension block in the old format.
    fixture.shell(&format!(
        "mkdir -p root/$(dirname {long}); cd root; echo long >{long}
         for n in $(seq 60); do echo $n | dd of=sparse bs=1 seek=$((n * 70001)) status=none; done
         truncate -s 5M sparse; truncate -s 1M hole"
    ));
    let sparse = std::fs::read(fixture.path("root/sparse")).unwrap();
    for options in [
        "--format=ustar",
        "--format=gnu --sparse --label=volume",
        "--format=gnu --listed-incremental=snapshot",
        "--format=posix --sparse --sparse-version=0.0",
        "--format=posix --sparse --sparse-version=0.1",
        "--format=posix --sparse --sparse-version=1.0 --pax-option=comment=global",
    ] {
        fixture.shell(&format!("rm -f root.tar; tar {options} -cf root.tar -C root ."));
        let image = fixture.open("./root.tar").unwrap_or_else(|error| panic!("{options}: {error}"));
        let fs = mount(&image.disk);
        assert_eq!(fs.read_to_string(&format!("/{long}")).unwrap(), "long\n", "{options}");
        assert!(fs.read("/sparse").unwrap() == sparse, "{options}");
        assert_eq!(fs.metadata("/hole").unwrap().len(), 1 << 20, "{options}");
    }
}

#[test]
fn gnu_and_v7_headers_are_read() {
    let fixture = Fixture::new();
    let target = "t".repeat(200);
    fixture.shell(&format!(
        "mkdir -p root/d; echo -n 1 >root/d/f; tar --format=v7 -cf v7.tar -C root d
         ln -s {target} root/l
         tar --format=gnu --owner=:3000000 -cf gnu.tar -C root ."
    ));
    assert_eq!(listing(&fixture.open("./v7.tar").unwrap()), "d/ d/f=1");
    let image = fixture.open("./gnu.tar").unwrap();
    assert_eq!(listing(&image), format!("d/ d/f=1 l->{target}"));
    assert_eq!(mount(&image.disk).metadata("/d/f").unwrap().uid(), 3_000_000);

    fixture.shell("tar --format=gnu --mtime=@-5 -cf old.tar -C root d");
    fixture.check(&fixture.open("./old.tar").unwrap().disk);
    assert!(fixture.shell("debugfs -R 'stat d/f' raw").contains("mtime: 0xfffffffb:00000000"));
}

#[test]
fn compression_is_recognized_and_may_have_several_members() {
    let fixture = Fixture::new();
    fixture.write("root.tar", layer("a=1 b=2"));
    for program in ["gzip", "zstd", "xz", "bzip2"] {
        fixture.shell(&format!(
            "(head -c 1500 root.tar | {program}; tail -c +1501 root.tar | {program}) >{program}
             head -c -9 {program} >cut"
        ));
        assert!(crate::oci::is_reference(fixture.path(program).as_os_str()), "{program}");
        assert_eq!(listing(&fixture.open(&format!("./{program}")).unwrap()), "a=1 b=2");
        assert!(fixture.open("./cut").is_err(), "{program}");
    }
    // zstd:chunked layers have skippable frames.
    let skippable = b"\x50\x2a\x4d\x18\x01\0\0\0x";
    let frames = std::fs::read(fixture.path("zstd")).unwrap();
    fixture.write("chunked", [skippable, &frames[..], skippable].concat());
    assert_eq!(listing(&fixture.open("./chunked").unwrap()), "a=1 b=2");
}

#[test]
fn only_a_layer_with_a_digest_may_lack_its_end() {
    let fixture = Fixture::new();
    let mut bytes = layer("a=1");
    bytes.truncate(3 * 512 + 1);
    assert_eq!(listing(&fixture.unpack(&[bytes.clone()]).unwrap()), "a=1");
    for len in [700, 3 * 512, 3 * 512 + 1] {
        fixture.write("root.tar", &bytes[..len]);
        assert_fails(fixture.open("./root.tar"), "truncated");
    }
}

#[test]
fn directories_and_disks_are_not_references() {
    let fixture = Fixture::new();
    fixture.shell(
        "qemu-img create -q -f qcow2 qcow2 1M; truncate -s 1M zeros; gzip -k qcow2; mkfifo fifo",
    );
    for name in ["layout", "qcow2", "qcow2.gz", "zeros", "fifo", "missing"] {
        assert!(!crate::oci::is_reference(fixture.path(name).as_os_str()), "{name}");
    }
    assert!(crate::oci::is_reference("oci:missing".as_ref()));
    assert_fails(fixture.open("./qcow2"), "not a tar archive");
}
