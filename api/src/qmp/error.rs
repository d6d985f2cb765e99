//! Errors in the classes that QMP clients know.

use std::fmt::Display;

use serde::Serialize;

/// Typed clients fail on any class that QEMU lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum Class {
    GenericError,
    CommandNotFound,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub(crate) struct QmpError {
    class: Class,
    desc: String,
}

impl Class {
    pub(crate) fn error(self, desc: impl Display) -> QmpError {
        QmpError { class: self, desc: desc.to_string() }
    }
}

pub(crate) fn generic(desc: impl Display) -> QmpError {
    Class::GenericError.error(desc)
}

impl From<quoll_vmm::Error> for QmpError {
    fn from(error: quoll_vmm::Error) -> Self {
        generic(error)
    }
}
