//! The library's error.

use std::fmt::Display;

use quoll_devices::text::tame;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// The part of the VM that an [`Error`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The configuration is incomplete, or past a limit.
    Config,
    /// The kernel, initrd or command line cannot be booted.
    Boot,
    /// The accelerator is missing, refused a request, or could not run the guest.
    Accelerator,
    /// A disk image cannot be opened or written.
    Disk,
    /// Another user of a disk image has locked it.
    Locked,
    /// A network back end cannot be opened.
    Network,
    /// A folder cannot be shared.
    Share,
    /// The host has failed a call, as when it is short of memory, threads, descriptors or space.
    Host,
    /// No device has that ID, or no snapshot or command that name.
    NotFound,
    /// The guest has crashed or powered off.
    Guest,
    /// A state cannot be saved, sent or restored, or does not fit the VM.
    State,
    /// A guest has not booted in time.
    Timeout,
    /// A command is there in the guest, but cannot be started.
    Command,
    /// The VM has already ended.
    Ended,
}

/// A failure. It displays as one line that names the thing, the cause and the way out. What a
/// guest or an image has put into it cannot steer a terminal.
///
/// ```
/// use quoll_vmm::{ErrorKind, Vm};
///
/// let error = Vm::builder().kernel("no/such/kernel").build().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Boot);
/// assert!(error.to_string().contains("no/such/kernel"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    console: Option<String>,
}

impl Error {
    /// What the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The last lines of the console, if a [`Guest`](crate::run::Guest) has failed.
    pub fn console(&self) -> Option<&str> {
        self.console.as_deref()
    }

    pub(crate) fn with_console(self, lines: String) -> Self {
        Self { console: Some(lines), ..self }
    }

    /// Puts the thing that failed in front.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        self.kind.error(format_args!("{thing}: {self}"))
    }
}

/// For a function that also makes calls of its own, or on a [`Chardev`](crate::Chardev).
impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        ErrorKind::Host.error(error)
    }
}

impl ErrorKind {
    pub(crate) fn error(self, message: impl Display) -> Error {
        Error { kind: self, message: tame(message.to_string()), console: None }
    }
}

/// Turns any failure into an [`Error`] that reads `what: failure`.
pub(crate) trait Context<T> {
    fn context(self, kind: ErrorKind, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, kind: ErrorKind, what: impl Display) -> Result<T> {
        self.map_err(|cause| kind.error(format_args!("{what}: {cause}")))
    }
}

/// An error about a state, or about the time for one.
pub(crate) fn refusal(why: impl std::fmt::Display) -> Error {
    ErrorKind::State.error(why)
}
