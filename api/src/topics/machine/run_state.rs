//! Starting, stopping and resetting, what the guest may cause of that, and the events of it all.

use std::ffi::OsStr;

use quoll_vmm::{Action, Cause, EventKind, RunState, Trigger, VmHandle};

use crate::cmdline::Phase::Machine;
use crate::cmdline::{Opt, Setup};
use crate::context::{Call, Context};
use crate::error::{Result, refuse};
use crate::hmp::{self, Words};
use crate::qmp::{command, event};
use crate::topics::Topic;
use crate::wire::{Empty, KeyList, enumeration, keyval, object};

pub(crate) const TOPIC: Topic = Topic {
    options: &[
        Opt::new(
            &["action"],
            "reboot|shutdown|panic|watchdog=ACTION",
            "what follows on a guest's event",
            Machine,
            actions,
        )
        .keys::<Actions>(),
        Opt::new(&["no-reboot"], "", "shut down instead of rebooting", Machine, |setup, _| {
            actions(setup, "reboot=shutdown".as_ref())
        }),
        Opt::new(&["no-shutdown"], "", "pause instead of ending", Machine, |setup, _| {
            actions(setup, "shutdown=pause".as_ref())
        }),
        Opt::new(
            &["watchdog-action"],
            "ACTION",
            "the same as -action watchdog=",
            Machine,
            |setup, value| apply(setup, &KeyList::parse(value, "watchdog")?.decode()?),
        ),
    ],
    commands: &[
        command!("query-status", query_status),
        command!("stop", |call, Empty {}| done(call.vm.pause())),
        command!("cont", |call, Empty {}| done(call.vm.resume())),
        command!("system_reset", |call, Empty {}| done(call.vm.reset())),
        command!("system_powerdown", |call, Empty {}| done(call.vm.power_down())),
        command!("inject-nmi", |call, Empty {}| done(call.vm.inject_nmi())),
        command!("quit", |call, Empty {}| done(quit(&call.vm))),
        command!("set-action", set_actions),
        command!("watchdog-set-action", |call, WatchdogInfo { action }| set_watchdog(call, action)),
    ],
    events: &[
        event!("STOP", |_, kind| (*kind == EventKind::Paused).then_some(Empty {})),
        event!("RESUME", |_, kind| (*kind == EventKind::Resumed).then_some(Empty {})),
        event!("POWERDOWN", |_, kind| (*kind == EventKind::PowerButton).then_some(Empty {})),
        event!("RESET", |_, kind| if let EventKind::Reset(cause) = kind {
            Some(describe(*cause))
        } else {
            None
        }),
        event!("SHUTDOWN", |_, kind| if let EventKind::Shutdown(cause) = kind {
            Some(describe(*cause))
        } else {
            None
        }),
        event!("GUEST_PANICKED", panicked),
        event!("GUEST_CRASHLOADED", |_, kind| (*kind == EventKind::CrashKernelStarted)
            .then_some(PanicInfo { action: Outcome::Run })),
        event!("WATCHDOG", watchdog),
    ],
    hmp: &[
        hmp::Command::new("stop|s", "", "pause the guest", |call, words| {
            act(call, words, VmHandle::pause)
        }),
        hmp::Command::new("cont|c", "", "let the guest run", |call, words| {
            act(call, words, VmHandle::resume)
        }),
        hmp::Command::new("system_reset", "", "reset the machine", |call, words| {
            act(call, words, VmHandle::reset)
        }),
        hmp::Command::new("system_powerdown", "", "press the power button", |call, words| {
            act(call, words, VmHandle::power_down)
        }),
        hmp::Command::new("nmi", "", "send a non-maskable interrupt", |call, words| {
            act(call, words, VmHandle::inject_nmi)
        }),
        hmp::Command::new("quit|q", "", "end the VM", |call, words| act(call, words, quit)),
        hmp::Command::new(
            "set_action",
            "EVENT=ACTION[,...]",
            "change what follows on a guest's event",
            |call, words| set_actions(call, keyval(words.rest(), "")?).map(|_| String::new()),
        ),
        hmp::Command::new(
            "watchdog_action",
            "ACTION",
            "change what the watchdog does",
            |call, words| set_watchdog(call, words.last("action")?).map(|_| String::new()),
        ),
        hmp::Command::new(
            "sendkey",
            "ctrl-alt-delete",
            "press the keys that reboot a PC",
            send_key,
        ),
        hmp::Command::new("info status", "", "show whether the guest runs", |call, _| {
            Ok(match query_status(call, Empty {})?.status {
                plain @ (Status::Running | Status::Paused) => format!("VM status: {plain}\n"),
                other => format!("VM status: paused ({other})\n"),
            })
        }),
    ],
    ..Topic::EMPTY
};

enumeration! {
    enum Status {
        Debug = "debug", IoError = "io-error", Paused = "paused", Prelaunch = "prelaunch", Running = "running",
        Shutdown = "shutdown", Watchdog = "watchdog", Panicked = "guest-panicked",
        Incoming = "inmigrate", HandedOver = "postmigrate",
    }
    enum Reason {
        HostError = "host-error", HostQuit = "host-qmp-quit", HostReset = "host-qmp-system-reset", HostSignal = "host-signal",
        GuestShutdown = "guest-shutdown", GuestReset = "guest-reset", GuestPanic = "guest-panic",
    }
    enum OnReboot { Reset = "reset", Shutdown = "shutdown", }
    enum OnShutdown { PowerOff = "poweroff", Pause = "pause", }
    enum OnPanic { Pause = "pause", Shutdown = "shutdown", Fail = "exit-failure", None = "none", Restore = "restore", }
    enum OnWatchdog {
        Reset = "reset", Button = "shutdown", PowerOff = "poweroff", Pause = "pause", None = "none", Nmi = "inject-nmi",
        Restore = "restore",
    }
    enum Outcome { Pause = "pause", PowerOff = "poweroff", Run = "run", }
}

object! {
    struct StatusInfo { status: Status, running: bool, }
    struct Why { guest: bool, reason: Reason, }
    #[derive(Default)]
    struct Actions {
        reboot: Option<OnReboot>,
        shutdown: Option<OnShutdown>,
        panic: Option<OnPanic>,
        watchdog: Option<OnWatchdog>,
        /// what the action restore loads
        snapshot: Option<String>,
        /// how often it does so, before it pauses the VM instead
        repeats: Option<u32>,
    }
    struct PanicInfo { action: Outcome, }
    struct WatchdogInfo { action: OnWatchdog, }
}

const DEFAULT_REPEATS: u32 = 3;
const WATCHDOG_ACTIONS: [(OnWatchdog, Action); 7] = [
    (OnWatchdog::Reset, Action::Reset),
    (OnWatchdog::Button, Action::PowerButton),
    (OnWatchdog::PowerOff, Action::Shutdown),
    (OnWatchdog::Pause, Action::Pause),
    (OnWatchdog::None, Action::Ignore),
    (OnWatchdog::Nmi, Action::InjectNmi),
    (OnWatchdog::Restore, Action::Restore),
];

type Outcomes = std::result::Result<(), quoll_vmm::Error>;

fn done(result: Outcomes) -> Result<Empty> {
    Ok(result.map(|()| Empty {})?)
}

fn act(call: &mut Call, words: &Words<'_>, action: fn(&VmHandle) -> Outcomes) -> Result<String> {
    words.end()?;
    Ok(action(&call.vm).map(|()| String::new())?)
}

fn quit(vm: &VmHandle) -> Outcomes {
    vm.quit();
    Ok(())
}

fn send_key(call: &mut Call, words: &mut Words<'_>) -> Result<String> {
    let (keys, _hold_time) =
        (words.take::<String>("keys")?, words.last::<Option<u32>>("hold-time")?);
    if keys != "ctrl-alt-delete" {
        refuse!("the keyboard has only ctrl-alt-delete; type on the serial port");
    }
    Ok(call.vm.press_ctrl_alt_delete().map(|()| String::new())?)
}

impl Actions {
    fn recovery(&self) -> Result<Option<(&str, u32)>> {
        match (self.changes().any(|(_, action)| action == Action::Restore), &self.snapshot) {
            (true, Some(name)) => Ok(Some((name, self.repeats.unwrap_or(DEFAULT_REPEATS)))),
            (false, None) if self.repeats.is_none() => Ok(None),
            _ => refuse!("restore and its snapshot go together, as in panic=restore,snapshot=NAME"),
        }
    }

    fn changes(&self) -> impl Iterator<Item = (Trigger, Action)> {
        let reboot = self
            .reboot
            .map(|on| if on == OnReboot::Reset { Action::Reset } else { Action::Shutdown });
        let shutdown = self
            .shutdown
            .map(|on| if on == OnShutdown::Pause { Action::Pause } else { Action::Shutdown });
        let panic = self.panic.map(|on| match on {
            OnPanic::Pause => Action::Pause,
            OnPanic::Shutdown => Action::Shutdown,
            OnPanic::Fail => Action::Fail,
            OnPanic::None => Action::Ignore,
            OnPanic::Restore => Action::Restore,
        });
        let watchdog = WATCHDOG_ACTIONS
            .iter()
            .find(|(on, _)| Some(*on) == self.watchdog)
            .map(|(_, action)| *action);
        let all = [
            (Trigger::Reboot, reboot),
            (Trigger::PowerOff, shutdown),
            (Trigger::Panic, panic),
            (Trigger::Watchdog, watchdog),
        ];
        all.into_iter().filter_map(|(trigger, action)| Some((trigger, action?)))
    }
}

fn apply(setup: &mut Setup, actions: &Actions) -> Result<()> {
    if let Some((snapshot, repeats)) = actions.recovery()? {
        setup.edit(|builder| builder.recovery(snapshot, repeats));
    }
    setup.edit(|builder| {
        actions.changes().fold(builder, |builder, (trigger, action)| builder.on(trigger, action))
    });
    Ok(())
}

fn actions(setup: &mut Setup, value: &OsStr) -> Result<()> {
    apply(setup, &keyval(value, "")?)
}

fn set_actions(call: &mut Call, actions: Actions) -> Result<Empty> {
    if let Some((snapshot, repeats)) = actions.recovery()? {
        call.vm.set_recovery(snapshot, repeats);
    }
    actions.changes().for_each(|(trigger, action)| call.vm.set_action(trigger, action));
    Ok(Empty {})
}

fn set_watchdog(call: &mut Call, action: OnWatchdog) -> Result<Empty> {
    set_actions(call, Actions { watchdog: Some(action), ..Actions::default() })
}

fn query_status(call: &mut Call, _: Empty) -> Result<StatusInfo> {
    let status = match call.vm.state() {
        RunState::Prelaunch => Status::Prelaunch,
        RunState::Running => Status::Running,
        RunState::Panicked => Status::Panicked,
        RunState::WatchdogExpired => Status::Watchdog,
        RunState::IoError => Status::IoError,
        RunState::Debug => Status::Debug,
        RunState::Incoming => Status::Incoming,
        RunState::HandedOver => Status::HandedOver,
        RunState::PoweredOff | RunState::Ended => Status::Shutdown,
        _ => Status::Paused,
    };
    Ok(StatusInfo { status, running: status == Status::Running })
}

fn describe(cause: Cause) -> Why {
    let (guest, reason) = match cause {
        Cause::GuestShutdown => (true, Reason::GuestShutdown),
        Cause::GuestReset => (true, Reason::GuestReset),
        Cause::GuestPanic => (true, Reason::GuestPanic),
        Cause::HostReset => (false, Reason::HostReset),
        Cause::HostQuit => (false, Reason::HostQuit),
        Cause::HostSignal => (false, Reason::HostSignal),
        _ => (false, Reason::HostError),
    };
    Why { guest, reason }
}

fn panicked(_: &Context, kind: &EventKind) -> Option<PanicInfo> {
    let EventKind::Triggered(Trigger::Panic, action) = kind else { return None };
    let action = match action {
        Action::Pause => Outcome::Pause,
        Action::Shutdown | Action::Fail => Outcome::PowerOff,
        _ => Outcome::Run,
    };
    Some(PanicInfo { action })
}

fn watchdog(_: &Context, kind: &EventKind) -> Option<WatchdogInfo> {
    let EventKind::Triggered(Trigger::Watchdog, action) = kind else { return None };
    // Typed clients fail on a word that QEMU lacks.
    let action = if *action == Action::Restore { &Action::Reset } else { action };
    let known = WATCHDOG_ACTIONS.iter().find(|(_, known)| known == action);
    Some(WatchdogInfo { action: known.map_or(OnWatchdog::PowerOff, |(on, _)| *on) })
}
