//! Parses the address of an export: an NBD URI, or QEMU's legacy `nbd:` syntax.
//!
//! See `doc/uri.md` of the NetworkBlockDevice/nbd project.

#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::wire::MAX_STRING;
use crate::error::{ErrorKind, Result};

const DEFAULT_PORT: u16 = 10809;

/// The socket address of an NBD server.
#[derive(Debug, PartialEq)]
pub(super) enum Endpoint {
    Tcp(String, u16),
    Unix(PathBuf),
    /// A Unix socket in the abstract namespace, which is not a file and so has no permissions.
    Abstract(Vec<u8>),
}

/// A server, and the name of one of its exports.
#[derive(Debug, PartialEq)]
pub(super) struct Address {
    pub(super) endpoint: Endpoint,
    pub(super) export: Vec<u8>,
}

/// Returns whether `path` is meant as an NBD address. A leading `./` makes it a file.
pub fn is_address(path: &Path) -> bool {
    let prefixes = ["nbd:", "nbd+", "nbds:", "nbds+"];
    let text = path.to_string_lossy();
    let scheme = text.split_once(':').map(|(scheme, _)| scheme);
    prefixes.iter().any(|prefix| text.starts_with(prefix))
        && scheme.is_some_and(|scheme| !scheme.contains('/'))
}

impl Address {
    pub(super) fn parse(path: &Path) -> Result<Self> {
        let text = str::from_utf8(path.as_os_str().as_bytes());
        let text = text.map_err(|_| invalid("not valid UTF-8"))?;
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        if scheme.starts_with("nbds") {
            return Err(no_tls());
        }
        let address = match (scheme, rest.strip_prefix("//")) {
            ("nbd", None) => Self::parse_legacy(rest),
            ("nbd" | "nbd+tcp", Some(rest)) => Self::parse_uri(rest, false),
            ("nbd+unix", Some(rest)) => Self::parse_uri(rest, true),
            _ => Err(invalid("unknown scheme")),
        }?;
        if address.export.len() > MAX_STRING || address.export.contains(&0) {
            return Err(invalid("the export's name is over 4096 bytes long, or holds a NUL"));
        }
        Ok(address)
    }

    /// Parses the part of an NBD URI that follows `scheme://`.
    fn parse_uri(text: &str, is_unix: bool) -> Result<Self> {
        let (text, query) = text.split_once('?').unwrap_or((text, ""));
        let (authority, export) = text.split_once('/').unwrap_or((text, ""));
        let mut socket = None;
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').unwrap_or((parameter, "")) {
                ("socket", path) if is_unix && socket.is_none() => {
                    socket = Some(percent_decode(path)?)
                }
                (key, _) if key.starts_with("tls") => return Err(no_tls()),
                (key, _) => return Err(invalid(&format!("unexpected parameter '{key}'"))),
            }
        }
        let endpoint = match socket {
            _ if !is_unix => tcp(authority)?,
            _ if !authority.is_empty() => return Err(invalid("a Unix socket has no host")),
            socket => unix(socket.unwrap_or_default())?,
        };
        Ok(Self { endpoint, export: percent_decode(export)? })
    }

    fn parse_legacy(text: &str) -> Result<Self> {
        let (endpoint_text, export) = text.split_once(":exportname=").unwrap_or((text, ""));
        let endpoint = match endpoint_text.strip_prefix("unix:") {
            Some(path) => unix(path.into()),
            None => tcp(endpoint_text),
        }?;
        Ok(Self { endpoint, export: export.into() })
    }
}

fn unix(path: Vec<u8>) -> Result<Endpoint> {
    match &path[..] {
        [] => Err(invalid("no socket is given")),
        [0, name @ ..] => Ok(Endpoint::Abstract(name.to_vec())),
        _ => Ok(Endpoint::Unix(OsString::from_vec(path).into())),
    }
}

/// Parses `HOST[:PORT]`, where the host may be an IPv6 address in brackets.
fn tcp(authority: &str) -> Result<Endpoint> {
    let (host, port) = match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, ""),
    };
    let literal = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    if literal.is_none() && host.contains([':', '@', '[', ']']) || host.is_empty() {
        return Err(invalid("missing or malformed host"));
    }
    let port = if port.is_empty() { Ok(DEFAULT_PORT) } else { port.parse() };
    let port = port.map_err(|_| invalid("the port is not a number up to 65535"))?;
    Ok(Endpoint::Tcp(literal.unwrap_or(host).replace("%25", "%"), port))
}

/// Decodes percent-encoding.
fn percent_decode(text: &str) -> Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits =
            part.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let byte = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(byte.ok_or_else(|| invalid("expected two hexadecimal digits after %"))?);
        bytes.extend(&part.as_bytes()[2..]);
    }
    Ok(bytes)
}

fn invalid(reason: &str) -> ErrorKind {
    ErrorKind::Invalid(format!(
        "bad NBD address: {reason}; use nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH"
    ))
}

pub(super) fn no_tls() -> ErrorKind {
    ErrorKind::unsupported("NBD over TLS", "use a Unix socket, or a tunnel such as `ssh -L`")
}
