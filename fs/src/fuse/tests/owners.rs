//! Tests of owners, set-ID bits and extended attributes.

use std::os::unix::fs::MetadataExt;

use super::*;
use crate::IdRange;

/// Returns an access ACL that lets the user `uid` read.
fn acl_for(uid: u32) -> Vec<u8> {
    let entries = [(1_u16, 6_u16, !0), (2, 4, uid), (4, 0, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let encode = |(tag, bits, id): (u16, u16, u32)| {
        [tag.as_bytes(), bits.as_bytes(), id.as_bytes()].concat()
    };
    [2_u32.as_bytes().to_vec(), entries.map(encode).concat()].concat()
}

#[test]
fn a_mapped_share_stores_what_9p_stores() {
    let mut client = Client::under(SecurityModel::MappedXattr);
    let link = client.symlink("link", "target").unwrap();
    let stored = |name| {
        let mut value = [0; 4];
        rustix::fs::getxattr(client.path("link"), name, &mut value).unwrap();
        u32::from_le_bytes(value)
    };
    let names = ["user.virtfs.uid", "user.virtfs.gid", "user.virtfs.mode"];
    assert_eq!(names.map(stored), [client.owner.0, client.owner.1, 0o120_777]);
    assert_eq!(
        (client.get("link"), link.attr.mode, link.attr.size),
        ("target".into(), 0o120_777, 6)
    );
    assert_eq!(client.get_xattr(link.nodeid, names[0], 99), Err(Errno::NODATA));
    assert_eq!(client.set_xattr(link.nodeid, names[0], &[0; 4]), Err(Errno::ACCESS));
    let listed = client.list(ROOT, 4096).unwrap();
    assert_eq!(listed.iter().find(|entry| entry.2 == "link").unwrap().1.kind, 0o12);
}

#[test]
fn id_maps_translate_owners_and_acls_in_both_directions() {
    let own = tempfile::tempfile().unwrap().metadata().unwrap();
    let mut client = Client::custom(ShareOptions {
        model: SecurityModel::Passthrough,
        uid_map: vec![IdRange::new(70_000, own.uid(), 2)],
        gid_map: vec![IdRange::new(80_000, own.gid(), 1)],
        fuse: FuseOptions { posix_acl: true, ..FuseOptions::default() },
        ..ShareOptions::default()
    });
    client.owner = (70_000, 80_000);
    let (entry, _) = client.create(ROOT, "f", 0o600).unwrap();
    assert_eq!((entry.attr.uid, entry.attr.gid), client.owner);
    assert_eq!(client.lookup(ROOT, "f").unwrap().attr.uid, 70_000);
    client.set(entry.nodeid, FATTR_UID, 70_000).unwrap();
    let on_host = client.path("f").metadata().unwrap();
    assert_eq!((on_host.uid(), on_host.gid()), (own.uid(), own.gid()));

    let name = "system.posix_acl_access";
    client.set_xattr(entry.nodeid, name, &acl_for(70_000)).unwrap();
    let mut value = [0; 44];
    rustix::fs::getxattr(client.path("f"), name, &mut value).unwrap();
    assert_eq!(value[..], acl_for(own.uid()));
    assert_eq!(client.get_xattr(entry.nodeid, name, 99).unwrap(), acl_for(70_000));
}

#[test]
fn new_entries_take_the_group_of_a_set_group_id_directory() {
    let mut client = Client::under(SecurityModel::MappedXattr);
    let directory = client.mkdir(ROOT, "d", 0o2775).unwrap().nodeid;
    client.set(directory, FATTR_GID, 44).unwrap();
    let inner = client.mkdir(directory, "e", 0o755).unwrap().attr;
    let file = client.create(directory, "f", 0o644).unwrap().0.attr;
    assert_eq!([(inner.gid, inner.mode), (file.gid, file.mode)], [(44, 0o42_755), (44, 0o100_644)]);
}

#[test]
fn set_id_bits_are_cleared_when_the_guest_says_so() {
    for model in MODELS {
        let mut client = Client::under(model);
        let (entry, fh) = client.create(ROOT, "f", 0o6755).unwrap();
        assert_eq!(entry.attr.mode, 0o106_755);
        let write = WriteIn { fh, write_flags: FUSE_WRITE_KILL_SUIDGID, ..WriteIn::default() };
        client.write_with(write, "x").unwrap();
        assert_eq!(client.getattr(entry.nodeid).unwrap().mode, 0o100_755);
        for valid in [FATTR_SIZE | FATTR_KILL_SUIDGID, 0] {
            client.set(entry.nodeid, FATTR_MODE, 0o6755).unwrap();
            assert_eq!(client.set(entry.nodeid, valid, 0).unwrap().mode, 0o100_755);
        }
    }
}

#[test]
fn attributes_report_their_size_and_only_those_of_users_are_offered() {
    for model in MODELS {
        let mut client = Client::under(model);
        let id = client.create(ROOT, "f", 0o644).unwrap().0.nodeid;
        client.set_xattr(id, "user.a", b"abc").unwrap();
        assert_eq!(client.get_xattr(id, "user.a", 0).unwrap(), [3, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(client.get_xattr(id, "user.a", 2), Err(Errno::RANGE));
        assert_eq!(client.get_xattr(id, "user.a", 3).unwrap(), b"abc");
        for name in ["trusted.a", "security.capability", "system.posix_acl_access"] {
            assert_eq!(client.set_xattr(id, name, &acl_for(0)), Err(Errno::OPNOTSUPP));
        }
        let room = XattrSize { size: 999, padding: 0 };
        assert_eq!(client.call(op::LISTXATTR, id, &[room.as_bytes()]).unwrap(), b"user.a\0");
        client.call(op::REMOVEXATTR, id, &[&c_string("user.a")]).unwrap();
        assert_eq!(client.get_xattr(id, "user.a", 0), Err(Errno::NODATA));
    }
}
