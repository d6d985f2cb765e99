//! Tests of `quoll image`, against registries that the tests play in their own network namespaces.
//!
//! These cover what a real registry cannot be made to do. The group `containers` has the real one.

mod auth;
mod failures;
mod server;

use std::process::{Command, Output};

use serde_json::Value;

use self::server::{Repository, Server};
use crate::net::isolated_dir;
use crate::support::TestDir;

/// Returns a `quoll image` command that sees none of the user's own settings.
fn image(dir: &TestDir, arguments: &str) -> Command {
    let mut command = dir.command(&format!("image {arguments}"));
    command.env_clear().env("HOME", dir.path("")).env("PATH", dir.path("bin"));
    command
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[track_caller]
fn assert_fails(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && errors.contains(words), "no '{words}' in {errors}");
}

fn cached(dir: &TestDir) -> Vec<Value> {
    serde_json::from_str(&succeed(&mut image(dir, "list --json"))).unwrap()
}

/// Returns the names of the files in a directory of the cache.
fn files_in(dir: &TestDir, name: &str) -> Vec<String> {
    let entries = dir.path(".cache/quoll/images").join(name).read_dir().into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn images_are_pulled_listed_updated_and_removed() {
    let dir = isolated_dir();
    let [old, new] = [[1, 2], [1, 3]].map(|seeds| Repository::new(&seeds, 1000));
    let (old_id, new_id) = (old.id.clone(), new.id.clone());
    let server = Server::start(move |request| match request.count("manifests/latest") {
        ..=2 => old.serve(request),
        _ => new.serve(request),
    });
    let name = format!("{}/app", server.address);
    let pull = || image(&dir, &format!("pull docker://{name}")).output().unwrap();

    let output = pull();
    assert_eq!(String::from_utf8(output.stdout).unwrap(), format!("{old_id}\n"));
    assert!(String::from_utf8(output.stderr).unwrap().contains("downloading, 0 B of 20 KiB"));
    assert_eq!(pull().stderr, b"", "an image that is up to date shows no progress");
    assert!(pull().status.success());
    assert_eq!(server.count("blobs/"), 3 + 3, "three configurations, and each layer once");

    let list = succeed(&mut image(&dir, "list"));
    let rows = Vec::from_iter(list.lines().skip(1));
    assert!(rows[0].starts_with(&new_id[..19]) && rows[0].ends_with("/app:latest"), "{list}");
    assert!(rows[1].starts_with(&old_id[..19]) && rows[1].ends_with("<none>"), "{list}");

    assert!(succeed(&mut image(&dir, "prune")).starts_with("Freed "));
    assert_eq!((cached(&dir).len(), files_in(&dir, "blobs").len()), (1, 2));
    assert_fails(&mut image(&dir, &format!("rm missing {name}")), "missing: no such image");
    assert_eq!((cached(&dir).len(), files_in(&dir, "blobs").len()), (0, 0));
}

#[test]
fn the_cache_serves_a_tag_and_its_digest_without_the_registry() {
    use quoll_vmm::container::{ImageCache, PullPolicy};
    let dir = isolated_dir();
    let repository = Repository::new(&[1], 1000);
    let (id, manifest) = (repository.id.clone(), repository.digest.clone());
    let server = Server::start(move |request| repository.serve(request));
    let name = format!("docker://{}/app", server.address);
    succeed(&mut image(&dir, &format!("pull {name}")));

    let requests = server.count("");
    let cache = ImageCache::at(dir.path(".cache/quoll/images"));
    for reference in [&name, &format!("{name}@{manifest}"), &id] {
        let image = cache.open(reference).unwrap();
        assert_eq!((image.digest(), image.user()), (&*id, Some("app")));
        assert_eq!(Vec::from_iter(image.env()), [("A", "b=c")]);
        assert_eq!(image.working_dir(), None);
        assert_eq!(image.command_line([""; 0]), ["entry", "cmd"]);
        assert_eq!(image.command_line(["own"]), ["entry", "own"]);
    }
    let error = cache.pull(PullPolicy::Never).open(format!("{name}:other")).unwrap_err();
    assert_eq!(error.kind(), quoll_vmm::ErrorKind::ContainerImage);
    assert_eq!(server.count(""), requests);
}

#[test]
fn an_archive_may_be_a_pipe() {
    let dir = TestDir::new();
    let mut tar = Command::new("tar");
    tar.current_dir(dir.path("")).args(["-cz", "tiny"]).stdout(std::process::Stdio::piped());
    let mut tar = tar.spawn().unwrap();
    let digest = succeed(image(&dir, "pull /dev/stdin").stdin(tar.stdout.take().unwrap()));
    assert!(tar.wait().unwrap().success());
    assert_eq!(cached(&dir)[0]["digest"], digest.trim());
}

#[test]
fn mistakes_are_explained() {
    let dir = isolated_dir();
    for (arguments, words) in [
        ("", "expected pull, list, rm or prune"),
        ("push x", "unknown command 'push'"),
        ("pull", "expected an image"),
        ("list --all", "invalid option '--all'"),
        ("pull debian:12", "put docker:// in front"),
        ("pull docker:localhost/app", "as in docker://localhost/app"),
        ("pull docker://localhost/App", "invalid repository 'App'"),
        ("pull docker://127.0.0.1:1/app", "127.0.0.1:1: Connection refused"),
        ("pull tiny", "not a tar archive"),
    ] {
        assert_fails(&mut image(&dir, arguments), words);
    }
}
