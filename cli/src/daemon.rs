//! `-daemonize`: the command returns once the VM is ready, or with its error.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process::ExitCode;

use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

/// The process that goes on, while its parent waits.
pub(crate) struct Daemon(PipeWriter);

/// Forks; call before any other thread exists. The parent gets its exit status, once it is known.
pub(crate) fn fork() -> io::Result<Result<Daemon, ExitCode>> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        0 => Ok(Ok(rustix::process::setsid().map(|_| Daemon(writer))?)),
        _ => {
            drop(writer);
            Ok(Err(if reader.read_exact(&mut [0]).is_ok() {
                ExitCode::SUCCESS
            } else {
                ExitCode::FAILURE
            }))
        }
    }
}

impl Daemon {
    /// Lets go of the caller's streams, and lets the parent end.
    pub(crate) fn ready(&mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?;
        self.0.write_all(&[0])
    }
}
