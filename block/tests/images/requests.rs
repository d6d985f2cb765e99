//! The edges of reading and writing.

use std::sync::Barrier;
use std::thread;

use quoll_block::{ErrorKind, IoVec, IoVecMut, OpenOptions};

use crate::judge::{Folder, KIB, MIB, pattern, read_all};

#[test]
fn requests_stay_inside_the_image_and_its_permissions() {
    for format in ["raw", "qcow2"] {
        let folder = Folder::new();
        folder.img(&format!("create -f {format} disk 1M"));
        let image = folder.open("disk");
        for offset in [image.size() - 1, image.size(), u64::MAX] {
            for result in [image.read_at(&mut [0; 2], offset), image.write_at(&[1; 2], offset)] {
                assert!(matches!(result.unwrap_err().kind(), ErrorKind::OutOfRange { .. }));
            }
        }
        image.write_at(&[], image.size()).unwrap();
        drop(image);
        let error = folder.open_read_only("disk").unwrap().write_at(&[1], 0).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::ReadOnly));
        folder.compare("disk", &[0; MIB]);
    }
}

#[test]
fn a_raw_file_is_padded_to_a_whole_sector() {
    let folder = Folder::new();
    folder.write("disk", &[1; 700]);
    assert_eq!(read_all(&folder.open("disk")), [&[1; 700][..], &[0; 324]].concat());
}

#[test]
fn a_request_may_have_more_pieces_than_the_host_takes() {
    let (folder, data) = (Folder::new(), pattern(1, 64 * KIB));
    folder.img("create -f qcow2 disk 64k");
    let image = folder.open("disk");
    let mut source = IoVec::default();
    data.chunks(13).for_each(|piece| source.push(piece));
    image.write_vectored_at(&source, 0).unwrap();

    let mut bytes = vec![0; data.len()];
    let mut target = IoVecMut::default();
    bytes.chunks_mut(17).for_each(|piece| target.push(piece));
    image.read_vectored_at(&mut target, 0).unwrap();
    assert!(bytes == data);
}

#[test]
fn with_write_through_the_file_is_whole_after_each_write() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 64k");
    let image = OpenOptions::new().write_through(true).open(folder.path("disk")).unwrap();
    image.write_at(&[8; 64 * KIB], 0).unwrap();
    folder.write("copy", &folder.read("disk"));
    folder.check("copy");
    folder.compare("copy", &[8; 64 * KIB]);
}

#[test]
fn simultaneous_writes_to_a_cluster_allocate_it_once() {
    let folder = Folder::new();
    folder.write("base", &vec![1; 8 * MIB]);
    folder.img("create -f qcow2 -b base -F raw disk");
    let (image, data) = (folder.open("disk"), pattern(2, 8 * MIB));
    let barrier = Barrier::new(8);
    thread::scope(|scope| {
        for part in 0..8 {
            let (image, data, barrier) = (&image, &data, &barrier);
            scope.spawn(move || {
                for offset in (part * 8 * KIB..data.len()).step_by(64 * KIB) {
                    barrier.wait();
                    image.write_at(&data[offset..][..8 * KIB], offset as u64).unwrap();
                }
            });
        }
    });
    image.close().unwrap();
    folder.check("disk");
    folder.compare("disk", &data);
    // The header and four tables.
    assert_eq!(folder.read("disk").len(), data.len() + 5 * 64 * KIB);
}

#[test]
fn the_space_of_compressed_clusters_is_used_again_without_showing_through() {
    let (folder, mut model) = (Folder::new(), vec![0; 4 * MIB]);
    fastrand::Rng::with_seed(3).fill(&mut model[..MIB]);
    model[..MIB].iter_mut().for_each(|byte| *byte &= 15);
    folder.write("data", &model);
    folder.img("convert -c -O qcow2 data disk");
    let image = folder.open("disk");
    image.write_at(&model[..MIB], 0).unwrap();
    drop(image);
    let (image, len) = (folder.open("disk"), folder.read("disk").len());
    for offset in (2 * MIB + 100..).step_by(64 * KIB).take(6) {
        model[offset] = 1;
        image.write_at(&[1], offset as u64).unwrap();
    }
    image.close().unwrap();
    assert_eq!(folder.read("disk").len(), len);
    folder.check("disk");
    folder.compare("disk", &model);
}

#[test]
fn a_16_tib_image_takes_writes_all_over() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 16T");
    let image = folder.open("disk");
    let offsets = (1..=300).map(|index| index * (16 << 40) / 300 - 1000);
    offsets.clone().for_each(|offset| image.write_at(&[9; 1000], offset).unwrap());
    image.close().unwrap();
    folder.check("disk");
    let reads: Vec<_> = offsets.map(|offset| format!("read -P 9 {offset} 1000")).collect();
    folder.io("disk", &reads.join(";"));
}
