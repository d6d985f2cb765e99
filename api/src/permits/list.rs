//! Collects the permits for each kind of object that a command can name: drives, chardevs, netdevs
//! and so on.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::arguments::Arguments;
use crate::broker_client::permit::{FileAccess, Image, Permit, Program};
use crate::qapi::{Json, QemuOpts};
use crate::tap_scripts;
use crate::topics::net::bridge;

/// Returns the path that follows `prefix` in `text`.
pub(super) fn strip_path_prefix(text: impl AsRef<OsStr>, prefix: &str) -> Option<PathBuf> {
    Some(OsStr::from_bytes(text.as_ref().as_bytes().strip_prefix(prefix.as_bytes())?).into())
}

fn shell(line: &OsStr) -> Program {
    let argv = vec!["/bin/sh".into(), "-c".into(), line.into()];
    Program { argv, named: vec![line.into()], ..Program::default() }
}

fn argv(command: &std::process::Command) -> Vec<OsString> {
    [command.get_program()].into_iter().chain(command.get_args()).map(OsString::from).collect()
}

/// The permits of one command that have been collected so far.
#[derive(Default)]
pub(super) struct PermitList(pub(super) Vec<Permit>);

impl PermitList {
    pub(super) fn file(&mut self, path: Option<PathBuf>, access: FileAccess) {
        self.0.extend(path.map(|path| Permit::File(path, access)));
    }

    pub(super) fn socket(&mut self, path: Option<PathBuf>) {
        self.0.extend(path.map(Permit::Socket));
    }

    /// Adds the permits of an HMP command that has positional arguments.
    pub(super) fn positional(&mut self, name: &str, args: &[&str]) {
        match (name, args) {
            ("checkpoint", [path]) => self.0.push(Permit::Replace(path.into())),
            ("commit", [drive]) => self.0.push(Permit::Commit((*drive).into())),
            ("trace-file", ["on" | "off" | "flush" | "set"]) => {}
            ("dump-guest-memory", ["-p", path] | [path])
            | ("memsave" | "pmemsave", [_, _, path])
            | ("trace-file", ["set", path] | [path]) => {
                self.file(Some(path.into()), FileAccess::Write)
            }
            ("gdbserver", [device]) => {
                let arguments = device
                    .strip_prefix("unix:")
                    .and_then(|rest| QemuOpts::parse(rest, "path").ok());
                self.socket(
                    arguments.and_then(|arguments| Arguments(&arguments.into_json()).path("path")),
                );
            }
            ("migrate", ["-d", uri] | [uri]) => self.migration_uri(uri, false),
            ("migrate_incoming", [uri]) => self.migration_uri(uri, true),
            ("snapshot_blkdev", ["-n", drive, path, ..]) => {
                self.overlay(Some((*drive).into()), Some(path.into()), None, false);
            }
            ("snapshot_blkdev", [drive, path, ..]) => {
                self.overlay(Some((*drive).into()), Some(path.into()), None, true);
            }
            _ => {}
        }
    }

    pub(super) fn overlay(
        &mut self,
        covers: Option<String>,
        path: Option<PathBuf>,
        name: Option<String>,
        create: bool,
    ) {
        if let (Some(covers), Some(path)) = (covers, path) {
            self.0.push(Permit::Overlay { path, covers, name, create });
        }
    }

    pub(super) fn drive(&mut self, arguments: Arguments<'_>) {
        let Some(mut path) = arguments.path("file").or(arguments.path("file.filename")) else {
            return;
        };
        if let Some(rest) = strip_path_prefix(&path, "blkdebug:") {
            let mut parts = rest.as_os_str().as_bytes().splitn(2, |byte| *byte == b':');
            let mut next = || Path::new(OsStr::from_bytes(parts.next().unwrap_or_default())).into();
            self.file(Some(next()), FileAccess::Read);
            path = next();
        }
        self.0.push(Permit::Image(Image {
            path: strip_path_prefix(&path, "file:").unwrap_or(path),
            names: ["id", "node-name"]
                .into_iter()
                .filter_map(|key| arguments.string(key))
                .collect(),
            is_backend: true,
            is_raw: arguments.is("format", "raw") || arguments.is("driver", "raw"),
            read_only: arguments.is("media", "cdrom")
                || arguments.flag("readonly").or(arguments.flag("read-only")) == Some(true),
            snapshot: arguments.flag("snapshot") == Some(true),
            ..Image::default()
        }));
    }

    /// Adds the permits of a `blockdev-add` definition, following it from its top node down to its
    /// file.
    pub(super) fn blockdev(&mut self, arguments: Arguments<'_>, read_only: bool) {
        let mut image = Image { is_raw: true, read_only, ..Image::default() };
        let mut layer = arguments.0.clone();
        // Dotted keys can nest to any depth, so the walk is bounded.
        for _ in 0..32 {
            let arguments = Arguments(&layer);
            image.names.extend(arguments.string("node-name"));
            image.read_only |= arguments.flag("read-only") == Some(true);
            let child = match arguments.string("driver").as_deref() {
                Some("file" | "host_device") => {
                    image.path = arguments.path("filename").unwrap_or_default();
                    return self.0.push(Permit::Image(image));
                }
                Some("qcow2") => {
                    image.is_raw = false;
                    if let Some(backing) = arguments.get("backing") {
                        image.without_backing = true;
                        self.blockdev(Arguments(&backing), true);
                    }
                    "file"
                }
                Some("raw") => "file",
                Some("blkdebug") => {
                    self.file(arguments.path("config"), FileAccess::Read);
                    "image"
                }
                _ => return,
            };
            if let Some(node) = arguments.string(child) {
                return self.0.push(Permit::Image(Image { node: Some(node), ..image }));
            }
            layer = arguments.get(child).unwrap_or(Json::Null);
        }
    }

    pub(super) fn device(&mut self, arguments: Arguments<'_>) {
        if let Some(drive) = arguments.string("drive") {
            self.0.push(Permit::Attach { device: arguments.string("id"), drive });
        }
        // Only virtio-vsock has a `path`, which is the socket on which it listens.
        self.socket(arguments.path("path"));
    }

    pub(super) fn object(&mut self, arguments: Arguments<'_>) {
        if arguments.is("qom-type", "filter-dump") {
            self.file(arguments.path("file"), FileAccess::Write);
        }
    }

    pub(super) fn fsdev(&mut self, arguments: Arguments<'_>) {
        let writable = arguments.flag("readonly") != Some(true);
        self.0.extend(arguments.path("path").map(|path| Permit::Directory { path, writable }));
    }

    pub(super) fn chardev(&mut self, arguments: Arguments<'_>) {
        let path = arguments.path("path");
        match arguments.string("backend").as_deref() {
            Some("socket") if arguments.flag("server") == Some(true) => self.socket(path),
            Some(kind) => self.chardev_files(kind, path, arguments.path("input-path")),
            None => {}
        }
        self.file(arguments.path("logfile"), FileAccess::Write);
    }

    pub(super) fn chardev_request(&mut self, arguments: Arguments<'_>) {
        let data = arguments.get("backend.data").unwrap_or(Json::Null);
        let data = Arguments(&data);
        match arguments.string("backend.type").as_deref() {
            Some("socket") if data.flag("server") != Some(false) => {
                self.socket(data.path("addr.data.path"));
            }
            Some(kind) => {
                self.chardev_files(kind, data.path("out").or(data.path("device")), data.path("in"));
            }
            None => {}
        }
        self.file(data.path("logfile"), FileAccess::Write);
    }

    pub(super) fn chardev_files(
        &mut self,
        kind: &str,
        path: Option<PathBuf>,
        input: Option<PathBuf>,
    ) {
        match (kind, path) {
            ("pty", _) => self.0.push(Permit::Pty),
            ("file", path) => {
                self.file(input, FileAccess::Read);
                self.file(path, FileAccess::Write);
            }
            ("serial", path) => self.file(path, FileAccess::ReadWrite),
            // A single FIFO is opened once for each direction.
            ("pipe", Some(path)) => {
                for suffix in [".in", ".out", "", ""] {
                    let mut name = path.clone().into_os_string();
                    name.push(suffix);
                    self.file(Some(name.into()), FileAccess::ReadWrite);
                }
            }
            _ => {}
        }
    }

    pub(super) fn migration(&mut self, arguments: Arguments<'_>, is_incoming: bool) {
        if let Some(uri) = arguments.string("uri") {
            return self.migration_uri(&uri, is_incoming);
        }
        let Some(Json::Array(channels)) = arguments.get("channels") else { return };
        let [channel] = &channels[..] else { return };
        let channel = Arguments(channel);
        match channel.string("addr.transport").as_deref() {
            Some("socket") if is_incoming => self.socket(channel.path("addr.path")),
            Some("file") => self.snapshot_file(channel.path("addr.filename"), is_incoming),
            Some("exec") => {
                let argv = channel.items("addr.args");
                self.0.push(Permit::Program(Program {
                    named: argv.clone(),
                    argv,
                    ..Program::default()
                }));
            }
            _ => {}
        }
    }

    pub(super) fn migration_uri(&mut self, uri: &str, is_incoming: bool) {
        match uri.split_once(':') {
            Some(("unix", path)) if is_incoming => self.socket(Some(path.into())),
            Some(("exec", line)) => self.0.push(Permit::Program(shell(line.as_ref()))),
            Some(("file", rest)) => {
                let path = rest.split_once(",offset=").map_or(rest, |(path, _)| path);
                self.snapshot_file(Some(path.into()), is_incoming);
            }
            _ => {}
        }
    }

    pub(super) fn snapshot_file(&mut self, path: Option<PathBuf>, is_incoming: bool) {
        if is_incoming {
            return self.file(path, FileAccess::Read);
        }
        // A regular file is replaced, and a pipe or a device is written.
        self.0.extend(path.clone().map(Permit::Replace));
        self.file(path, FileAccess::Write);
    }

    pub(super) fn netdev(&mut self, arguments: Arguments<'_>) {
        match arguments.string("type").as_deref() {
            Some("stream") if arguments.flag("server") == Some(true) => {
                self.socket(arguments.path("addr.path"))
            }
            Some("dgram") => self.socket(arguments.path("local.path")),
            Some("user") => {
                let tftp = arguments.path("tftp");
                self.0.extend(tftp.map(|path| Permit::Directory { path, writable: false }));
                for rule in arguments.items("guestfwd") {
                    let target = rule.to_str().and_then(|rule| rule.split_once('-'));
                    if let Some(line) = target.and_then(|(_, target)| target.strip_prefix("cmd:")) {
                        self.0.push(Permit::Program(Program {
                            repeats: true,
                            ..shell(line.as_ref())
                        }));
                    }
                }
            }
            Some("bridge") => self.bridge_helper(arguments),
            Some("tap") if arguments.get("helper").is_some() => self.bridge_helper(arguments),
            Some("tap") if arguments.get("fd").or(arguments.get("fds")).is_none() => {
                self.tap_scripts(arguments)
            }
            _ => {}
        }
    }

    pub(super) fn bridge_helper(&mut self, arguments: Arguments<'_>) {
        let Some(helper) =
            arguments.string("helper").or(quoll_net::bridge_helper::installed().map(String::from))
        else {
            return;
        };
        let name = arguments.string("br").unwrap_or(bridge::DEFAULT_BRIDGE.into());
        let argv = argv(&quoll_net::bridge_helper::command(&helper, &name));
        let named = vec![helper.into()];
        self.0.push(Permit::Program(Program { argv, named, ..Program::default() }));
    }

    pub(super) fn tap_scripts(&mut self, arguments: Arguments<'_>) {
        let interface = arguments.string("ifname").filter(|name| !name.is_empty());
        let interface = interface.or(Some("tap%d".into()));
        for (key, default) in
            [("script", tap_scripts::UP_SCRIPT), ("downscript", tap_scripts::DOWN_SCRIPT)]
        {
            let given = arguments.text(key).map(PathBuf::from);
            let Some(script) = tap_scripts::choose(given, default, arguments.get("br").is_some())
            else {
                continue;
            };
            let is_down = key == "downscript";
            let command = if is_down {
                quoll_net::tap_script::down_command(&script)
            } else {
                quoll_net::tap_script::up_command(&script)
            };
            self.0.push(Permit::Program(Program {
                argv: argv(&command),
                interface: interface.clone(),
                named: vec![script.into()],
                repeats: false,
                is_detached: is_down,
            }));
        }
    }
}
