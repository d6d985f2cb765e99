//! New images.

use quoll_block::{BackingFile, Compression, CreateOptions, Format, Preallocation};

use crate::judge::{Folder, MIB, pattern};

fn qcow2() -> CreateOptions {
    CreateOptions::new(Format::Qcow2).size(3 << 20)
}

#[test]
fn qemu_describes_each_kind_as_it_does_its_own() {
    let kinds = [
        (qcow2(), "compat=1.1"),
        (qcow2().version(2), "compat=0.10"),
        (qcow2().cluster_size(512).refcount_bits(64), "cluster_size=512,refcount_bits=64"),
        (qcow2().cluster_size(2 << 20).refcount_bits(1), "cluster_size=2M,refcount_bits=1"),
        (qcow2().extended_l2(true).lazy_refcounts(true), "extended_l2=on,lazy_refcounts=on"),
        (qcow2().compression(Compression::Zstd), "compression_type=zstd"),
        (
            qcow2().backing(BackingFile::new("base", Format::Raw)),
            "backing_file=base,backing_fmt=raw",
        ),
    ];
    let (folder, data) = (Folder::new(), pattern(1, 3 * MIB));
    folder.write("base", &[1; 512]);
    let describe = || {
        let text = folder.img("info disk");
        let lines = text.lines().take_while(|line| !line.starts_with("Child"));
        lines.filter(|line| !line.starts_with("disk size")).collect::<Vec<_>>().join("\n")
    };
    for (ours, theirs) in kinds {
        folder.img(&format!("create -f qcow2 -o {theirs} disk 3M"));
        let expected = describe();
        ours.create(folder.path("disk")).unwrap().close().unwrap();
        assert_eq!(describe(), expected);
        folder.check("disk");
        folder.open("disk").write_compressed(&data, 0).unwrap();
        folder.check("disk");
        folder.compare("disk", &data);
    }
}

#[test]
fn preallocation_maps_every_cluster_and_takes_space_if_asked() {
    let folder = Folder::new();
    for (how, takes_space) in [
        (Preallocation::Metadata, false),
        (Preallocation::Falloc, true),
        (Preallocation::Full, true),
    ] {
        let mut image =
            qcow2().size(1 << 20).preallocation(how).create(folder.path("disk")).unwrap();
        image.resize(8 << 20, how).unwrap();
        image.close().unwrap();
        assert!(folder.img("check disk").contains("128/128 = 100.00% allocated"));
        assert_eq!(folder.space_used("disk") >= 8 * MIB, takes_space, "{how:?}");
        folder.compare("disk", &vec![0; 8 * MIB]);
    }
}

#[test]
fn a_refusal_leaves_the_old_file_or_none() {
    let folder = Folder::new();
    let own_backing = BackingFile::new("old", Format::Raw);
    let refused = [
        (qcow2().cluster_size(1000), "power of two"),
        (qcow2().version(2).extended_l2(true), "version 3"),
        (qcow2().cluster_size(512).size(1 << 40), "this large"),
        (qcow2().size(u64::MAX), "8 EiB"),
        (qcow2().backing(BackingFile::new("absent", Format::Raw)), "not found"),
        (CreateOptions::new(Format::Qcow2), "needs a size"),
        (CreateOptions::new(Format::Raw).size(512).cluster_size(512), "needs a qcow2"),
    ];
    folder.write("old", &[1; 512]);
    for ((options, reason), name) in refused.iter().flat_map(|it| [(it, "old"), (it, "new")]) {
        let error = options.create(folder.path(name)).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    assert!(
        qcow2()
            .backing(own_backing)
            .create(folder.path("old"))
            .unwrap_err()
            .to_string()
            .contains("loop")
    );
    let _in_use = folder.open_read_only("old").unwrap();
    assert!(qcow2().create(folder.path("old")).unwrap_err().to_string().contains("locked"));
    assert!(folder.read("old") == [1; 512] && !folder.path("new").exists());
}

#[test]
fn another_backing_file_leaves_the_rest_of_the_header() {
    let folder = Folder::new();
    folder.write("a base with a long name", &[1; MIB]);
    folder.img("create -f qcow2 disk 1M");
    folder.img("bitmap --add --disable disk kept");
    let name = BackingFile::new("a base with a long name", Format::Raw);
    for (name, byte) in [(Some(&name), 1), (None, 0)] {
        folder.open("disk").set_backing(name).unwrap();
        folder.check("disk");
        folder.compare("disk", &[byte; MIB]);
        assert!(folder.img("info disk").contains("name: kept"));
    }
}
