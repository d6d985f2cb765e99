//! The run state around saving and restoring, which all kinds of snapshot and migration share.

use std::sync::atomic::Ordering;

use super::control::{Control, MachineSlot, ended};
use crate::error::{Result, state_error};
use crate::machine::Machine;
use crate::{EventKind, RunState};

/// The limit on control requests that are handled before a save. A guest can make them endlessly.
const MAX_DRAINED_REQUESTS: usize = 100;
const POWERED_OFF: &str = "the guest has powered off, so there is nothing to save";

impl Control {
    /// Fails while a migration is expected or in progress.
    pub(super) fn check_no_migration(&self) -> Result<()> {
        match *self.state.lock() {
            RunState::Incoming => Err(state_error("the VM is waiting for an incoming migration")),
            _ if self.is_migrating() => Err(state_error("a migration is under way")),
            _ => Ok(()),
        }
    }

    /// Fails if the guest cannot be saved as it is now.
    pub(super) fn check_can_save(&self, machine: &Machine) -> Result<()> {
        if *self.state.lock() == RunState::PoweredOff {
            return Err(state_error(POWERED_OFF));
        }
        machine.check_can_save()
    }

    /// Fails during a migration, whose two sides have compared their devices at its start.
    pub(super) fn check_devices_may_change(&self) -> Result<()> {
        if self.is_migrating() {
            return Err(state_error("devices cannot change during a migration"));
        }
        Ok(())
    }

    /// Handles the queued control requests, which a snapshot cannot hold. The vCPUs stay stopped.
    fn drain_requests<'a>(&self, slot: &'a mut MachineSlot) -> Result<&'a mut Machine> {
        for _ in 0..MAX_DRAINED_REQUESTS {
            slot.as_ref().ok_or_else(ended)?.vcpus.stop();
            let Some(request) = self.notifier.take_request() else { break };
            self.handle(slot, request);
        }
        slot.as_mut().ok_or_else(ended)
    }

    /// Pauses the VM for `save`, which is told whether the guest was running. Unless `save` hands
    /// the guest over, the VM then continues as before.
    pub(super) fn while_frozen<T>(
        &self,
        slot: &mut MachineSlot,
        save: impl FnOnce(&mut Machine, bool) -> Result<T>,
    ) -> Result<T> {
        let machine = self.drain_requests(slot)?;
        let before = *self.state.lock();
        if before == RunState::PoweredOff {
            return Err(state_error(POWERED_OFF));
        }
        let saved = self.stop(machine, RunState::Paused);
        let saved = saved.and_then(|()| save(machine, before == RunState::Running));
        let now = *self.state.lock();
        let resumed = match (now, before) {
            (RunState::HandedOver, _) => Ok(()),
            (_, RunState::Running) => self.resume(machine),
            _ => machine.devices.activate(),
        };
        saved.and_then(|value| resumed.map(|()| value))
    }

    /// Pauses the VM for `restore`, which loads a snapshot that has passed its checks. A VM that was
    /// running then runs the restored guest.
    pub(super) fn replace_guest(
        &self,
        machine: &mut Machine,
        restore: impl FnOnce(&mut Machine) -> Result<()>,
    ) -> Result<()> {
        let was_running = self.is_running();
        // A failure to sync does no harm, because the guest's writes are being reverted.
        if let Err(error) = self.stop(machine, RunState::Paused) {
            log::warn!("{error}");
        }
        self.notifier.discard_guest_requests();
        self.restore_count.fetch_add(1, Ordering::SeqCst);
        if let Err(error) = restore(machine) {
            *self.state.lock() = RunState::PoweredOff;
            return Err(error.with_hint("the VM needs a reset or another restore"));
        }
        self.enter_state(RunState::Paused, EventKind::Restored);
        if was_running { self.resume(machine) } else { Ok(()) }
    }
}

#[cfg(feature = "run")]
impl super::VmHandle {
    /// Returns the run state, but waits out a pause that is only part of a snapshot or a restore.
    pub(crate) fn settled_state(&self) -> RunState {
        match self.state() {
            RunState::Paused => {
                let _idle = self.0.lock_machine();
                self.state()
            }
            state => state,
        }
    }

    /// Returns the number of times that a snapshot has replaced the guest.
    pub(crate) fn restore_count(&self) -> u64 {
        self.0.restore_count.load(Ordering::SeqCst)
    }
}
