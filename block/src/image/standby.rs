//! Passing an image from one writer to another.

use crate::layer;
use crate::storage::Lock;
use crate::{Error, Image};

impl Image {
    /// Leaves the file clean and unlocks it, so that another program can write to it. Every change
    /// fails until [`take_over`](Self::take_over), and a read may give anything.
    ///
    /// It does nothing to an image whose file is only read.
    pub fn stand_by(&mut self) -> Result<(), Error> {
        if self.options.is_shared() || self.options.standby {
            return Ok(());
        }
        let released = self.layer.settle().and_then(|()| self.layer.store().lock(Lock::None));
        released.map(|()| self.options.standby = true).map_err(|kind| self.error(kind))
    }

    /// Opens an image that stands by afresh, with its lock, and with what others have written.
    pub fn take_over(&mut self) -> Result<(), Error> {
        if self.options.standby {
            let options = self.options.clone().standby(false);
            let layer = layer::open(&self.path, &options, &[]).map_err(|kind| self.error(kind))?;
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
