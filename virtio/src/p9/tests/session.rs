//! The device, the framing, and the order of replies.

use rustix::io::Errno;

use super::client::*;
use crate::Device;
use crate::p9::{Options, P9, SecurityModel};

#[test]
fn bad_options_are_explained() {
    let temp = tempfile::tempdir().unwrap();
    std::fs::write(temp.path().join("file"), "").unwrap();
    let new = |name: &str, tag: &str| {
        P9::new(Options { path: temp.path().join(name), tag: tag.into(), ..Options::default() })
    };
    for (name, tag, expected) in [
        ("missing", "t", "missing\" does not exist"),
        ("file", "t", "file\" is not a folder"),
        (".", "", "tag is empty"),
        (".", "a\0b", "NUL"),
        (".", &"t".repeat(256), "has 256 bytes"),
    ] {
        let error = new(name, tag).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let mapped =
        Options { tag: "t".into(), model: SecurityModel::MappedXattr, ..Options::default() };
    for (options, expected) in [
        (Options { path: "/proc".into(), ..mapped.clone() }, "without user extended attributes"),
        (Options { folder_mode: Some(0o1777), ..mapped }, "01777 is no mode"),
        (Options { file_mode: Some(0o644), ..Options::default() }, "need the security model"),
    ] {
        let error = P9::new(options).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let identity = new(".", "work").unwrap().identity();
    assert_eq!((identity.device_type, identity.features), (9, 1));
    assert_eq!(identity.config.bytes(), b"\x04\0work");
}

#[test]
fn a_large_msize_is_granted_and_bounds_replies() {
    let mut client = Client::new();
    assert_eq!(client.mount(512 << 10), 512 << 10);
    assert_eq!(client.mount(u32::MAX), 1 << 20);
    assert_eq!(client.mount(4096), 4096);
    client.put("file", &"x".repeat(10_000));
    let fid = client.open("file", RDONLY).unwrap();
    assert_eq!(client.read(fid, 0, 10_000).unwrap().len(), 4096 - 11);
    assert_eq!(client.send(&message(100).d(100).s("9P2000.L")), Err(Errno::MSGSIZE));
}

#[test]
fn another_dialect_begins_no_session() {
    let mut client = Client::new();
    let mut reply = client.call(&message(100).d(8192).s("9P2000.u")).unwrap();
    assert_eq!((reply.int(4), reply.text()), (8192, b"unknown".to_vec()));
    assert_eq!(client.getattr(ROOT), Err(Errno::PROTO));
}

#[test]
fn a_new_session_and_a_reset_each_close_everything() {
    let mut client = Client::new();
    client.put("a/b", "");
    let fid = client.open("a/b", RDWR).unwrap();
    client.mount(8192);
    assert_eq!((client.getattr(fid), client.host_descriptors()), (Err(Errno::BADF), 1));
    client.open("a/b", RDWR).unwrap();
    client.driver.restart(u64::MAX);
    assert_eq!((client.getattr(ROOT), client.host_descriptors()), (Err(Errno::PROTO), 1));
}

#[test]
fn fids_are_used_as_the_protocol_says() {
    let mut client = Client::new();
    client.put("a/b", "text");
    let (walked, open) = (client.fid("a/b"), client.open("a/b", RDONLY).unwrap());
    assert_eq!(client.contents(walked), Err(Errno::BADF));
    assert_eq!(client.lopen(open, RDWR), Err(Errno::BADF));
    assert_eq!(client.write(open, 0, b"x"), Err(Errno::BADF));
    assert_eq!(client.send(&message(110).d(ROOT).d(open).w(0)), Err(Errno::BADF));
    assert_eq!(client.walk(walked, ".."), Err(Errno::NOTDIR));
    assert_eq!(client.walk(ROOT, &"./".repeat(17)), Err(Errno::INVAL));

    let mut partial = client.call(&message(110).d(ROOT).d(99).w(2).s("a").s("none")).unwrap();
    assert_eq!((partial.int(2), partial.0.len()), (1, 13));
    assert_eq!(client.clunk(99), Err(Errno::BADF));

    let moving = client.fid("a");
    client.send(&message(110).d(moving).d(moving).w(1).s("b")).unwrap();
    assert_eq!(client.getattr(moving).unwrap().size, 4);
}

#[test]
fn malformed_requests_get_errors() {
    let mut client = Client::new();
    let whole = message(72).d(ROOT).s("folder").d(0o755).d(GID);
    for len in 7..whole.0.len() {
        assert_eq!(client.send(&message(72).raw(&whole.0[7..len])), Err(Errno::PROTO));
        assert_eq!(client.send(&Message(whole.0[..len].to_vec())), Err(Errno::PROTO));
    }
    assert!(!client.path("folder").exists());
    let fid = client.create("file", RDWR, 0o644).unwrap();
    assert_eq!(client.send(&message(118).d(fid).q(0).d(5).raw(b"1234")), Err(Errno::PROTO));
    assert_eq!(client.read(fid, u64::MAX, 1), Err(Errno::INVAL));
    assert_eq!(client.send(&message(255).d(ROOT)), Err(Errno::OPNOTSUPP));

    let request = message(24).d(ROOT).q(!0);
    let answer = client.driver.call(0, &[&request.0], &[20]);
    assert_eq!(Body::of(&request, &answer), Err(Errno::MSGSIZE));
    let bytes: Vec<_> = request.0.chunks(1).collect();
    assert!(Body::of(&request, &client.driver.call(0, &bytes, &[3; 60])).is_ok());
}

#[test]
fn a_request_that_cannot_be_answered_breaks_the_device_until_its_reset() {
    let mut client = Client::new();
    let request = message(120).d(ROOT);
    for (sent, room) in [(&request.0[..6], 100), (&request.0[..], 10)] {
        client.driver.submit(0, &[sent], &[room]);
        client.driver.await_fault();
        client.driver.restart(u64::MAX);
        assert_eq!(client.mount(8192), 8192);
    }
}
