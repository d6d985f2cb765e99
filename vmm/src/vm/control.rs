//! The run state, and every change of it.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};

use super::actions::Actions;
use super::{Action, Cause, EventKind, Notice, Reporter, RunState, Trigger};
use crate::VmBuilder;
use crate::error::{Error, ErrorKind, Result};
use crate::machine::Machine;

/// The machine, or `None` after the end. A change of the run state holds its lock throughout.
type Slot = Option<Machine>;

/// What the owner, the handles and the control thread share.
pub(crate) struct Control {
    machine: Mutex<Slot>,
    pub(super) actions: Mutex<Actions>,
    pub(crate) reporter: Reporter,
    pub(super) state: Mutex<RunState>,
    /// Somebody has asked for the end, so no reader of the console is waited for.
    hurry: AtomicBool,
    outcome: Mutex<Option<Result<Cause>>>,
    ended: Condvar,
}

impl Control {
    pub(super) fn new(config: VmBuilder) -> Result<Self> {
        let reporter = Reporter::default();
        Ok(Self {
            actions: Mutex::new(config.actions),
            machine: Mutex::new(Some(Machine::new(config, &reporter)?)),
            reporter,
            state: Mutex::new(RunState::Prelaunch),
            hurry: AtomicBool::new(false),
            outcome: Mutex::new(None),
            ended: Condvar::new(),
        })
    }

    /// Runs `access` while nothing else changes the machine or its run state.
    pub(crate) fn with_machine<T>(
        &self,
        access: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        access(self.machine.lock().as_mut().ok_or_else(ended)?)
    }

    /// The control thread: acts on notices until the VM has ended.
    pub(super) fn serve(&self) {
        while self.reporter.wait() {
            let slot = &mut *self.machine.lock();
            // A reset from the host may have made the notice void meanwhile.
            let (Some(notice), Some(machine)) = (self.reporter.take(), &mut *slot) else {
                continue;
            };
            let result = match notice {
                Notice::Trigger(trigger) => self.respond(slot, trigger),
                Notice::Stop(state) => self.stop(machine, state),
                Notice::Trapped(vcpu, trap) if self.is_running() => {
                    self.reporter.emit(EventKind::Trapped(vcpu, trap));
                    let stopped = self.stop(machine, RunState::Debug);
                    self.reporter.void_traps();
                    stopped
                }
                Notice::Trapped(..) => Ok(()),
                Notice::Failure(error) => {
                    self.end(slot, Err(error));
                    Ok(())
                }
                Notice::Ejected(number) => {
                    machine.plugs.finish_eject(&machine.board, number);
                    Ok(())
                }
            };
            // An error that has ended the VM is for `wait` to report.
            if let (Err(error), Some(_)) = (result, slot) {
                log::warn!("{error}");
            }
            if self.is_running() {
                self.reporter.release_vcpus();
            }
        }
    }

    fn respond(&self, slot: &mut Slot, trigger: Trigger) -> Result<()> {
        let (cause, state) = match trigger {
            Trigger::Reboot => return self.restart(slot, Cause::GuestReset),
            Trigger::PowerOff => return self.shut_down(slot, Cause::GuestShutdown),
            Trigger::Panic => (Cause::GuestPanic, RunState::Panicked),
            Trigger::Watchdog => (Cause::GuestReset, RunState::WatchdogExpired),
        };
        let actions = *self.actions.lock();
        let action = match actions.get(trigger) {
            Action::Shutdown
                if trigger == Trigger::Panic && actions.get(Trigger::PowerOff) == Action::Pause =>
            {
                Action::Pause
            }
            action => action,
        };
        self.reporter.emit(EventKind::Triggered(trigger, action));
        let machine = slot.as_ref().ok_or_else(ended)?;
        match action {
            Action::Reset => self.restart(slot, cause)?,
            Action::Shutdown => self.shut_down(slot, cause)?,
            Action::Pause => self.stop(machine, state)?,
            Action::PowerButton => self.press_power_button(machine),
            Action::InjectNmi => machine.inject_nmi(),
            Action::Fail => {
                let why = if trigger == Trigger::Panic {
                    "has panicked"
                } else {
                    "let its watchdog run out"
                };
                self.end(slot, Err(ErrorKind::Guest.error(format_args!("the guest {why}"))));
            }
            Action::Ignore => {}
        }
        Ok(())
    }

    fn announce(&self, state: RunState, event: EventKind) {
        *self.state.lock() = state;
        self.reporter.emit(event);
    }

    pub(crate) fn is_running(&self) -> bool {
        *self.state.lock() == RunState::Running
    }

    pub(crate) fn resume(&self, machine: &Machine) -> Result<()> {
        let state = *self.state.lock();
        if state == RunState::PoweredOff {
            return Err(ErrorKind::Guest.error("Resetting the Virtual Machine is required"));
        }
        if state != RunState::Running {
            machine.check_bootable()?;
            machine.resume_devices()?;
            self.announce(RunState::Running, EventKind::Resumed);
            self.reporter.release_vcpus();
        }
        Ok(())
    }

    /// Pauses a running VM in `state`.
    pub(crate) fn stop(&self, machine: &Machine, state: RunState) -> Result<()> {
        if !self.is_running() {
            return Ok(());
        }
        let result = machine.pause();
        self.announce(state, EventKind::Paused);
        result
    }

    pub(super) fn press_power_button(&self, machine: &Machine) {
        self.reporter.emit(EventKind::PowerButton);
        machine.press_power_button();
    }

    pub(super) fn reset(&self) -> Result<()> {
        self.restart(&mut self.machine.lock(), Cause::HostReset)
    }

    fn restart(&self, slot: &mut Slot, cause: Cause) -> Result<()> {
        let machine = slot.as_mut().ok_or_else(ended)?;
        if self.actions.lock().get(Trigger::Reboot) != Action::Reset {
            return self.shut_down(slot, cause);
        }
        if let Err(error) = machine.pause() {
            log::warn!("{error}");
        }
        self.reporter.void_requests();
        let running = self.is_running();
        let result =
            machine.reset().and_then(|()| if running { machine.resume_devices() } else { Ok(()) });
        result.inspect_err(|error| self.end(slot, Err(error.clone())))?;
        self.announce(
            if running { RunState::Running } else { RunState::Prelaunch },
            EventKind::Reset(cause),
        );
        if running {
            self.reporter.release_vcpus();
        }
        Ok(())
    }

    fn shut_down(&self, slot: &mut Slot, cause: Cause) -> Result<()> {
        let machine = slot.as_ref().ok_or_else(ended)?;
        if self.actions.lock().get(Trigger::PowerOff) != Action::Pause {
            self.end(slot, Ok(cause));
            return Ok(());
        }
        let (was_running, synced) = (self.is_running(), machine.pause());
        self.reporter.void_requests();
        self.announce(RunState::PoweredOff, EventKind::Shutdown(cause));
        if was_running {
            self.reporter.emit(EventKind::Paused);
        }
        synced
    }

    pub(super) fn quit(&self, cause: Cause) {
        self.hurry.store(true, Ordering::Relaxed);
        self.end(&mut self.machine.lock(), Ok(cause));
    }

    /// Takes the machine apart. Disks are synced before anybody hears of the end.
    fn end(&self, slot: &mut Slot, outcome: Result<Cause>) {
        let Some(machine) = slot.take() else { return };
        let synced = machine.pause();
        let cause = outcome.as_ref().copied().unwrap_or(Cause::HostError);
        self.announce(RunState::Ended, EventKind::Shutdown(cause));
        self.reporter.listeners().close();
        machine.flush_output(|| self.hurry.load(Ordering::Relaxed));
        drop(machine);
        *self.outcome.lock() = Some(outcome.and_then(|cause| synced.map(|()| cause)));
        self.ended.notify_all();
        self.reporter.close();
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
