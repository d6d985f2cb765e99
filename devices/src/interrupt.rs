//! The wires between devices and the accelerator.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use vm_memory::MmapRegion;
use vmm_sys_util::eventfd::EventFd;

/// What an accelerator offers to devices.
pub trait Wiring: Send + Sync {
    /// Drives an input of the interrupt controller.
    fn set_irq_level(&self, gsi: u32, high: bool);

    /// A sender for one MSI vector. It takes resources only once it is used.
    fn msi_sender(self: Arc<Self>) -> Box<dyn MsiSender>;

    /// Makes a guest's write to `address` signal `event` without leaving the accelerator: a write of
    /// the 32-bit `value`, or else any.
    /// This only saves time: the device must also serve that write on its bus.
    fn attach_doorbell(&self, address: u64, value: Option<u32>, event: &EventFd) -> io::Result<()>;

    /// Undoes an [`attach_doorbell`](Self::attach_doorbell) without a value.
    fn detach_doorbell(&self, address: u64, event: &EventFd);

    /// Lets the guest reach `memory` at `address` directly, until the result is dropped. Without
    /// one, the device gets those accesses on its bus.
    fn open_window(
        self: Arc<Self>,
        _address: u64,
        _memory: Arc<MmapRegion>,
    ) -> Option<Box<dyn Send>> {
        None
    }
}

/// A message-signalled interrupt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MsiMessage {
    /// Where the message is written.
    pub address: u64,
    /// What is written.
    pub data: u32,
}

/// Sends the messages of one vector, and is quickest when the message stays the same.
pub trait MsiSender: Send {
    /// Interrupts the guest.
    fn send(&mut self, message: MsiMessage);
}

/// An interrupt line, which is high while any of its pins is.
#[derive(Clone)]
pub struct IrqLine {
    wiring: Arc<dyn Wiring>,
    gsi: u32,
    load: Arc<Mutex<Load>>,
}

#[derive(Default)]
struct Load {
    high_pins: usize,
    rises: u64,
}

impl IrqLine {
    /// The line to input `gsi`.
    pub fn new(wiring: Arc<dyn Wiring>, gsi: u32) -> Self {
        Self { wiring, gsi, load: Arc::default() }
    }

    /// The number of the controller's input.
    pub fn gsi(&self) -> u32 {
        self.gsi
    }

    /// How often the line has gone high.
    pub fn rises(&self) -> u64 {
        self.load.lock().rises
    }

    /// Tells the controller the level again, after its state has been replaced.
    pub fn repeat(&self) {
        let load = self.load.lock();
        self.wiring.set_irq_level(self.gsi, load.high_pins > 0);
    }

    /// Connects one more device.
    pub fn pin(&self) -> IrqPin {
        IrqPin { line: self.clone(), high: false }
    }
}

/// One device's connection to an [`IrqLine`].
pub struct IrqPin {
    line: IrqLine,
    high: bool,
}

impl IrqPin {
    /// Drives the pin. It costs nothing when the level stays.
    pub fn set(&mut self, high: bool) {
        if std::mem::replace(&mut self.high, high) == high {
            return;
        }
        let mut load = self.line.load.lock();
        load.high_pins = if high { load.high_pins + 1 } else { load.high_pins - 1 };
        if load.high_pins == usize::from(high) {
            load.rises += u64::from(high);
            self.line.wiring.set_irq_level(self.line.gsi, high);
        }
    }
}

impl Drop for IrqPin {
    fn drop(&mut self) {
        self.set(false);
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Recorder;

    #[test]
    fn a_shared_line_is_high_while_any_pin_is() {
        let (wiring, line) = Recorder::line(16);
        let (mut first, mut second) = (line.pin(), line.pin());
        first.set(true);
        second.set(true);
        first.set(false);
        first.set(false);
        assert!(wiring.is_high(16));
        drop(second);
        assert!(!wiring.is_high(16));
    }
}
