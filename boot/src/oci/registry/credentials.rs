//! Finds the credentials that `docker login`, `podman login` or `skopeo login` has stored.
//!
//! See containers-auth.json(5), which extends Docker's `config.json`, and "Credential helper
//! protocol" in the manual of `docker login`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use quoll_base::error::io_context;
use serde::Deserialize;

use crate::error_message;
use crate::oci::reference::{DOCKER_HUB, Name, canonical_registry};

/// The name under which Docker stores the credentials of its default registry.
const DOCKER_HUB_KEY: &str = "https://index.docker.io/v1/";

pub(super) enum Credentials {
    Anonymous,
    Password {
        user: String,
        password: String,
    },
    /// An OAuth 2 refresh token, for the token server.
    IdentityToken(String),
    /// A bearer token, for the registry itself.
    RegistryToken(String),
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct AuthFile {
    auths: Option<BTreeMap<String, AuthEntry>>,
    cred_helpers: Option<BTreeMap<String, String>>,
    creds_store: Option<String>,
}

#[derive(Deserialize)]
struct AuthEntry {
    auth: Option<String>,
    username: Option<String>,
    password: Option<String>,
    identitytoken: Option<String>,
    registrytoken: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HelperReply {
    username: String,
    secret: String,
}

fn path_variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn stated(value: &Option<String>) -> Option<String> {
    value.clone().filter(|value| !value.is_empty())
}

/// Returns the directory of Docker's configuration.
pub(super) fn docker_directory() -> Option<PathBuf> {
    path_variable("DOCKER_CONFIG").or_else(|| Some(std::env::home_dir()?.join(".docker")))
}

/// Returns the credentials for the repository of `name`, from the first file that has any.
pub(super) fn find(name: &Name) -> io::Result<Credentials> {
    let config_home =
        path_variable("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")));
    let paths = [
        path_variable("REGISTRY_AUTH_FILE"),
        docker_directory().map(|directory| directory.join("config.json")),
        path_variable("XDG_RUNTIME_DIR").map(|directory| directory.join("containers/auth.json")),
        config_home.map(|directory| directory.join("containers/auth.json")),
    ];
    for path in paths.into_iter().flatten() {
        let found = match std::fs::read(&path) {
            Ok(text) => AuthFile::parse(&text).and_then(|file| file.find(name)),
            Err(error) => {
                // A public image needs no credentials, so an unreadable file is only a warning.
                if error.kind() != io::ErrorKind::NotFound {
                    log::warn!("cannot read the credentials in {}: {error}", path.display());
                }
                continue;
            }
        };
        if let Some(credentials) = found.map_err(|error| io_context(path.display(), error))? {
            return Ok(credentials);
        }
    }
    Ok(Credentials::Anonymous)
}

/// Returns how closely a key of the file matches `name`, if it does. A key is a registry, a registry
/// with the start of a repository, or a URL whose path means nothing.
fn specificity(key: &str, name: &Name) -> Option<usize> {
    let url = key.split_once("://").map(|(_, rest)| rest);
    let rest = url.unwrap_or(key);
    let (registry, path) = rest.split_once('/').unwrap_or((rest, ""));
    let path = if url.is_some() { "" } else { path.trim_end_matches('/') };
    let is_within =
        path.is_empty() || format!("{}/", name.repository).starts_with(&format!("{path}/"));
    (canonical_registry(registry) == name.registry && is_within).then_some(path.len())
}

fn best_match<'a, T>(entries: &'a Option<BTreeMap<String, T>>, name: &Name) -> Option<&'a T> {
    // Of two URLs, the shorter wins. `docker login` keeps OAuth tokens that are not for the registry
    // under keys such as `https://index.docker.io/v1/refresh-token`.
    let rank = |key: &str| Some((specificity(key, name)?, Reverse(key.len())));
    let matches = entries.iter().flatten().filter_map(|(key, entry)| Some((rank(key)?, entry)));
    matches.max_by_key(|(rank, _)| *rank).map(|(_, entry)| entry)
}

impl AuthFile {
    fn parse(text: &[u8]) -> io::Result<Self> {
        // Windows editors add a byte order mark, and `touch` leaves an empty file.
        let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
        if text.trim_ascii().is_empty() {
            return Ok(Self::default());
        }
        // serde's message could quote a password.
        serde_json::from_slice(text).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            error_message(format!("invalid credentials file at line {line}, column {column}"))
        })
    }

    fn find(&self, name: &Name) -> io::Result<Option<Credentials>> {
        let helper = best_match(&self.cred_helpers, name).or(self.creds_store.as_ref());
        if let Some(helper) = helper.filter(|helper| !helper.is_empty()) {
            let program = format!("docker-credential-{helper}");
            let server = if name.registry == DOCKER_HUB { DOCKER_HUB_KEY } else { &name.registry };
            match ask_helper(&program, server) {
                Ok(Some(credentials)) => return Ok(Some(credentials)),
                Ok(None) => {}
                // The file often comes from another machine, and a public image needs no helper.
                Err(error) => log::warn!("cannot get credentials from {program}: {error}"),
            }
        }
        best_match(&self.auths, name).map_or(Ok(None), AuthEntry::credentials)
    }
}

impl AuthEntry {
    fn credentials(&self) -> io::Result<Option<Credentials>> {
        if let Some(token) = stated(&self.registrytoken) {
            return Ok(Some(Credentials::RegistryToken(token)));
        }
        if let Some(token) = stated(&self.identitytoken) {
            return Ok(Some(Credentials::IdentityToken(token)));
        }
        let Some(auth) = stated(&self.auth) else {
            let pair = stated(&self.username).zip(stated(&self.password));
            return Ok(pair.map(|(user, password)| Credentials::Password { user, password }));
        };
        // `echo user:password | base64` wraps its lines, and encodes a newline too.
        let digits = auth.replace(['\n', '\r', ' ', '='], "");
        let text = BASE64_STANDARD_NO_PAD.decode(digits).ok();
        let text = text.and_then(|text| String::from_utf8(text).ok()).unwrap_or_default();
        let (user, password) = (text.trim_end_matches(['\n', '\r']).split_once(':'))
            .ok_or_else(|| error_message("invalid \"auth\": expected USER:PASSWORD in base64"))?;
        Ok(Some(Credentials::Password { user: user.into(), password: password.into() }))
    }
}

/// Runs a credential helper. Returns `None` if it has nothing for `server`.
fn ask_helper(program: &str, server: &str) -> io::Result<Option<Credentials>> {
    let mut command = Command::new(program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn()?;
    if let Some(mut stdin) = child.stdin.take() {
        // A helper may answer without reading this.
        _ = stdin.write_all(server.as_bytes());
    }
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let message =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        // The protocol has only this text to tell missing credentials from a failure.
        if message.contains("credentials not found") {
            return Ok(None);
        }
        return Err(error_message(format!("{}: {:.300}", output.status, message.trim())));
    }
    let HelperReply { username, secret } = serde_json::from_slice(&output.stdout)
        .map_err(|_| error_message("its reply lacks Username or Secret"))?;
    Ok(match username.as_str() {
        _ if secret.is_empty() => None,
        "<token>" => Some(Credentials::IdentityToken(secret)),
        _ => Some(Credentials::Password { user: username, password: secret }),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_key_is_chosen() {
        let file = AuthFile::parse(
            br#"{"auths": {
                "https://index.docker.io/v1/": {"username": "hub", "password": "p"},
                "https://index.docker.io/v1/refresh-token": {"username": "hub", "password": "t"},
                "https://r.example/v2/": {"auth": "aG9zdDpwOnEK"},
                "r.example/team": {"username": "team", "password": "p"},
                "r.example:5000": {}}}"#,
        );
        let file = file.unwrap();
        for (name, expected) in [
            ("debian", Some("hub p")),
            ("r.example/app", Some("host p:q")),
            ("r.example/teammate/app", Some("host p:q")),
            ("r.example/team/app", Some("team p")),
            ("r.example:5000/app", None),
            ("r.example.org/app", None),
        ] {
            let found = file.find(&Name::parse(name).unwrap()).unwrap().map(|found| match found {
                Credentials::Password { user, password } => format!("{user} {password}"),
                _ => panic!("{name} has no password"),
            });
            assert_eq!(found.as_deref(), expected, "{name}");
        }
    }
}
