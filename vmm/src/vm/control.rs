//! The run state, and every change of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};
use quoll_devices::power::PowerRequest;

use super::events::Listeners;
use super::{Cause, EventKind, RunState};
use crate::VmBuilder;
use crate::error::{Error, ErrorKind, Result};
use crate::machine::{Machine, Notice};

/// Where vCPUs leave a notice for the control thread. They cannot act on it themselves, since
/// that waits for all of them.
#[derive(Default)]
struct Mailbox {
    slot: Mutex<Slot>,
    filled: Condvar,
}

#[derive(Default)]
struct Slot {
    /// The first notice stands; the vCPUs stop with it.
    notice: Option<Notice>,
    closed: bool,
}

/// What the owner, the handles and the control thread share. A change holds `machine` throughout.
pub(super) struct Control {
    machine: Mutex<Option<Machine>>,
    reboot: bool,
    mailbox: Arc<Mailbox>,
    pub(super) state: Mutex<RunState>,
    pub(super) listeners: Mutex<Listeners>,
    /// Somebody has asked for the end, so no reader of the console is waited for.
    hurry: AtomicBool,
    outcome: Mutex<Option<Result<Cause>>>,
    ended: Condvar,
}

impl Control {
    pub(super) fn new(config: VmBuilder) -> Result<Self> {
        let (reboot, mailbox) = (config.reboot, Arc::<Mailbox>::default());
        let shared = Arc::clone(&mailbox);
        let machine = Machine::new(config, move |notice| {
            shared.slot.lock().notice.get_or_insert(notice);
            shared.filled.notify_one();
        })?;
        Ok(Self {
            machine: Mutex::new(Some(machine)),
            reboot,
            mailbox,
            state: Mutex::new(RunState::Prelaunch),
            listeners: Mutex::default(),
            hurry: AtomicBool::new(false),
            outcome: Mutex::new(None),
            ended: Condvar::new(),
        })
    }

    /// The control thread: acts on what the guest asks for, until the VM has ended.
    pub(super) fn serve(&self) {
        loop {
            let mut slot = self.mailbox.slot.lock();
            self.mailbox.filled.wait_while(&mut slot, |slot| slot.notice.is_none() && !slot.closed);
            if slot.closed {
                return;
            }
            drop(slot);
            let mut machine = self.machine.lock();
            // A reset from the host may have made the notice void meanwhile.
            let notice = self.mailbox.slot.lock().notice.take();
            match notice {
                Some(Notice::Power(PowerRequest::Off)) => {
                    self.end(&mut machine, Ok(Cause::GuestShutdown))
                }
                // A failed reset ends the VM, and `wait` reports it.
                Some(Notice::Power(PowerRequest::Reset)) => {
                    _ = self.restart(&mut machine, Cause::GuestReset)
                }
                Some(Notice::Failure(error)) => self.end(&mut machine, Err(error)),
                None => {}
            }
        }
    }

    fn announce(&self, state: RunState, event: EventKind) {
        *self.state.lock() = state;
        self.listeners.lock().send(event);
    }

    fn is_running(&self) -> bool {
        *self.state.lock() == RunState::Running
    }

    pub(super) fn resume(&self) -> Result<()> {
        let machine = self.machine.lock();
        let machine = machine.as_ref().ok_or_else(ended)?;
        if !self.is_running() {
            // With a notice waiting, the vCPUs stay stopped until the control thread has acted.
            if self.mailbox.slot.lock().notice.is_none() {
                machine.resume()?;
            }
            self.announce(RunState::Running, EventKind::Resumed);
        }
        Ok(())
    }

    pub(super) fn pause(&self) -> Result<()> {
        let machine = self.machine.lock();
        let machine = machine.as_ref().ok_or_else(ended)?;
        if !self.is_running() {
            return Ok(());
        }
        let result = machine.pause();
        self.announce(RunState::Paused, EventKind::Paused);
        result
    }

    pub(super) fn press_power_button(&self) -> Result<()> {
        let machine = self.machine.lock();
        let machine = machine.as_ref().ok_or_else(ended)?;
        self.listeners.lock().send(EventKind::PowerButton);
        machine.press_power_button();
        Ok(())
    }

    pub(super) fn reset(&self) -> Result<()> {
        self.restart(&mut self.machine.lock(), Cause::HostReset)
    }

    fn restart(&self, slot: &mut Option<Machine>, cause: Cause) -> Result<()> {
        let machine = slot.as_ref().ok_or_else(ended)?;
        if !self.reboot {
            self.end(slot, Ok(cause));
            return Ok(());
        }
        if let Err(error) = machine.pause() {
            log::warn!("{error}");
        }
        self.mailbox.slot.lock().notice = None;
        let result = machine.reset().and_then(|()| {
            let running = self.is_running();
            let state = if running { RunState::Running } else { RunState::Prelaunch };
            self.announce(state, EventKind::Reset(cause));
            if running { machine.resume() } else { Ok(()) }
        });
        result.inspect_err(|error| self.end(slot, Err(error.clone())))
    }

    pub(super) fn quit(&self, cause: Cause) {
        self.hurry.store(true, Ordering::Relaxed);
        self.end(&mut self.machine.lock(), Ok(cause));
    }

    /// Takes the machine apart. Disks are synced before anybody hears of the end.
    fn end(&self, slot: &mut Option<Machine>, outcome: Result<Cause>) {
        let Some(machine) = slot.take() else { return };
        let synced = machine.pause();
        let cause = outcome.as_ref().copied().unwrap_or(Cause::HostError);
        self.announce(RunState::Ended, EventKind::Shutdown(cause));
        machine.flush_output(|| self.hurry.load(Ordering::Relaxed));
        drop(machine);
        *self.outcome.lock() = Some(outcome.and_then(|cause| synced.map(|()| cause)));
        self.ended.notify_all();
        self.mailbox.slot.lock().closed = true;
        self.mailbox.filled.notify_one();
    }

    pub(super) fn wait(&self) -> Result<Cause> {
        let mut outcome = self.outcome.lock();
        loop {
            match &*outcome {
                Some(outcome) => return outcome.clone(),
                None => self.ended.wait(&mut outcome),
            }
        }
    }
}

fn ended() -> Error {
    ErrorKind::Ended.error("the VM has ended")
}
