//! The run state of a VM, and every transition of it.
//!
//! ```text
//! Prelaunch ──resume──▶ Running ◀──resume── Paused, Panicked, WatchdogExpired,
//!     ▲                    │ │              IoError, Debug, HandedOver
//!     │                    │ └────stop────▶
//!     └─reset─ PoweredOff ◀┘ (power-off, with the action "pause")
//!
//! Incoming ──migration completes──▶ Paused        any state ──quit or failure──▶ Ended
//! ```
//!
//! A reset leaves a running VM running, and takes any other to `Prelaunch`. Each transition holds
//! the machine lock throughout, on the thread of its caller or on the control thread.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};
use quoll_base::confine::SandboxContext;
use quoll_base::log_limit::LogLimit;

use super::completion::Completion;
use super::migration::Migrations;
use crate::devices::ImageAccess;
use crate::error::{Error, ErrorKind, Result, config_error, state_error};
use crate::machine::{Machine, MachineView};
use crate::notifier::{Command, ControlRequest, Notifier};
use crate::spec::{ActionSpec, VmSpec};
use crate::{Action, Cause, EventKind, Registry, RunState, Trigger, VmBuilder};

/// The machine, or `None` once the VM has ended.
pub(super) type MachineSlot = Option<Machine>;

/// What a VM's owner, its handles and its control thread share.
pub(crate) struct Control {
    /// The machine lock. A snapshot can hold it for minutes, so no query may take it.
    pub(super) machine: Mutex<MachineSlot>,
    /// The parts of the machine that queries use. The write lock is taken only when the VM ends.
    view: RwLock<Option<MachineView>>,
    pub(super) registry: Registry,
    /// The spec, apart from its actions and what the registry holds.
    machine_spec: VmSpec,
    /// The directory against which the spec's relative paths were opened.
    pub(super) working_directory: Option<PathBuf>,
    /// The sandbox that the VM was built in, for the threads that it starts later.
    pub(super) scope: SandboxContext,
    pub(super) migrations: Migrations,
    /// The IDs of the internal snapshots that the guest descends from, newest first.
    pub(super) ancestry: Mutex<Vec<u64>>,
    /// The number of times that a snapshot has replaced the guest.
    pub(super) restore_count: AtomicU64,
    pub(super) actions: Mutex<ActionSpec>,
    pub(crate) notifier: Notifier,
    pub(super) state: Mutex<RunState>,
    /// Whether the host has asked to quit, after which the VM does not wait for console readers.
    is_quitting: AtomicBool,
    pub(super) outcome: Completion<Result<Cause>>,
    /// The rate limit for warnings, since a guest can reboot again and again.
    log: LogLimit,
}

impl Control {
    pub(super) fn new(builder: VmBuilder) -> Result<Self> {
        let notifier = Notifier::default();
        let registry = builder.registry.clone();
        let mut machine_spec = builder.machine.clone();
        let is_incoming = builder.image_access == ImageAccess::Inactive;
        let (machine, view) = Machine::new(builder, &notifier)?;
        registry.mark_built();
        machine_spec.accel = view.accelerator.kind().unwrap_or(machine_spec.accel);
        Ok(Self {
            machine: Mutex::new(Some(machine)),
            view: RwLock::new(Some(view)),
            registry,
            actions: Mutex::new(machine_spec.actions.clone()),
            machine_spec,
            working_directory: std::env::current_dir().ok(),
            scope: SandboxContext::current(),
            migrations: Migrations::default(),
            ancestry: Mutex::default(),
            restore_count: AtomicU64::new(0),
            notifier,
            state: Mutex::new(if is_incoming { RunState::Incoming } else { RunState::Prelaunch }),
            is_quitting: AtomicBool::new(false),
            outcome: Completion::default(),
            log: LogLimit::default(),
        })
    }

    pub(super) fn spec(&self) -> VmSpec {
        let mut spec = self.machine_spec.clone();
        spec.keyboard.get_or_insert(false);
        spec.actions = self.actions.lock().clone();
        self.registry.describe(&mut spec);
        spec
    }

    /// Answers a query, without waiting for any operation on the machine.
    pub(crate) fn query<T>(&self, query: impl FnOnce(&MachineView) -> T) -> Result<T> {
        self.view.read_recursive().as_ref().map(query).ok_or_else(ended)
    }

    /// Fails on a thread that the VM may be waiting for, where waiting for the VM would deadlock.
    pub(super) fn check_may_wait(&self) -> Result<()> {
        if self.notifier.is_in_device_callback() {
            return Err(state_error(
                "this call waits for the VM's devices, so a device's own method cannot make it; \
                 use another thread",
            ));
        }
        Ok(())
    }

    pub(super) fn lock_machine(&self) -> Result<MutexGuard<'_, MachineSlot>> {
        self.check_may_wait()?;
        Ok(self.machine.lock())
    }

    /// Runs `access` while nothing else changes the machine or its run state.
    pub(crate) fn with_machine<T>(
        &self,
        access: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        self.scope.in_scope(|| access(self.lock_machine()?.as_mut().ok_or_else(ended)?))
    }

    /// Runs `access` with the vCPUs stopped. The devices go on running, and no event is emitted.
    pub(crate) fn with_vcpus_stopped<T>(
        &self,
        access: impl FnOnce(&mut Machine) -> Result<T>,
    ) -> Result<T> {
        self.with_machine(|machine| {
            machine.vcpus.stop();
            let result = access(machine);
            self.start_vcpus_if_running();
            result
        })
    }

    pub(super) fn start_vcpus_if_running(&self) {
        if self.is_running() {
            self.notifier.start_vcpus();
        }
    }

    /// Carries out a command. From a custom device's method, it is queued for the control thread.
    pub(super) fn command(&self, command: Command) -> Result<()> {
        if matches!(command, Command::Quit(_)) {
            self.is_quitting.store(true, Ordering::Relaxed);
            self.migrations.abort();
        }
        if self.notifier.is_in_device_callback() {
            self.notifier.request(ControlRequest::Command(command));
            return Ok(());
        }
        // The migration is checked before taking the machine lock, which it holds as it completes.
        let was_migrating = self.is_migrating() && *self.state.lock() != RunState::Incoming;
        let slot = &mut *self.machine.lock();
        if command == Command::Resume && was_migrating && *self.state.lock() == RunState::HandedOver
        {
            return Err(state_error("a migration has just handed the guest over"));
        }
        self.scope.in_scope(|| self.execute(slot, command))
    }

    /// Carries out a command while the machine lock is held.
    fn execute(&self, slot: &mut MachineSlot, command: Command) -> Result<()> {
        let machine = slot.as_mut().ok_or_else(ended)?;
        match command {
            Command::Resume => self.resume(machine)?,
            Command::Pause => {
                self.migrations.runs_on_arrival.store(false, Ordering::SeqCst);
                self.stop(machine, RunState::Paused)?;
            }
            Command::Reset if *self.state.lock() == RunState::Incoming => {
                return Err(state_error("the VM is waiting for an incoming migration"));
            }
            Command::Reset => self.reset(slot, Cause::HostReset)?,
            Command::Quit(cause) => self.end(slot, Ok(cause)),
            Command::PressPowerButton => self.press_power_button(machine),
            Command::PressCtrlAltDelete => match &machine.board.keyboard {
                Some(keyboard) => keyboard.press_ctrl_alt_delete(),
                None => return Err(config_error("this machine has no keyboard")),
            },
            Command::InjectNmi => machine.inject_nmi(),
            Command::Unplug(id) => {
                self.check_devices_may_change()?;
                machine.devices.request_unplug(&id, &machine.board)?;
            }
        }
        Ok(())
    }

    /// Runs the control thread, which handles requests until the VM has ended.
    pub(super) fn serve(&self) {
        while self.notifier.wait_for_request() {
            let slot = &mut *self.machine.lock();
            // A reset by the host may have discarded the request meanwhile.
            if let Some(request) = self.notifier.take_request() {
                self.handle(slot, request);
            }
            self.start_vcpus_if_running();
        }
    }

    /// Handles one control request, and logs a failure that has not ended the VM.
    pub(super) fn handle(&self, slot: &mut MachineSlot, request: ControlRequest) {
        let Some(machine) = slot else { return };
        let result = match request {
            ControlRequest::Trigger(trigger) => self.handle_trigger(slot, trigger),
            ControlRequest::Stop(state) => self.stop(machine, state),
            ControlRequest::Trapped(vcpu, trap) if self.is_running() => {
                self.notifier.emit(EventKind::Trapped { vcpu, trap });
                let stopped = self.stop(machine, RunState::Debug);
                self.notifier.discard_traps();
                stopped
            }
            ControlRequest::Trapped(..) => Ok(()),
            ControlRequest::Fail(error) => {
                self.end(slot, Err(error));
                Ok(())
            }
            ControlRequest::Ejected => {
                machine.devices.destroy_ejected(&machine.board);
                Ok(())
            }
            ControlRequest::Command(command) => self.execute(slot, command),
        };
        // An error that has ended the VM is for `wait` to report.
        if let (Err(error), Some(_)) = (result, slot) {
            self.log.warn(format_args!("{error}"));
        }
    }

    /// Takes the configured action for something that the guest has done.
    fn handle_trigger(&self, slot: &mut MachineSlot, trigger: Trigger) -> Result<()> {
        let actions = self.actions.lock().clone();
        let (action, cause, state) = match trigger {
            Trigger::Reboot => return self.reset(slot, Cause::GuestReset),
            Trigger::PowerOff => return self.shut_down(slot, Cause::GuestShutdown),
            Trigger::Panic => (actions.panic, Cause::GuestPanic, RunState::Panicked),
            Trigger::Watchdog => (actions.watchdog, Cause::GuestReset, RunState::WatchdogExpired),
        };
        let action = match action {
            Action::Shutdown if trigger == Trigger::Panic && actions.power_off == Action::Pause => {
                Action::Pause
            }
            Action::Restore if actions.recovery.is_none_or(|recovery| recovery.repeats == 0) => {
                log::warn!("the guest has crashed, and no restore is left for it");
                Action::Pause
            }
            action => action,
        };
        self.notifier.emit(EventKind::Triggered(trigger, action));
        let machine = slot.as_mut().ok_or_else(ended)?;
        match action {
            Action::Restore => {
                if let Err(error) = self.recover(machine) {
                    _ = self.stop(machine, state);
                    return Err(error);
                }
            }
            Action::Reset => self.reset(slot, cause)?,
            Action::Shutdown => self.shut_down(slot, cause)?,
            Action::Pause => self.stop(machine, state)?,
            Action::PowerButton => self.press_power_button(machine),
            Action::InjectNmi => machine.inject_nmi(),
            Action::Fail => {
                let message = match trigger {
                    Trigger::Panic => "the guest has panicked",
                    _ => "the guest's watchdog has expired",
                };
                self.end(slot, Err(ErrorKind::Guest.error(message)));
            }
            Action::Ignore => {}
        }
        Ok(())
    }

    /// Restores a crashed guest from its recovery snapshot.
    fn recover(&self, machine: &mut Machine) -> Result<()> {
        let mut snapshot = String::new();
        if let Some(recovery) = &mut self.actions.lock().recovery {
            recovery.repeats = recovery.repeats.saturating_sub(1);
            snapshot.clone_from(&recovery.snapshot);
        }
        let loaded = self.load_internal(machine, None, &snapshot);
        loaded.map_err(|error| error.about("the guest has crashed, and cannot be restored"))
    }

    /// Enters a run state, and emits the event that reports it.
    pub(super) fn enter_state(&self, state: RunState, event: EventKind) {
        *self.state.lock() = state;
        self.notifier.emit(event);
    }

    pub(crate) fn is_running(&self) -> bool {
        *self.state.lock() == RunState::Running
    }

    /// Activates the disks, resumes the devices and starts the vCPUs, if the run state allows that.
    pub(crate) fn resume(&self, machine: &Machine) -> Result<()> {
        let state = *self.state.lock();
        match state {
            RunState::Running => {}
            RunState::PoweredOff => {
                return Err(ErrorKind::Guest.error("Resetting the Virtual Machine is required"));
            }
            RunState::Incoming => self.migrations.runs_on_arrival.store(true, Ordering::SeqCst),
            _ => {
                machine.check_bootable()?;
                machine.devices.activate()?;
                machine.resume_devices()?;
                self.enter_state(RunState::Running, EventKind::Resumed);
                self.notifier.start_vcpus();
            }
        }
        Ok(())
    }

    /// Pauses a running VM, and puts it in `state`.
    pub(crate) fn stop(&self, machine: &Machine, state: RunState) -> Result<()> {
        if !self.is_running() {
            return Ok(());
        }
        let result = machine.pause();
        self.enter_state(state, EventKind::Paused);
        result
    }

    fn press_power_button(&self, machine: &Machine) {
        self.notifier.emit(EventKind::PowerButton);
        machine.press_power_button();
    }

    /// Resets the machine, or shuts it down if that is the action for a reboot.
    fn reset(&self, slot: &mut MachineSlot, cause: Cause) -> Result<()> {
        let machine = slot.as_mut().ok_or_else(ended)?;
        if self.actions.lock().reboot != Action::Reset {
            return self.shut_down(slot, cause);
        }
        if let Err(error) = machine.pause() {
            self.log.warn(format_args!("{error}"));
        }
        self.notifier.discard_guest_requests();
        let is_running = self.is_running();
        let mut result = machine.reset();
        if result.is_ok() && is_running {
            result = machine.check_bootable().and_then(|()| machine.resume_devices());
        }
        if let Err(error) = result {
            self.end(slot, Err(error.clone()));
            return Err(error);
        }
        let state = if is_running { RunState::Running } else { RunState::Prelaunch };
        self.enter_state(state, EventKind::Reset(cause));
        self.start_vcpus_if_running();
        Ok(())
    }

    /// Ends the VM, or pauses it as `PoweredOff` if that is the action for a power-off.
    fn shut_down(&self, slot: &mut MachineSlot, cause: Cause) -> Result<()> {
        let machine = slot.as_ref().ok_or_else(ended)?;
        if self.actions.lock().power_off != Action::Pause {
            self.end(slot, Ok(cause));
            return Ok(());
        }
        let was_running = self.is_running();
        let synced = machine.pause();
        self.notifier.discard_guest_requests();
        self.enter_state(RunState::PoweredOff, EventKind::Shutdown(cause));
        if was_running {
            self.notifier.emit(EventKind::Paused);
        }
        synced
    }

    /// Destroys the machine. Its disks are synced before any listener hears of the end.
    pub(super) fn end(&self, slot: &mut MachineSlot, outcome: Result<Cause>) {
        let Some(machine) = slot.take() else { return };
        self.migrations.abort();
        let synced = machine.pause();
        let cause = outcome.as_ref().copied().unwrap_or(Cause::HostError);
        self.enter_state(RunState::Ended, EventKind::Shutdown(cause));
        self.notifier.listeners().close();
        machine.flush_output(|| self.is_quitting.load(Ordering::Relaxed));
        let view = self.view.write().take();
        drop(view);
        drop(machine);
        self.registry.close();
        self.outcome.complete(outcome.and_then(|cause| synced.map(|()| cause)));
        self.notifier.close();
    }
}

/// Returns the error for a call on a VM that has ended.
pub(super) fn ended() -> Error {
    ErrorKind::Ended.error("the VM has ended")
}
