//! The error of the command line, and of starting what it describes.

use std::fmt::Display;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A failure. It displays as one line that names the thing, the cause and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }

    /// Puts the thing that failed in front.
    pub(crate) fn about(self, thing: impl Display) -> Self {
        Self(format!("{thing}: {self}"))
    }
}

impl From<quoll_vmm::Error> for Error {
    fn from(error: quoll_vmm::Error) -> Self {
        Self::new(error)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(error)
    }
}

/// Returns an [`Error`] with a formatted message.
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
    let given = given.get(..64).unwrap_or(given);
    let scored = known.into_iter().map(|name| (strsim::osa_distance(given, name), name));
    scored.min().filter(|&(distance, _)| distance <= 1 + given.len() / 4).map(|(_, name)| name)
}
