//! The life that every device shares.

use std::io;

use crate::state::{Restore, Saved};

/// What the machine does to each of its devices. No vCPU runs during these calls.
///
/// No method has a default, so that a device cannot forget one.
pub trait Lifecycle: Send + Sync {
    /// Ends the work in flight, and leaves guest memory and interrupts alone until `resume`.
    /// An error means that data may not have reached stable storage; the device is paused anyway.
    fn pause(&self) -> io::Result<()>;

    /// Takes up work again, whatever came in during the pause too.
    fn resume(&self);

    /// Puts the paused device into its power-on state.
    fn reset(&self);

    /// All of the paused device that its guest can tell.
    fn save(&self) -> Result<Saved, String>;

    /// Checks a state and changes nothing, so the device may be running. The result replaces all
    /// of the paused device's state, once RAM and the interrupt controllers have theirs.
    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String>;
}
