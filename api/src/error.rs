//! The error of a command line or of a monitor's command.

use std::fmt::Display;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// What QMP calls an error. Typed clients fail on any class that QEMU lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    GenericError,
    CommandNotFound,
    DeviceNotActive,
    DeviceNotFound,
}

/// A failure. It displays as one line that names the thing, the cause and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) class: Class,
    message: String,
}

impl Class {
    pub(crate) fn error(self, message: impl Display) -> Error {
        Error { class: self, message: message.to_string() }
    }
}

impl Error {
    pub(crate) fn new(message: impl Display) -> Self {
        Class::GenericError.error(message)
    }

    /// Puts the thing that failed in front.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        self.class.error(format_args!("{thing}: {self}"))
    }
}

/// Adds the likely cause to a refusal that a confined monitor has met.
pub(crate) fn explain(error: Error) -> Error {
    const WAY_OUT: &str = "the sandbox reaches only what -sandbox read=PATH or write=PATH grants";
    let is_refusal = error.to_string().contains("Permission denied");
    match is_refusal && quoll_vmm::confine::is_confined() {
        true => error.class.error(format_args!("{error}; {WAY_OUT}")),
        false => error,
    }
}

impl From<quoll_vmm::Error> for Error {
    fn from(error: quoll_vmm::Error) -> Self {
        match error.kind() {
            quoll_vmm::ErrorKind::NotFound => Class::DeviceNotFound.error(error),
            _ => Self::new(error),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}

/// Returns a generic [`Error`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::Error::new(format_args!($($message)*)))
    };
}

pub(crate) use refuse;

/// The name in `known` that `given` is probably a slip for.
pub(crate) fn nearest<'a>(
    given: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let given: String = given.chars().take(64).collect();
    let scored = known.into_iter().map(|name| (strsim::osa_distance(&given, name), name));
    scored.min().filter(|&(distance, _)| distance <= 1 + given.len() / 4).map(|(_, name)| name)
}
