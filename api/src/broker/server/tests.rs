//! Tests of the broker. They play a VM process that a guest has compromised.

use std::ffi::CString;
use std::fs::{self, File};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use quoll_base::broker::DirectoryOperation;
use quoll_base::broker::channel::Request;
use quoll_block::{BackingFile, CreateOptions, Format};
use rustix::fs::OFlags;

use super::state::Command;
use super::*;
use crate::broker_client::permit::{Permit, claim_key};
use crate::broker_client::protocol::ChardevUsers;
use crate::monitor_mode::MonitorMode;
use crate::permits;

/// A broker, and a temporary directory with a file named `secret` in it.
pub(super) struct Fixture {
    pub(super) server: Arc<Server>,
    directory: tempfile::TempDir,
}

/// Opens `path` with `O_PATH`, as the VM process does to show which file it sees.
pub(super) fn open_path(path: &Path) -> Option<OwnedFd> {
    rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, 0.into()).ok()
}

impl Fixture {
    pub(super) fn new() -> Self {
        let server = Arc::new(Server { may_spawn: true, ..Server::default() });
        let this = Self { server, directory: tempfile::tempdir().unwrap() };
        fs::write(this.path("secret"), [1; 512]).unwrap();
        this
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Returns the permits of the HMP command `line`, in which `@` stands for the directory.
    pub(super) fn permits(&self, line: &str) -> Vec<Permit> {
        permits::for_hmp_line(&line.replace('@', self.directory.path().to_str().unwrap()))
    }

    /// Records `line` as if a client had sent it, and claims it as the VM process would.
    fn session(&self, line: &str) -> Channel {
        let permits = self.permits(line);
        self.server.record(permits.clone());
        self.server.claim(&claim_key(&permits)).unwrap()
    }

    fn open(&self, session: &Channel, name: &str, flags: OFlags) -> Result<File, Failure> {
        let path = self.path(name);
        let found = open_path(&self.path(name));
        let request = Request::Open { path: path.into(), flags: flags.bits(), mode: 0o600 };
        Ok(session.call(&request, found.as_ref().map(AsFd::as_fd).as_slice())?.remove(0).into())
    }

    /// Returns whether the session can open `name` for reading, and for reading and writing.
    fn can_open(&self, session: &Channel, name: &str) -> [bool; 2] {
        [OFlags::RDONLY, OFlags::RDWR].map(|flags| self.open(session, name, flags).is_ok())
    }

    pub(super) fn image(&self, name: &str, backing: Option<(&str, Format)>) {
        let mut options = CreateOptions::new(Format::Qcow2).size(512);
        if let Some((backing, format)) = backing {
            options = options.backing(BackingFile::new(backing, format));
        }
        options.create(self.path(name)).unwrap().close().unwrap();
    }
}

const WRITE: OFlags = OFlags::WRONLY.union(OFlags::CREATE);

#[test]
fn a_command_is_claimed_once_and_only_if_a_client_has_sent_it() {
    let fixture = Fixture::new();
    let permits = fixture.permits("pmemsave 0 1 @/dump");
    let claim = || fixture.server.claim(&claim_key(&permits)).is_ok();
    assert!(!claim());
    fixture.server.record(permits.clone());
    assert_eq!([claim(), claim()], [true, false]);

    fixture.server.record(permits.clone());
    fixture.server.unclaimed.lock()[0].expires = Instant::now();
    assert!(!claim());
}

#[test]
fn a_session_opens_only_the_named_file_once_and_as_it_was_named() {
    let fixture = Fixture::new();
    let session = fixture.session("pmemsave 0 1 @/secret");
    assert_eq!(fixture.can_open(&session, "secret"), [false; 2]);
    assert!(fixture.open(&session, "other", WRITE).is_err());
    assert!(fixture.open(&session, "", OFlags::TMPFILE | OFlags::RDWR).is_err());
    let path = || fixture.path("secret").into_os_string();
    for request in [
        Request::Remove { path: path() },
        Request::Replace { path: path() },
        Request::Bind { path: path(), is_datagram: false },
        Request::Pty,
        Request::Directory { path: path(), writable: false },
        Request::MaySpawn,
        Request::Spawn { argv: vec![path()], streams: [false; 3] },
    ] {
        assert_eq!(session.call(&request, &[]).unwrap_err(), Failure::NotNamed, "{request:?}");
    }
    assert_eq!([(); 2].map(|()| fixture.open(&session, "secret", WRITE).is_ok()), [true, false]);

    let session = fixture.session("migrate_incoming file:@/secret");
    assert!(fixture.open(&session, "secret", OFlags::RDONLY | OFlags::TRUNC).is_err());
    assert_eq!(fixture.can_open(&session, "secret"), [true, false]);
    assert_eq!(fs::read(fixture.path("secret")).unwrap(), [1; 512]);
}

#[test]
fn a_session_that_is_kept_open_expires() {
    let fixture = Fixture::new();
    let permits = fixture.permits("pmemsave 0 1 @/dump");
    let path = fixture.path("dump").into();
    let command =
        Command { key: String::new(), permits, drive_tasks: Vec::new(), expires: Instant::now() };
    let request = Request::Open { path, flags: WRITE.bits(), mode: 0o600 };
    let outcome = Session::new(fixture.server, command).answer(request, Vec::new());
    assert_eq!(outcome.unwrap_err(), Failure::NotNamed);
}

#[test]
fn a_malformed_request_ends_only_its_session() {
    let fixture = Fixture::new();
    let session = fixture.session("pmemsave 0 1 @/dump");
    assert!(matches!(session.call(&[0xff_u8; 9], &[]), Err(Failure::Other(_))));
    assert!(fixture.open(&fixture.session("pmemsave 0 1 @/dump"), "dump", WRITE).is_ok());
}

#[test]
fn an_image_is_opened_again_only_as_the_same_file() {
    let fixture = Fixture::new();
    fixture.image("base", None);
    fixture.image("top", Some(("base", Format::Qcow2)));
    let session = fixture.session("drive_add 0 if=none,id=d,file=@/top");
    assert_eq!(
        ["top", "base", "secret"].map(|name| fixture.can_open(&session, name)),
        [[true; 2], [true, false], [false; 2]]
    );
    fs::rename(fixture.path("secret"), fixture.path("top")).unwrap();
    assert_eq!(fixture.can_open(&session, "top"), [false; 2]);

    for keys in ["readonly=on", "snapshot=on", "media=cdrom"] {
        let session = fixture.session(&format!("drive_add 0 if=none,file=@/base,{keys}"));
        assert_eq!(fixture.can_open(&session, "base"), [true, false], "{keys}");
    }
}

#[test]
fn a_header_in_a_raw_file_names_nothing() {
    let fixture = Fixture::new();
    fixture.image("raw", Some(("secret", Format::Raw)));
    fixture.image("top", Some(("raw", Format::Raw)));
    for line in [
        "drive_add 0 if=none,file=@/raw,format=raw",
        "drive_add -n 0 driver=file,node-name=f,filename=@/raw",
        "drive_add -n 0 driver=raw,node-name=r,file=f",
        "drive_add -n 0 driver=qcow2,node-name=q,file=f,backing=",
        "drive_add 0 if=none,file=@/top",
    ] {
        let session = fixture.session(line);
        assert!(fixture.can_open(&session, "raw")[0], "{line}");
        assert_eq!(fixture.can_open(&session, "secret"), [false; 2], "{line}");
    }
}

#[test]
fn a_header_in_a_dump_names_nothing() {
    let fixture = Fixture::new();
    fixture.open(&fixture.session("pmemsave 0 1 @/dump"), "dump", WRITE).unwrap();
    fixture.image("dump", Some(("secret", Format::Raw)));
    assert_eq!(
        fixture.can_open(&fixture.session("drive_add 0 if=none,file=@/dump"), "secret"),
        [false; 2]
    );
}

#[test]
fn a_commit_writes_only_the_backing_file_of_the_named_drive() {
    let fixture = Fixture::new();
    fixture.image("golden", None);
    let mut drives = Vec::new();
    for name in ["a", "b"] {
        fixture.image(&format!("{name}-base"), Some(("golden", Format::Qcow2)));
        fixture.image(name, Some((&format!("{name}-base"), Format::Qcow2)));
        let session = fixture.session(&format!("drive_add 0 if=none,id={name},file=@/{name}"));
        assert_eq!(fixture.can_open(&session, "golden"), [true, false]);
        drives.push(session);
    }
    let writable = |line| {
        let session = fixture.session(line);
        ["a-base", "b-base", "golden"].map(|name| fixture.can_open(&session, name)[1])
    };
    assert_eq!(writable("commit a"), [true, false, false]);
    assert_eq!(writable("commit all"), [true, true, false]);
    // The commit is refused even if the VM process only pretends to have taken the snapshot.
    fixture.server.record(fixture.permits("snapshot_blkdev a @/overlay"));
    assert_eq!(writable("commit a"), [false; 3]);
}

#[test]
fn a_program_runs_once_and_with_the_named_arguments() {
    let fixture = Fixture::new();
    let spawn = |session: &Channel, argv: &[&str]| {
        let request =
            Request::Spawn { argv: argv.iter().map(Into::into).collect(), streams: [false; 3] };
        let child = Channel::from(session.call(&request, &[]).ok()?.remove(0));
        Some(child.receive::<i32>().unwrap().0)
    };
    let session = fixture.session("migrate exec:true");
    assert_eq!(spawn(&session, &["/bin/sh", "-c", "false"]), None);
    assert_eq!(spawn(&session, &["/bin/sh", "-c", "true", "more"]), None);
    assert_eq!([(); 2].map(|()| spawn(&session, &["/bin/sh", "-c", "true"])), [Some(0), None]);

    for (keys, own) in [("", "tap12"), (",ifname=vm0", "vm0"), (",ifname=vm%dx", "vm3x")] {
        let session =
            fixture.session(&format!("netdev_add tap,id=n,script=/bin/true,downscript=no{keys}"));
        for other in ["eth0", "tap", "tap0;x", "--help"] {
            assert_eq!(spawn(&session, &["/bin/true", other]), None, "{other}");
        }
        assert_eq!(spawn(&session, &["/bin/true", own]), Some(0));
    }
}

#[test]
fn a_directory_leads_nowhere_else() {
    let fixture = Fixture::new();
    fs::create_dir(fixture.path("share")).unwrap();
    fs::write(fixture.path("share/file"), "").unwrap();
    let open = |keys: &str, writable| {
        let session = fixture.session(&format!("fsdev_add local,id=f,path=@/share{keys}"));
        let request = Request::Directory { path: fixture.path("share").into(), writable };
        session.call(&request, &[]).map(|mut fds| Channel::from(fds.remove(0)))
    };
    assert!(open(",readonly=on", true).is_err());

    let [outside, secret, share, file] =
        ["", "secret", "share", "share/file"].map(|name| open_path(&fixture.path(name)).unwrap());
    let (pipe, _) = io::pipe().unwrap();
    let name = |text: &str| CString::new(text).unwrap();
    let reopen = |flags: OFlags| DirectoryOperation::Reopen { flags: flags.bits() };
    let create = |text, flags: OFlags| DirectoryOperation::Create {
        name: name(text),
        flags: flags.bits(),
        mode: 0o600,
    };
    for writable in [false, true] {
        let directory = open(if writable { "" } else { ",readonly=on" }, writable).unwrap();
        let works = |operation, fds: &[BorrowedFd<'_>]| directory.call(&operation, fds).is_ok();
        let [outside, secret, share, file] = [&outside, &secret, &share, &file].map(AsFd::as_fd);
        assert!(works(reopen(OFlags::RDONLY), &[file]));
        assert_eq!(works(reopen(OFlags::RDWR), &[file]), writable);
        assert_eq!(works(create("new", OFlags::WRONLY), &[share]), writable);
        let rename =
            |from, to| DirectoryOperation::Rename { from: name(from), to: name(to), flags: 0 };
        assert_eq!(works(rename("new", "moved"), &[share, share]), writable);
        let unlink = |text| DirectoryOperation::Unlink { name: name(text), is_directory: false };
        assert_eq!(works(unlink("moved"), &[share]), writable);
        for (operation, fds) in [
            (reopen(OFlags::RDONLY), &[secret][..]),
            (reopen(OFlags::WRONLY), &[pipe.as_fd()]),
            (create("new", OFlags::WRONLY), &[outside]),
            (create("../new", OFlags::WRONLY), &[share]),
            (create("secret", OFlags::PATH), &[outside]),
            (DirectoryOperation::Link { name: name("link") }, &[secret, share]),
            (rename("secret", "taken"), &[outside, share]),
            (unlink("secret"), &[outside]),
            (unlink("secret"), &[]),
        ] {
            let description = format!("{operation:?}");
            assert!(!works(operation, fds), "{description}");
        }
    }
}

#[test]
fn only_arguments_that_are_paths_and_keys_for_the_monitor_permit_anything() {
    let read = |kinds: &[Option<MonitorMode>], escape, text: &str| {
        Reader::new(&ChardevUsers { kinds: kinds.into(), escape }).read(text.as_bytes()).len()
    };
    let qmp = |text| read(&[Some(MonitorMode::Qmp)], None, text);
    let inner = r#"{"execute": "pmemsave", "arguments": {"filename": "x"}}"#;
    assert_eq!(qmp(inner), 1);
    let quoted = format!(r#"{{"execute": "ringbuf-write", "arguments": {{"data": {inner:?}}}}}"#);
    let as_id = format!(r#"{{"execute": "query-status", "arguments": {{}}, "id": {inner}}}"#);
    assert_eq!([qmp(&quoted), qmp(&as_id)], [0, 0]);

    let console_and_monitor = [None, Some(MonitorMode::Hmp)];
    for (keys, commands) in
        [("", 0), ("\x01c", 1), ("\x01\x01c", 0), ("\x01c\x01c", 0), ("\x01c\x01t", 1)]
    {
        let text = format!("{keys}migrate exec:true\n");
        assert_eq!(read(&console_and_monitor, Some(1), &text), commands, "{keys:?}");
    }
}
