//! How a driver finds and sets up a device.

pub(crate) mod common;
mod mmio;
mod pci;

use std::sync::Arc;

pub use mmio::VirtioMmio;
pub use pci::VirtioPci;
use quoll_devices::interrupt::Wiring;
use quoll_devices::trace::Tracer;
use serde::{Deserialize, Serialize};

use crate::{DirtyLog, Memory};

/// What a device needs of its machine, whatever the transport.
#[derive(Clone)]
pub struct Attachment {
    /// For the device's thread, the log and the trace.
    pub name: String,
    /// What that thread may do in a sandbox.
    pub role: quoll_devices::confine::Role,
    /// The guest's RAM.
    pub memory: Memory,
    /// Where it marks what it has written there.
    pub dirty: Arc<DirtyLog>,
    /// The accelerator.
    pub wiring: Arc<dyn Wiring>,
    /// The VM's trace.
    pub tracer: Tracer,
}

/// The registers that only choose what the others show.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Selectors {
    device_feature: u32,
    driver_feature: u32,
    queue: u16,
}
