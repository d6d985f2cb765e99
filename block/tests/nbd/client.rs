//! Our client against qemu-nbd.

use std::net::TcpListener;

use quoll_block::{BackingFile, CreateOptions, Format, Image, OpenOptions};

use crate::judge::{KIB, MIB, pattern, read_all};
use crate::peers::{Folder, QemuNbd, exercise, uri};

fn raw() -> OpenOptions {
    OpenOptions::new().format(Format::Raw)
}

#[test]
fn threads_share_a_connection() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 8M");
    let server = QemuNbd::start(&folder, "--discard=unmap --cache=writeback -x a/b disk");
    let model = exercise(&[&raw().open(uri(&folder, "a%2Fb")).unwrap()], 300);
    drop(server);
    folder.compare("disk", &model);
}

#[test]
fn any_request_works_on_large_blocks() {
    let folder = Folder::new();
    folder.img("create -f raw disk 4M");
    let limits = "driver=blkdebug,align=4096,image.driver=file,image.filename=disk";
    let _server = QemuNbd::start(&folder, &format!("--discard=unmap --image-opts {limits}"));
    let model = exercise(&[&raw().open(uri(&folder, "")).unwrap()], 200);
    assert!(folder.read("disk") == model);
}

#[test]
fn qcow2_is_made_and_used_on_an_export() {
    let folder = Folder::new();
    folder.write("disk", &pattern(1, 16 * MIB));
    let server = QemuNbd::start(&folder, "-f raw --discard=unmap disk");
    let address = uri(&folder, "");
    CreateOptions::new(Format::Qcow2).size(4 << 20).create(&address).unwrap().close().unwrap();
    let image = Image::open(&address).unwrap();
    assert_eq!((image.format(), image.size()), (Format::Qcow2, 4 << 20));
    let model = exercise(&[&image], 100);
    image.close().unwrap();
    assert!(OpenOptions::new().check(&address, None).unwrap().findings.is_empty());
    let error = CreateOptions::new(Format::Raw).size(17 << 20).create(&address).unwrap_err();
    assert_eq!(error.os_error(), Some(libc::ENOSPC));
    drop(server);
    assert!(folder.img("check disk").starts_with("No errors"));
    folder.compare("disk", &model);
}

#[test]
fn holes_are_seen_and_made() {
    let folder = Folder::new();
    folder.img("create -f qcow2 disk 8G");
    folder.io("disk", "write -P 7 1M 128k");
    let _server = QemuNbd::start(&folder, "--discard=unmap disk");
    let image = raw().open(uri(&folder, "")).unwrap();
    let extent = |offset| {
        let extent = image.extent(offset, (8 << 30) - offset).unwrap();
        (extent.len, extent.zero, extent.allocated)
    };
    assert_eq!(extent(0), (1 << 20, true, false));
    assert_eq!(extent((1 << 20) + 1), ((128 << 10) - 1, false, true));
    // Longer than any one request may be.
    let mut seen = vec![1; 40 * MIB];
    image.read_at(&mut seen, 0).unwrap();
    assert!(seen == [vec![0; MIB], vec![7; 128 * KIB], vec![0; 39 * MIB - 128 * KIB]].concat());
    image.discard(0, 5 << 30).unwrap();
    assert_eq!(extent(0), (1 << 30, true, false));
}

#[test]
fn refusals_say_why() {
    let folder = Folder::new();
    let refusal = |export| raw().open(uri(&folder, export)).unwrap_err().to_string();
    assert!(refusal("").contains("cannot connect to the NBD server: No such file"));
    let data = pattern(2, MIB);
    folder.write("disk", &data);
    let _server = QemuNbd::start(&folder, "-f raw -r -x right disk");
    assert!(refusal("wrong").contains("there is no export 'wrong'"));
    assert!(refusal("right").contains("the NBD export is read-only"));

    let old_form = format!("nbd:unix:{}:exportname=right", folder.socket().display());
    assert!(read_all(&raw().read_only(true).open(&old_form).unwrap()) == data);
    let mut overlay = raw().snapshot(true).open(&old_form).unwrap();
    overlay.write_at(b"x", 0).unwrap();
    assert!(read_all(&overlay)[1..] == data[1..]);
    assert_eq!(overlay.commit(|_| {}).unwrap_err().os_error(), Some(libc::EROFS));
}

#[test]
fn an_export_is_a_backing_file_and_takes_a_commit() {
    let folder = Folder::new();
    let mut data = pattern(3, MIB);
    folder.write("base", &data);
    let _server = QemuNbd::start(&folder, "-f raw base");
    folder.img(&format!("create -f qcow2 -F raw -b {} top", uri(&folder, "")));
    let mut top = folder.open("top");
    let name = top.chain().unwrap()[0].backing.clone().unwrap().path;
    assert_eq!(BackingFile::locate(top.path(), &name), name);
    top.write_at(b"changed", 70_000).unwrap();
    data[70_000..][..7].copy_from_slice(b"changed");
    assert!(read_all(&top) == data);
    top.commit(|_| {}).unwrap();
    assert!(folder.read("base") == data);
}

#[test]
fn a_qcow2_image_on_an_export_takes_a_commit_over_one_connection() {
    let folder = Folder::new();
    folder.img("create -f qcow2 base 1M");
    // An export cannot grow, so the cluster must be there already.
    folder.io("base", "write -P 1 0 64k");
    let _server = QemuNbd::start(&folder, "-f raw base");
    folder.img(&format!("create -f qcow2 -F qcow2 -b {} top", uri(&folder, "")));
    let mut top = folder.open("top");
    top.write_at(b"changed", 100).unwrap();
    top.commit(|_| {}).unwrap();
    assert!(folder.read("base").windows(7).any(|bytes| bytes == b"changed"));
}

#[test]
fn a_rebase_onto_an_export_takes_one_connection() {
    let (folder, data) = (Folder::new(), pattern(5, MIB));
    folder.write("old", &data);
    folder.write("new", &pattern(6, MIB));
    folder.img("create -f qcow2 -b old -F raw top");
    let _server = QemuNbd::start(&folder, "-f raw -r -e 1 new");
    let mut top = folder.open("top");
    top.rebase(Some(&BackingFile::new(uri(&folder, ""), Format::Raw)), drop).unwrap();
    top.close().unwrap();
    folder.compare("top", &data);
}

#[test]
fn an_image_reaches_across_the_network_only_if_trusted() {
    let folder = Folder::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("nbd://{}", listener.local_addr().unwrap());
    folder.img(&format!("create -f qcow2 -u -F raw -b {address} top 1M"));
    assert!(folder.refusal("top").contains("remote-backing"));
    OpenOptions::new().backing(false).open(folder.path("top")).unwrap();
    listener.set_nonblocking(true).unwrap();
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);

    let (data, trusting) = (pattern(4, MIB), OpenOptions::new().remote_backing(true));
    folder.write("base", &data);
    let _base = QemuNbd::on(listener.into(), &folder, "-f raw -r base");
    assert!(read_all(&trusting.open(folder.path("top")).unwrap()) == data);
    // The caller's own choice needs no trust.
    let named = CreateOptions::new(Format::Qcow2).backing(BackingFile::new(address, Format::Raw));
    assert!(read_all(&named.create(folder.path("new")).unwrap()) == data);

    // Copies on write would send the local file to the server.
    folder.img(&format!("create -f qcow2 -F raw -b {} far", folder.path("base").display()));
    let _far = QemuNbd::start(&folder, "-f raw far");
    assert!(Image::open(uri(&folder, "")).unwrap_err().to_string().contains("remote-backing"));
    assert!(read_all(&trusting.open(uri(&folder, "")).unwrap()) == data);
}

#[test]
fn a_dead_server_fails_every_request_and_flush() {
    let folder = Folder::new();
    folder.img("create -f raw disk 8M");
    let server = QemuNbd::start(&folder, "-f raw disk");
    let image = raw().open(uri(&folder, "")).unwrap();
    let started = std::sync::Barrier::new(9);
    std::thread::scope(|scope| {
        for index in 0..8 {
            let (image, started) = (&image, &started);
            scope.spawn(move || {
                let mut bytes = vec![1; 4096 << index];
                image.write_at(&bytes, 0).unwrap();
                started.wait();
                while image.read_at(&mut bytes, 0).and(image.write_at(&bytes, 0)).is_ok() {}
            });
        }
        started.wait();
        drop(server);
    });
    assert!(
        image.read_at(&mut [0], 0).unwrap_err().to_string().contains("lost the NBD connection")
    );
    assert!(image.flush().is_err() && image.flush().is_err() && image.close().is_err());
}
