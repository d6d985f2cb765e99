//! What a VM does when its guest reboots, powers off, panics or hangs.

/// Something to which a VM responds with an [`Action`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trigger {
    /// A reset, whoever asks for it. The default is [`Action::Reset`].
    Reboot,
    /// The guest powers off, or another action shuts it down. The default is [`Action::Shutdown`].
    PowerOff,
    /// The guest tells a [`PanicNotifier`](crate::PanicNotifier). The default is [`Action::Shutdown`].
    Panic,
    /// A [`Watchdog`](crate::Watchdog) runs out. The default is [`Action::Reset`].
    Watchdog,
}

/// A response to a [`Trigger`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Boot again.
    Reset,
    /// End the VM, unless the action for [`Trigger::PowerOff`] is to pause.
    Shutdown,
    /// Pause, so that the guest can be looked at.
    Pause,
    /// Press the power button.
    PowerButton,
    /// Send a non-maskable interrupt.
    InjectNmi,
    /// End the VM with an error.
    Fail,
    /// Only send the event.
    Ignore,
    /// Load the snapshot of [`VmBuilder::recovery`](crate::VmBuilder::recovery), or else pause.
    Restore,
}

#[derive(Clone, Debug)]
pub(crate) struct Recovery {
    pub(crate) snapshot: String,
    /// How many are left.
    pub(crate) repeats: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Actions([Action; 4]);

impl Default for Actions {
    fn default() -> Self {
        Self([Action::Reset, Action::Shutdown, Action::Shutdown, Action::Reset])
    }
}

impl Actions {
    pub(crate) fn get(&self, trigger: Trigger) -> Action {
        self.0[trigger as usize]
    }

    pub(crate) fn set(&mut self, trigger: Trigger, action: Action) {
        self.0[trigger as usize] = action;
    }
}
