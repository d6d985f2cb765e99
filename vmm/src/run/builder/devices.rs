//! The devices and the changes that a program adds to a guest's VM.
//!
//! A [`GuestBuilder`](super::GuestBuilder) can be cloned and can boot many guests, while a
//! [`Device`] goes into one VM. So each boot gets a copy of the device, as far as that is possible.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::devices::Resource;
use crate::error::{Result, config_error};
use crate::{Device, VmBuilder};

/// A step that a program has added to the description of the VM.
#[derive(Clone)]
pub(super) struct Customization(Arc<dyn Fn(VmBuilder) -> Result<VmBuilder> + Send + Sync>);

// The released `GuestBuilder` has these traits, and Quoll keeps no state in a customization.
impl UnwindSafe for Customization {}
impl RefUnwindSafe for Customization {}

impl fmt::Debug for Customization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Customization").finish_non_exhaustive()
    }
}

/// Returns another reference to what a device is backed by, or `None` if only one VM can have it.
fn share_resource(resource: &Resource) -> Option<Resource> {
    Some(match resource {
        Resource::None => Resource::None,
        Resource::Drive(drive) => Resource::Drive(drive.clone()),
        Resource::DriveSpec(spec) => Resource::DriveSpec(spec.clone()),
        Resource::Network(network) => Resource::Network(network.clone()),
        Resource::NetworkSpec(spec) => Resource::NetworkSpec(spec.clone()),
        Resource::File(file) => Resource::File(file.try_clone().ok()?),
        Resource::Invalid(reason) => Resource::Invalid(reason),
        _ => return None,
    })
}

impl Customization {
    pub(super) fn new(
        change: impl Fn(VmBuilder) -> Result<VmBuilder> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(change))
    }

    /// Returns the step that adds `device`.
    pub(super) fn add_device(device: Device) -> Self {
        let original = Mutex::new(Some(device));
        Self::new(move |builder| {
            let mut original = original.lock();
            let copy = original.as_ref().and_then(|Device { spec, resource }| {
                Some(Device { spec: spec.clone(), resource: share_resource(resource)? })
            });
            let Some(device) = copy.or_else(|| original.take()) else {
                return Err(config_error(
                    "a device of this builder is in an earlier guest already; create one for each \
                     guest, in `GuestBuilder::configure`",
                ));
            };
            Ok(builder.device(device))
        })
    }

    pub(super) fn apply(&self, builder: VmBuilder) -> Result<VmBuilder> {
        self.0(builder)
    }
}
