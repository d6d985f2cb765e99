//! A VM, and the handles that control it.

mod control;
mod inspect;
mod internal;
mod migration;
mod saving;
mod snapshot;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use quoll_devices::confine::Role;
use quoll_devices::thread::Thread;

use self::control::Control;
pub use self::inspect::{PciFunction, Region, VcpuInfo};
pub use self::internal::{InternalSnapshot, InternalSnapshots};
pub use self::migration::{Endpoint, MigrationLimits, MigrationProgress};
pub use self::snapshot::Snapshot;
use crate::error::Context;
use crate::report::{Action, Cause, EventKind, Events, Recovery, RunState, Trigger};
use crate::{Device, Error, ErrorKind, VmBuilder};

/// A virtual machine. Its methods are those of [`VmHandle`].
///
/// Dropping it ends the guest, syncs its disks, and frees its threads, descriptors and memory.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// use quoll_vmm::{Cause, Vm};
///
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .kernel("vmlinuz")
///     .build()?;
/// let handle = vm.handle();
/// std::thread::spawn(move || handle.quit());
/// assert_eq!(vm.run()?, Cause::HostQuit);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Vm {
    handle: VmHandle,
    _control_thread: Thread,
}

impl Vm {
    /// Starts the description of a VM.
    pub fn builder() -> VmBuilder {
        VmBuilder::default()
    }

    pub(crate) fn new(config: VmBuilder) -> Result<Self, Error> {
        let control = Arc::new(Control::new(config)?);
        let handle = VmHandle(Arc::clone(&control));
        let thread = Thread::spawn("control", Role::Control, move || control.serve());
        Ok(Self {
            handle,
            _control_thread: thread.context(ErrorKind::Host, "cannot start a thread")?,
        })
    }

    /// A handle for another thread. It does not keep the VM alive.
    pub fn handle(&self) -> VmHandle {
        self.handle.clone()
    }

    /// Runs the guest to its end: [`resume`](VmHandle::resume), then [`wait`](VmHandle::wait).
    pub fn run(&self) -> Result<Cause, Error> {
        match self.resume() {
            Err(error) if error.kind() != ErrorKind::Ended => Err(error),
            _ => self.wait(),
        }
    }
}

impl Deref for Vm {
    type Target = VmHandle;

    fn deref(&self) -> &VmHandle {
        &self.handle
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        self.quit();
        self.0.migrations.join();
    }
}

/// Controls a [`Vm`] from any thread. After its end, changes fail with [`ErrorKind::Ended`].
///
/// When a call returns, its event is in every stream. Calls wait for the VM's devices, so a
/// [device's own methods](crate::custom) must make none.
///
/// ```
/// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
/// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
/// use quoll_vmm::{ErrorKind, RunState};
///
/// let handle = vm.handle();
/// handle.resume()?;
/// handle.pause()?;
/// assert_eq!(handle.state(), RunState::Paused);
/// drop(vm);
/// assert_eq!(handle.resume().unwrap_err().kind(), ErrorKind::Ended);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct VmHandle(pub(crate) Arc<Control>);

impl VmHandle {
    /// Lets the guest run, for the first time or after a pause.
    pub fn resume(&self) -> Result<(), Error> {
        // Asked first, since the hand-over holds the machine.
        let was_leaving = self.0.is_migrating() && self.state() != RunState::Incoming;
        self.0.with_machine(|machine| match was_leaving && self.state() == RunState::HandedOver {
            true => Err(crate::error::refusal("a migration has just handed the guest over")),
            false => self.0.resume(machine),
        })
    }

    /// Stops the guest and its clock, ends its I/O in flight and syncs its disks.
    ///
    /// If a disk cannot be synced, the guest is paused all the same.
    pub fn pause(&self) -> Result<(), Error> {
        self.0.with_machine(|machine| {
            self.0.migrations.runs_on_arrival.store(false, Ordering::SeqCst);
            self.0.stop(machine, RunState::Paused)
        })
    }

    /// Puts what the guest has written to its disks on stable storage. The guest stands still
    /// meanwhile, but its state does not change and no event is sent.
    pub fn sync_disks(&self) -> Result<(), Error> {
        self.0.with_machine(|machine| {
            // A guest that does not run was synced when it stopped.
            if !self.0.is_running() {
                return Ok(());
            }
            let synced = machine.pause();
            machine.resume_devices()?;
            self.0.reporter.release_vcpus();
            synced
        })
    }

    /// Presses the reset button. A running guest boots again, and a paused one waits.
    pub fn reset(&self) -> Result<(), Error> {
        self.0.reset()
    }

    /// Presses the ACPI power button, which asks the guest to shut down.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
    /// let mut events = vm.events()?;
    /// vm.power_down()?;
    /// assert_eq!(events.next().unwrap().kind, quoll_vmm::EventKind::PowerButton);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn power_down(&self) -> Result<(), Error> {
        self.0.with_machine(|machine| {
            self.0.press_power_button(machine);
            Ok(())
        })
    }

    /// Presses the keys that ask a PC's guest to reboot. It needs [`VmBuilder::keyboard`].
    pub fn press_ctrl_alt_delete(&self) -> Result<(), Error> {
        self.0.with_machine(|machine| {
            let keyboard =
                machine.board.keyboard.as_ref().map(|keyboard| keyboard.press_ctrl_alt_delete());
            keyboard.ok_or_else(|| ErrorKind::Config.error("this machine has no keyboard"))
        })
    }

    /// Sends the first vCPU a non-maskable interrupt.
    pub fn inject_nmi(&self) -> Result<(), Error> {
        self.0.with_machine(|machine| {
            machine.inject_nmi();
            Ok(())
        })
    }

    /// Changes what the VM does on `trigger`; see [`VmBuilder::on`].
    pub fn set_action(&self, trigger: Trigger, action: Action) {
        self.0.actions.lock().set(trigger, action);
    }

    /// Changes what [`Action::Restore`] loads; see [`VmBuilder::recovery`].
    pub fn set_recovery(&self, snapshot: impl Into<String>, repeats: u32) {
        *self.0.recovery.lock() = Some(Recovery { snapshot: snapshot.into(), repeats });
    }

    /// Adds a PCI device, which the guest notices by itself, and returns its ID.
    ///
    /// ```
    /// # let _lab = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/doc/lab.rs"));
    /// # let vm = quoll_vmm::Vm::builder().accel(quoll_vmm::Accel::Software).kernel("vmlinuz").build()?;
    /// let id = vm.plug(quoll_vmm::Disk::new("root.qcow2"))?;
    /// assert!(vm.devices().contains(&id));
    /// vm.unplug(&id)?;
    /// // For a guest that does not let go.
    /// vm.reset()?;
    /// assert!(vm.devices().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn plug(&self, device: impl Into<Device>) -> Result<String, Error> {
        self.0.with_machine(|machine| {
            self.0.check_shape_is_free().and_then(|()| machine.plug(device.into()))
        })
    }

    /// Asks the guest to let go of a PCI device. [`EventKind::DeviceRemoved`] follows when it has, or
    /// at the next reset.
    pub fn unplug(&self, id: &str) -> Result<(), Error> {
        self.0
            .with_machine(|machine| self.0.check_shape_is_free().and_then(|()| machine.unplug(id)))
    }

    /// The IDs of the devices, in the order in which they were added.
    pub fn devices(&self) -> Vec<String> {
        self.0.reporter.device_ids().clone()
    }

    /// Ends the VM without asking the guest. What the guest has written to its disks is synced.
    pub fn quit(&self) {
        self.quit_for(Cause::HostQuit);
    }

    /// Like [`quit`](Self::quit), with the cause that events and [`wait`](Self::wait) will give.
    pub fn quit_for(&self, cause: Cause) {
        self.0.quit(cause);
    }

    /// Waits until the VM has ended and let go of its files, and says why it ended.
    pub fn wait(&self) -> Result<Cause, Error> {
        self.0.wait()
    }

    /// Whether the guest runs.
    pub fn state(&self) -> RunState {
        *self.0.state.lock()
    }

    /// Sends a note to the listeners that take them, in order with the VM's events. For `quoll-api` alone.
    #[doc(hidden)]
    pub fn post(&self, text: impl Into<String>) {
        self.0.reporter.emit(EventKind::Posted(text.into()));
    }

    /// A stream of the events from now on.
    pub fn events(&self) -> Result<Events, Error> {
        self.0.reporter.listeners().subscribe(false)
    }

    /// The same with the notes.
    #[doc(hidden)]
    pub fn events_and_notes(&self) -> Result<Events, Error> {
        self.0.reporter.listeners().subscribe(true)
    }
}

impl fmt::Debug for VmHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VmHandle").field(&self.state()).finish()
    }
}
