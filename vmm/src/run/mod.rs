//! Running commands in a fresh VM, as [`std::process`] runs them on the host.
//!
//! By default a guest has the host's kernel, sees the host's files under a throw-away overlay, and
//! has no network.
//!
//! ```no_run
//! use quoll_vmm::run::Guest;
//!
//! let guest = Guest::builder().kernel("linux/arch/x86/boot/bzImage").boot()?;
//! let release = guest.command("uname").arg("-r").output()?;
//! assert!(guest.command("make").arg("check").env("V", "1").status()?.success());
//! # Ok::<(), quoll_vmm::Error>(())
//! ```

mod builder;
mod child;
mod command;
mod link;
#[path = "../../agent/protocol.rs"]
mod protocol;
mod setup;
mod warm;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use self::builder::GuestBuilder;
pub use self::child::{Child, Remote};
pub use self::command::{Command, Stdio};
use crate::error::{Error, ErrorKind, Result};
use crate::{Ring, RunState, Vm, VmHandle, Vsock};

const CONSOLE_BYTES: usize = 64 << 10;
const LAST_LINES: usize = 40;
const LAST_BREATH: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(5);

/// A booted VM that runs any number of commands, at once too. Dropping it ends them all.
///
/// ```no_run
/// use std::io::Write;
/// use quoll_vmm::run::{Guest, Stdio};
///
/// let guest = Guest::builder().boot()?;
/// let mut sort = guest.command("sort").stdin(Stdio::Piped).stdout(Stdio::Piped).spawn()?;
/// sort.stdin.take().unwrap().write_all(b"b\na\n")?;
/// assert_eq!(sort.wait_with_output()?.stdout, b"a\nb\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Guest {
    vm: Vm,
    vsock: Vsock,
    console: Ring,
    /// What each command starts with.
    folder: PathBuf,
    variables: BTreeMap<OsString, OsString>,
}

impl Guest {
    /// Describes one.
    pub fn builder() -> GuestBuilder {
        GuestBuilder::default()
    }

    /// A command, which runs as root. A name without a slash is looked for along `PATH`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command<'_> {
        Command::new(self, program.as_ref())
    }

    /// The VM, as for pausing it or plugging a device in.
    pub fn vm(&self) -> &VmHandle {
        &self.vm
    }

    /// The last lines of the kernel's console. They are the guest's own text, and may hold anything.
    pub fn console(&self) -> String {
        let text = String::from_utf8_lossy(&self.console.peek()).replace('\r', "");
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(LAST_LINES)..].join("\n")
    }

    fn failure(&self, kind: ErrorKind, why: &str) -> Error {
        kind.error(why).with_console(self.console())
    }

    /// Why the agent has fallen silent.
    fn lost(&self) -> Error {
        // A guest that powers off resets its devices first.
        let start = Instant::now();
        while self.vm.state() != RunState::Ended {
            if start.elapsed() > LAST_BREATH {
                return self.failure(ErrorKind::Guest, "the guest's agent has ended");
            }
            std::thread::sleep(RETRY);
        }
        match self.vm.wait() {
            Err(error) => error.with_console(self.console()),
            Ok(_) if self.console.peek().windows(12).any(|it| it == b"Kernel panic") => {
                self.failure(ErrorKind::Guest, "the guest's kernel has panicked")
            }
            Ok(_) => self.failure(ErrorKind::Guest, "the guest has powered off or rebooted"),
        }
    }

    fn connect(&self, port: u32) -> Result<UnixStream> {
        self.vsock.connect(port, Duration::MAX).map_err(|error| match error.kind() {
            std::io::ErrorKind::ConnectionRefused if self.vm.state() != RunState::Ended => {
                ErrorKind::Host.error(
                    "the guest takes no further command; each needs up to five of 768 streams",
                )
            }
            std::io::ErrorKind::NotConnected | std::io::ErrorKind::ConnectionRefused => self.lost(),
            _ => ErrorKind::Host.error(format_args!("cannot reach the guest: {error}")),
        })
    }

    /// Waits until the agent listens.
    fn await_agent(&self, deadline: Option<Instant>) -> Result<UnixStream> {
        loop {
            let left =
                deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
            match self.vsock.connect(protocol::PORT, left) {
                Ok(socket) => return Ok(socket),
                Err(_) if self.vm.state() == RunState::Ended => return Err(self.lost()),
                Err(_) if left.is_zero() => return Err(self.late()),
                Err(_) => std::thread::sleep(RETRY),
            }
        }
    }

    fn late(&self) -> Error {
        self.failure(ErrorKind::Timeout, "the guest has not booted in time")
    }
}
