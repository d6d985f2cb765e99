//! Power control of a hardware-reduced ACPI machine: off, reset, and the button.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::bus::BusDevice;
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use crate::state::{Restore, Saved};

/// The size of the register block.
pub const SIZE: u64 = 4;
/// The FADT's sleep control register.
pub const SLEEP_CONTROL: u64 = 0;
/// The FADT's sleep status register.
pub const SLEEP_STATUS: u64 = 1;
/// The FADT's reset register.
pub const RESET: u64 = 2;
/// The generic event device's pending events; a read clears them.
pub const EVENTS: u16 = 3;

/// The sleep type that `\_S5` gives.
pub const SLEEP_TYPE_OFF: u8 = 5;
/// What resets the machine when written to [`RESET`].
pub const RESET_VALUE: u8 = 1;
/// The power button's bit in [`EVENTS`].
pub const EVENT_BUTTON: u8 = 1;

/// The bit in [`EVENTS`] for news of PCI slots.
pub const EVENT_HOTPLUG: u8 = 2;

/// The bit in [`EVENTS`] for a new generation ID.
pub const EVENT_GENERATION: u8 = 4;

const SLEEP_ENABLE: u8 = 1 << 5;
const SLEEP_MASK: u8 = 0b1111 << 2;

/// What a guest can ask of its machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerRequest {
    /// Power off.
    Off,
    /// Start again.
    Reset,
}

/// Takes a guest's request on its vCPU's thread, and must not wait for that vCPU.
pub type PowerSwitch = Arc<dyn Fn(PowerRequest) + Send + Sync>;

struct Events {
    pending: u8,
    irq: IrqPin,
}

/// The registers that the FADT and the generic event device name.
pub struct AcpiPower {
    switch: PowerSwitch,
    events: Mutex<Events>,
}

impl AcpiPower {
    /// `irq` is the generic event device's level-triggered interrupt.
    pub fn new(switch: PowerSwitch, irq: IrqPin) -> Self {
        Self { switch, events: Mutex::new(Events { pending: 0, irq }) }
    }

    /// Tells the guest of an event, such as [`EVENT_BUTTON`].
    pub fn raise(&self, event: u8) {
        let mut events = self.events.lock();
        events.pending |= event;
        events.irq.set(true);
    }

    fn take_events(&self) -> u8 {
        let mut events = self.events.lock();
        events.irq.set(false);
        std::mem::take(&mut events.pending)
    }
}

impl BusDevice for AcpiPower {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let [byte] = data {
            *byte = if offset == u64::from(EVENTS) { self.take_events() } else { 0 };
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        match (offset, data) {
            (SLEEP_CONTROL, [value])
                if value & SLEEP_MASK == SLEEP_ENABLE | SLEEP_TYPE_OFF << 2 =>
            {
                (self.switch)(PowerRequest::Off);
            }
            (RESET, [RESET_VALUE]) => (self.switch)(PowerRequest::Reset),
            _ => {}
        }
    }
}

impl Lifecycle for AcpiPower {
    fn pause(&self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&self) {}

    fn reset(&self) {
        self.take_events();
    }

    fn save(&self) -> Result<Saved, String> {
        Ok(Saved::new(1, &self.events.lock().pending))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let pending: u8 = saved.read(1)?;
        Ok(Box::new(move || {
            let mut events = self.events.lock();
            events.pending = pending;
            events.irq.set(pending != 0);
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Recorder;

    #[test]
    fn the_button_interrupts_until_it_is_read_and_only_s5_powers_off() {
        let (wiring, line) = Recorder::line(9);
        let (sender, requests) = std::sync::mpsc::channel();
        let power = AcpiPower::new(Arc::new(move |r| sender.send(r).unwrap()), line.pin());
        power.raise(EVENT_BUTTON);
        assert!(wiring.is_high(9));
        let mut events = [0];
        power.read(EVENTS.into(), &mut events);
        assert_eq!((events, wiring.is_high(9)), ([EVENT_BUTTON], false));

        for value in [5 << 2, 3 << 2 | 0x20, 5 << 2 | 0x20] {
            power.write(SLEEP_CONTROL, &[value]);
        }
        power.write(RESET, &[RESET_VALUE]);
        assert_eq!(Vec::from_iter(requests.try_iter()), [PowerRequest::Off, PowerRequest::Reset]);
    }
}
