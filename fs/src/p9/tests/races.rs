//! Tests in which a hostile guest's requests race with the host's renames.

use super::*;

#[test]
fn a_directory_that_turns_into_a_link_leads_nowhere() {
    for model in MODELS {
        let mut client = Client::with_links(model, false);
        client.put("subdir/secret", "public");
        while_swapping(&mut client, ["subdir", "to-subdir"], |client| {
            let mut seen = Vec::new();
            for path in ["subdir/secret", "to-subdir/secret"].into_iter().cycle() {
                let Ok(fid) = client.open(path, RDWR) else { continue };
                if seen.len() % 20 == 0 {
                    client.evict();
                }
                seen.extend(client.contents(fid));
                let _ = client.write(fid, 0, b"public");
                client.clunk(fid).unwrap();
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
                if let Ok(fid) = client.create(name, RDWR | TRUNC, 0o600) {
                    assert_ne!(client.contents(fid).as_deref(), Ok("secret"));
                    opened += 1;
                }
                let fid = client.fid(name);
                if round % 20 == 0 {
                    client.evict();
                }
                // Each request fails or not, depending on what the name was at the walk.
                for valid in [SET_MODE, 6, SET_SIZE, 0x1b0] {
                    let _ = client.set(fid, valid, 0o666);
                }
                let _ = client.set_xattr(fid, "user.a", b"x", 0);
                let _ = client.link(fid, round.to_string());
                assert_ne!(client.readlink(fid).as_deref(), Ok(&b"secret"[..]));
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
                if client.unlinkat(ROOT, "new", REMOVEDIR).is_err() {
                    // The link has the new name now, and is moved back.
                    let _ = client.unlinkat(ROOT, "to-subdir", REMOVEDIR);
                    let _ = client.renameat((ROOT, "new"), (ROOT, "to-subdir"));
                }
            }
        });
    }
}
