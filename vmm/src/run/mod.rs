//! Running commands in a fresh VM, as [`std::process`] runs them on the host.
//!
//! By default a guest has the host's kernel, sees the host's files under a throw-away overlay, and
//! has no network.
//!
//! ```
//! # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
//! use std::io::Write;
//! use quoll_vmm::run::{Guest, Stdio};
//!
//! let guest = Guest::builder()
//! #   .accel(quoll_vmm::Accel::Software)
//!     .kernel(kernel)
//!     .boot()?;
//! let release = guest.command("uname").arg("-r").output()?;
//! assert!(release.stdout.starts_with(b"6.12."));
//!
//! let mut sort = guest.command("sort").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
//! sort.stdin.take().unwrap().write_all(b"b\na\n")?;
//! assert_eq!(sort.wait_with_output()?.stdout, b"a\nb\n");
//!
//! let mut sleep = guest.command("sleep").arg("1000").stdin(Stdio::null()).spawn()?;
//! if sleep.wait_timeout(std::time::Duration::from_millis(100))?.is_none() {
//!     sleep.kill()?;
//! }
//! assert!(!sleep.wait()?.success());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod builder;
mod child;
mod command;
mod copier;
mod link;
#[path = "../../agent/protocol.rs"]
mod protocol;
mod setup;
mod stdio;
mod warm;
mod witness;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

pub use self::builder::GuestBuilder;
pub use self::child::{Child, Remote};
pub use self::command::Command;
use self::link::Deadline;
pub use self::stdio::Stdio;
use self::witness::Witness;
use crate::error::{Error, ErrorKind, Result};
use crate::{RunState, Vm, VmHandle, Vsock};

const CONSOLE_BYTES: usize = 64 << 10;
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const RETRY: Duration = Duration::from_millis(5);

/// A booted VM that runs any number of commands, at once too. Dropping it ends them all.
///
/// ```
/// # let kernel = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/linux.rs"));
/// # let folder = tempfile::tempdir()?;
/// # let results = folder.path();
/// use quoll_vmm::run::Guest;
///
/// let guest = Guest::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .kernel(kernel)
///     .share(results, "/results")
///     .boot()?;
/// let script = "echo $WORD >/results/word; exit 3";
/// let status = guest.command("sh").args(["-c", script]).env("WORD", "hello").status()?;
/// assert_eq!(status.code(), Some(3));
/// assert_eq!(std::fs::read(results.join("word"))?, b"hello\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Guest {
    vm: Vm,
    vsock: Vsock,
    witness: Witness,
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
        self.witness.last_lines()
    }

    fn connect(&self, port: u32, deadline: Deadline) -> Result<UnixStream> {
        self.vsock.connect(port, deadline.left()).map_err(|error| match error.kind() {
            std::io::ErrorKind::TimedOut => self.not_started(&error),
            std::io::ErrorKind::ConnectionRefused if self.vm.state() != RunState::Ended => {
                ErrorKind::Host.error(
                    "the guest takes no further command; each needs up to five of 768 streams",
                )
            }
            std::io::ErrorKind::NotConnected | std::io::ErrorKind::ConnectionRefused => {
                self.witness.lost()
            }
            _ => ErrorKind::Host.error(format_args!("cannot reach the guest: {error}")),
        })
    }

    /// Waits until the agent listens.
    fn await_agent(&self, deadline: Deadline) -> Result<UnixStream> {
        loop {
            let left = deadline.left();
            match self.vsock.connect(protocol::PORT, left) {
                Ok(socket) => return Ok(socket),
                Err(_) if self.vm.state() == RunState::Ended => {
                    return Err(self.witness.stillborn());
                }
                Err(_) if left.is_zero() => return Err(self.late()),
                Err(_) => std::thread::sleep(RETRY),
            }
        }
    }

    /// Why a command's link has failed with `error`.
    fn not_started(&self, error: &std::io::Error) -> Error {
        match error.kind() {
            std::io::ErrorKind::TimedOut => {
                self.witness.failure(ErrorKind::Timeout, "the command has not started in time")
            }
            _ => self.witness.lost(),
        }
    }

    fn late(&self) -> Error {
        self.witness.failure(ErrorKind::Timeout, "the guest has not booted in time")
    }
}
