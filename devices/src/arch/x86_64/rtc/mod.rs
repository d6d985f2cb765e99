//! The MC146818 real-time clock, at ports 0x70 and 0x71.

mod chip;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use event_manager::EventSet;
use parking_lot::Mutex;

use self::chip::Chip;
use crate::bus::BusDevice;
use crate::confine::Role;
use crate::event_loop::{EventLoop, Handler};
use crate::interrupt::IrqPin;
use crate::lifecycle::Lifecycle;
use crate::state::{Restore, Saved};
use crate::timer::Timer;

struct State {
    chip: Chip,
    index: u8,
    irq: IrqPin,
    timer: Timer,
    /// The host time that `timer` is set to.
    deadline: Option<Duration>,
    paused: bool,
}

impl State {
    /// Brings the chip up to the present, does `access`, and follows with interrupt and timer.
    fn with_chip<T>(&mut self, access: impl FnOnce(&mut Chip) -> T) -> T {
        self.chip.advance(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let result = access(&mut self.chip);
        if !self.paused {
            self.irq.set(self.chip.interrupt_pending());
        }
        let deadline = self.chip.next_interrupt().filter(|_| !self.paused);
        if std::mem::replace(&mut self.deadline, deadline) != deadline {
            self.timer.set_at(deadline);
        }
        result
    }
}

struct Ticker(Arc<Mutex<State>>);

impl Handler for Ticker {
    fn ready(&mut self, _token: u32) {
        self.0.lock().with_chip(|_| ());
    }
}

/// A clock that keeps pace with the host's, through pauses and resets.
pub struct Rtc {
    state: Arc<Mutex<State>>,
    _ticker: EventLoop,
}

impl Rtc {
    /// The CMOS index of the century, for the FADT.
    pub const CENTURY: u8 = chip::CENTURY;

    /// A clock that is `offset` seconds ahead of UTC, and interrupts through `irq`.
    pub fn new(irq: IrqPin, offset: i64) -> io::Result<Self> {
        let timer = Timer::on_wall_clock()?;
        let sources = [(timer.as_fd().as_raw_fd(), 0, EventSet::IN)];
        let state =
            State { chip: Chip::new(offset), index: 0, irq, timer, deadline: None, paused: true };
        let state = Arc::new(Mutex::new(state));
        Ok(Self {
            _ticker: EventLoop::spawn("rtc", Role::Device, &sources, Ticker(Arc::clone(&state)))?,
            state,
        })
    }

    fn set_paused(&self, paused: bool) {
        let mut state = self.state.lock();
        state.paused = paused;
        state.with_chip(|_| ());
    }
}

impl BusDevice for Rtc {
    fn read(&self, offset: u64, data: &mut [u8]) {
        if let (1, [byte]) = (offset, data) {
            let mut state = self.state.lock();
            let index = state.index;
            *byte = state.with_chip(|chip| chip.read(index));
        }
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let mut state = self.state.lock();
        let index = state.index;
        match (offset, data) {
            // The top bit masks NMIs, of which this chip has none.
            (0, [index]) => state.index = index & 0x7f,
            (1, [value]) => state.with_chip(|chip| chip.write(index, *value)),
            _ => {}
        }
    }
}

impl Lifecycle for Rtc {
    fn pause(&self) -> io::Result<()> {
        self.set_paused(true);
        Ok(())
    }

    fn resume(&self) {
        self.set_paused(false);
    }

    fn reset(&self) {
        let mut state = self.state.lock();
        state.with_chip(Chip::reset);
        state.irq.set(false);
    }

    fn save(&self) -> Result<Saved, String> {
        let mut state = self.state.lock();
        Ok(Saved::new(1, &(state.index, state.with_chip(|chip| chip.save()))))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let (index, chip): (u8, _) = saved.read(1)?;
        let chip = Chip::restore(chip)?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            (state.index, state.chip) = (index & 0x7f, chip);
            state.irq.set(false);
        }))
    }
}
