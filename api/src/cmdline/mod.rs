//! The front end that parses QEMU's command line.
//!
//! [`Invocation::parse`] looks each option up in the catalog and records it in a [`Plan`]. It does
//! not interpret the values: [`Plan::launch`] does that, phase by phase. The syntax is that of
//! "Invocation" in QEMU's system emulation manual.

mod config;
mod extend;
mod launch;

use std::ffi::OsString;
use std::fmt;
use std::path::Path;

use quoll_vmm::Sandbox;

pub use self::extend::{PendingServers, Servers};
use crate::broker_client::link::Broker;
use crate::catalog::TOPICS;
use crate::error::{Error, Result, bail, closest_match};
use crate::tables::all;
use crate::tables::option::{CliOption, Effect};

/// The action that a command line asks for.
///
/// ```
/// use quoll_api::Invocation;
///
/// assert!(matches!(Invocation::parse(["-version"])?, Invocation::Print(_)));
/// assert!(matches!(Invocation::parse(["-m", "1G"])?, Invocation::Launch(_)));
/// let error = Invocation::parse(["-kernle", "vmlinuz"]).unwrap_err();
/// assert!(error.to_string().contains("did you mean -kernel?"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Invocation {
    /// Print this text, such as the help or the VM's spec, and exit.
    Print(String),
    /// Report what [`quoll_vmm::check_kvm`] finds.
    CheckKvm,
    /// Start a VM.
    Launch(Plan),
}

/// A VM as a command line describes it. The options' values are checked when it is launched.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # std::env::set_current_dir(&directory)?;
/// # std::fs::write("vmlinuz", quoll_tiny_guest::elf(false))?;
/// use quoll_api::Invocation;
/// use quoll_vmm::{Cause, RunState};
///
/// let line = "-accel tcg -m 64M -nodefaults -kernel vmlinuz";
/// let Invocation::Launch(plan) = Invocation::parse(line.split(' '))? else { unreachable!() };
/// let mut instance = plan.launch()?;
/// instance.start()?;
/// assert_eq!(instance.vm().state(), RunState::Running);
/// instance.vm().quit();
/// assert_eq!(instance.run()?, Cause::HostQuit);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Plan {
    options: Vec<ParsedOption>,
    sandbox: Option<Sandbox>,
    broker: Option<&'static Broker>,
    inherits: bool,
    has_bare_disk: bool,
}

/// One option of the command line, with its value.
struct ParsedOption {
    option: &'static CliOption,
    /// The option's name as the user wrote it, with its dashes.
    word: String,
    value: Option<OsString>,
}

impl fmt::Debug for ParsedOption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.word)?;
        if let Some(value) = &self.value {
            write!(f, " {}", value.display())?;
        }
        Ok(())
    }
}

impl Plan {
    /// Lets options such as `fd=3` take ownership of the inherited file descriptors that they name.
    ///
    /// # Safety
    ///
    /// Nothing else in the process may own a descriptor above 2 that is not closed on exec.
    #[must_use]
    pub unsafe fn inherit_descriptors(self) -> Self {
        Self { inherits: true, ..self }
    }

    /// Confines the VM's threads in this sandbox, unless the command line has `-sandbox off`.
    /// Without this call, they are confined only if it has `-sandbox on`.
    #[must_use]
    pub fn sandbox(self, sandbox: Sandbox) -> Self {
        Self { sandbox: Some(sandbox), ..self }
    }

    /// Lets the launch start this program again as the broker process for local monitors. Starting
    /// the broker may replace any file descriptor of this process that refers to a monitor's input.
    #[doc(hidden)]
    #[must_use]
    pub fn broker(self, broker: &'static Broker) -> Self {
        Self { broker: Some(broker), ..self }
    }

    /// Returns whether `-daemonize` was given. The caller must daemonize before it calls
    /// [`launch`](Self::launch).
    pub fn daemonize(&self) -> bool {
        self.options.iter().any(|given| given.option.names == ["daemonize"])
    }

    /// Returns the file that `-D` names. As in QEMU, a daemon's messages belong in that file.
    pub fn log_file(&self) -> Option<&Path> {
        let given = self.options.iter().rfind(|given| given.option.names == ["D"])?;
        given.value.as_deref().map(Path::new)
    }
}

fn options() -> impl Iterator<Item = &'static CliOption> + Clone {
    all(TOPICS, |topic| topic.options)
}

impl Invocation {
    /// Parses the arguments that follow the program's name.
    ///
    /// If an option names a file descriptor by number, as in `fd=3`, the VM owns that descriptor
    /// from the launch on.
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self> {
        let mut plan = Vec::new();
        let mut has_bare_disk = false;
        let mut arguments = arguments.into_iter().map(Into::<OsString>::into);
        while let Some(argument) = arguments.next() {
            let mut word = argument.to_string_lossy().into_owned();
            let mut value = None;
            // An argument without a dash is the image of the first disk.
            if !word.starts_with('-') {
                value = Some(argument);
                word = "-hda".into();
                has_bare_disk = true;
            }
            let name = word.strip_prefix("--").unwrap_or(&word[1..]);
            let Some(option) = options().find(|option| option.names.contains(&name)) else {
                return Err(unknown_option(name).context(&word));
            };
            match option.effect {
                Effect::Print(text) => return Ok(Self::Print(text())),
                Effect::CheckKvm => return Ok(Self::CheckKvm),
                Effect::Refused(why) => bail!("{word}: {why}"),
                Effect::Apply(..) | Effect::Ignored(_) => {}
            }
            if !option.form.is_empty() {
                value = value.or_else(|| arguments.next());
                let Some(value) = &value else { bail!("{word}: needs a value: {}", option.form) };
                let value = value.to_string_lossy();
                let asks_for_help = matches!(value.rsplit(',').next(), Some("help" | "?"));
                if let Some(choices) = option.choices.filter(|_| asks_for_help) {
                    let subject = value.split_once(',').map(|(first, _)| first);
                    return choices(subject).map(Self::Print).map_err(|error| error.context(word));
                }
            }
            plan.push(ParsedOption { option, word, value });
        }
        let plan =
            Plan { options: plan, sandbox: None, broker: None, inherits: false, has_bare_disk };
        if plan.has_option("print-config") {
            return plan.print_config().map(Self::Print);
        }
        Ok(Self::Launch(plan))
    }
}

/// Returns the error for an unknown option, with a suggestion if there is a likely one.
fn unknown_option(name: &str) -> Error {
    let names = options().flat_map(|option| option.names).copied();
    let joined = name.split_once('=').filter(|(name, _)| names.clone().any(|known| known == *name));
    Error::new(match (joined, closest_match(name, names.filter(|name| name.len() > 1))) {
        (Some((name, value)), _) => format!("invalid option; write it as -{name} {value}"),
        (None, Some(suggestion)) => format!("invalid option; did you mean -{suggestion}?"),
        (None, None) => "invalid option; -help lists those that Quoll takes".to_owned(),
    })
}
