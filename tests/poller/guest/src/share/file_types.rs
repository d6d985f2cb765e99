//! Creates and describes one file of each type, to compare how two servers store them and how each
//! reads the other's.

use super::CREATE_FLAGS;
use super::client::Field::{Raw, Str, U32, U64};
use super::client::{
    Client, ENTRY_FID, OPEN_FID, P9_TCLUNK, P9_TGETATTR, P9_TLCREATE, P9_TLINK, P9_TMKDIR,
    P9_TMKNOD, P9_TREAD, P9_TREADLINK, P9_TSETATTR, P9_TSYMLINK, P9_TWRITE, P9_TXATTRCREATE,
    P9_TXATTRWALK, ROOT_FID, XATTR_FID, number,
};
use crate::machine::println;

const USER_FID: u32 = 4;
const NAMES: [&str; 11] = [
    "file", "folder", "link", "fifo", "socket", "char", "block", "plain", "changed", "twin", "acl",
];
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
/// `user::rwx, user:77:r--, group::r-x, mask::r-x, other::r-x`.
const ACL: &[u8] = b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x04\0\x4d\0\0\0\
    \x04\0\x05\0\xff\xff\xff\xff\x10\0\x05\0\xff\xff\xff\xff\x20\0\x05\0\xff\xff\xff\xff";

/// Reports an error from the server, which an unprivileged server may well return.
fn attempt<T>(what: &str, result: Result<T, u32>) {
    if let Err(error) = result {
        println!("{what}: error {error}");
    }
}

pub(super) fn create_all(client: &mut Client) {
    client.attach(USER_FID, 1001);
    for (name, mode) in [("file", 0o106_751), ("changed", 0o100_644)] {
        client.clone_fid(USER_FID, OPEN_FID);
        let fields = [U32(OPEN_FID), Str(name.as_bytes()), U32(CREATE_FLAGS), U32(mode), U32(2002)];
        let created = client.call(P9_TLCREATE, &fields).map(drop);
        attempt(
            name,
            created.and_then(|()| {
                client.call(P9_TWRITE, &[U32(OPEN_FID), U64(0), U32(4), Raw(b"text")])
            }),
        );
        client.clunk(OPEN_FID);
    }
    for (name, mode) in [("folder", 0o041_777), ("acl", 0o040_755)] {
        attempt(
            name,
            client.call(P9_TMKDIR, &[U32(USER_FID), Str(name.as_bytes()), U32(mode), U32(2003)]),
        );
    }
    attempt(
        "link",
        client.call(P9_TSYMLINK, &[U32(USER_FID), Str(b"link"), Str(b"../far/away"), U32(2004)]),
    );
    for (name, mode, major, minor) in [
        ("fifo", 0o010_640, 0, 0),
        ("socket", 0o140_755, 0, 0),
        // Major 240 is for local use, so no driver is behind it.
        ("char", 0o020_620, 240, 70_000),
        ("block", 0o060_660, 240, 3),
        ("plain", 0o100_400, 0, 0),
    ] {
        let fields =
            [U32(USER_FID), Str(name.as_bytes()), U32(mode), U32(major), U32(minor), U32(2005)];
        attempt(name, client.call(P9_TMKNOD, &fields));
    }
    if client.walk(ROOT_FID, ENTRY_FID, b"changed").is_ok() {
        // These masks set the owner, then the mode, then the size, and then both times.
        for valid in [0x46, 0x41, 0x48, 0x1f0] {
            let head = [
                U32(ENTRY_FID),
                U32(valid),
                U32(0o102_711),
                U32(70_000),
                U32(4_000_000_000),
                U64(2),
            ];
            let times = [U64(1_000_000_000), U64(1), U64(1_500_000_000), U64(999_999_999)];
            let fields: [_; 10] =
                core::array::from_fn(|i| *head.get(i).unwrap_or_else(|| &times[i - 6]));
            attempt("setattr", client.call(P9_TSETATTR, &fields));
        }
        attempt("twin", client.call(P9_TLINK, &[U32(ROOT_FID), U32(ENTRY_FID), Str(b"twin")]));
        set_attribute(client, "user.colour", b"blue");
        client.clunk(ENTRY_FID);
    }
    if client.walk(ROOT_FID, ENTRY_FID, b"acl").is_ok() {
        for name in ACLS {
            set_attribute(client, name, ACL);
        }
        client.clunk(ENTRY_FID);
    }
}

fn set_attribute(client: &mut Client, name: &str, value: &[u8]) {
    let len = u32::try_from(value.len()).expect("a short value");
    client.clone_fid(ENTRY_FID, XATTR_FID);
    attempt(
        name,
        client.call(
            P9_TXATTRCREATE,
            &[U32(XATTR_FID), Str(name.as_bytes()), U64(len.into()), U32(0)],
        ),
    );
    attempt(name, client.call(P9_TWRITE, &[U32(XATTR_FID), U64(0), U32(len), Raw(value)]));
    attempt(name, client.call(P9_TCLUNK, &[U32(XATTR_FID)]));
}

pub(super) fn describe(client: &mut Client) {
    for name in NAMES {
        if let Err(error) = client.walk(ROOT_FID, ENTRY_FID, name.as_bytes()) {
            println!("{name}: error {error}");
            continue;
        }
        let stat = client.call(P9_TGETATTR, &[U32(ENTRY_FID), U64(0x3fff)]).expect("getattr");
        let [mode, uid, gid] = [21, 25, 29].map(|at| number(&stat[at..at + 4]));
        let [links, device, size, seconds, nanoseconds] =
            [33, 41, 49, 89, 97].map(|at| number(&stat[at..at + 8]));
        println!("{name}: {mode:o} {uid}:{gid} type={} links={links} device={device:x}", stat[8]);
        match name {
            "changed" => println!("{name}: size={size} mtime={seconds}.{nanoseconds}"),
            "link" => {
                let target = &client.call(P9_TREADLINK, &[U32(ENTRY_FID)]).expect("readlink")[2..];
                println!("{name}: size={size} to {}", target.escape_ascii());
            }
            _ => {}
        }
        for attribute in ["user.colour", "user.virtfs.uid"].into_iter().chain(ACLS) {
            if client
                .call(P9_TXATTRWALK, &[U32(ENTRY_FID), U32(XATTR_FID), Str(attribute.as_bytes())])
                .is_ok()
            {
                let value =
                    client.call(P9_TREAD, &[U32(XATTR_FID), U64(0), U32(1000)]).expect("read");
                println!("{name}: {attribute}={}", value[4..].escape_ascii());
                client.clunk(XATTR_FID);
            }
        }
        client.clunk(ENTRY_FID);
    }
}
