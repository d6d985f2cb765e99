//! Shared folders.

use std::path::PathBuf;

use quoll_virtio::p9;

use super::{Hardware, Model, Site};
use crate::error::{ErrorKind, Result};

/// A folder of the host, which the guest mounts over 9p.
#[derive(Debug)]
#[must_use]
pub struct Share {
    path: PathBuf,
    tag: String,
    read_only: bool,
}

impl Share {
    /// Shares `path` for reading and writing, to be mounted by the name `tag`.
    pub fn new(path: impl Into<PathBuf>, tag: impl Into<String>) -> Self {
        Self { path: path.into(), tag: tag.into(), read_only: false }
    }

    /// Whether the guest may only read.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

impl Model for Share {
    fn open(self: Box<Self>, _: &Site) -> Result<Hardware> {
        let Self { path, tag, read_only } = *self;
        let device = p9::P9::new(p9::Options { path, tag, read_only });
        Ok(Hardware::virtio("virtio-9p", device.map_err(|error| ErrorKind::Share.error(error))?))
    }
}

into_device!(Share);
