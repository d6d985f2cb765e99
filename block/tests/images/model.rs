//! Seeded random requests on each kind of image, compared with a byte array.

use std::thread;

use fastrand::Rng;
use quoll_block::{DetectZeros, Format, Image, IoVec, IoVecMut, OpenOptions};

use crate::judge::{Folder, KIB, MIB, pattern, read_all};

/// Not a whole number of clusters.
const SIZE: usize = 5 * MIB + 1536;

/// Makes `disk` from `lines` of `qemu-img`, which may use the raw file `data`.
fn prepare(lines: &[&str]) -> Folder {
    let folder = Folder::new();
    folder.write("data", &pattern(0, SIZE));
    lines.iter().for_each(|line| drop(folder.img(&line.replace("SIZE", &SIZE.to_string()))));
    folder
}

/// Takes turns with QEMU at writing `disk`, and has each judge the other.
fn exercise(folder: &Folder, seed: u64) {
    let mut random = Rng::with_seed(seed);
    folder.img("convert -O raw disk start");
    let mut model = folder.read("start");
    for direct in [false, true] {
        let zeros = random.choice([DetectZeros::Off, DetectZeros::On, DetectZeros::Unmap]).unwrap();
        let options = OpenOptions::new().ignore_flushes(true).direct(direct).detect_zeros(zeros);
        let image = options.open(folder.path("disk")).unwrap();
        let format = image.format();
        assert!(read_all(&image) == model, "seed {seed}: the image reads wrong on opening");
        (0..150).for_each(|_| step(&image, &mut model, 0, &mut random));
        assert!(read_all(&image) == model, "seed {seed}: the image reads wrong after writes");
        check_extents(&image, &model);
        drop(image);
        folder.compare("disk", &model);
        if format == Format::Qcow2 {
            folder.check("disk");
            qemu_writes(folder, &mut model, &mut random);
        }
    }
}

/// One request to the part of the image from `base` on that `model` stands for.
fn step(image: &Image, model: &mut [u8], base: usize, random: &mut Rng) {
    let unit = random.choice([1, 512, 4 * KIB]).unwrap();
    let start = random.usize(..model.len()) / unit * unit;
    let most = random.choice([600, 5 * KIB, 20 * KIB, 200 * KIB]).unwrap();
    let len = random.usize(..most).next_multiple_of(unit).min(model.len() - start);
    let (offset, expected) = ((base + start) as u64, &mut model[start..][..len]);
    let piece = random.usize(len / 40 + 1..len + 2);
    match random.u8(..26) {
        0 => image.flush().unwrap(),
        1..8 => {
            let mut bytes = vec![0xa5; len];
            let mut target = IoVecMut::default();
            bytes.chunks_mut(piece).for_each(|piece| target.push(piece));
            image.read_vectored_at(&mut target, offset).unwrap();
            assert!(bytes == expected, "{len} bytes at {offset} read wrong");
        }
        8..10 => {
            expected.fill(0);
            image.write_zeros(offset, len as u64, random.bool()).unwrap();
        }
        10 => {
            expected.fill(0);
            image.write_at(expected, offset).unwrap();
        }
        11..13 => {
            let old = expected.to_vec();
            image.discard(offset, len as u64).unwrap();
            image.read_at(expected, offset).unwrap();
            assert!(expected.iter().zip(old).all(|(new, old)| *new == 0 || *new == old));
        }
        13 if image.format() == Format::Qcow2 => {
            let size = usize::try_from(image.cluster_size().unwrap()).unwrap();
            let first = (base + start).next_multiple_of(size) - base;
            if let Some(clusters) = model.get_mut(first..first + len.next_multiple_of(size)) {
                clusters.copy_from_slice(&pattern(random.u64(..), clusters.len()));
                image.write_compressed(clusters, (base + first) as u64).unwrap();
            }
        }
        _ => {
            expected.copy_from_slice(&pattern(random.u64(..), len));
            let mut source = IoVec::default();
            expected.chunks(piece).for_each(|piece| source.push(piece));
            image.write_vectored_at(&source, offset).unwrap();
        }
    }
}

fn check_extents(image: &Image, model: &[u8]) {
    let mut rest = model;
    while !rest.is_empty() {
        let extent = image.extent((model.len() - rest.len()) as u64, rest.len() as u64).unwrap();
        let bytes = rest.split_off(..extent.len.try_into().unwrap()).unwrap();
        assert!(!bytes.is_empty());
        assert!(!extent.zero || bytes.iter().all(|byte| *byte == 0));
    }
}

/// Has QEMU write data, and zero clusters with and without space.
fn qemu_writes(folder: &Folder, model: &mut [u8], random: &mut Rng) {
    let commands = [("-P 7", 7), ("-z", 0), ("-z -u", 0)].repeat(3).into_iter();
    let commands = commands.map(|(flags, byte)| {
        let len = random.usize(1..300 * KIB);
        let offset = random.usize(..model.len() - len);
        model[offset..][..len].fill(byte);
        format!("write {flags} {offset} {len}")
    });
    folder.io("disk", &commands.collect::<Vec<_>>().join(";"));
}

fn exercise_empty(options: &str, seed: u64) {
    exercise(&prepare(&[&format!("create -f qcow2 -o {options} disk SIZE")]), seed);
}

#[test]
fn raw() {
    exercise(&prepare(&["convert -O raw data disk"]), 1);
}

#[test]
fn version_2() {
    exercise_empty("compat=0.10", 2);
}

#[test]
fn every_cluster_size() {
    (9..=21).for_each(|bits| exercise_empty(&format!("cluster_size={}", 1 << bits), bits));
}

#[test]
fn every_refcount_width() {
    for bits in [1, 2, 4, 8, 16, 32, 64] {
        exercise_empty(&format!("cluster_size=1k,refcount_bits={bits}"), 100 + bits);
    }
}

#[test]
fn extended_l2() {
    for (cluster, seed) in ["16k", "128k", "2M"].into_iter().zip(400..) {
        let options = format!("extended_l2=on,cluster_size={cluster}");
        exercise_empty(&options, seed);
        exercise(&prepare(&[&format!("convert -c -O qcow2 -o {options} data disk")]), seed);
        for more in ["", ",preallocation=metadata"] {
            exercise(
                &prepare(&[&format!("create -f qcow2 -o {options}{more} -b data -F raw disk")]),
                seed,
            );
        }
    }
}

#[test]
fn a_version_2_overlay_hides_its_backing_file_with_data() {
    exercise(&prepare(&["create -f qcow2 -o compat=0.10 -b data -F raw disk 6M"]), 8);
}

#[test]
fn preallocated_or_with_lazy_refcounts() {
    exercise_empty("preallocation=metadata", 3);
    exercise_empty("lazy_refcounts=on", 4);
}

#[test]
fn compressed_clusters() {
    let kinds = [
        "compat=0.10",
        "cluster_size=512",
        "cluster_size=2M",
        "compression_type=zstd",
        "compression_type=zstd,cluster_size=1M",
        "cluster_size=4k,refcount_bits=2",
    ];
    for (options, seed) in kinds.into_iter().zip(200..) {
        let folder = prepare(&[&format!("convert -c -O qcow2 -o {options} data disk")]);
        assert!(folder.img("map --output=json disk").contains(r#""compressed": true"#));
        exercise(&folder, seed);
    }
}

#[test]
fn a_chain_of_unequal_sizes() {
    // The middle is the smallest, and hides the end of the base.
    let folder = prepare(&[
        "create -f qcow2 -o cluster_size=4k -b data -F raw middle 3000320",
        "create -f qcow2 -b middle -F qcow2 disk 6M",
    ]);
    folder.io("middle", "write -P 1 100k 300k; write -z 1M 200k; write -c -P 2 2M 4k");
    let before = [folder.read("data"), folder.read("middle")];
    exercise(&folder, 5);
    assert!(before == [folder.read("data"), folder.read("middle")]);
}

#[test]
fn an_overlay_smaller_than_its_compressed_base() {
    let lines = ["convert -c -O qcow2 data base", "create -f qcow2 -b base -F qcow2 disk 2000384"];
    exercise(&prepare(&lines), 6);
}

#[test]
fn internal_snapshots_keep_their_contents() {
    for (flags, seed) in ["", "-c", "-o cluster_size=512", "-o compat=0.10", "-o extended_l2=on"]
        .into_iter()
        .zip(300..)
    {
        let convert = format!("convert -O qcow2 {flags} data disk");
        let folder = prepare(&[&convert, "snapshot -c first disk"]);
        exercise(&folder, seed);
        folder.img("convert -O raw disk at-second");
        folder.open("disk").create_snapshot("second").unwrap();
        exercise(&folder, seed + 50);
        // Each applies the other's.
        folder.img("snapshot -a second disk");
        folder.compare("disk", &folder.read("at-second"));
        folder.open("disk").apply_snapshot("first").unwrap();
        folder.compare("disk", &folder.read("data"));
        folder.open("disk").delete_snapshot("first").unwrap();
        exercise(&folder, seed + 60);
        folder.img("convert -l second -O raw disk again");
        assert!(folder.read("again") == folder.read("at-second"));
        folder.open("disk").delete_snapshot("2").unwrap();
        exercise(&folder, seed + 70);
    }
}

#[test]
fn the_refcount_table_grows_and_the_cache_overflows() {
    // The first table counts 2 MiB of file, and the L2 tables alone fill the cache's dirty half.
    let folder = prepare(&["create -f qcow2 -o cluster_size=512,refcount_bits=64 disk 24M"]);
    let table = folder.peek("disk", 48);
    let model = pattern(7, 24 * MIB);
    let image = folder.open("disk");
    image.write_at(&model, 0).unwrap();
    assert!(read_all(&image) == model);
    image.close().unwrap();
    assert_ne!(folder.peek("disk", 48), table);
    folder.check("disk");
    folder.compare("disk", &model);
}

#[test]
fn threads_share_an_image() {
    let kinds = [
        "convert -c -O qcow2 -o cluster_size=16k data disk",
        "create -f qcow2 -o cluster_size=512,refcount_bits=64 -b data -F raw disk",
        "create -f qcow2 -o extended_l2=on -b data -F raw disk",
    ];
    for (kind, direct) in kinds.into_iter().flat_map(|kind| [(kind, false), (kind, true)]) {
        let folder = prepare(&[kind]);
        let options = OpenOptions::new().ignore_flushes(true).direct(direct);
        let (image, mut model) = (options.open(folder.path("disk")).unwrap(), folder.read("data"));
        // Neighbours meet in the middle of a cluster.
        let share = SIZE / 8 + 1;
        thread::scope(|scope| {
            for (index, part) in model.chunks_mut(share).enumerate() {
                let (image, mut random) = (&image, Rng::with_seed(index as u64));
                scope.spawn(move || {
                    (0..200).for_each(|_| step(image, part, index * share, &mut random));
                });
            }
        });
        image.close().unwrap();
        folder.check("disk");
        folder.compare("disk", &model);
    }
}
