//! Passing an image from one writer to another.

use std::path::{Path, PathBuf};

use crate::storage::Lock;
use crate::{Error, Format, Image, layer, nbd};

pub(super) fn locate(path: &Path) -> PathBuf {
    std::path::absolute(path).ok().filter(|_| !nbd::is_address(path)).unwrap_or_else(|| path.into())
}

impl Image {
    /// A raw disk that is no file has no lock and no tables, and its server may take no second client.
    pub(super) fn has_anything_to_pass(&self) -> bool {
        self.format() != Format::Raw || self.layer.store().file().is_some()
    }

    /// Leaves the file clean and unlocks it, so that another program can write to it. Every change
    /// fails until [`take_over`](Self::take_over), and a read may give anything.
    ///
    /// It does nothing to an image whose file is only read.
    pub fn stand_by(&mut self) -> Result<(), Error> {
        if self.options.is_shared() || self.options.standby {
            return Ok(());
        } else if !self.has_anything_to_pass() {
            return self.flush();
        }
        let released = self.layer.settle().and_then(|()| self.layer.store().lock(Lock::None));
        released.map(|()| self.options.standby = true).map_err(|kind| self.error(kind))
    }

    /// Opens an image that stands by afresh, with its lock, and with what others have written.
    pub fn take_over(&mut self) -> Result<(), Error> {
        if self.options.standby {
            let options = self.options.clone().standby(false);
            // The very file, even if it has been renamed or deleted.
            let own = self
                .layer
                .store()
                .file()
                .map(|it| PathBuf::from(format!("/proc/self/fd/{}", it.descriptor())));
            let store = layer::open_store(
                own.as_ref().filter(|it| it.exists()).unwrap_or(&self.location),
                &options,
            );
            let layer =
                store.and_then(|store| layer::open_in(store, &self.location, &options, &[]));
            let layer = layer.map_err(|kind| self.error(kind))?;
            (self.layer, self.options) = (layer, options);
        }
        Ok(())
    }

    /// Whether it waits for [`take_over`](Self::take_over).
    pub fn is_standing_by(&self) -> bool {
        self.options.standby
    }

    /// Whether its writes go to a temporary overlay.
    pub fn is_temporary(&self) -> bool {
        self.options.snapshot
    }
}
