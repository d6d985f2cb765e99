//! A hostile guest, whose requests race with each other and with the host's renames.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::client::*;
use super::confinement::{share_with_links, state};

/// Runs `attack` while the host keeps swapping two names of the share.
fn while_swapping(client: &mut Client, names: [&str; 2], attack: impl FnOnce(&mut Client)) {
    let [one, other] = names.map(|name| client.path(name));
    let (before, stop) = (state(&client.path("../outside")), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // The count ends this thread if the other one panics.
            for _ in (0..1_000_000).take_while(|_| !stop.load(Ordering::Relaxed)) {
                // The guest may have removed one.
                let _ = renameat_with(CWD, &one, CWD, &other, RenameFlags::EXCHANGE);
                std::thread::yield_now();
            }
        });
        attack(client);
        stop.store(true, Ordering::Relaxed);
    });
    assert_eq!(state(&client.path("../outside")), before);
}

#[test]
fn a_folder_that_turns_into_a_link_leads_nowhere() {
    for model in MODELS {
        let mut client = share_with_links(model, false);
        client.put("folder/secret", "public");
        while_swapping(&mut client, ["folder", "to-folder"], |client| {
            let mut seen = Vec::new();
            for path in ["folder/secret", "to-folder/secret"].into_iter().cycle() {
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
        let mut client = share_with_links(model, false);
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
                // Each fails or not, by what the name was at the walk.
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
fn a_new_folder_that_turns_into_a_link_gives_its_owner_and_mode_to_nothing_else() {
    for model in MODELS {
        let mut client = share_with_links(model, false);
        while_swapping(&mut client, ["new", "to-folder"], |client| {
            for _ in 0..300 {
                let _ = client.mkdir(ROOT, "new", 0o1777);
                if client.unlinkat(ROOT, "new", REMOVEDIR).is_err() {
                    // The link is under that name now, and goes back.
                    let _ = client.unlinkat(ROOT, "to-folder", REMOVEDIR);
                    let _ = client.renameat((ROOT, "new"), (ROOT, "to-folder"));
                }
            }
        });
    }
}

/// The type and fields of each request: fid, name, flags or mode, number, byte.
const SHAPES: [(u8, &str); 25] = [
    (8, "f"),
    (12, "fm"),
    (14, "fnmmm"),
    (16, "fnnm"),
    (18, "fnmmmm"),
    (20, "ffn"),
    (22, "f"),
    (24, "fq"),
    (26, "fmmmmqqqqq"),
    (30, "ffn"),
    (32, "fnqm"),
    (40, "fqm"),
    (50, "fm"),
    (52, "fbmqqmn"),
    (54, "fbqqmn"),
    (70, "ffn"),
    (72, "fnmm"),
    (74, "fnfn"),
    (76, "fnm"),
    (104, "ffnnm"),
    (108, "bb"),
    (116, "fqm"),
    (118, "fqmqq"),
    (120, "f"),
    (122, "f"),
];

fn random_request(random: &mut fastrand::Rng) -> Message {
    const NAMES: [&str; 12] = [
        "folder",
        "file",
        "to-folder",
        "to-file",
        "secret",
        "outside",
        "..",
        "../outside",
        "a",
        "user.a",
        "user.virtfs.mode",
        "",
    ];
    let name = |random: &mut fastrand::Rng| random.choice(NAMES).unwrap();
    if random.u8(..3) == 0 {
        let (from, to, count) = (random.u32(..8), random.u32(1..8), random.u16(..3));
        return (0..count).fold(message(110).d(from).d(to).w(count), |all, _| all.s(name(random)));
    }
    let (kind, shape) = random.choice(SHAPES).unwrap();
    shape.chars().fold(message(kind), |request, field| match field {
        'f' => request.d(random.u32(..8)),
        'n' => request.s(name(random)),
        'm' => request.d(random.choice([0, 1, 2, 8, 0x200, 0o755, 0o1002, 0o010_777, !0]).unwrap()),
        'q' => request.q(random.choice([0, 0, 1, 8, u64::MAX]).unwrap()),
        _ => request.raw(&[random.u8(..3)]),
    })
}

#[test]
fn random_requests_in_parallel_change_nothing_that_they_may_not() {
    for (seed, model) in (0..18).zip(MODELS.into_iter().cycle()) {
        let read_only = seed % 2 == 0;
        let mut client = share_with_links(model, read_only);
        let guarded = client.temp.path().join(if read_only { "" } else { "outside" });
        let (before, mut random) = (state(&guarded), fastrand::Rng::with_seed(seed));
        for _ in 0..150 {
            let batch = random.usize(1..20);
            for _ in 0..batch {
                client.driver.submit(0, &[&random_request(&mut random).0], &[1000]);
            }
            for _ in 0..batch {
                let answer = client.driver.answer(0);
                let is_read = answer.data[4] == 117;
                assert!(!is_read || !answer.data[11..].starts_with(b"secret"), "seed {seed}");
            }
            // Without a fid, the rest would reach nothing.
            let _ = client.send(&message(104).d(ROOT).d(!0).s("").s("").d(client.owner.0));
        }
        assert_eq!(state(&guarded), before, "seed {seed}");
        // The guest may have shut an ordinary user out of the temporary folder.
        let mut chmod = std::process::Command::new("chmod");
        assert!(chmod.args(["-R", "u+rwx"]).arg(client.temp.path()).status().unwrap().success());
    }
}
