//! The watchdog timer of Intel's 6300ESB I/O Controller Hub, which QEMU calls i6300esb.
//!
//! See that chip's data sheet. Constants are named as in Linux's `i6300esb` driver.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::bus::{read_block, write_block};
use crate::lifecycle::Lifecycle;
use crate::pci::{BAR_COUNT, ConfigSpace, PciDevice, PciHeader};
use quoll_base::confine::Role;
use quoll_base::event_loop::{EventLoop, Handler, Source};
use quoll_base::snapshot::{RestoreFn, SavedState, ensure_valid};
use quoll_base::timer::Timer;

// These registers are in PCI configuration space.
const ESB_CONFIG_REG: u8 = 0x60;
/// Despite its name, this bit disables the reboot when it is set.
const ESB_WDT_REBOOT: u8 = 1 << 5;
const ESB_WDT_FREQ: u8 = 1 << 2;
const ESB_LOCK_REG: u8 = 0x68;
const ESB_WDT_LOCK: u8 = 1 << 0;
const ESB_WDT_ENABLE: u8 = 1 << 1;
const ESB_WDT_FUNC: u8 = 1 << 2;

// These registers are behind BAR 0.
const ESB_TIMER1_REG: u64 = 0;
const ESB_TIMER2_REG: u64 = 4;
const ESB_RELOAD_REG: u64 = 0xc;
const ESB_UNLOCK: [u32; 2] = [0x80, 0x86];
const ESB_WDT_RELOAD: u32 = 1 << 8;
const ESB_WDT_TIMEOUT: u32 = 1 << 9;

const PRELOAD_MASK: u32 = 0xf_ffff;
const TICK: Duration = Duration::from_nanos(30);
/// The minimum timeout, which keeps a guest from causing a storm of expiries.
const MIN_TIMEOUT: Duration = Duration::from_millis(1);
/// A bound on a restored timeout, which is more than both stages can count.
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct SavedWatchdog {
    config: Vec<u8>,
    preloads: [u32; 2],
    unlocked: usize,
    timed_out: bool,
    remaining: Option<Duration>,
}

struct WatchdogState {
    config: ConfigSpace,
    preloads: [u32; 2],
    /// The number of writes of the unlock sequence that have been made.
    unlocked: usize,
    /// True if the watchdog has expired. This survives a reset, and tells the next boot why the
    /// last one ended.
    timed_out: bool,
    timer: Timer,
    deadline: Option<Instant>,
    /// The time that was left when the VM was paused.
    remaining: Option<Duration>,
}

impl WatchdogState {
    fn is_set(&self, register: u8, bit: u8) -> bool {
        self.config.get::<1>(register)[0] & bit != 0
    }

    fn arm(&mut self, delay: Option<Duration>) {
        self.deadline = delay.map(|delay| Instant::now() + delay);
        self.timer.set(delay);
    }

    /// Restarts the countdown. The first stage's interrupt is not connected, so both stages run as
    /// one.
    fn restart(&mut self) {
        let scale = if self.is_set(ESB_CONFIG_REG, ESB_WDT_FREQ) { 1 << 5 } else { 1 << 15 };
        let delay = (TICK * scale * (self.preloads[0] + self.preloads[1])).max(MIN_TIMEOUT);
        self.arm(self.is_set(ESB_LOCK_REG, ESB_WDT_ENABLE).then_some(delay));
    }
}

struct ExpiryHandler<F> {
    state: Arc<Mutex<WatchdogState>>,
    on_expiry: F,
}

impl<F: Fn() + Send + 'static> Handler for ExpiryHandler<F> {
    fn ready(&mut self, _token: u32) {
        let mut state = self.state.lock();
        if state.deadline.take_if(|deadline| *deadline <= Instant::now()).is_none() {
            return;
        }
        if !state.is_set(ESB_CONFIG_REG, ESB_WDT_REBOOT) {
            state.timed_out = true;
            state.config.set(ESB_LOCK_REG, &[0]);
            (self.on_expiry)();
        }
    }
}

/// The watchdog device, which does not count while the VM is paused.
pub struct Watchdog {
    state: Arc<Mutex<WatchdogState>>,
    _timer_loop: EventLoop,
}

impl Watchdog {
    /// Creates the device. `on_expiry` is called when the guest has let the timer run out.
    pub fn new(on_expiry: impl Fn() + Send + 'static) -> io::Result<Self> {
        let mut config = ConfigSpace::new(PciHeader {
            vendor: 0x8086,
            device: 0x25ab,
            class: 0x0880,
            ..PciHeader::default()
        });
        config.add_memory_bar(0, 16);
        let timer = Timer::new()?;
        let sources = [(Source::input(&timer), 0)];
        let preloads = [PRELOAD_MASK; 2];
        let state = WatchdogState {
            config,
            preloads,
            unlocked: 0,
            timed_out: false,
            timer,
            deadline: None,
            remaining: None,
        };
        let state = Arc::new(Mutex::new(state));
        let expiry = ExpiryHandler { state: Arc::clone(&state), on_expiry };
        Ok(Self {
            state,
            _timer_loop: EventLoop::spawn("watchdog", Role::Device, sources, expiry)?,
        })
    }
}

impl PciDevice for Watchdog {
    fn read_config(&self, offset: u8, data: &mut [u8]) {
        self.state.lock().config.read(offset, data);
    }

    fn write_config(&self, offset: u8, data: &[u8]) {
        let mut state = self.state.lock();
        match (offset, data) {
            (ESB_CONFIG_REG, [mode, ..]) => {
                state.config.set(ESB_CONFIG_REG, &[mode & 0x27]);
                // Free-running mode without reboots has no visible effect, so the timer was not
                // kept running.
                let is_counting = state.deadline.is_some() || state.remaining.is_some();
                if !is_counting && state.is_set(ESB_LOCK_REG, ESB_WDT_FUNC) {
                    state.restart();
                }
            }
            (ESB_LOCK_REG, [control, ..]) if !state.is_set(ESB_LOCK_REG, ESB_WDT_LOCK) => {
                let was_enabled = state.is_set(ESB_LOCK_REG, ESB_WDT_ENABLE);
                state.config.set(ESB_LOCK_REG, &[control & 7]);
                if was_enabled != state.is_set(ESB_LOCK_REG, ESB_WDT_ENABLE) {
                    state.restart();
                }
            }
            _ => state.config.write(offset, data),
        }
    }

    fn mapped_bars(&self) -> [Option<Range<u64>>; BAR_COUNT] {
        self.state.lock().config.mapped_bars()
    }

    fn read_bar(&self, _bar: usize, offset: u64, data: &mut [u8]) {
        let status = if self.state.lock().timed_out { ESB_WDT_TIMEOUT } else { 0 };
        read_block(&[0, 0, 0, status].map(u32::to_le_bytes).concat(), offset, data);
    }

    fn write_bar(&self, _bar: usize, offset: u64, data: &[u8]) {
        let mut value = [0; 4];
        write_block(&mut value, 0, data);
        let value = u32::from_le_bytes(value);
        let mut state = self.state.lock();
        match (offset, std::mem::take(&mut state.unlocked)) {
            (ESB_RELOAD_REG, _) if value == ESB_UNLOCK[0] => state.unlocked = 1,
            (ESB_RELOAD_REG, 1) if value == ESB_UNLOCK[1] => state.unlocked = 2,
            (ESB_RELOAD_REG, 2) => {
                state.timed_out &= value & ESB_WDT_TIMEOUT == 0;
                if value & ESB_WDT_RELOAD != 0 {
                    state.restart();
                }
            }
            (ESB_TIMER1_REG, 2) => state.preloads[0] = value & PRELOAD_MASK,
            (ESB_TIMER2_REG, 2) => state.preloads[1] = value & PRELOAD_MASK,
            _ => {}
        }
    }
}

impl Lifecycle for Watchdog {
    fn pause(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        if let Some(deadline) = state.deadline {
            state.remaining = Some(deadline.saturating_duration_since(Instant::now()));
            state.arm(None);
        }
        Ok(())
    }

    fn resume(&self) {
        let mut state = self.state.lock();
        if let remaining @ Some(_) = state.remaining.take() {
            state.arm(remaining);
        }
    }

    fn reset(&self) {
        let mut state = self.state.lock();
        state.config.reset();
        for register in [ESB_CONFIG_REG, ESB_LOCK_REG] {
            state.config.set(register, &[0]);
        }
        state.preloads = [PRELOAD_MASK; 2];
        state.unlocked = 0;
        state.remaining = None;
        state.arm(None);
    }

    fn save(&self) -> Result<SavedState, String> {
        let WatchdogState { ref config, preloads, unlocked, timed_out, remaining, .. } =
            *self.state.lock();
        Ok(SavedState::new(
            1,
            &SavedWatchdog { config: config.save(), preloads, unlocked, timed_out, remaining },
        ))
    }

    fn prepare_restore(&self, saved: &SavedState) -> Result<RestoreFn<'_>, String> {
        let SavedWatchdog { config, preloads, unlocked, timed_out, remaining } = saved.decode(1)?;
        ensure_valid(
            config.len() == 256
                && preloads.iter().all(|preload| *preload <= PRELOAD_MASK)
                && remaining < Some(MAX_TIMEOUT),
        )?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            state.config.write(0, &config);
            for register in [ESB_CONFIG_REG, ESB_LOCK_REG] {
                state.config.set(register, &[config[usize::from(register)]]);
            }
            state.preloads = preloads;
            state.unlocked = unlocked;
            state.timed_out = timed_out;
            state.remaining = remaining;
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(watchdog: &Watchdog, offset: u64, value: u32) {
        for key in ESB_UNLOCK.iter() {
            watchdog.write_bar(0, ESB_RELOAD_REG, &key.to_le_bytes()[..2]);
        }
        watchdog.write_bar(0, offset, &value.to_le_bytes());
    }

    #[test]
    fn writes_need_unlocking_a_pause_stops_the_count_and_expiry_survives_a_reset() {
        let (sender, expiries) = std::sync::mpsc::channel();
        let watchdog = Watchdog::new(move || sender.send(()).unwrap()).unwrap();
        watchdog.write_bar(0, ESB_TIMER1_REG, &[1, 0, 0, 0]);
        write(&watchdog, ESB_TIMER2_REG, 1);
        watchdog.write_config(ESB_LOCK_REG, &[ESB_WDT_ENABLE | ESB_WDT_LOCK]);
        watchdog.write_config(ESB_LOCK_REG, &[0]);
        watchdog.pause().unwrap();
        assert!(watchdog.state.lock().remaining.unwrap() > Duration::from_secs(900));
        watchdog.resume();

        write(&watchdog, ESB_TIMER1_REG, 1);
        write(&watchdog, ESB_RELOAD_REG, ESB_WDT_RELOAD);
        expiries.recv_timeout(Duration::from_secs(60)).unwrap();
        watchdog.reset();
        let mut status = [0; 2];
        watchdog.read_bar(0, ESB_RELOAD_REG, &mut status);
        assert_eq!(status, [0, 2]);
    }

    #[test]
    fn free_running_mode_sleeps_until_reboots_are_enabled() {
        let (sender, expiries) = std::sync::mpsc::channel();
        let watchdog = Watchdog::new(move || sender.send(()).unwrap()).unwrap();
        for stage in [ESB_TIMER1_REG, ESB_TIMER2_REG] {
            write(&watchdog, stage, 0);
        }
        watchdog.write_config(ESB_CONFIG_REG, &[ESB_WDT_REBOOT]);
        watchdog.write_config(ESB_LOCK_REG, &[ESB_WDT_ENABLE | ESB_WDT_FUNC]);
        let is_asleep = |_| {
            std::thread::sleep(MIN_TIMEOUT);
            watchdog.state.lock().deadline.is_none()
        };
        assert!((0..60_000).any(is_asleep) && expiries.try_recv().is_err());
        watchdog.write_config(ESB_CONFIG_REG, &[0]);
        expiries.recv_timeout(Duration::from_secs(60)).unwrap();
    }
}
