//! A function's way to interrupt: MSI-X when the guest has enabled it, and INTx otherwise.

use parking_lot::Mutex;
use quoll_devices::interrupt::IrqPin;
use quoll_devices::pci::{ConfigSpace, Msix};
use serde::{Deserialize, Serialize};

use crate::queue::Interrupt;

pub(super) const NO_VECTOR: u16 = 0xffff;
const ISR_QUEUE: u8 = 1;
const ISR_CONFIG: u8 = 2;

/// What raises an interrupt.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Config,
    Queue(usize),
}

impl Cause {
    fn index(self) -> usize {
        match self {
            Self::Config => 0,
            Self::Queue(queue) => queue + 1,
        }
    }
}

struct State {
    msix: Msix,
    vectors: Vec<u16>,
    isr: u8,
    intx: IrqPin,
    intx_disabled: bool,
}

impl State {
    fn intx_pending(&self) -> bool {
        self.isr != 0 && !self.msix.is_enabled()
    }

    fn update_intx(&mut self) {
        self.intx.set(self.intx_pending() && !self.intx_disabled);
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedInterrupt {
    table: Vec<([u8; 16], bool)>,
    vectors: Vec<u16>,
    isr: u8,
}

pub(super) struct PciInterrupt(Mutex<State>);

impl PciInterrupt {
    pub(super) fn new(msix: Msix, intx: IrqPin, queues: usize) -> Self {
        let vectors = vec![NO_VECTOR; queues + 1];
        Self(Mutex::new(State { msix, vectors, isr: 0, intx, intx_disabled: false }))
    }

    pub(super) fn with_msix(&self, access: impl FnOnce(&mut Msix)) {
        access(&mut self.0.lock().msix);
    }

    /// Follows a write to the configuration space.
    pub(super) fn follow(&self, config: &ConfigSpace) {
        let mut state = self.0.lock();
        state.msix.follow(config);
        state.intx_disabled = config.intx_disabled();
        state.update_intx();
    }

    pub(super) fn intx_pending(&self) -> bool {
        self.0.lock().intx_pending()
    }

    /// Reads and clears the ISR.
    pub(super) fn acknowledge(&self) -> u8 {
        let mut state = self.0.lock();
        let isr = std::mem::take(&mut state.isr);
        state.update_intx();
        isr
    }

    pub(super) fn vector(&self, cause: Cause) -> u16 {
        self.0.lock().vectors.get(cause.index()).copied().unwrap_or(NO_VECTOR)
    }

    pub(super) fn set_vector(&self, cause: Cause, vector: u16) {
        let mut state = self.0.lock();
        let vector = if state.msix.has_vector(vector) { vector } else { NO_VECTOR };
        if let Some(slot) = state.vectors.get_mut(cause.index()) {
            *slot = vector;
        }
    }

    /// What a virtio reset does; the MSI-X table belongs to PCI and stays.
    pub(super) fn reset(&self) {
        let mut state = self.0.lock();
        state.vectors.fill(NO_VECTOR);
        state.msix.clear_pending();
        state.isr = 0;
        state.update_intx();
    }

    pub(super) fn save(&self) -> SavedInterrupt {
        let state = self.0.lock();
        SavedInterrupt { table: state.msix.save(), vectors: state.vectors.clone(), isr: state.isr }
    }

    /// [`follow`](Self::follow) must come next.
    pub(super) fn restore(&self, saved: &SavedInterrupt) {
        let mut state = self.0.lock();
        state.msix.restore(&saved.table);
        state.vectors.iter_mut().zip(&saved.vectors).for_each(|(own, saved)| *own = *saved);
        state.isr = saved.isr;
    }

    fn raise(&self, cause: Cause, isr: u8) {
        let mut state = self.0.lock();
        if state.msix.is_enabled() {
            state.isr |= isr & ISR_CONFIG;
            let vector = state.vectors[cause.index()];
            state.msix.signal(vector);
        } else {
            state.isr |= isr;
            state.update_intx();
        }
    }
}

impl Interrupt for PciInterrupt {
    fn queue_used(&self, index: usize) {
        self.raise(Cause::Queue(index), ISR_QUEUE);
    }

    fn config_changed(&self) {
        self.raise(Cause::Config, ISR_CONFIG);
    }
}
