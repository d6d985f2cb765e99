//! A VM's events under QEMU's names.

use std::time::SystemTime;

use quoll_vmm::{Cause, Event, EventKind};
use serde_json::{Value, json};

use super::output::Output;

pub(super) fn write(output: &mut Output, event: &Event) {
    let (name, data) = match event.kind {
        EventKind::Paused => ("STOP", None),
        EventKind::Resumed => ("RESUME", None),
        EventKind::PowerButton => ("POWERDOWN", None),
        EventKind::Reset(cause) => ("RESET", Some(describe(cause))),
        EventKind::Shutdown(cause) => ("SHUTDOWN", Some(describe(cause))),
        // Typed clients fail on a name that QEMU lacks.
        _ => return,
    };
    let time = event.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let timestamp = json!({"seconds": time.as_secs(), "microseconds": time.subsec_micros()});
    let mut members = vec![("timestamp", timestamp), ("event", name.into())];
    members.extend(data.map(|data| ("data", data)));
    output.line(&members);
}

fn describe(cause: Cause) -> Value {
    let reason = match cause {
        Cause::GuestShutdown => "guest-shutdown",
        Cause::GuestReset => "guest-reset",
        Cause::HostReset => "host-qmp-system-reset",
        Cause::HostQuit => "host-qmp-quit",
        Cause::HostSignal => "host-signal",
        _ => "host-error",
    };
    json!({"guest": reason.starts_with("guest-"), "reason": reason})
}
