//! Nothing outside the share is reached, and nothing in a read-only one is changed.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, inotify, makedev, mknodat};
use rustix::io::Errno;

use super::client::*;
use crate::p9::{Options, SecurityModel};

/// All that can change in the tree at `path`, but for access times.
pub(super) fn state(path: &Path) -> String {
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
pub(super) fn share_with_links(model: SecurityModel, read_only: bool) -> Client {
    let client = Client::custom(Options { model, read_only, ..Options::default() }, TIGHT);
    client.put("../outside/secret", "secret");
    client.put("folder/file", "inside");
    symlink("../outside", client.path("to-folder")).unwrap();
    symlink(client.path("../outside/secret"), client.path("to-file")).unwrap();
    client
}

#[test]
fn dot_dot_stops_at_the_root() {
    for model in MODELS {
        let mut client = share_with_links(model, false);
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
}

#[test]
fn a_name_is_one_component_in_every_request() {
    for model in MODELS {
        let mut client = share_with_links(model, false);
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
}

#[test]
fn a_symbolic_link_is_never_followed() {
    for model in MODELS {
        let mut client = share_with_links(model, false);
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
        let owner = if model == SecurityModel::MappedXattr { 0 } else { 6 };
        client.setattr(file, 0x1b0 | owner, 0, [1, 2, 3, 4]).unwrap();
        client.link(file, "twin").unwrap();
        let twin = fs::symlink_metadata(client.path("twin")).unwrap();
        assert_eq!((twin.is_symlink(), twin.mtime()), (true, 3));
        assert_eq!(state(&client.path("../outside")), before);
    }
}

#[test]
fn special_files_are_made_but_never_opened() {
    for model in MODELS {
        let (mut client, is_mapped) = (Client::under(model), model == SecurityModel::MappedXattr);
        let device = makedev(240, 300);
        mknodat(CWD, client.path("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
        let allowed =
            mknodat(CWD, client.path("device"), FileType::CharacterDevice, Mode::RWXU, device);
        client.mknod("own-fifo", 0o010_666).unwrap();
        assert_eq!(client.mknod("own-device", 0o020_666), if is_mapped { Ok(()) } else { allowed });
        if allowed.is_ok() || is_mapped {
            let fid = client.fid("own-device");
            assert_eq!(client.getattr(fid).unwrap().device, device);
        }
        // With this end open, a wrong open would succeed instead of hanging.
        let _fifo = fs::File::options().read(true).write(true).open(client.path("fifo")).unwrap();
        for name in ["fifo"].into_iter().chain(allowed.ok().map(|()| "device")) {
            let fid = client.fid(name);
            let watch = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
            inotify::add_watch(&watch, client.path(name), inotify::WatchFlags::OPEN).unwrap();
            assert_eq!(client.lopen(fid, RDWR), Err(Errno::NXIO));
            assert_eq!(client.set(fid, SET_SIZE, 0), Err(Errno::NXIO));
            assert_eq!(client.readlink(fid), Err(Errno::INVAL));
            let changed = if is_mapped { Err(Errno::PERM) } else { Ok(()) };
            assert_eq!(client.set(fid, SET_MODE, 0o600), changed);
            assert_eq!(rustix::io::read(&watch, &mut [0; 64]), Err(Errno::AGAIN));
            assert_eq!(client.create(name, RDWR, 0o644), Err(Errno::NXIO));
        }
    }
}

#[test]
fn a_read_only_share_refuses_every_change() {
    for model in MODELS {
        let mut client = share_with_links(model, true);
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
}
