//! The watchdog of Intel's 6300ESB.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use event_manager::EventSet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::bus::{read_block, write_block};
use crate::confine::Role;
use crate::event_loop::{EventLoop, Handler};
use crate::lifecycle::Lifecycle;
use crate::pci::{BAR_COUNT, ConfigSpace, Header, PciDevice};
use crate::state::{Restore, Saved, ensure};
use crate::timer::Timer;

// In configuration space.
const MODE: u8 = 0x60;
const MODE_NO_REBOOT: u8 = 1 << 5;
const MODE_FAST: u8 = 1 << 2;
const CONTROL: u8 = 0x68;
const CONTROL_LOCKED: u8 = 1 << 0;
const CONTROL_ENABLED: u8 = 1 << 1;
const CONTROL_FREE_RUNNING: u8 = 1 << 2;

// Behind the BAR.
const FIRST_STAGE: u64 = 0;
const SECOND_STAGE: u64 = 4;
const RELOAD: u64 = 0xc;
const UNLOCK: [u32; 2] = [0x80, 0x86];
const RELOAD_PING: u32 = 1 << 8;
const RELOAD_TIMED_OUT: u32 = 1 << 9;

const PRELOAD_MASK: u32 = 0xf_ffff;
const TICK: Duration = Duration::from_nanos(30);
/// Keeps a guest from asking for a storm of expiries.
const SHORTEST: Duration = Duration::from_millis(1);
/// More than both stages can count.
const LONGEST: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct SavedWatchdog {
    config: Vec<u8>,
    preloads: [u32; 2],
    unlocked: usize,
    timed_out: bool,
    left: Option<Duration>,
}

struct State {
    config: ConfigSpace,
    preloads: [u32; 2],
    /// How much of the unlock sequence has been written.
    unlocked: usize,
    /// It tells the next boot why the last one ended.
    timed_out: bool,
    timer: Timer,
    deadline: Option<Instant>,
    /// What was left of the count when the VM was paused.
    left: Option<Duration>,
}

impl State {
    fn has(&self, register: u8, bit: u8) -> bool {
        self.config.get::<1>(register)[0] & bit != 0
    }

    fn arm(&mut self, delay: Option<Duration>) {
        self.deadline = delay.map(|delay| Instant::now() + delay);
        self.timer.set(delay);
    }

    /// The first stage's interrupt is not wired, so both stages run as one.
    fn restart(&mut self) {
        let scale = if self.has(MODE, MODE_FAST) { 1 << 5 } else { 1 << 15 };
        let delay = (TICK * scale * (self.preloads[0] + self.preloads[1])).max(SHORTEST);
        self.arm(self.has(CONTROL, CONTROL_ENABLED).then_some(delay));
    }
}

struct Expiry<F> {
    state: Arc<Mutex<State>>,
    bite: F,
}

impl<F: Fn() + Send + 'static> Handler for Expiry<F> {
    fn ready(&mut self, _token: u32) {
        let mut state = self.state.lock();
        if state.deadline.take_if(|deadline| *deadline <= Instant::now()).is_none() {
            return;
        }
        if !state.has(MODE, MODE_NO_REBOOT) {
            state.timed_out = true;
            state.config.set(CONTROL, &[0]);
            (self.bite)();
        }
    }
}

/// The watchdog, which does not count while the VM is paused.
pub struct Watchdog {
    state: Arc<Mutex<State>>,
    _timer_loop: EventLoop,
}

impl Watchdog {
    /// `bite` is called when the guest has let it run out.
    pub fn new(bite: impl Fn() + Send + 'static) -> io::Result<Self> {
        let mut config = ConfigSpace::new(Header {
            vendor: 0x8086,
            device: 0x25ab,
            class: 0x0880,
            ..Header::default()
        });
        config.add_memory_bar(0, 16);
        let timer = Timer::new()?;
        let sources = [(timer.as_fd().as_raw_fd(), 0, EventSet::IN)];
        let preloads = [PRELOAD_MASK; 2];
        let state = State {
            config,
            preloads,
            unlocked: 0,
            timed_out: false,
            timer,
            deadline: None,
            left: None,
        };
        let state = Arc::new(Mutex::new(state));
        let expiry = Expiry { state: Arc::clone(&state), bite };
        Ok(Self {
            state,
            _timer_loop: EventLoop::spawn("watchdog", Role::Device, &sources, expiry)?,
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
            (MODE, [mode, ..]) => {
                state.config.set(MODE, &[mode & 0x27]);
                // Running freely without a bite shows in nothing, so it has not been counting.
                let is_counting = state.deadline.is_some() || state.left.is_some();
                if !is_counting && state.has(CONTROL, CONTROL_FREE_RUNNING) {
                    state.restart();
                }
            }
            (CONTROL, [control, ..]) if !state.has(CONTROL, CONTROL_LOCKED) => {
                let was_enabled = state.has(CONTROL, CONTROL_ENABLED);
                state.config.set(CONTROL, &[control & 7]);
                if was_enabled != state.has(CONTROL, CONTROL_ENABLED) {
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
        let status = if self.state.lock().timed_out { RELOAD_TIMED_OUT } else { 0 };
        read_block(&[0, 0, 0, status].map(u32::to_le_bytes).concat(), offset, data);
    }

    fn write_bar(&self, _bar: usize, offset: u64, data: &[u8]) {
        let mut value = [0; 4];
        write_block(&mut value, 0, data);
        let (value, mut state) = (u32::from_le_bytes(value), self.state.lock());
        match (offset, std::mem::take(&mut state.unlocked)) {
            (RELOAD, _) if value == UNLOCK[0] => state.unlocked = 1,
            (RELOAD, 1) if value == UNLOCK[1] => state.unlocked = 2,
            (RELOAD, 2) => {
                state.timed_out &= value & RELOAD_TIMED_OUT == 0;
                if value & RELOAD_PING != 0 {
                    state.restart();
                }
            }
            (FIRST_STAGE, 2) => state.preloads[0] = value & PRELOAD_MASK,
            (SECOND_STAGE, 2) => state.preloads[1] = value & PRELOAD_MASK,
            _ => {}
        }
    }
}

impl Lifecycle for Watchdog {
    fn pause(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        if let Some(deadline) = state.deadline {
            state.left = Some(deadline.saturating_duration_since(Instant::now()));
            state.arm(None);
        }
        Ok(())
    }

    fn resume(&self) {
        let mut state = self.state.lock();
        if let left @ Some(_) = state.left.take() {
            state.arm(left);
        }
    }

    fn reset(&self) {
        let mut state = self.state.lock();
        state.config.reset();
        [MODE, CONTROL].into_iter().for_each(|register| state.config.set(register, &[0]));
        (state.preloads, state.unlocked, state.left) = ([PRELOAD_MASK; 2], 0, None);
        state.arm(None);
    }

    fn save(&self) -> Result<Saved, String> {
        let State { ref config, preloads, unlocked, timed_out, left, .. } = *self.state.lock();
        Ok(Saved::new(
            1,
            &SavedWatchdog { config: config.save(), preloads, unlocked, timed_out, left },
        ))
    }

    fn prepare(&self, saved: &Saved) -> Result<Restore<'_>, String> {
        let SavedWatchdog { config, preloads, unlocked, timed_out, left } = saved.read(1)?;
        ensure(
            config.len() == 256
                && preloads.iter().all(|it| *it <= PRELOAD_MASK)
                && left < Some(LONGEST),
        )?;
        Ok(Box::new(move || {
            let mut state = self.state.lock();
            state.config.write(0, &config);
            for register in [MODE, CONTROL] {
                state.config.set(register, &[config[usize::from(register)]]);
            }
            (state.preloads, state.unlocked, state.timed_out, state.left) =
                (preloads, unlocked, timed_out, left);
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(watchdog: &Watchdog, offset: u64, value: u32) {
        UNLOCK.iter().for_each(|key| watchdog.write_bar(0, RELOAD, &key.to_le_bytes()[..2]));
        watchdog.write_bar(0, offset, &value.to_le_bytes());
    }

    #[test]
    fn it_takes_only_unlocked_writes_stands_still_in_a_pause_and_tells_the_next_boot() {
        let (sender, bites) = std::sync::mpsc::channel();
        let watchdog = Watchdog::new(move || sender.send(()).unwrap()).unwrap();
        watchdog.write_bar(0, FIRST_STAGE, &[1, 0, 0, 0]);
        write(&watchdog, SECOND_STAGE, 1);
        watchdog.write_config(CONTROL, &[CONTROL_ENABLED | CONTROL_LOCKED]);
        watchdog.write_config(CONTROL, &[0]);
        watchdog.pause().unwrap();
        assert!(watchdog.state.lock().left.unwrap() > Duration::from_secs(900));
        watchdog.resume();

        write(&watchdog, FIRST_STAGE, 1);
        write(&watchdog, RELOAD, RELOAD_PING);
        bites.recv_timeout(Duration::from_secs(60)).unwrap();
        watchdog.reset();
        let mut status = [0; 2];
        watchdog.read_bar(0, RELOAD, &mut status);
        assert_eq!(status, [0, 2]);
    }

    #[test]
    fn running_freely_without_reboots_it_sleeps_until_it_may_bite() {
        let (sender, bites) = std::sync::mpsc::channel();
        let watchdog = Watchdog::new(move || sender.send(()).unwrap()).unwrap();
        [FIRST_STAGE, SECOND_STAGE].into_iter().for_each(|stage| write(&watchdog, stage, 0));
        watchdog.write_config(MODE, &[MODE_NO_REBOOT]);
        watchdog.write_config(CONTROL, &[CONTROL_ENABLED | CONTROL_FREE_RUNNING]);
        let is_asleep = |_| {
            std::thread::sleep(SHORTEST);
            watchdog.state.lock().deadline.is_none()
        };
        assert!((0..60_000).any(is_asleep) && bites.try_recv().is_err());
        watchdog.write_config(MODE, &[0]);
        bites.recv_timeout(Duration::from_secs(60)).unwrap();
    }
}
