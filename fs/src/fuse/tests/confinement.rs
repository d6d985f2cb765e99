//! Tests that nothing outside the share is reached, not even in a race with the host's renames, and
//! that nothing in a read-only share is changed.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{CWD, FileType, Mode, inotify, makedev, mknodat};

use super::*;
use crate::testing::while_swapping;

#[test]
fn dot_dot_leads_nowhere() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        let root = client.getattr(ROOT).unwrap().ino;
        let entries = client.list(ROOT, 4096).unwrap();
        let (entry, dirent, _) = entries.iter().find(|(.., name)| name == "..").unwrap();
        assert_eq!((entry.nodeid, dirent.ino), (0, root));
        assert_eq!(client.walk("subdir/.."), Err(Errno::INVAL));
    }
}

#[test]
fn a_name_is_one_component_in_every_request() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        let file = client.id("subdir/file");
        let before = describe_tree(&client.path(".."));
        let absolute = client.path("../outside/secret");
        for name in ["", ".", "..", "../outside/secret", "to-subdir/", absolute.to_str().unwrap()] {
            let results = [
                client.lookup(ROOT, name).map(drop),
                client.create(ROOT, name, 0o644).map(drop),
                client.mkdir(ROOT, name, 0o755).map(drop),
                client.mknod(name, 0o010_644, 0).map(drop),
                client.symlink(name, "x").map(drop),
                client.link(file, name).map(drop),
                client.unlink(ROOT, name),
                client.call(op::RMDIR, ROOT, &[&c_string(name)]).map(drop),
                client.rename((ROOT, name), (ROOT, "x"), 0),
                client.rename((ROOT, "subdir"), (ROOT, name), libc::RENAME_EXCHANGE),
            ];
            assert_eq!(results, [Err(Errno::INVAL); 10], "{name}");
        }
        assert_eq!(client.call(op::LOOKUP, ROOT, &[b"subdir"]), Err(Errno::INVAL), "no NUL");
        assert_eq!(describe_tree(&client.path("..")), before);
    }
}

#[test]
fn a_symbolic_link_is_never_followed() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        let before = describe_tree(&client.path("../outside"));
        let directory = client.id("to-subdir");
        let file = client.id("to-file");
        assert_eq!(client.getattr(file).unwrap().mode >> 12, 0o12);
        assert_eq!(client.call(op::READLINK, directory, &[]).unwrap(), b"../outside");
        assert_eq!(client.lookup(directory, "secret"), Err(Errno::NOTDIR));
        assert_eq!(client.list(directory, 4096), Err(Errno::NOTDIR));
        assert_eq!(client.mkdir(directory, "new", 0o755), Err(Errno::NOTDIR));
        assert_eq!(client.unlink(directory, "secret"), Err(Errno::NOTDIR));
        assert_eq!(client.rename((directory, "secret"), (ROOT, "x"), 0), Err(Errno::NOTDIR));
        assert_eq!(client.open(file, OFlags::RDWR), Err(Errno::LOOP));
        assert_eq!(client.create(ROOT, "to-file", 0o644), Err(Errno::STALE));
        assert_eq!(client.set(file, FATTR_SIZE, 0), Err(Errno::LOOP));
        assert_eq!(client.set(file, FATTR_MODE, 0o777), Err(Errno::OPNOTSUPP));
        assert_eq!(client.set_xattr(file, "user.a", b"x"), Err(Errno::PERM));
        client.symlink("dangling", "../outside/new").unwrap();
        assert_eq!(client.create(ROOT, "dangling", 0o644), Err(Errno::STALE));

        // These requests work, on the link itself.
        client.set(file, FATTR_MTIME, 3).unwrap();
        client.link(file, "twin").unwrap();
        let twin = fs::symlink_metadata(client.path("twin")).unwrap();
        assert_eq!((twin.is_symlink(), twin.mtime()), (true, 3));
        assert_eq!(describe_tree(&client.path("../outside")), before);
    }
}

#[test]
fn special_files_are_made_but_never_opened() {
    for model in MODELS {
        let mut client = Client::under(model);
        let is_mapped = model == SecurityModel::MappedXattr;
        mknodat(CWD, client.path("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
        let kind = FileType::CharacterDevice;
        let allowed = mknodat(CWD, client.path("device"), kind, Mode::RWXU, makedev(240, 300));
        // This is how the guest encodes the major number 240 and the minor number 300.
        let rdev = 0x0010_f02c;
        let made = client.mknod("own", 0o020_666, rdev).map(|entry| entry.attr.rdev);
        assert_eq!(made, if is_mapped { Ok(rdev) } else { allowed.map(|()| rdev) });
        // With this end open, a wrong open would succeed instead of hanging.
        let _fifo = fs::File::options().read(true).write(true).open(client.path("fifo")).unwrap();
        for name in ["fifo"].into_iter().chain(allowed.ok().map(|()| "device")) {
            let watch = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
            inotify::add_watch(&watch, client.path(name), inotify::WatchFlags::OPEN).unwrap();
            let entry = client.lookup(ROOT, name).unwrap();
            assert_eq!(entry.attr.rdev, if name == "fifo" { 0 } else { rdev });
            assert_eq!(client.open(entry.nodeid, OFlags::RDWR), Err(Errno::NXIO));
            assert_eq!(client.set(entry.nodeid, FATTR_SIZE, 0), Err(Errno::NXIO));
            assert_eq!(client.call(op::READLINK, entry.nodeid, &[]), Err(Errno::INVAL));
            assert_eq!(client.create(ROOT, name, 0o644), Err(Errno::STALE));
            assert_eq!(rustix::io::read(&watch, &mut [0; 64]), Err(Errno::AGAIN));
        }
    }
}

#[test]
fn a_read_only_share_refuses_every_change() {
    for model in MODELS {
        let mut client = Client::with_links(model, true);
        let before = describe_tree(&client.path(".."));
        let directory = client.id("subdir");
        let file = client.id("subdir/file");
        let fh = client.open(file, OFlags::RDONLY | OFlags::TRUNC).unwrap().fh;
        assert_eq!(client.contents(file, fh).unwrap(), "inside");
        assert_eq!(client.write(fh, "x"), Err(Errno::BADF));
        let append = WriteIn { fh, flags: OFlags::APPEND.bits(), ..WriteIn::default() };
        assert_eq!(client.write_with(append, "x"), Err(Errno::BADF));
        let allocate = FallocateIn { fh, length: 99, ..FallocateIn::default() };
        let copy =
            CopyFileRangeIn { fh_in: fh, fh_out: fh, off_out: 9, len: 1, ..Default::default() };
        let mut results = vec![
            client.create(ROOT, "new", 0o644).map(drop),
            client.mkdir(ROOT, "new", 0o755).map(drop),
            client.mknod("new", 0o010_644, 0).map(drop),
            client.symlink("new", "x").map(drop),
            client.link(file, "new").map(drop),
            client.unlink(directory, "file"),
            client.call(op::RMDIR, ROOT, &[&c_string("subdir")]).map(drop),
            client.rename((directory, "file"), (ROOT, "new"), 0),
            client.set_xattr(file, "user.a", b"x"),
            client.call(op::REMOVEXATTR, file, &[&c_string("user.a")]).map(drop),
            client.call(op::FALLOCATE, file, &[allocate.as_bytes()]).map(drop),
            client.call(op::COPY_FILE_RANGE, file, &[copy.as_bytes()]).map(drop),
        ];
        let modes = [OFlags::WRONLY, OFlags::RDWR, OFlags::WRONLY | OFlags::RDWR];
        results.extend(modes.map(|flags| client.open(file, flags).map(drop)));
        results.extend((0..12).map(|bit| client.set(file, 1 << bit, 0).map(drop)));
        assert_eq!(results, vec![Err(Errno::ROFS); 27]);
        assert_eq!(describe_tree(&client.path("..")), before);
    }
}

#[test]
fn a_directory_that_turns_into_a_link_leads_nowhere() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        client.put("subdir/secret", "public");
        while_swapping(&mut client, ["subdir", "to-subdir"], |client| {
            let mut seen = Vec::new();
            for path in ["subdir/secret", "to-subdir/secret"].into_iter().cycle() {
                let Ok(id) = client.walk(path) else { continue };
                let Ok(OpenOut { fh, .. }) = client.open(id, OFlags::RDWR) else { continue };
                if seen.len() % 20 == 0 {
                    client.evict();
                }
                seen.extend(client.contents(id, fh));
                let _ = client.write(fh, "public");
                client.release(fh);
                if seen.len() == 100 {
                    break;
                }
            }
            assert!(seen.iter().all(|contents| contents == "public"));
        });
    }
}

#[test]
fn a_file_that_turns_into_a_link_is_changed_alone() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        client.put("file", "");
        while_swapping(&mut client, ["file", "to-file"], |client| {
            let mut opened = 0;
            for (round, name) in ["file", "to-file"].into_iter().cycle().enumerate() {
                let id = client.id(name);
                if let Ok(OpenOut { fh, .. }) = client.open(id, OFlags::RDWR) {
                    assert_ne!(client.contents(id, fh).as_deref(), Ok("secret"));
                    client.release(fh);
                    opened += 1;
                }
                if round % 20 == 0 {
                    client.evict();
                }
                // Each request fails or not, depending on what the name is by now.
                for valid in [FATTR_MODE, FATTR_UID | FATTR_GID, FATTR_SIZE, FATTR_MTIME, 0] {
                    let _ = client.set(id, valid, 0o666);
                }
                let _ = client.set_xattr(id, "user.a", b"x");
                let _ = client.link(id, &round.to_string());
                assert_ne!(client.call(op::READLINK, id, &[]).as_deref(), Ok(&b"secret"[..]));
                if opened == 50 {
                    break;
                }
            }
        });
    }
}

#[test]
fn a_new_directory_that_turns_into_a_link_gives_its_owner_and_mode_to_nothing_else() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        while_swapping(&mut client, ["new", "to-subdir"], |client| {
            for _ in 0..300 {
                let _ = client.mkdir(ROOT, "new", 0o1777);
                if client.call(op::RMDIR, ROOT, &[&c_string("new")]).is_err() {
                    // The link has the new name now, and is moved back.
                    let _ = client.call(op::RMDIR, ROOT, &[&c_string("to-subdir")]);
                    let _ = client.rename((ROOT, "new"), (ROOT, "to-subdir"), 0);
                }
            }
        });
    }
}
