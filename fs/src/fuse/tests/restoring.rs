//! Tests of sessions that are saved and restored.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use quoll_base::snapshot::SavedState;

use super::*;

#[test]
fn a_restore_opens_only_the_open_files_and_all_node_ids_stay_valid() {
    let mut client = Client::under(SecurityModel::MappedXattr);
    let paths = Vec::from_iter((0..200).map(|number| format!("d{}/e/{number}", number % 5)));
    let ids = Vec::from_iter(paths.iter().map(|path| {
        client.put(path, path);
        client.id(path)
    }));
    let (open, fh) = client.create(ROOT, "open", 0o644).unwrap();
    client.write(fh, "kept").unwrap();
    // Each round saves some inodes that are awake and some that are dormant.
    for round in 0..4 {
        migrate(&mut client, |_| ());
        assert_eq!(client.host_descriptors(), 3, "the root, and two of the open file");
        for index in (round * 10..200).step_by(41) {
            assert_eq!(client.getattr(ids[index]).unwrap().size, paths[index].len() as u64);
            assert_eq!(client.id(&paths[index + 1]), ids[index + 1]);
        }
    }
    assert_eq!(client.contents(open.nodeid, fh).unwrap(), "kept");
    assert_eq!(Vec::from_iter(paths.iter().map(|path| client.id(path))), ids);
    assert!(client.create(ROOT, "new", 0o644).unwrap().0.nodeid > open.nodeid);
}

#[test]
fn dormant_inodes_follow_renames_unlinks_links_and_forgets() {
    let mut client = Client::under(SecurityModel::None);
    let [moved, removed, linked, forgotten] =
        ["d/moved", "removed", "linked", "forgotten"].map(|path| {
            client.put(path, "");
            client.id(path)
        });
    fs::hard_link(client.path("linked"), client.path("twin")).unwrap();
    migrate(&mut client, |_| ());
    client.rename((ROOT, "d"), (ROOT, "e"), 0).unwrap();
    client.unlink(ROOT, "removed").unwrap();
    client.forget(forgotten, 1);
    assert_eq!(client.getattr(removed).unwrap().nlink, 0);
    assert_eq!(client.id("twin"), linked);
    migrate(&mut client, |_| ());
    assert_eq!(client.id("e/moved"), moved);
    assert_eq!([removed, forgotten].map(|id| client.getattr(id)), [Err(Errno::STALE); 2]);
    client.forget(linked, 1);
    client.getattr(linked).expect("the second lookup is still counted");
}

#[test]
fn a_file_that_was_replaced_meanwhile_is_stale() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let (entry, fh) = client.create(ROOT, "f", 0o644).unwrap();
    let inner = client.id("subdir/file");
    migrate(&mut client, |client| {
        client.put("other", "other");
        fs::rename(client.path("other"), client.path("f")).unwrap();
        fs::rename(client.path("subdir"), client.path("../outside/subdir")).unwrap();
        std::os::unix::fs::symlink("../outside/subdir", client.path("subdir")).unwrap();
    });
    assert_eq!(client.write(fh, "x"), Err(Errno::IO));
    assert_eq!([entry.nodeid, inner].map(|id| client.getattr(id)), [Err(Errno::STALE); 2]);
    assert_ne!(client.id("f"), entry.nodeid);
}

#[test]
fn a_copy_of_the_directory_serves_the_same_node_ids() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let id = client.id("subdir/file");
    let fh = client.open(id, OFlags::RDWR).unwrap().fh;
    migrate(&mut client, |client| {
        client.options.path = client.path("../copy");
        let copied =
            Command::new("cp").arg("-a").arg(client.path("")).arg(&client.options.path).status();
        assert!(copied.unwrap().success());
    });
    client.write(fh, "IN").unwrap();
    assert_eq!(client.id("subdir/file"), id);
    assert_eq!(
        [client.get("../copy/subdir/file"), client.get("subdir/file")],
        ["INside", "inside"]
    );
}

#[test]
fn a_guest_that_does_not_open_its_files_cannot_move_to_a_writable_share() {
    let fuse = FuseOptions { cache: ShareCache::Always, ..FuseOptions::default() };
    let session = with_options(fuse, true).driver.save();
    let refusal = with_options(fuse, false).driver.check_restore(&session).unwrap_err();
    assert!(refusal.contains("readonly=on and cache=always"), "{refusal}");
}

/// The records are bytes to the snapshot's encoding, so the list of saved types does not guard them.
#[test]
fn the_first_format_of_a_session_is_restored() {
    let record = |id: u64, parent: u32, name_start: u32, name_len: u16, kind: u16| {
        let counts = [id, 1, 0, 0].map(u64::to_le_bytes).concat();
        let name = [parent, name_start].map(u32::to_le_bytes).concat();
        [counts, name, [name_len, kind].map(u16::to_le_bytes).concat()].concat()
    };
    let records = [record(7, u32::MAX, 0, 6, 0o040_000), record(9, 0, 6, 4, 0o100_000)].concat();
    let root_of_another_directory = (0o040_000_u32, 0_u64, 0_i64);
    let inodes = (root_of_another_directory, 9_u64, records, b"subdirfile".to_vec());
    let none = Vec::<u8>::new();
    let handles = vec![(3_u64, 9_u64, 0_u32)];
    let saved = SavedState::new(1, &(Some(0_u64), inodes, &none, 3_u64, handles, &none));
    let mut client = Client::with_links(SecurityModel::None, false);
    client.driver.restore(saved.decode(1).unwrap());
    assert_eq!((client.id("subdir"), client.contents(9, 3).unwrap()), (7, "inside".into()));
}

#[test]
fn an_open_file_survives_a_restore_although_the_host_has_removed_another_of_its_names() {
    let mut client = Client::under(SecurityModel::None);
    let (entry, fh) = client.create(ROOT, "f", 0o644).unwrap();
    fs::hard_link(client.path("f"), client.path("twin")).unwrap();
    assert_eq!(client.id("twin"), entry.nodeid);
    fs::remove_file(client.path("twin")).unwrap();
    assert_eq!(client.getattr(entry.nodeid).map(|attr| attr.nlink), Ok(1));
    migrate(&mut client, |_| ());
    client.write(fh, "kept").unwrap();
    assert_eq!(client.get("f"), "kept");
}

#[test]
fn the_inode_table_is_encoded_again_only_after_a_change() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let id = client.id("subdir/file");
    let save = |client: &Client| client.driver.inodes.save(&client.driver.host);
    let first = save(&client);
    let fh = client.open(id, OFlags::RDWR).unwrap().fh;
    client.write(fh, "x").unwrap();
    client.getattr(id).unwrap();
    assert!(Arc::ptr_eq(&first, &save(&client)));

    // Each change follows a save, and must be in the next one.
    client.rename((ROOT, "subdir"), (ROOT, "moved"), 0).unwrap();
    migrate(&mut client, |_| ());
    client.write(fh, "y").unwrap();

    save(&client);
    let new = client.mkdir(ROOT, "new", 0o755).unwrap().nodeid;
    migrate(&mut client, |_| ());
    client.getattr(new).unwrap();

    save(&client);
    client.forget(new, 1);
    migrate(&mut client, |_| ());
    assert_eq!(client.getattr(new), Err(Errno::STALE));
}
