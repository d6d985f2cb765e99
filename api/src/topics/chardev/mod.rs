//! Character devices, and the serial ports and monitors on them.

mod mux;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use quoll_vmm::{Chardev, SocketAddress};

use self::mux::{Mux, RunningMux};
use crate::cmdline::{Opt, Phase, Setup};
use crate::context::Shelf;
use crate::error::{Error, Result, refuse};
use crate::monitor::Mode;
use crate::poll::{readable, wait};
use crate::topics::Topic;
use crate::wire::{Empty, KeyList, keyval, object, union};

pub(super) const TOPIC: Topic = Topic {
    options: &[
        Opt::new(
            &["chardev"],
            "stdio|null|file|socket,id=ID[,KEY=VALUE...]",
            "a character device",
            Phase::Backend,
            |setup, value| {
                let Definition { id, backend } = keyval(value, "backend")?;
                let chardev = setup.inventory.chardevs.open(backend)?;
                setup.inventory.chardevs.shelf.put(id, Some(chardev))
            },
        ),
        Opt::new(&["serial"], "DEV", "the next serial port", Phase::Frontend, serial),
        Opt::new(&["qmp"], "DEV", "a QMP monitor", Phase::Frontend, |setup, value| {
            monitor(setup, value, Mode::Qmp)
        }),
        Opt::new(&["monitor"], "DEV", "a human monitor", Phase::Frontend, |setup, value| {
            monitor(setup, value, Mode::Human)
        }),
    ],
    defaults: default_serial,
    ..Topic::EMPTY
};

#[derive(Default)]
pub(crate) struct Chardevs {
    shelf: Shelf<Option<Chardev>>,
    muxes: Vec<RunningMux>,
    uses_stdio: bool,
    has_serial: bool,
}

object! {
    struct Definition { id: String, ..backend: Backend, }
    struct Stdio { signal: Option<bool>, }
    struct File { path: PathBuf, append: Option<bool>, }
    struct Socket {
        path: Option<PathBuf>,
        host: Option<String>,
        port: Option<u16>,
        server: Option<bool>,
        wait: Option<bool>,
        nodelay: Option<bool>,
    }
}

union! {
    enum Backend: "backend" { Null(Empty) = "null", Stdio(Stdio) = "stdio", File(File) = "file", Socket(Socket) = "socket", }
}

impl Chardevs {
    /// Waits until the readers behind multiplexers have every byte.
    pub(crate) fn finish(self) {
        self.muxes.into_iter().for_each(RunningMux::finish);
    }

    fn open(&mut self, backend: Backend) -> Result<Chardev> {
        Ok(match backend {
            Backend::Null(_) => Chardev::null(),
            Backend::Stdio(_) if self.uses_stdio => {
                refuse!("cannot use stdio by multiple character devices")
            }
            Backend::Stdio(stdio) => {
                self.uses_stdio = true;
                Chardev::stdio(stdio.signal.unwrap_or(true))?
            }
            Backend::File(file) => Chardev::file(file.path, file.append.unwrap_or(false))?,
            Backend::Socket(socket) => open_socket(socket)?,
        })
    }
}

fn open_socket(socket: Socket) -> Result<Chardev> {
    let server = socket.server.unwrap_or(false);
    let host = socket.host.filter(|host| !host.is_empty());
    let host = host.unwrap_or_else(|| if server { "0.0.0.0" } else { "localhost" }.into());
    let address = socket
        .path
        .map(SocketAddress::Unix)
        .or(socket.port.map(|port| SocketAddress::Tcp(host, port)));
    let address = address.ok_or_else(|| Error::new("a socket needs a path or a port"))?;
    let mut chardev = if server { Chardev::listen(&address) } else { Chardev::connect(&address) }?;
    if server && socket.wait.unwrap_or(true) {
        log::info!("waiting for connection on: {chardev}");
        while !chardev.has_client()? {
            wait(&[readable(chardev.listener())], None);
        }
    }
    Ok(chardev)
}

/// Opens a short form such as `unix:PATH`. `none` gives `None`.
fn shorthand(setup: &mut Setup, text: &OsStr) -> Result<Option<Chardev>> {
    let after = |text, prefix: &str| {
        OsStr::as_bytes(text).strip_prefix(prefix.as_bytes()).map(OsStr::from_bytes)
    };
    let (text, escapes) = after(text, "mon:").map_or((text, false), |rest| (rest, true));
    let chardevs = &mut setup.inventory.chardevs;
    let chardev = if text == "none" {
        return Ok(None);
    } else if let Some(id) = after(text, "chardev:") {
        chardevs.shelf.claim("chardev", &id.to_string_lossy(), &setup.origin)?.take()
    } else if let Some(path) = after(text, "file:") {
        Some(Chardev::file(path, false)?)
    } else if let Some(rest) = after(text, "unix:") {
        Some(open_socket(keyval(rest, "path")?)?)
    } else if let Some(rest) = after(text, "tcp:") {
        let rest = rest.to_string_lossy();
        let (address, rest) = rest.split_once(',').unwrap_or((&rest, ""));
        let Some((host, port)) = address.rsplit_once(':') else {
            refuse!("write it as tcp:HOST:PORT")
        };
        let mut list = KeyList::parse(rest, "")?;
        list.set("host", host.trim_matches(['[', ']']));
        list.set("port", port);
        Some(open_socket(list.decode()?)?)
    } else if text == "stdio" {
        // Where Ctrl-a x quits, Ctrl-C belongs to the guest.
        Some(chardevs.open(Backend::Stdio(Stdio { signal: Some(!escapes) }))?)
    } else {
        Some(chardevs.open(keyval(text, "backend")?)?)
    };
    let (true, Some(_)) = (escapes, &chardev) else { return Ok(chardev) };
    let Some((mux, inner)) = chardev.map(Mux::new).transpose()? else { return Ok(None) };
    setup.after_build(|context| {
        mux.start(context.vm.clone()).map(|mux| context.inventory().chardevs.muxes.push(mux))
    });
    Ok(Some(inner))
}

fn serial(setup: &mut Setup, value: &OsStr) -> Result<()> {
    setup.inventory.chardevs.has_serial = true;
    let chardev = shorthand(setup, value)?;
    setup.edit(|builder| builder.serial(chardev));
    Ok(())
}

fn monitor(setup: &mut Setup, value: &OsStr, mode: Mode) -> Result<()> {
    let chardev = shorthand(setup, value)?;
    setup.monitors.extend(chardev.map(|chardev| (chardev, mode)));
    Ok(())
}

fn default_serial(setup: &mut Setup) -> Result<()> {
    let (settings, chardevs) = (&setup.machine, &setup.inventory.chardevs);
    if settings.no_defaults || chardevs.has_serial {
        return Ok(());
    }
    let form = if settings.no_graphic && !chardevs.uses_stdio { "mon:stdio" } else { "null" };
    if !settings.no_graphic && !settings.no_display {
        setup
            .inventory
            .notice("Quoll has no display; add -nographic to see the guest's serial port here");
    }
    serial(setup, form.as_ref())
}
