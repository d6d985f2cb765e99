//! The library's error type.
//!
//! An [`Error`] has a kind for programs to match on, a one-line message for people, and the
//! lower-level error that caused it.

use std::any::TypeId;
use std::fmt::{self, Display};
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use quoll_base::text::escape_untrusted;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

pub(crate) type BoxedError = Box<dyn std::error::Error + Send + Sync>;

/// The part of the VM that an [`Error`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The configuration is incomplete or invalid, or exceeds a limit.
    Config,
    /// The kernel, initrd or kernel command line cannot be booted.
    Boot,
    /// The accelerator is missing, refused a request, or could not run the guest.
    Accelerator,
    /// A disk image cannot be opened or written.
    Disk,
    /// Another user of a disk image has locked it.
    Locked,
    /// A network back end cannot be opened.
    Network,
    /// A directory cannot be shared.
    Share,
    /// A system call failed, for example for lack of memory, threads, descriptors or disk space.
    Host,
    /// No device has the given ID, or no snapshot, command or guest file has the given name.
    NotFound,
    /// The guest has crashed or powered off.
    Guest,
    /// A snapshot or migration failed or does not fit the VM, or the run state forbids the call.
    State,
    /// The guest did not boot in time.
    Timeout,
    /// A command exists in the guest, but cannot be started.
    Command,
    /// The VM has already ended.
    Ended,
    /// A container image cannot be found, pulled or unpacked.
    ContainerImage,
    /// A file in a guest cannot be read or written.
    File,
}

/// A failure.
///
/// An error displays as one line that names the thing, the cause and the way out. Control
/// characters that a guest or an image has put into the message are escaped. The underlying error
/// is available from [`source`](std::error::Error::source), and its errno from
/// [`raw_os_error`](Self::raw_os_error). Two errors are equal if their kinds and texts are.
///
/// ```
/// use quoll_vmm::{ErrorKind, Vm};
///
/// let error = Vm::builder().kernel("no/such/kernel").build().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Boot);
/// assert_eq!(error.raw_os_error(), Some(libc::ENOENT));
/// assert!(error.to_string().contains("no/such/kernel"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    console: Option<String>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// Returns what the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Returns the errno of the system call that caused the error, if one did.
    #[doc(alias = "errno")]
    pub fn raw_os_error(&self) -> Option<i32> {
        quoll_base::error::errno(self)
    }

    /// Returns the last lines of the console, if a `run::Guest` has failed.
    pub fn console(&self) -> Option<&str> {
        self.console.as_deref()
    }

    #[cfg(feature = "run")]
    pub(crate) fn with_console(self, lines: String) -> Self {
        Self { console: Some(lines), ..self }
    }

    /// Puts the name of the thing that failed in front of the message.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        Self { message: escape_untrusted(format!("{thing}: {self}")), ..self }
    }

    /// Appends a consequence or a way out to the message.
    pub(crate) fn with_hint(self, hint: impl Display) -> Self {
        Self { message: escape_untrusted(format!("{self}; {hint}")), ..self }
    }

    /// Records the lower-level error that caused this one.
    pub(crate) fn with_source<E: Into<BoxedError> + 'static>(self, cause: E) -> Self {
        // Plain text is in the message already, and has no cause behind it.
        if [TypeId::of::<String>(), TypeId::of::<&str>()].contains(&TypeId::of::<E>()) {
            return self;
        }
        Self { source: Some(cause.into().into()), ..self }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.message == other.message && self.console == other.console
    }
}

impl Eq for Error {}

// The source is only ever read, so a panic cannot leave it half changed.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

/// Lets a function that returns [`Error`] use `?` on I/O, such as opening a
/// [`Chardev`](crate::Chardev).
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        ErrorKind::Host.wrap(error)
    }
}

impl ErrorKind {
    /// Makes an error that has no underlying cause.
    pub(crate) fn error(self, message: impl Display) -> Error {
        Error {
            kind: self,
            message: escape_untrusted(message.to_string()),
            console: None,
            source: None,
        }
    }

    /// Makes an error with the message of `cause`, which becomes its source.
    pub(crate) fn wrap<E: Display + Into<BoxedError> + 'static>(self, cause: E) -> Error {
        self.error(&cause).with_source(cause)
    }
}

/// Converts any failure into an [`Error`] that reads `what: cause`, and keeps the cause.
pub(crate) trait Context<T> {
    fn context(self, kind: ErrorKind, what: impl Display) -> Result<T>;
}

impl<T, E: Display + Into<BoxedError> + 'static> Context<T> for Result<T, E> {
    fn context(self, kind: ErrorKind, what: impl Display) -> Result<T> {
        self.map_err(|cause| kind.wrap(cause).about(what))
    }
}

/// Makes an error of the kind [`ErrorKind::State`].
pub(crate) fn state_error(message: impl Display) -> Error {
    ErrorKind::State.error(message)
}

/// Makes an error of the kind [`ErrorKind::Config`].
pub(crate) fn config_error(message: impl Display) -> Error {
    ErrorKind::Config.error(message)
}

/// Makes the error for a configuration that needs a Cargo feature which this build lacks.
#[cfg(not(all(feature = "software-cpu", feature = "user-network", feature = "disk-boot")))]
pub(crate) fn missing_feature(what: &str, feature: &str) -> Error {
    config_error(format_args!(
        "{what} is not available: quoll-vmm was built without the Cargo feature '{feature}'"
    ))
}
