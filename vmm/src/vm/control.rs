//! The run state, and every change of it.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};
use quoll_devices::confine::Scope;
use quoll_devices::log_limit::LogLimit;

use super::migration::Migrations;
use crate::VmBuilder;
use crate::devices::Opening;
use crate::error::{Error, ErrorKind, Result};
use crate::machine::Machine;
use crate::report::{Action, Cause, EventKind, Notice, Reporter, RunState, Trigger};
use crate::report::{Actions, Recovery};

/// The machine, or `None` after the end. A change of the run state holds its lock throughout.
pub(super) type Slot = Option<Machine>;

/// What the owner, the handles and the control thread share.
pub(crate) struct Control {
    pub(super) machine: Mutex<Slot>,
    /// The sandbox that it was built in, for the threads that it starts later.
    pub(super) scope: Scope,
    pub(super) recovery: Mutex<Option<Recovery>>,
    pub(super) migrations: Migrations,
    pub(super) actions: Mutex<Actions>,
    pub(crate) reporter: Reporter,
    pub(super) state: Mutex<RunState>,
    /// Somebody has asked for the end, so no reader of the console is waited for.
    hurry: AtomicBool,
    outcome: Mutex<Option<Result<Cause>>>,
    ended: Condvar,
    /// A guest can reboot again and again.
    log: LogLimit,
}

impl Control {
    pub(super) fn new(config: VmBuilder) -> Result<Self> {
        let reporter = Reporter::default();
        let is_incoming = config.opening == Opening::Standby;
        Ok(Self {
            recovery: Mutex::new(config.recovery.clone()),
            scope: Scope::current(),
            migrations: Migrations::default(),
            actions: Mutex::new(config.actions),
            machine: Mutex::new(Some(Machine::new(config, &reporter)?)),
            reporter,
            state: Mutex::new(if is_incoming { RunState::Incoming } else { RunState::Prelaunch }),
            hurry: AtomicBool::new(false),
            outcome: Mutex::new(None),
            ended: Condvar::new(),
            log: LogLimit::default(),
        })
    }

    /// Runs `access` while nothing else changes the machine or its run state.
    pub(crate) fn with_machine<T>(
        &self,
        access: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        self.scope.around(|| access(self.machine.lock().as_mut().ok_or_else(ended)?))
    }

    /// The same with the vCPUs of a running guest stopped for the moment, of which no event tells.
    pub(crate) fn while_still<T>(
        &self,
        access: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        self.with_machine(|machine| {
            machine.vcpus.pause();
            let result = access(machine);
            if self.is_running() {
                self.reporter.release_vcpus();
            }
            result
        })
    }

    /// The control thread: acts on notices until the VM has ended.
    pub(super) fn serve(&self) {
        while self.reporter.wait() {
            let slot = &mut *self.machine.lock();
            // A reset from the host may have made the notice void meanwhile.
            self.reporter.take().into_iter().for_each(|notice| self.handle(slot, notice));
            if self.is_running() {
                self.reporter.release_vcpus();
            }
        }
    }

    pub(super) fn handle(&self, slot: &mut Slot, notice: Notice) {
        let Some(machine) = slot else { return };
        let result = match notice {
            Notice::Trigger(trigger) => self.respond(slot, trigger),
            Notice::Stop(state) => self.stop(machine, state),
            Notice::Trapped(vcpu, trap) if self.is_running() => {
                self.reporter.emit(EventKind::Trapped { vcpu, trap });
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
            self.log.warn(format_args!("{error}"));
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
            Action::Restore if self.recovery.lock().as_ref().is_none_or(|it| it.repeats == 0) => {
                log::warn!("the guest has crashed, and no restore is left for it");
                Action::Pause
            }
            action => action,
        };
        self.reporter.emit(EventKind::Triggered(trigger, action));
        let machine = slot.as_mut().ok_or_else(ended)?;
        match action {
            Action::Restore => {
                self.recover(machine).inspect_err(|_| _ = self.stop(machine, state))?
            }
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

    fn recover(&self, machine: &mut Machine) -> Result<()> {
        let snapshot = self.recovery.lock().as_mut().map(|recovery| {
            recovery.repeats = recovery.repeats.saturating_sub(1);
            recovery.snapshot.clone()
        });
        let loaded = self.load_internal(machine, None, &snapshot.unwrap_or_default());
        loaded.map_err(|error| error.about("the guest has crashed, and cannot be restored"))
    }

    pub(super) fn announce(&self, state: RunState, event: EventKind) {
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
        if state == RunState::Incoming {
            self.migrations.runs_on_arrival.store(true, Ordering::SeqCst);
        } else if state != RunState::Running {
            machine.check_bootable()?;
            machine.take_over()?;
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
        let slot = &mut self.machine.lock();
        if *self.state.lock() == RunState::Incoming {
            return Err(ErrorKind::State.error("the VM waits for an incoming migration"));
        }
        self.restart(slot, Cause::HostReset)
    }

    fn restart(&self, slot: &mut Slot, cause: Cause) -> Result<()> {
        let machine = slot.as_mut().ok_or_else(ended)?;
        if self.actions.lock().get(Trigger::Reboot) != Action::Reset {
            return self.shut_down(slot, cause);
        }
        if let Err(error) = machine.pause() {
            self.log.warn(format_args!("{error}"));
        }
        self.reporter.void_requests();
        let running = self.is_running();
        let result = machine.reset().and_then(|()| match running {
            true => machine.check_bootable().and_then(|()| machine.resume_devices()),
            false => Ok(()),
        });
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
        self.migrations.give_up();
        self.end(&mut self.machine.lock(), Ok(cause));
    }

    /// Takes the machine apart. Disks are synced before anybody hears of the end.
    pub(super) fn end(&self, slot: &mut Slot, outcome: Result<Cause>) {
        let Some(machine) = slot.take() else { return };
        self.migrations.give_up();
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

pub(super) fn ended() -> Error {
    ErrorKind::Ended.error("the VM has ended")
}
