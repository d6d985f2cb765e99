//! Character devices, in the long form of `-chardev` and the short one of `-serial` and `-qmp`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use quoll_vmm::{Chardev, SocketAddress};

use super::backends::Shelf;
use super::params::Params;
use crate::error::{Error, Result, refuse};
use crate::poll::{readable, wait};

/// A use of a character device.
#[derive(Debug)]
pub(super) struct ChardevRef {
    pub(super) id: String,
    /// The `mon:` prefix: Ctrl-a keys work on it.
    pub(super) escapes: bool,
}

#[derive(Debug)]
enum Backend {
    Null,
    Stdio { signals: bool },
    File { path: PathBuf, append: bool },
    Listen { address: SocketAddress, wait: bool },
    Connect(SocketAddress),
}

#[derive(Debug, Default)]
pub(super) struct Chardevs(Vec<(String, Backend)>);

impl Chardevs {
    pub(super) fn uses_stdio(&self) -> bool {
        self.0.iter().any(|(_, backend)| matches!(backend, Backend::Stdio { .. }))
    }

    pub(super) fn define(&mut self, mut params: Params) -> Result<()> {
        let (kind, id) = (params.require_text("backend")?, params.require_text("id")?);
        let backend = match kind.as_str() {
            "null" => Backend::Null,
            "stdio" if self.uses_stdio() => {
                refuse!("cannot use stdio by multiple character devices")
            }
            "stdio" => Backend::Stdio { signals: params.flag("signal")?.unwrap_or(true) },
            "file" => {
                let path = params.require("path")?.into();
                Backend::File { path, append: params.flag("append")?.unwrap_or(false) }
            }
            "socket" => socket(&mut params)?,
            _ => {
                refuse!("'{kind}' is not a valid char driver name; use stdio, null, file or socket")
            }
        };
        self.0.push((id, backend));
        params.finish()
    }

    /// Reads a short form, and defines it under `id` unless it names another. `none` gives `None`.
    pub(super) fn shorthand(&mut self, text: &OsStr, id: String) -> Result<Option<ChardevRef>> {
        let after = |text, prefix: &str| {
            OsStr::as_bytes(text).strip_prefix(prefix.as_bytes()).map(OsStr::from_bytes)
        };
        let (text, escapes) = after(text, "mon:").map_or((text, false), |rest| (rest, true));
        if text == "none" {
            return Ok(None);
        }
        if let Some(id) = after(text, "chardev:") {
            return Ok(Some(ChardevRef { id: id.to_string_lossy().into_owned(), escapes }));
        }
        let (backend, mut params) = if let Some(path) = after(text, "file:") {
            let mut params = Params::default();
            params.set("path", path);
            ("file", params)
        } else if let Some(rest) = after(text, "unix:") {
            ("socket", Params::parse(rest, "path"))
        } else if let Some(rest) = after(text, "tcp:") {
            ("socket", tcp(Params::parse(rest, "address"))?)
        } else if text == "stdio" {
            // Where Ctrl-a x quits, Ctrl-C belongs to the guest.
            ("stdio", Params::parse(if escapes { "signal=off" } else { "" }, ""))
        } else if text == "null" {
            ("null", Params::default())
        } else {
            refuse!(
                "not a character device; use stdio, null, none, file:, unix:, tcp: or chardev:"
            );
        };
        params.set("backend", backend);
        params.set("id", &id);
        self.define(params).map(|()| Some(ChardevRef { id, escapes }))
    }

    /// Opens them all, and waits for the clients that must come before the guest starts.
    pub(super) fn open(mut self) -> Result<Shelf<Chardev>> {
        // A client may take our connection to it as the sign that our own sockets are ready.
        self.0.sort_by_key(|(_, backend)| !matches!(backend, Backend::Listen { .. }));
        let opened: Vec<_> =
            self.0.iter().map(|(_, backend)| backend.open()).collect::<Result<_>>()?;
        let mut shelf = Shelf::default();
        for ((id, backend), mut chardev) in self.0.into_iter().zip(opened) {
            if matches!(backend, Backend::Listen { wait: true, .. }) {
                log::info!("waiting for connection on: {chardev}");
                while !chardev.has_client()? {
                    wait(&[readable(chardev.listener())], None);
                }
            }
            shelf.put(id, chardev).map_err(|error| error.about("-chardev"))?;
        }
        Ok(shelf)
    }
}

impl Backend {
    fn open(&self) -> Result<Chardev> {
        Ok(match self {
            Self::Null => Chardev::null(),
            Self::Stdio { signals } => Chardev::stdio(*signals)?,
            Self::File { path, append } => Chardev::file(path, *append)?,
            Self::Listen { address, .. } => Chardev::listen(address)?,
            Self::Connect(address) => Chardev::connect(address)?,
        })
    }
}

/// Turns `HOST:PORT` into the long form's two keys.
fn tcp(mut params: Params) -> Result<Params> {
    let address = params.require_text("address")?;
    let Some((host, port)) = address.rsplit_once(':') else { refuse!("write it as tcp:HOST:PORT") };
    params.set("host", host.trim_matches(['[', ']']));
    params.set("port", port);
    Ok(params)
}

fn socket(params: &mut Params) -> Result<Backend> {
    let server = params.flag("server")?.unwrap_or(false);
    let address = if let Some(path) = params.take("path") {
        SocketAddress::Unix(path.into())
    } else {
        let port =
            params.number("port")?.ok_or_else(|| Error::new("a socket needs a path or a port"))?;
        let host = params.text("host").filter(|host| !host.is_empty());
        // Nagle's delay is always off.
        params.flag("nodelay")?;
        SocketAddress::Tcp(
            host.unwrap_or_else(|| if server { "0.0.0.0" } else { "localhost" }.into()),
            port,
        )
    };
    let wait = params.flag("wait")?.unwrap_or(true);
    Ok(if server { Backend::Listen { address, wait } } else { Backend::Connect(address) })
}
