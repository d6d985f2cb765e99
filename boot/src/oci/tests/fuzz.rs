//! Fuzzes layers and the archives around them.
//!
//! Whatever an image holds, unpacking must not panic, must leave everything outside the cache as it
//! was, and must give either an error or a sound file system.

use std::fs;
use std::io::Write;

use quoll_fuzz::{Rng, edge, filler, mutate, one_in, pick};
use serde_json::json;
use tar::EntryType;

use super::fixture::{Fixture, Layer, config};

/// Returns a path from few names, so that entries often meet.
fn path(rng: &mut Rng, outside: &str) -> String {
    let mut path = if one_in(rng, 10) { format!("{outside}/") } else { String::new() };
    for _ in 0..rng.u8(..3) {
        path += if one_in(rng, 30) { "../" } else { pick(rng, &["a/", "b/", "l/", "./", "/"]) };
    }
    path + pick(rng, &["a", "b", "f", "g", "l", "canary", ".wh.a", ".wh.f", ".wh..wh..opq"])
}

fn layer(rng: &mut Rng, outside: &str) -> Vec<u8> {
    use EntryType::{Block, Char, Directory, Fifo, GNUSparse, Link, Regular, Symlink};
    let mut layer = Layer::new();
    for _ in 0..rng.u8(..8) {
        let kind = match rng.u8(..16) {
            0 => pick(rng, &[Block, Char, Fifo, GNUSparse]),
            1 => Link,
            2..5 => Symlink,
            5..10 => Directory,
            _ => Regular,
        };
        let mut data = if kind == Regular { filler(rng, 20_000) } else { Vec::new() };
        let mut records = vec![("linkpath", path(rng, outside).into_bytes())];
        let number = |rng: &mut Rng| edge(rng).to_string().into_bytes();
        match rng.u8(..24) {
            0 => records.push((pick(rng, &["uid", "size", "GNU.sparse.realsize"]), number(rng))),
            1 => records.push(("mtime", format!("-{}.{}", edge(rng), edge(rng)).into())),
            2 => records.push(("SCHILY.xattr.user.a", filler(rng, 5000))),
            3 => records.push((
                "SCHILY.xattr.system.posix_acl_access",
                [vec![2, 0, 0, 0], filler(rng, 64)].concat(),
            )),
            4 if kind == Regular => {
                let map = format!("{},{}", edge(rng) >> 20, data.len());
                records.extend([("GNU.sparse.size", number(rng)), ("GNU.sparse.map", map.into())]);
            }
            5 if kind == Regular => {
                let map = format!("1\n{}\n{}\n", edge(rng) >> 20, data.len());
                data.splice(..0, format!("{map:\0<512}").into_bytes());
                records.push(("GNU.sparse.realsize", number(rng)));
            }
            _ => {}
        }
        let records = Vec::from_iter(records.iter().map(|(keyword, value)| (*keyword, &value[..])));
        layer.add(kind, &path(rng, outside), &records, &data);
    }
    let mut bytes = layer.finish();
    if one_in(rng, 4) {
        corrupt_header(rng, &mut bytes);
    }
    bytes
}

/// Changes one block, and corrects its checksum as if it were a header.
fn corrupt_header(rng: &mut Rng, archive: &mut [u8]) {
    let index = rng.usize(..archive.len() / 512);
    let block = &mut archive[index * 512..][..512];
    let mut bytes = block.to_vec();
    mutate(rng, &mut bytes);
    bytes.resize(512, 0);
    let mut header = tar::Header::from_byte_slice(&bytes).clone();
    header.set_cksum();
    block.copy_from_slice(header.as_bytes());
}

fn sometimes_mutated(rng: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    if one_in(rng, 12) {
        mutate(rng, &mut bytes);
    }
    bytes
}

fn compress(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut compressed = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
    match rng.u8(..3) {
        0 => flate2::write::GzEncoder::new(&mut compressed, flate2::Compression::fast())
            .write_all(bytes)
            .unwrap(),
        1 => _ = zstd_safe::compress(&mut compressed, bytes, 1).unwrap(),
        _ => compressed.extend(bytes),
    }
    sometimes_mutated(rng, compressed)
}

/// Returns what `docker save` would write for `layers`.
fn docker_archive(rng: &mut Rng, layers: &[Vec<u8>]) -> Vec<u8> {
    let names = Vec::from_iter((0..layers.len()).map(|index| format!("{index}/layer.tar")));
    let manifest = json!([{"Config": "c", "Layers": names}]);
    let mut archive = Layer::new();
    for (name, document) in [("manifest.json", manifest), ("c", config(layers))] {
        let bytes = sometimes_mutated(rng, document.to_string().into());
        archive.add(EntryType::Regular, name, &[], &bytes);
    }
    for (name, layer) in names.iter().zip(layers) {
        archive.add(EntryType::Regular, name, &[], &compress(rng, layer));
    }
    let mut bytes = archive.finish();
    if one_in(rng, 8) {
        corrupt_header(rng, &mut bytes);
    }
    bytes
}

#[test]
fn container_images() {
    let mut unpacked = 0;
    let cases = quoll_fuzz::run(200, |rng| {
        let fixture = Fixture::new();
        let outside = fixture.path("outside");
        fs::create_dir(&outside).unwrap();
        fixture.write("outside/canary", "canary");
        let layers = (0..rng.u8(1..4)).map(|_| layer(rng, outside.to_str().unwrap()));
        let layers = Vec::from_iter(layers);
        let reference = if rng.bool() {
            let blobs = Vec::from_iter(layers.iter().map(|layer| compress(rng, layer)));
            fixture.set_index(&[fixture.manifest(&config(&layers), &blobs)]);
            "oci:./layout"
        } else {
            let archive = docker_archive(rng, &layers);
            fixture.write("layout/archive", compress(rng, &archive));
            "./layout/archive"
        };
        let result = fixture.open(reference);

        let count = |name| fs::read_dir(fixture.path(name)).unwrap().count();
        assert_eq!((count(""), count("outside"), count("cache")), (3, 1, 5));
        assert_eq!(count("cache/unpacked"), usize::from(result.is_ok()));
        assert_eq!(fs::read(outside.join("canary")).unwrap(), b"canary");
        if let Ok(image) = result {
            unpacked += 1;
            // e2fsck takes far longer than the rest of a case.
            if unpacked % 8 == 1 {
                fixture.check(&image.disk);
            }
        }
    });
    assert!(cases == 1 || unpacked > cases / 10, "only {unpacked} images were valid");
}
