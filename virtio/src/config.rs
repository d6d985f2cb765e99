//! A device's configuration space, which a vCPU reads without waiting for the device.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quoll_devices::bus::{read_block, write_block};

use crate::queue::Link;

#[derive(Debug, Default)]
struct State {
    bytes: Vec<u8>,
    writable: Range<u64>,
    generation: u8,
    /// Set while a driver wants to hear of changes.
    driver: Weak<Link>,
}

/// The device-specific configuration. Clones share it, and any thread may change it.
#[derive(Clone, Debug, Default)]
pub struct Config(Arc<Mutex<State>>);

impl From<Vec<u8>> for Config {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { bytes, ..State::default() })))
    }
}

impl Config {
    /// Lets the driver write these bytes. Each write brings a [`Wake::Config`](crate::Wake::Config).
    #[must_use]
    pub fn writable(self, range: Range<u64>) -> Self {
        self.0.lock().writable = range;
        self
    }

    /// The present content.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.lock().bytes.clone()
    }

    pub(crate) fn byte(&self, offset: usize) -> u8 {
        self.0.lock().bytes.get(offset).copied().unwrap_or(0)
    }

    /// Changes the content, and interrupts the driver if that made a difference.
    pub fn update(&self, offset: u64, data: &[u8]) {
        let mut state = self.0.lock();
        let before = state.bytes.clone();
        write_block(&mut state.bytes, offset, data);
        if state.bytes != before {
            state.generation = state.generation.wrapping_add(1);
            state.driver.upgrade().inspect(|link| link.interrupt.config_changed());
        }
    }

    pub(crate) fn set_driver(&self, link: Weak<Link>) {
        self.0.lock().driver = link;
    }

    pub(crate) fn generation(&self) -> u8 {
        self.0.lock().generation
    }

    pub(crate) fn read(&self, offset: u64, data: &mut [u8]) {
        read_block(&self.0.lock().bytes, offset, data);
    }

    /// Takes back the generation, and the bytes that are the driver's.
    pub(crate) fn restore(&self, saved: &[u8], generation: u8) {
        self.0.lock().generation = generation;
        self.forget_writes(saved);
    }

    /// Makes the bytes that are the driver's as they were `earlier`.
    pub(crate) fn forget_writes(&self, earlier: &[u8]) {
        let state = &mut *self.0.lock();
        for ((byte, earlier), offset) in state.bytes.iter_mut().zip(earlier).zip(0..) {
            *byte = if state.writable.contains(&offset) { *earlier } else { *byte };
        }
    }

    /// A driver's write; false if it may not write there.
    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> bool {
        let mut state = self.0.lock();
        let allowed =
            state.writable.start <= offset && offset + data.len() as u64 <= state.writable.end;
        if allowed {
            write_block(&mut state.bytes, offset, data);
        }
        allowed
    }
}
