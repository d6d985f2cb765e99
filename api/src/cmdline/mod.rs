//! QEMU's command line.

mod backends;
mod chardevs;
mod devices;
mod launch;
mod machine;
mod options;
mod params;

use std::ffi::OsString;

use self::backends::Backends;
use self::chardevs::{ChardevRef, Chardevs};
use self::options::{Action, OPTIONS};
use self::params::Params;
use crate::error::{Error, Result, nearest, refuse};

/// What a command line asks for.
#[derive(Debug)]
#[non_exhaustive]
pub enum Invocation {
    /// Print this text, such as the help, and end.
    Print(String),
    /// Report what [`quoll_vmm::check_kvm`] finds.
    CheckKvm,
    /// Start a VM.
    Launch(Box<Plan>),
}

/// A VM as a command line describes it. Nothing has been opened yet.
#[derive(Debug, Default)]
pub struct Plan {
    // Repeats of these three merge.
    machine: Params,
    memory: Params,
    smp: Params,
    accelerators: Vec<String>,
    kernel: Option<OsString>,
    initrd: Option<OsString>,
    append: OsString,
    backends: Backends,
    /// Each with the option that it came from. An ID may be used before it is defined, so devices
    /// are resolved last.
    devices: Vec<(String, Params)>,
    /// The devices that `-drive` implies, which QEMU puts after all others.
    drive_devices: Vec<(String, Params)>,
    chardevs: Chardevs,
    /// `None` stands for `-serial none`.
    serials: Vec<Option<ChardevRef>>,
    qmp: Vec<ChardevRef>,
    no_defaults: bool,
    no_graphic: bool,
    no_display: bool,
    no_reboot: bool,
    start_paused: bool,
}

impl Invocation {
    /// Reads the arguments that follow the program's name.
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self> {
        let mut plan = Plan::default();
        let mut arguments = arguments.into_iter().map(Into::<OsString>::into);
        while let Some(argument) = arguments.next() {
            let word = argument.to_string_lossy();
            let Some(name) = word.strip_prefix("--").or_else(|| word.strip_prefix('-')) else {
                refuse!("{word}: not an option; give a disk as -drive file={word},if=virtio");
            };
            let Some(option) = OPTIONS.iter().find(|option| option.names.contains(&name)) else {
                return Err(unknown_option(name).about(&word));
            };
            match option.action {
                Action::Finish(invocation) => return Ok(invocation()),
                Action::Flag(apply) => apply(&mut plan),
                Action::Value(form, apply) => {
                    let Some(value) = arguments.next() else {
                        refuse!("{word}: needs a value: {form}")
                    };
                    let origin = format!("{word} {}", value.display());
                    apply(&mut plan, &value, &origin).map_err(|error| error.about(origin))?;
                }
            }
        }
        Ok(Self::Launch(Box::new(plan)))
    }
}

fn unknown_option(name: &str) -> Error {
    let names = || OPTIONS.iter().flat_map(|option| option.names).copied();
    let joined = name.split_once('=').filter(|(name, _)| names().any(|known| known == *name));
    Error::new(match (joined, nearest(name, names().filter(|name| name.len() > 1))) {
        (Some((name, value)), _) => format!("invalid option; write it as -{name} {value}"),
        (None, Some(meant)) => format!("invalid option; did you mean -{meant}?"),
        (None, None) => "invalid option; -help lists those that Quoll takes".to_owned(),
    })
}
