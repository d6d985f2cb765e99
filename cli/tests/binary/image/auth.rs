//! Credentials, and who gets to see them.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::server::{Reply, Repository, Request, Server};
use super::{assert_fails, image, succeed};
use crate::net::{ip, isolated_dir};
use crate::support::TestDir;

/// `user:secret` in base64.
const ENCODED: &str = "dXNlcjpzZWNyZXQ=";
/// An address of the test's own namespace that is not a loopback address.
const REMOTE: &str = "192.0.2.1";

fn configure(dir: &TestDir, config: Value) {
    std::fs::create_dir_all(dir.path(".docker")).unwrap();
    dir.write(".docker/config.json", config.to_string());
}

fn log_in(dir: &TestDir, registry: &Server) {
    configure(dir, json!({"auths": {registry.address.to_string(): {"auth": ENCODED}}}));
}

fn pull(dir: &TestDir, registry: &Server) -> std::process::Command {
    image(dir, &format!("pull docker://{}/app", registry.address))
}

fn has_password(request: &Request) -> bool {
    request.header("authorization") == format!("Basic {ENCODED}")
}

fn challenge(realm: &Server) -> Reply {
    let challenge = format!(r#"Bearer realm="http://{}/token",service="s""#, realm.address);
    Reply::new(401, "").header("WWW-Authenticate", &challenge)
}

/// Starts a registry whose tokens expire after one request, and its token server.
fn registry_with_tokens() -> Server {
    let fields = "scope=repository%3Aapp%3Apull&service=s";
    let issuer = Server::start(move |request| {
        let number = request.count("/token");
        let refresh =
            format!("{fields}&grant_type=refresh_token&refresh_token=a%26b&client_id=quoll");
        if has_password(request) && request.line == format!("GET /token?{fields}") {
            Reply::new(200, json!({"token": number.to_string()}).to_string())
        } else if request.line == "POST /token" && request.body == refresh {
            Reply::new(200, json!({"access_token": number.to_string()}).to_string())
        } else {
            Reply::new(401, "")
        }
    });
    let repository = Repository::new(&[1], 1000);
    let used = std::sync::Mutex::new(std::collections::BTreeSet::new());
    Server::start(move |request| match request.header("authorization").strip_prefix("Bearer ") {
        Some(token) if used.lock().unwrap().insert(token.to_owned()) => repository.serve(request),
        _ => challenge(&issuer),
    })
}

#[test]
fn tokens_are_fetched_with_a_password_or_an_identity_token_and_renewed() {
    let dir = isolated_dir();
    let registry = registry_with_tokens();
    let host = registry.address.to_string();
    assert_fails(&mut pull(&dir, &registry), &format!("it is private: run `docker login {host}`"));
    configure(&dir, json!({"auths": {&host: {"username": "user", "password": "wrong"}}}));
    assert_fails(&mut pull(&dir, &registry), "your credentials give no access");
    log_in(&dir, &registry);
    succeed(&mut pull(&dir, &registry));

    std::fs::remove_dir_all(dir.path(".docker")).unwrap();
    dir.write("config.json", json!({"auths": {&host: {"identitytoken": "a&b"}}}).to_string());
    succeed(pull(&dir, &registry).env("DOCKER_CONFIG", dir.path("")));
    dir.write("config.json", r#"{"auths": "secret"}"#);
    let mut command = pull(&dir, &registry);
    assert_fails(
        command.env("DOCKER_CONFIG", dir.path("")),
        "config.json: invalid credentials file",
    );
}

#[test]
fn credential_helpers_are_asked() {
    let dir = isolated_dir();
    let registry = registry_with_tokens();
    let host = registry.address.to_string();
    std::fs::create_dir(dir.path("bin")).unwrap();
    for (name, action) in [
        ("password", r#"echo '{"Username": "user", "Secret": "secret"}'"#),
        ("token", r#"echo '{"Username": "<token>", "Secret": "a&b"}'"#),
        ("empty", "echo credentials not found in native keychain; exit 1"),
    ] {
        let path = format!("bin/docker-credential-{name}");
        dir.write(
            &path,
            format!("#!/bin/sh\nread host; [ $1/$host = get/{host} ] || exit 2\n{action}"),
        );
        std::fs::set_permissions(dir.path(&path), PermissionsExt::from_mode(0o755)).unwrap();
    }
    for config in [
        json!({"credsStore": "password", "auths": {&host: {}}}),
        json!({"credsStore": "empty", "credHelpers": {&host: "token"}}),
        json!({"credsStore": "empty", "auths": {&host: {"auth": ENCODED}}}),
    ] {
        configure(&dir, config);
        succeed(&mut pull(&dir, &registry));
    }
    configure(&dir, json!({"credsStore": "absent"}));
    let words = "warning: cannot get credentials from docker-credential-absent";
    assert_fails(&mut pull(&dir, &registry), words);
}

/// Starts a registry that wants the password, and redirects requests for blobs to `storage`.
fn redirecting_registry(repository: Repository, storage: &Server) -> Server {
    let storage = storage.address;
    Server::start(move |request| match request.line.split_once("/blobs/") {
        _ if !has_password(request) => {
            Reply::new(401, "").header("WWW-Authenticate", "Basic realm=r")
        }
        Some((_, digest)) => Reply::new(307, "").header("Location", &format!("/moved/{digest}")),
        None => match request.line.strip_prefix("GET /moved") {
            Some(path) => {
                Reply::new(302, "").header("Location", &format!("http://{storage}{path}"))
            }
            None => repository.serve(request),
        },
    })
}

#[test]
fn a_redirect_to_another_server_takes_no_credentials_along() {
    let dir = isolated_dir();
    let repository = Repository::new(&[1], 1000);
    let blobs = repository.clone();
    let storage = Server::start(move |request| match request.header("authorization") {
        "" => blobs.serve(request),
        _ => Reply::new(400, ""),
    });
    let registry = redirecting_registry(repository.clone(), &storage);
    log_in(&dir, &registry);
    succeed(&mut pull(&dir, &registry));
    assert_eq!(storage.count("sha256"), 2);

    let realm = std::sync::Arc::new(Server::start(|_| Reply::new(200, r#"{"token": "t"}"#)));
    let named = realm.clone();
    let registry = redirecting_registry(repository, &Server::start(move |_| challenge(&named)));
    log_in(&dir, &registry);
    assert_fails(&mut pull(&dir, &registry), "401");
    assert_eq!(realm.count(""), 0, "the other server cannot ask for the credentials");
}

#[test]
fn plain_http_to_another_host_must_be_asked_for() {
    let dir = isolated_dir();
    assert!(ip(&format!("address add {REMOTE}/32 dev lo")));
    let repository = Repository::new(&[1], 1000);
    let blobs = repository.clone();
    let remote = Server::start_at(REMOTE, move |request| blobs.serve(request));
    let local = redirecting_registry(repository, &remote);
    log_in(&dir, &local);
    assert_fails(&mut pull(&dir, &remote), "does not speak TLS; to allow that, use");
    assert_fails(&mut pull(&dir, &local), "without TLS; to allow that, use");
    assert_eq!(remote.count(""), 0);
    succeed(pull(&dir, &remote).arg("--plain-http"));
    succeed(pull(&dir, &local).arg("--plain-http"));
}

#[test]
fn proxies_are_used_as_the_environment_says() {
    let dir = isolated_dir();
    assert!(ip(&format!("address add {REMOTE}/32 dev lo")));
    let repository = Repository::new(&[1], 1000);
    let [direct, proxied] = [repository.clone(), repository];
    let registry = Server::start_at(REMOTE, move |request| direct.serve(request));
    let proxy = Server::start(move |request| {
        let is_allowed = request.header("proxy-authorization") == format!("Basic {ENCODED}");
        if is_allowed { proxied.serve(request) } else { Reply::new(407, "") }
    });
    let url = format!("http://user:secret@{}", proxy.address);

    succeed(pull(&dir, &registry).arg("--plain-http").env("http_proxy", &url));
    assert_eq!(
        (proxy.count(&format!("GET http://{}/v2/", registry.address)), registry.count("")),
        (3, 0)
    );
    assert_fails(pull(&dir, &registry).env("HTTPS_PROXY", &url), "through the proxy 127.0.0.1");
    assert_eq!(proxy.count(&format!("CONNECT {}", registry.address)), 1);
    let variables = [("ALL_PROXY", &*url), ("NO_PROXY", "example, 192.0.2.0/24")];
    succeed(pull(&dir, &registry).arg("--plain-http").envs(variables));
    assert_eq!(proxy.count(""), 4);
    assert_fails(
        pull(&dir, &registry).env("ALL_PROXY", "socks5://127.0.0.1:1"),
        "invalid ALL_PROXY",
    );
}
