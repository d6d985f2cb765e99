//! `quoll img`, which accepts qemu-img's command lines.
//!
//! Each submodule that is named after a command declares one [`Command`]. A command's help text
//! also defines its options, as `args` explains. The reference is "QEMU disk image utility" in
//! QEMU's manual. Scripts parse qemu-img's output and exit statuses, so both are reproduced
//! exactly.

mod args;
mod bench;
mod check;
mod commit;
mod compare;
mod convert;
mod create;
mod create_options;
mod files;
mod info;
mod json;
mod map;
mod progress;
mod rebase;
mod resize;
mod snapshot;
mod text;

use std::process::ExitCode;

use lexopt::{Arg, Parser};

use self::args::Args;
pub(crate) use self::text::human_size;
use self::text::write_stdout;
use crate::tool::Result;

/// One subcommand of `quoll img`.
struct Command {
    /// The help text: a usage args, a summary args, and then the options in the form that [`Args`]
    /// parses.
    help: &'static str,
    /// Runs the command, and returns its exit status.
    run: fn(&Args) -> Result<u8>,
}

impl Command {
    fn name(&self) -> &str {
        self.help.split(' ').next().unwrap_or_default()
    }
}

const COMMANDS: &[Command] = &[
    bench::COMMAND,
    check::COMMAND,
    commit::COMMAND,
    compare::COMMAND,
    convert::COMMAND,
    create::COMMAND,
    info::COMMAND,
    map::COMMAND,
    rebase::COMMAND,
    resize::COMMAND,
    snapshot::COMMAND,
];

/// Runs `quoll img` with the arguments that follow `img`.
pub(crate) fn run(mut parser: Parser) -> Result<ExitCode> {
    const HINT: &str = "`quoll img --help` lists the commands";
    let name = match parser.next()? {
        Some(Arg::Value(name)) => name.to_string_lossy().into_owned(),
        Some(Arg::Short('h') | Arg::Long("help")) => "help".into(),
        Some(Arg::Short('V') | Arg::Long("version")) => return print(&version()),
        Some(Arg::Short('T') | Arg::Long("trace")) => Err("--trace is not supported; use strace")?,
        Some(other) => Err(format!("{}; {HINT}", other.unexpected()))?,
        None => Err(format!("Not enough arguments; {HINT}"))?,
    };
    let Some(command) = COMMANDS.iter().find(|command| command.name() == name) else {
        return match &*name {
            "help" => print(&help()),
            "amend" => Err("amend is not supported; use `quoll img convert -o`".into()),
            "dd" => Err("dd is not supported; use `quoll img convert`, or qemu-img".into()),
            "bitmap" | "measure" => Err(format!("{name} is not supported; use qemu-img").into()),
            _ => Err(format!("Command not found: {name}; {HINT}").into()),
        };
    };
    crate::signals::ignore_size_limit();
    progress::report_on_signal();
    let status = Args::parse(command, parser).and_then(|args| {
        if args.has("-h") {
            write_stdout(&args.help())?;
            return Ok(0);
        }
        (command.run)(&args)
    });
    // For `compare`, status 1 means that the images differ, so an error is 2.
    Ok(status.unwrap_or_else(|error| fail(&error, if name == "compare" { 2 } else { 1 })).into())
}

/// Logs an error that has its own exit status, and returns that status.
fn fail(error: &dyn std::fmt::Display, status: u8) -> u8 {
    log::error!("{error}");
    status
}

fn print(text: &str) -> Result<ExitCode> {
    write_stdout(text)?;
    Ok(ExitCode::SUCCESS)
}

/// Returns the version line. Scripts read its first number to learn which flags exist.
fn version() -> String {
    format!("qemu-img version 10.0.0 (Quoll {})\n", env!("CARGO_PKG_VERSION"))
}

/// Returns the names of all commands, for shell completion.
pub(crate) fn commands() -> Vec<&'static str> {
    COMMANDS.iter().map(Command::name).collect()
}

/// Returns the help of every command, for the man page.
pub(crate) fn manual() -> String {
    let all = COMMANDS.iter().map(|command| format!("quoll img {}\n", command.help));
    let all = String::from_iter(all) + "Options of every command:" + args::COMMON;
    all.split_inclusive('\n').filter(|line| !line.starts_with('!')).collect()
}

fn help() -> String {
    let mut text = version() + "usage: quoll img COMMAND [--help | OPTION...]\n\n";
    for command in COMMANDS {
        let summary = command.help.lines().nth(1).unwrap_or_default();
        text += &format!("  {:10}{summary}\n", command.name());
    }
    text + "\nSupported formats: qcow2 raw\n"
}
