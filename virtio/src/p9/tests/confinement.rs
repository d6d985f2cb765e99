//! Nothing outside the share is reached, and nothing in a read-only one is changed.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, FileType, Mode, RenameFlags, inotify, makedev, mknodat, renameat_with};
use rustix::io::Errno;

use super::client::*;

/// All that can change in the tree at `path`, but for access times.
fn state(path: &Path) -> String {
    let file = fs::symlink_metadata(path).unwrap();
    let times = (file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    let mut text = format!("{:?}", (path, file.mode(), file.uid(), file.nlink(), times));
    if file.is_dir() {
        text.extend(fs::read_dir(path).unwrap().map(|entry| state(&entry.unwrap().path())));
    } else if file.is_file() {
        let xattrs = rustix::fs::listxattr(path, &mut [0_u8; 256]);
        text += &format!("{:?}", (fs::read(path).unwrap(), xattrs));
    }
    text
}

/// A share with links to the folder `outside` beside it, and to the file in that.
fn share_with_links(read_only: bool) -> Client {
    let client = Client::with(read_only, TIGHT);
    client.put("../outside/secret", "secret");
    client.put("folder/file", "inside");
    symlink("../outside", client.path("to-folder")).unwrap();
    symlink(client.path("../outside/secret"), client.path("to-file")).unwrap();
    client
}

#[test]
fn dot_dot_stops_at_the_root() {
    let mut client = share_with_links(false);
    let (root, above) = (client.getattr(ROOT).unwrap().inode, client.fid("folder/../../.."));
    assert_eq!(client.getattr(above).unwrap().inode, root);
    assert_eq!(client.walk(ROOT, "../outside"), Err(Errno::NOENT));
    client.lopen(above, RDONLY).unwrap();
    let entries = client.readdir(above, 0, 4096).unwrap();
    assert_eq!(entries.iter().find(|entry| entry.name == b"..").unwrap().inode, root);

    // Nor does it lead out of a folder that the host has taken away.
    let folder = client.fid("folder");
    fs::rename(client.path("folder"), client.path("../outside/folder")).unwrap();
    assert_eq!(client.walk(folder, "../secret"), Err(Errno::NOENT));
}

#[test]
fn a_name_is_one_component_in_every_request() {
    let mut client = share_with_links(false);
    let (file, before) = (client.fid("folder/file"), state(&client.path("..")));
    let absolute = client.path("../outside/secret");
    for name in
        ["", ".", "..", "../outside/secret", "to-folder/", "a\0b", absolute.to_str().unwrap()]
    {
        let results = [
            client.create(name, RDWR | TRUNC, 0o644).map(drop),
            client.mkdir(ROOT, name, 0o755),
            client.mknod(name, 0o010_644),
            client.symlink(name, b"x"),
            client.link(file, name),
            client.unlinkat(ROOT, name, 0),
            client.renameat((ROOT, name), (ROOT, "x")),
            client.renameat((ROOT, "folder"), (ROOT, name)),
            client.send(&message(20).d(file).d(ROOT).s(name)),
        ];
        assert_eq!(results, [Err(Errno::INVAL); 9], "{name}");
        if !matches!(name, "." | "..") {
            assert_eq!(client.walk_names(ROOT, &[name.as_bytes()]), Err(Errno::INVAL));
        }
    }
    assert_eq!(state(&client.path("..")), before);
}

#[test]
fn a_symbolic_link_is_never_followed() {
    let mut client = share_with_links(false);
    let before = state(&client.path("../outside"));
    let (folder, file) = (client.fid("to-folder"), client.fid("to-file"));
    assert_eq!(client.getattr(file).unwrap().mode >> 12, 0o12);
    assert_eq!(client.walk(folder, "secret"), Err(Errno::NOTDIR));
    assert_eq!(client.mkdir(folder, "new", 0o755), Err(Errno::NOTDIR));
    assert_eq!(client.unlinkat(folder, "secret", 0), Err(Errno::NOTDIR));
    assert_eq!(client.renameat((folder, "secret"), (ROOT, "x")), Err(Errno::NOTDIR));
    assert_eq!(client.lopen(folder, RDONLY), Err(Errno::LOOP));
    assert_eq!(client.lopen(file, RDWR), Err(Errno::LOOP));
    assert_eq!(client.create("to-file", RDWR | TRUNC, 0o644), Err(Errno::LOOP));
    assert_eq!(client.set(file, SET_SIZE, 0), Err(Errno::LOOP));
    assert_eq!(client.set(file, SET_MODE, 0o777), Err(Errno::OPNOTSUPP));
    assert_eq!(client.set_xattr(file, "user.a", b"x", 0), Err(Errno::PERM));
    client.symlink("dangling", b"../outside/new").unwrap();
    assert_eq!(client.create("dangling", RDWR, 0o644), Err(Errno::LOOP));

    // These work, on the link itself.
    client.setattr(file, 0x1b6, 0, [1, 2, 3, 4]).unwrap();
    client.link(file, "twin").unwrap();
    let twin = fs::symlink_metadata(client.path("twin")).unwrap();
    assert_eq!((twin.is_symlink(), twin.mtime()), (true, 3));
    assert_eq!(state(&client.path("../outside")), before);
}

#[test]
fn a_folder_that_turns_into_a_link_leads_nowhere() {
    let mut client = share_with_links(false);
    client.put("folder/secret", "public");
    let (folder, link) = (client.path("folder"), client.path("to-folder"));
    let (before, stop) = (state(&client.path("../outside")), AtomicBool::new(false));
    let mut seen = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The count ends this thread if the other one panics.
            for _ in (0..1_000_000).take_while(|_| !stop.load(Ordering::Relaxed)) {
                renameat_with(CWD, &folder, CWD, &link, RenameFlags::EXCHANGE).unwrap();
                std::thread::yield_now();
            }
        });
        while seen.len() < 200 {
            let Ok(fid) = client.open("folder/secret", RDWR) else { continue };
            if seen.len() % 20 == 0 {
                client.evict();
            }
            seen.extend(client.contents(fid));
            let _ = client.write(fid, 0, b"public");
            client.clunk(fid).unwrap();
            if let Ok(fid) = client.open("to-folder/secret", RDONLY) {
                seen.extend(client.contents(fid));
            }
        }
        stop.store(true, Ordering::Relaxed);
    });
    assert!(seen.iter().all(|contents| contents == "public"));
    assert_eq!(state(&client.path("../outside")), before);
}

#[test]
fn special_files_are_made_but_never_opened() {
    let mut client = Client::new();
    client.mknod("fifo", 0o010_666).unwrap();
    let mut names = vec!["fifo"];
    let (kind, device) = (FileType::CharacterDevice, makedev(240, 300));
    let allowed = mknodat(CWD, client.path("probe"), kind, Mode::empty(), device);
    assert_eq!(client.mknod("device", 0o020_666), allowed);
    if allowed.is_ok() {
        let fid = client.fid("device");
        assert_eq!(client.getattr(fid).unwrap().device, device);
        names.push("device");
    }
    for name in names {
        // With this end open, a wrong open would succeed instead of hanging.
        let _fifo = fs::File::options().read(true).write(true).open(client.path("fifo")).unwrap();
        let fid = client.fid(name);
        let watch = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
        inotify::add_watch(&watch, client.path(name), inotify::WatchFlags::OPEN).unwrap();
        assert_eq!(client.lopen(fid, RDWR), Err(Errno::NXIO));
        assert_eq!(client.set(fid, SET_SIZE, 0), Err(Errno::NXIO));
        client.set(fid, SET_MODE, 0o600).unwrap();
        assert_eq!(rustix::io::read(&watch, &mut [0; 64]), Err(Errno::AGAIN));
        assert_eq!(client.create(name, RDWR, 0o644), Err(Errno::NXIO));
    }
}

#[test]
fn a_read_only_share_refuses_every_change() {
    let mut client = share_with_links(true);
    let before = state(&client.path(".."));
    let (folder, file) = (client.fid("folder"), client.fid("folder/file"));
    let open = client.open("folder/file", RDONLY).unwrap();
    assert_eq!(client.contents(open).unwrap(), "inside");
    assert_eq!(client.write(open, 0, b"x"), Err(Errno::BADF));
    let mut results = vec![
        client.create("new", RDONLY, 0o644).map(drop),
        client.mkdir(ROOT, "new", 0o755),
        client.mknod("new", 0o010_644),
        client.symlink("new", b"x"),
        client.link(file, "new"),
        client.unlinkat(folder, "file", 0),
        client.renameat((folder, "file"), (ROOT, "new")),
        client.send(&message(20).d(file).d(ROOT).s("new")),
        client.set_xattr(file, "user.a", b"x", 0),
    ];
    results.extend([WRONLY, RDWR, 3, TRUNC].map(|flags| client.lopen(file, flags).map(drop)));
    results.extend((0..7).map(|bit| client.set(open, 1 << bit, 0)));
    results.push(client.send(&message(122).d(file)));
    assert_eq!(results, vec![Err(Errno::ROFS); 21]);
    assert_eq!(state(&client.path("..")), before);
}

/// The type and fields of each request: fid, name, flags or mode, number, byte.
const SHAPES: [(u8, &str); 25] = [
    (8, "f"),
    (12, "fm"),
    (14, "fnmmm"),
    (16, "fnnm"),
    (18, "fnmmmm"),
    (20, "ffn"),
    (22, "f"),
    (24, "fq"),
    (26, "fmmmmqqqqq"),
    (30, "ffn"),
    (32, "fnqm"),
    (40, "fqm"),
    (50, "fm"),
    (52, "fbmqqmn"),
    (54, "fbqqmn"),
    (70, "ffn"),
    (72, "fnmm"),
    (74, "fnfn"),
    (76, "fnm"),
    (104, "ffnnm"),
    (108, "bb"),
    (116, "fqm"),
    (118, "fqmqq"),
    (120, "f"),
    (122, "f"),
];

fn random_request(random: &mut fastrand::Rng) -> Message {
    const NAMES: [&str; 11] = [
        "folder",
        "file",
        "to-folder",
        "to-file",
        "secret",
        "outside",
        "..",
        "../outside",
        "a",
        "user.a",
        "",
    ];
    let name = |random: &mut fastrand::Rng| random.choice(NAMES).unwrap();
    if random.u8(..3) == 0 {
        let (from, to, count) = (random.u32(..8), random.u32(1..8), random.u16(..3));
        return (0..count).fold(message(110).d(from).d(to).w(count), |all, _| all.s(name(random)));
    }
    let (kind, shape) = random.choice(SHAPES).unwrap();
    shape.chars().fold(message(kind), |request, field| match field {
        'f' => request.d(random.u32(..8)),
        'n' => request.s(name(random)),
        'm' => request.d(random.choice([0, 1, 2, 8, 0x200, 0o755, 0o1002, 0o010_777, !0]).unwrap()),
        'q' => request.q(random.choice([0, 0, 1, 8, u64::MAX]).unwrap()),
        _ => request.raw(&[random.u8(..3)]),
    })
}

#[test]
fn random_requests_change_nothing_that_they_may_not() {
    for seed in 0..20 {
        let read_only = seed % 2 == 0;
        let mut client = share_with_links(read_only);
        let guarded = client.temp.path().join(if read_only { "" } else { "outside" });
        let (before, mut random) = (state(&guarded), fastrand::Rng::with_seed(seed));
        for _ in 0..1500 {
            if let Ok(reply) = client.call(&random_request(&mut random)) {
                assert!(!reply.0.starts_with(b"\x06\0\0\0secret"), "seed {seed}");
            }
        }
        assert_eq!(state(&guarded), before, "seed {seed}");
        // The guest may have shut an ordinary user out of the temporary folder.
        let mut chmod = std::process::Command::new("chmod");
        assert!(chmod.args(["-R", "u+rwx"]).arg(client.temp.path()).status().unwrap().success());
    }
}
