//! One file of each kind, to compare how two servers store them and what each makes of the other's.

use super::client::Field::{D, Q, Raw, S};
use super::client::{ATTRIBUTE, CREATE, Client, ENTRY, OPEN, ROOT, number};
use crate::machine::say;

const USER: u32 = 4;
const NAMES: [&str; 11] = [
    "file", "folder", "link", "fifo", "socket", "char", "block", "plain", "changed", "twin", "acl",
];
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
/// `user::rwx, user:77:r--, group::r-x, mask::r-x, other::r-x`.
const ACL: &[u8] = b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x04\0\x4d\0\0\0\
    \x04\0\x05\0\xff\xff\xff\xff\x10\0\x05\0\xff\xff\xff\xff\x20\0\x05\0\xff\xff\xff\xff";

/// Says so if the server refuses, as one without privileges may.
fn attempt<T>(what: &str, result: Result<T, u32>) {
    if let Err(error) = result {
        say!("{what}: error {error}");
    }
}

pub(super) fn furnish(client: &mut Client) {
    client.attach(USER, 1001);
    for (name, mode) in [("file", 0o106_751), ("changed", 0o100_644)] {
        client.clone_fid(USER, OPEN);
        let fields = [D(OPEN), S(name.as_bytes()), D(CREATE), D(mode), D(2002)];
        let created = client.call(14, &fields).map(drop);
        attempt(
            name,
            created.and_then(|()| client.call(118, &[D(OPEN), Q(0), D(4), Raw(b"text")])),
        );
        client.clunk(OPEN);
    }
    for (name, mode) in [("folder", 0o041_777), ("acl", 0o040_755)] {
        attempt(name, client.call(72, &[D(USER), S(name.as_bytes()), D(mode), D(2003)]));
    }
    attempt("link", client.call(16, &[D(USER), S(b"link"), S(b"../far/away"), D(2004)]));
    for (name, mode, major, minor) in [
        ("fifo", 0o010_640, 0, 0),
        ("socket", 0o140_755, 0, 0),
        // Major 240 is for local use, so no driver is behind it.
        ("char", 0o020_620, 240, 70_000),
        ("block", 0o060_660, 240, 3),
        ("plain", 0o100_400, 0, 0),
    ] {
        let fields = [D(USER), S(name.as_bytes()), D(mode), D(major), D(minor), D(2005)];
        attempt(name, client.call(18, &fields));
    }
    if client.walk(ROOT, ENTRY, b"changed").is_ok() {
        // The owner, then the mode, then the size and both times.
        for valid in [0x46, 0x41, 0x48, 0x1f0] {
            let head = [D(ENTRY), D(valid), D(0o102_711), D(70_000), D(4_000_000_000), Q(2)];
            let times = [Q(1_000_000_000), Q(1), Q(1_500_000_000), Q(999_999_999)];
            let fields: [_; 10] =
                core::array::from_fn(|i| *head.get(i).unwrap_or_else(|| &times[i - 6]));
            attempt("setattr", client.call(26, &fields));
        }
        attempt("twin", client.call(70, &[D(ROOT), D(ENTRY), S(b"twin")]));
        set_attribute(client, "user.colour", b"blue");
        client.clunk(ENTRY);
    }
    if client.walk(ROOT, ENTRY, b"acl").is_ok() {
        ACLS.into_iter().for_each(|name| set_attribute(client, name, ACL));
        client.clunk(ENTRY);
    }
}

fn set_attribute(client: &mut Client, name: &str, value: &[u8]) {
    let len = u32::try_from(value.len()).expect("a short value");
    client.clone_fid(ENTRY, ATTRIBUTE);
    attempt(name, client.call(32, &[D(ATTRIBUTE), S(name.as_bytes()), Q(len.into()), D(0)]));
    attempt(name, client.call(118, &[D(ATTRIBUTE), Q(0), D(len), Raw(value)]));
    attempt(name, client.call(120, &[D(ATTRIBUTE)]));
}

pub(super) fn describe(client: &mut Client) {
    for name in NAMES {
        if let Err(error) = client.walk(ROOT, ENTRY, name.as_bytes()) {
            say!("{name}: error {error}");
            continue;
        }
        let stat = client.call(24, &[D(ENTRY), Q(0x3fff)]).expect("getattr");
        let [mode, uid, gid] = [21, 25, 29].map(|at| number(&stat[at..at + 4]));
        let [links, device, size, seconds, nanoseconds] =
            [33, 41, 49, 89, 97].map(|at| number(&stat[at..at + 8]));
        say!("{name}: {mode:o} {uid}:{gid} type={} links={links} device={device:x}", stat[8]);
        match name {
            "changed" => say!("{name}: size={size} mtime={seconds}.{nanoseconds}"),
            "link" => {
                let target = &client.call(22, &[D(ENTRY)]).expect("readlink")[2..];
                say!("{name}: size={size} to {}", target.escape_ascii());
            }
            _ => {}
        }
        for attribute in ["user.colour", "user.virtfs.uid"].into_iter().chain(ACLS) {
            if client.call(30, &[D(ENTRY), D(ATTRIBUTE), S(attribute.as_bytes())]).is_ok() {
                let value = client.call(116, &[D(ATTRIBUTE), Q(0), D(1000)]).expect("read");
                say!("{name}: {attribute}={}", value[4..].escape_ascii());
                client.clunk(ATTRIBUTE);
            }
        }
        client.clunk(ENTRY);
    }
}
