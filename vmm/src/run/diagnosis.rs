//! Failure diagnosis: works out why a guest has stopped responding, from the VM's run state and the
//! kernel's console.

use std::time::{Duration, Instant};

use super::POLL_INTERVAL;
use super::deadline::Deadline;
use super::kernel_log::{OOM_PANIC_MARKER, oom_victims};
use super::protocol::NO_VSOCK_MESSAGE;
use crate::{Cause, Error, ErrorKind, Ring, RunState, VmHandle};

/// The number of console lines that are attached to an error.
const CONSOLE_TAIL_LINES: usize = 40;
/// The text by which Linux's panic message is recognized.
const PANIC_MARKER: &str = "Kernel panic";
/// How long the VM gets to end after the agent has disconnected. A guest that powers off resets its
/// devices first, so the connection closes some time before the VM ends.
const SHUTDOWN_GRACE_PERIOD: Duration = Duration::from_secs(5);

/// Returns the last lines of `text`. If a long call trace has pushed a kernel panic's message out
/// of those lines, that message is put in front of them.
fn tail(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    let (earlier, last) = lines.split_at(lines.len().saturating_sub(CONSOLE_TAIL_LINES));
    let last = last.join("\n");
    match earlier.iter().rfind(|line| line.contains(PANIC_MARKER)) {
        Some(panic_message) => format!("{panic_message}\n...\n{last}"),
        None => last,
    }
}

/// The VM and the console of a guest, from which its failures are diagnosed. Each `Child` has a
/// clone, which stays usable after the `Guest` has been dropped.
#[derive(Clone, Debug)]
pub(super) struct Diagnostics {
    vm: VmHandle,
    console: Ring,
    /// For a command, the number of times that the VM had been restored when it started.
    restores_at_start: Option<u64>,
}

impl Diagnostics {
    pub(super) fn new(vm: VmHandle, console: Ring) -> Self {
        Self { vm, console, restores_at_start: None }
    }

    /// Makes these the diagnostics of a command that has just started.
    pub(super) fn for_command(self) -> Self {
        Self { restores_at_start: Some(self.vm.restore_count()), ..self }
    }

    fn has_been_restored(&self) -> bool {
        self.restores_at_start.is_some_and(|count| count != self.vm.restore_count())
    }

    /// Returns all that is kept of the console.
    pub(super) fn console_text(&self) -> String {
        String::from_utf8_lossy(&self.console.peek()).replace('\r', "")
    }

    /// Returns the last lines of the console.
    pub(super) fn console_tail(&self) -> String {
        tail(&self.console_text())
    }

    /// Returns an error that carries the last lines of the console.
    pub(super) fn error(&self, kind: ErrorKind, message: &str) -> Error {
        kind.error(message).with_console(self.console_tail())
    }

    /// Returns the error for a VM that has ended before its agent accepted a connection.
    pub(super) fn diagnose_boot_failure(&self) -> Error {
        if self.console_text().contains(NO_VSOCK_MESSAGE.trim_end()) {
            return ErrorKind::Boot.error(
                "the kernel has no CONFIG_VIRTIO_VSOCKETS, or its modules are neither beside it \
                 nor in /lib/modules",
            );
        }
        self.diagnose_disconnect()
    }

    /// Returns the error for an agent that has just disconnected. Blocks until the VM has ended, or
    /// for the grace period.
    pub(super) fn diagnose_disconnect(&self) -> Error {
        self.wait_for_shutdown(Instant::now(), Deadline::NEVER);
        self.disconnect_error()
    }

    /// Blocks until the VM has ended, or until the grace period that began at `disconnected_at` is
    /// over. Returns false if `deadline` expires first.
    pub(super) fn wait_for_shutdown(&self, disconnected_at: Instant, deadline: Deadline) -> bool {
        while self.vm.state() != RunState::Ended
            && !self.has_been_restored()
            && disconnected_at.elapsed() < SHUTDOWN_GRACE_PERIOD
        {
            if deadline.has_expired() {
                return false;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        true
    }

    /// Returns the error that says why the agent has disconnected. The diagnosis is reliable only
    /// after [`wait_for_shutdown`](Self::wait_for_shutdown) has returned true.
    pub(super) fn disconnect_error(&self) -> Error {
        if self.has_been_restored() {
            return ErrorKind::State.error("the guest has been restored since the command started");
        }
        let error = self.explain_disconnect();
        let console = self.console_text();
        if error.kind() == ErrorKind::Guest
            && (console.contains(OOM_PANIC_MARKER) || !oom_victims(&console).is_empty())
        {
            return error.with_hint("the guest has run out of memory, so give it more");
        }
        error
    }

    fn explain_disconnect(&self) -> Error {
        if self.vm.state() != RunState::Ended {
            return self.error(ErrorKind::Guest, "the guest agent has exited");
        }
        let outcome = self.vm.wait();
        let console = self.console_tail();
        let error = match outcome {
            Err(error) => error,
            Ok(Cause::HostQuit) => ErrorKind::Ended.error("the host has ended the guest's VM"),
            Ok(_) if console.contains(PANIC_MARKER) => {
                ErrorKind::Guest.error("the guest's kernel has panicked")
            }
            Ok(_) => ErrorKind::Guest.error("the guest has powered off or rebooted"),
        };
        error.with_console(console)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_console_tail_keeps_a_panic_message_before_a_long_call_trace() {
        let trace = |count| "\nframe".repeat(count);
        let tail = |count| super::tail(&format!("boot\nKernel panic - why{}", trace(count)));
        assert_eq!(tail(39), format!("Kernel panic - why{}", trace(39)));
        assert_eq!(tail(99), format!("Kernel panic - why\n...{}", trace(40)));
    }
}
