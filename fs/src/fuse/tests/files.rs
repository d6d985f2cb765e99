//! Tests of node IDs, open files, listings and the cache modes.

use std::collections::BTreeSet;
use std::fs;

use super::*;

#[test]
fn a_session_needs_a_known_version_and_a_new_one_closes_everything() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let id = client.id("subdir/file");
    let fh = client.open(id, OFlags::RDONLY).unwrap().fh;
    let init = |major, minor| InitIn { major, minor, ..InitIn::default() };
    assert_eq!(client.call(op::INIT, 0, &[init(7, 30).as_bytes()]), Err(Errno::PROTO));
    let answer: InitOut = client.ask(op::INIT, 0, &[init(8, 0).as_bytes()]).unwrap();
    assert_eq!((answer.major, client.getattr(ROOT)), (7, Err(Errno::PROTO)));
    assert_eq!(client.mount().max_write, 1 << 20);
    assert_eq!(
        (client.getattr(id), client.contents(id, fh)),
        (Err(Errno::STALE), Err(Errno::BADF))
    );
    assert_eq!(client.host_descriptors(), 1);
    assert_eq!(client.call(39, ROOT, &[]), Err(Errno::NOSYS));
}

#[test]
fn hard_links_share_a_node_id_which_lasts_until_its_last_lookup_is_forgotten() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let id = client.id("subdir/file");
    assert_eq!(client.link(id, "twin").unwrap().nodeid, id);
    client.unlink(ROOT, "twin").unwrap();
    client.evict();
    client.forget(id, 1);
    assert_eq!(client.getattr(id).unwrap().nlink, 1);
    let one = [BatchForgetIn { count: 1, dummy: 0 }.as_bytes(), [id, 1].as_bytes()].concat();
    client.call(op::BATCH_FORGET, 0, &[&one]).unwrap();
    assert_eq!(client.getattr(id), Err(Errno::STALE));
    assert_ne!(client.id("subdir/file"), id);
}

#[test]
fn an_unlinked_file_stays_usable_and_is_never_taken_for_a_new_one_of_its_name() {
    for model in MODELS {
        let mut client = Client::under(model);
        let (old, fh) = client.create(ROOT, "f", 0o644).unwrap();
        client.write(fh, "old data").unwrap();
        client.unlink(ROOT, "f").unwrap();
        client.put("f", "new data");
        client.evict();
        assert_ne!(client.id("f"), old.nodeid);
        let attr = client.set(old.nodeid, FATTR_SIZE, 3).unwrap();
        assert_eq!((attr.size, attr.nlink), (3, 0));
        assert_eq!(client.contents(old.nodeid, fh).unwrap(), "old");
        assert_eq!(client.get("f"), "new data");

        // Linux sends no handle for `fstat`, even if the host has renamed the open file.
        let (entry, _) = client.create(ROOT, "g", 0o644).unwrap();
        fs::rename(client.path("g"), client.path("h")).unwrap();
        assert_eq!(client.getattr(entry.nodeid).unwrap().ino, entry.attr.ino);
    }
}

#[test]
fn files_are_found_again_after_each_kind_of_rename() {
    let mut client = Client::under(SecurityModel::None);
    client.put("a/f", "1");
    client.put("b/f", "22");
    let files = [client.id("a/f"), client.id("b/f")];
    let rename = |client: &mut Client, to, flags| client.rename((ROOT, "a"), (ROOT, to), flags);
    assert_eq!(rename(&mut client, "b", libc::RENAME_NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename(&mut client, "b", 1 << 9), Err(Errno::INVAL));
    rename(&mut client, "b", libc::RENAME_EXCHANGE).unwrap();
    rename(&mut client, "c", libc::RENAME_NOREPLACE).unwrap();
    client.evict();
    assert_eq!(files.map(|id| client.getattr(id).unwrap().size), [1, 2]);
    assert_eq!([client.id("b/f"), client.id("c/f")], files);
}

#[test]
fn a_listing_counts_one_lookup_for_each_entry_and_descriptors_stay_bounded() {
    for model in MODELS {
        let mut client = Client::under(model);
        for number in 0..300 {
            client.put(&format!("{number}/f"), "");
        }
        assert_eq!(client.list(ROOT, 100), Err(Errno::INVAL), "not even one entry fits");
        let entries = client.list(ROOT, 1000).unwrap();
        assert_eq!(BTreeSet::from_iter(entries.iter().map(|(.., name)| name)).len(), 302);
        let ids = Vec::from_iter(entries.iter().map(|entry| entry.0.nodeid).filter(|id| *id != 0));
        assert_eq!(ids.len(), 300);
        for &id in &ids {
            let file = client.lookup(id, "f").unwrap().nodeid;
            client.open(file, OFlags::RDONLY).unwrap();
        }
        assert!(client.host_descriptors() <= TIGHT_LIMITS.descriptors);
        for id in ids {
            client.forget(id, 1);
            assert_eq!(client.getattr(id), Err(Errno::STALE));
        }
    }
}

#[test]
fn files_of_other_file_systems_have_distinct_inode_numbers() {
    // The roots of procfs and sysfs both have the inode number 1.
    let mut client = Client::under(SecurityModel::None);
    let options = ShareOptions { path: "/".into(), read_only: true, ..client.options.clone() };
    client.driver = Server::start_server(options, TIGHT_LIMITS);
    client.mount();
    let [proc, sys] = ["proc", "sys"].map(|name| client.lookup(ROOT, name).unwrap());
    assert!(proc.nodeid != sys.nodeid && proc.attr.ino != sys.attr.ino);
}

#[test]
fn an_append_goes_to_the_hosts_end_of_the_file_unless_it_comes_from_the_cache() {
    let mut client = Client::under(SecurityModel::None);
    let (_, fh) = client.create(ROOT, "log", 0o644).unwrap();
    client.put("log", "host ");
    let append = WriteIn { fh, flags: OFlags::APPEND.bits(), ..WriteIn::default() };
    client.write_with(append, "guest").unwrap();
    client.write_with(WriteIn { write_flags: FUSE_WRITE_CACHE, ..append }, "H").unwrap();
    assert_eq!(client.get("log"), "Host guest");
}

#[test]
fn each_cache_mode_tells_the_guest_what_it_may_keep() {
    let replies = [ShareCache::Never, ShareCache::Auto, ShareCache::Always].map(|cache| {
        let mut client = with_options(FuseOptions { cache, ..FuseOptions::default() }, false);
        client.put("f", "");
        let entry = client.lookup(ROOT, "f").unwrap();
        let missing = client.lookup(ROOT, "g").map(|entry| entry.nodeid);
        client.open(entry.nodeid, OFlags::RDONLY).unwrap();
        (
            entry.attr_valid.min(2),
            missing,
            client.open(entry.nodeid, OFlags::RDONLY).unwrap().open_flags,
        )
    });
    let never = (0, Err(Errno::NOENT), FOPEN_DIRECT_IO);
    assert_eq!(replies, [never, (1, Err(Errno::NOENT), 0), (2, Ok(0), FOPEN_KEEP_CACHE)]);
}

#[test]
fn contents_stay_cached_across_openings_until_the_file_changes() {
    let mut client = Client::with_links(SecurityModel::None, false);
    let id = client.id("subdir/file");
    // A file that has just changed could change again without a new timestamp.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    let keeps = |client: &mut Client| client.open(id, OFlags::RDONLY).unwrap().open_flags != 0;
    assert_eq!([keeps(&mut client), keeps(&mut client)], [false, true]);
    client.put("subdir/file", "INSIDE");
    assert!(!keeps(&mut client));
}

#[test]
fn a_guest_of_an_unchanging_share_reads_without_opening() {
    let fuse = FuseOptions { cache: ShareCache::Always, ..FuseOptions::default() };
    let mut client = with_options(fuse, true);
    client.add_links();
    let [file, link] = ["subdir/file", "to-file"].map(|path| client.id(path));
    assert_eq!(client.open(file, OFlags::RDONLY), Err(Errno::NOSYS));
    assert_eq!(client.contents(file, 0).unwrap(), "inside");
    assert_eq!(
        (client.contents(link, 0), client.write(0, "x")),
        (Err(Errno::LOOP), Err(Errno::BADF))
    );
    let held = client.host_descriptors();
    client.forget(file, 1);
    assert_eq!(client.host_descriptors(), held - 2);
}

#[test]
fn the_parts_of_a_direct_append_may_arrive_in_any_order() {
    let mut client = Client::under(SecurityModel::None);
    let (_, fh) = client.create(ROOT, "f", 0o644).unwrap();
    let flags = (OFlags::WRONLY | OFlags::APPEND | OFlags::DIRECT).bits();
    for (offset, part) in [(6, "second"), (0, "first ")] {
        client.write_with(WriteIn { fh, offset, flags, ..WriteIn::default() }, part).unwrap();
    }
    assert_eq!(client.get("f"), "first second");
}

#[test]
fn an_unlinked_open_file_has_attributes_although_the_host_has_renamed_it_before() {
    let mut client = Client::under(SecurityModel::None);
    client.put("download.part", "data");
    let id = client.id("download.part");
    fs::rename(client.path("download.part"), client.path("download")).unwrap();
    assert_eq!(client.id("download"), id);
    client.open(id, OFlags::RDONLY).unwrap();
    client.unlink(ROOT, "download").unwrap();
    // Linux sends no handle for `fstat`.
    assert_eq!(client.getattr(id).map(|attr| (attr.size, attr.nlink)), Ok((4, 0)));
}
