//! Registries that fail or lie, kills, and a full disk.

use std::process::Command;
use std::sync::{Arc, Mutex};

use super::server::{Reply, Repository, Server};
use super::{assert_fails, cached, files_in, image, succeed};
use crate::net::isolated_dir;
use crate::support::{Process, TestDir, eventually, unshare};

fn pull(dir: &TestDir, server: &Server, suffix: &str) -> Command {
    image(dir, &format!("pull docker://{}/app{suffix}", server.address))
}

#[test]
fn passing_failures_are_retried_and_downloads_resume() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1, 2], 100_000);
    let ranges = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&ranges);
    let server = Server::start(move |request| {
        let [first, second] = [0, 1].map(|index| request.line.ends_with(&repository.layers[index]));
        let reply = repository.serve(request);
        if first {
            seen.lock().unwrap().push(request.header("range").to_owned());
        }
        match request.count(&request.line) {
            1 if first || second => reply.close_after(30_000),
            1 if request.line.contains("manifests") => {
                Reply::new(429, "").header("Retry-After", "1")
            }
            1 => Reply::new(503, ""),
            // This server does not support ranges.
            _ if second => repository.serve_whole(request),
            _ => reply,
        }
    });
    succeed(&mut pull(&dir, &server, ""));
    assert_eq!(*ranges.lock().unwrap(), ["", "bytes=30000-"]);
}

#[test]
fn lasting_failures_are_reported() {
    let dir = isolated_dir();
    let repository = Repository::new(&[], 0);
    let server = Server::start(move |request| match request.line.rsplit('/').next().unwrap() {
        "broken" => Reply::new(502, ""),
        "limited" => Reply::new(429, "").header("Retry-After", "3600"),
        "loop" => Reply::new(302, "").header("Location", "loop"),
        "page" => Reply::new(200, "<html>"),
        "huge" => Reply::new(200, vec![b' '; 17 << 20]),
        _ => repository.serve(request),
    });
    for (tag, words, requests) in [
        ("broken", "answered 502 Bad Gateway", 5),
        ("limited", "answered 429 Too Many Requests", 1),
        ("loop", "redirects too often", 11),
        ("page", "invalid manifest", 1),
        ("huge", "limit of 16 MiB", 1),
        ("missing", r"404 Not Found (manifest\u{1b}[2J unknown); check the image's name", 1),
    ] {
        assert_fails(&mut pull(&dir, &server, &format!(":{tag}")), words);
        assert_eq!(server.count(tag), requests, "{tag}");
    }
}

#[test]
fn nothing_forged_enters_the_cache() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1], 1000);
    let suffix = format!("@{}", repository.digest);
    for forged in [&repository.digest, &repository.id, &repository.layers[0]] {
        for is_longer in [false, true] {
            let (repository, forged) = (repository.clone(), forged.clone());
            let server = Server::start(move |request| {
                let mut reply = repository.serve(request);
                if request.line.ends_with(&forged) {
                    if !is_longer {
                        reply.body.pop();
                    }
                    reply.body.push(b' ');
                }
                reply
            });
            assert_fails(&mut pull(&dir, &server, &suffix), "instead of");
            assert!(cached(&dir).is_empty() && files_in(&dir, "blobs").is_empty());
        }
    }
}

#[test]
fn a_layer_that_was_damaged_in_the_cache_is_downloaded_again() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1], 100_000);
    let layer = repository.layers[0].clone();
    let server = Server::start(move |request| repository.serve(request));
    assert_fails(pull(&dir, &server, "").arg("--max-size=50k"), "limit of 51200 bytes");
    assert_eq!(server.count(&layer), 0);
    for (count, name) in
        [(1, format!("blobs/{}", &layer[7..])), (3, format!("tmp/{}.partial", &layer[7..]))]
    {
        dir.write(&format!(".cache/quoll/images/{name}"), "damaged");
        succeed(&mut pull(&dir, &server, ""));
        assert_eq!(server.count(&layer), count);
        succeed(&mut image(&dir, "prune --all"));
    }
}

#[test]
fn a_pull_that_waits_takes_over_from_one_that_is_killed() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1], 100_000);
    let partial = format!(".cache/quoll/images/tmp/{}.partial", &repository.layers[0][7..]);
    let server = Server::start(move |request| match request.header("range") {
        "" if request.line.ends_with(&repository.layers[0]) => {
            repository.serve(request).stall_after(40_000)
        }
        "" | "bytes=40000-" => repository.serve(request),
        _ => Reply::new(400, ""),
    });
    let first = Process::spawn(&mut pull(&dir, &server, ""));
    eventually(|| dir.path(&partial).metadata().ok().filter(|file| file.len() == 40_000));
    let mut second = Process::spawn(&mut pull(&dir, &server, ""));
    let waiting = format!("quoll: info: docker://{}/app: waiting for another pull", server.address);
    crate::support::expect(second.0.stderr.as_mut().unwrap(), &waiting);
    assert!(cached(&dir).is_empty());
    drop(first);
    assert!(second.wait().success());
    assert_eq!(cached(&dir).len(), 1);
}

#[test]
fn a_kill_at_any_moment_leaves_a_whole_image_or_none() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1, 2, 3], 2 << 20);
    let server = Server::start(move |request| repository.serve(request));
    let start = std::time::Instant::now();
    succeed(&mut pull(&dir, &server, ""));
    let duration = start.elapsed();
    let disk = cached(&dir)[0]["disk"].as_str().unwrap().to_owned();
    let whole = std::fs::read(&disk).unwrap();
    for step in 0..12 {
        succeed(&mut image(&dir, "prune --all"));
        assert!(["tmp", "blobs", "unpacked"].iter().all(|name| files_in(&dir, name).is_empty()));
        let mut process = Process::spawn(&mut pull(&dir, &server, ""));
        std::thread::sleep(duration * step / 10);
        process.0.kill().unwrap();
        process.wait();
        assert!(cached(&dir).is_empty() || std::fs::read(&disk).unwrap() == whole);
        if step % 2 == 0 {
            succeed(&mut pull(&dir, &server, ""));
            assert!(std::fs::read(&disk).unwrap() == whole);
        }
    }
}

#[test]
fn a_full_disk_is_explained_and_left_clean() {
    let dir = TestDir::new();
    let script = r#"mount --make-rprivate /; mkdir small; mount -t tmpfs -o size=2m none small
        head -c 3M /dev/urandom >file; tar -cf root.tar file
        export XDG_CACHE_HOME=$PWD/small
        "$0" image pull root.tar || find small -type f -size +0"#;
    let mut command = Command::new("sh");
    command.current_dir(dir.path("")).args(["-ec", script, env!("CARGO_BIN_EXE_quoll")]);
    let output = unshare(&mut command, libc::CLONE_NEWNS).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(errors.contains("No space left") && errors.contains("quoll image prune"), "{errors}");
    assert_eq!(output.stdout, b"");
}
