//! Derives from a monitor command what it permits the VM process to reach outside its sandbox.
//!
//! Only the arguments that are listed here count. Other text, such as an ID or the data for a ring
//! buffer, permits nothing, even if it looks like a path. A new command that opens a path must be
//! added here, or it will need a `-sandbox` grant.

mod arguments;
mod list;

use self::arguments::Arguments;
use self::list::{PermitList, strip_path_prefix};
use crate::broker_client::permit::{FileAccess, Permit};
use crate::qapi::{Json, QemuOpts};
use crate::tables::hmp_args::HmpArgs;

/// Returns the permits of a QMP command. For `human-monitor-command`, see [`for_hmp_line`].
pub(crate) fn for_qmp_command(name: &str, arguments: &Json) -> Vec<Permit> {
    let mut list = PermitList::default();
    let arguments = Arguments(arguments);
    match name {
        "blockdev-add" => list.blockdev(arguments, false),
        "blockdev-snapshot-sync" => {
            let covers = arguments.string("device").or(arguments.string("node-name"));
            let create = !arguments.is("mode", "existing");
            list.overlay(
                covers,
                arguments.path("snapshot-file"),
                arguments.string("snapshot-node-name"),
                create,
            );
        }
        "chardev-add" => list.chardev_request(arguments),
        "device_add" => list.device(arguments),
        "dump-guest-memory" => {
            let path =
                arguments.text("protocol").and_then(|text| strip_path_prefix(&text, "file:"));
            list.file(path, FileAccess::Write);
        }
        "memsave" | "pmemsave" => list.file(arguments.path("filename"), FileAccess::Write),
        "migrate" => list.migration(arguments, false),
        "migrate-incoming" => list.migration(arguments, true),
        "netdev_add" => list.netdev(arguments),
        "object-add" => list.object(arguments),
        "x-quoll-checkpoint" => list.0.extend(arguments.path("filename").map(Permit::Replace)),
        "x-quoll-fsdev-add" => list.fsdev(arguments),
        _ => {}
    }
    list.0
}

/// Returns the permits of an HMP command line.
pub(crate) fn for_hmp_line(line: &str) -> Vec<Permit> {
    let mut list = PermitList::default();
    let mut args = HmpArgs::new(line);
    let name = args.command();
    let mut add_keyval = |text: &str, implied: &str, add: fn(&mut PermitList, Arguments<'_>)| {
        if let Ok(arguments) = QemuOpts::parse(text, implied) {
            add(&mut list, Arguments(&arguments.into_json()));
        }
    };
    match name {
        "chardev-add" => add_keyval(args.rest(), "backend", PermitList::chardev),
        "device_add" => add_keyval(args.rest(), "driver", PermitList::device),
        "fsdev_add" => add_keyval(args.rest(), "fsdriver", PermitList::fsdev),
        "netdev_add" => add_keyval(args.rest(), "type", PermitList::netdev),
        "object_add" => add_keyval(args.rest(), "qom-type", PermitList::object),
        _ => {
            let args: Vec<String> = std::iter::from_fn(|| args.take("").ok()).collect();
            match (name, &Vec::from_iter(args.iter().map(String::as_str))[..]) {
                ("drive_add", ["-n", _, arguments]) => {
                    add_keyval(arguments, "", |list, arguments| list.blockdev(arguments, false));
                }
                ("drive_add", [_, arguments]) => add_keyval(arguments, "", PermitList::drive),
                (_, args) => list.positional(name, args),
            }
        }
    }
    list.0
}
