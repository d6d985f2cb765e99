//! `quoll run`: a command in a fresh VM.

mod settings;
mod signals;
mod terminal;

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::time::{Duration, Instant};

use quoll_vmm::internal::confine::Role;
use quoll_vmm::internal::thread::Thread;
use quoll_vmm::{Error, ErrorKind};

use self::settings::Settings;
pub(crate) use self::settings::USAGE;
use self::terminal::Terminal;
use crate::tool::Result;

/// For the usual ways to end at a time-out, which have more to say.
const GRACE: Duration = Duration::from_secs(10);

const CRASHED: u8 = 123;
// These are as with `timeout` and the shell.
const TIMED_OUT: u8 = 124;
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

pub(crate) fn run(parser: lexopt::Parser) -> Result<ExitCode> {
    let status = Settings::parse(parser).and_then(|settings| match settings {
        Some(settings) if settings.is_confined => {
            crate::sandbox::new().scope(|| execute(&settings))
        }
        Some(settings) => execute(&settings),
        None => crate::tool::print(USAGE).map(|_| ExitStatus::default()),
    });
    let status = status.map(|it| match it.signal() {
        Some(signal) => crate::signals::leave_for(signal),
        None => it.code().and_then(|code| code.try_into().ok()).unwrap_or(FAILED),
    });
    Ok(ExitCode::from(status.unwrap_or_else(|error| {
        log::error!("{error}");
        let error = error.downcast_ref::<Error>();
        show(error.and_then(Error::console).unwrap_or_default());
        match error.map(Error::kind) {
            Some(ErrorKind::Guest) => CRASHED,
            Some(ErrorKind::Timeout) => TIMED_OUT,
            Some(ErrorKind::Command) => CANNOT_RUN,
            Some(ErrorKind::NotFound) => NOT_FOUND,
            _ => FAILED,
        }
    })))
}

fn show(console: &str) {
    console.lines().for_each(|line| log::error!("console: {line}"));
}

/// Ends the process soon after `timeout`, wherever a guest or a terminal has kept it waiting.
fn guard(timeout: Duration) -> std::io::Result<()> {
    let (start, limit) = (Instant::now(), timeout.saturating_add(GRACE));
    let watch = move || {
        while let Some(left) = limit.checked_sub(start.elapsed()) {
            std::thread::park_timeout(left);
        }
        crate::terminal::restore();
        log::error!("the command has not ended in time");
        crate::signals::leave(TIMED_OUT.into())
    };
    Thread::spawn("timeout", Role::Device, watch).map(std::mem::forget)
}

fn execute(settings: &Settings) -> Result<ExitStatus> {
    crate::raise_file_limit();
    crate::terminal::remember();
    let (start, recipient) = (Instant::now(), signals::pass_on()?);
    settings.timeout.map(guard).transpose()?;
    let guest = settings.guest.boot()?;
    let mut command = guest.command(&settings.program);
    command.args(&settings.arguments).current_dir(&settings.folder);
    let ways = terminal::prepare(&mut command);
    let mut child = command.envs(settings.variables.clone()).spawn()?;
    recipient.get_or_init(|| child.remote());
    let terminal = child.terminal.take().map(|it| Terminal::start(it, ways)).transpose()?;
    let status = child.wait_timeout(
        settings.timeout.map_or(Duration::MAX, |it| it.saturating_sub(start.elapsed())),
    );
    let Some(status) = status.transpose() else {
        guest.vm().quit();
        crate::terminal::restore();
        log::error!("the command has not ended in time");
        show(&guest.console());
        // Without waiting for a terminal that takes no output.
        crate::signals::leave(TIMED_OUT.into());
    };
    drop(terminal);
    Ok(status?)
}
