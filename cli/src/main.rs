//! The `quoll` binary.

mod logger;
mod signals;
mod terminal;

use std::io::Write;
use std::process::ExitCode;

use quoll_api::Invocation;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

fn main() -> ExitCode {
    logger::install();
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    match Invocation::parse(std::env::args_os().skip(1))? {
        // A reader such as `head` may leave early.
        Invocation::Print(text) => _ = std::io::stdout().write_all(text.as_bytes()),
        Invocation::CheckKvm => quoll_vmm::check_kvm()?,
        Invocation::Launch(plan) => {
            raise_file_limit();
            terminal::remember();
            let watcher = signals::Watcher::start()?;
            let instance = plan.launch()?;
            watcher.watch(instance.vm().clone());
            instance.run()?;
        }
        other => return Err(format!("this binary cannot do {other:?}").into()),
    }
    Ok(())
}

/// The usual soft limit is there for `select`, which Quoll does not use; a share wants far more.
fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
