//! Telling why a guest has failed.

use std::time::{Duration, Instant};

use super::RETRY;
use super::link::Deadline;
use super::protocol::NO_VSOCK;
use crate::{Cause, Error, ErrorKind, Ring, RunState, VmHandle};

const LAST_LINES: usize = 40;
const PANIC: &str = "Kernel panic";
const LAST_BREATH: Duration = Duration::from_secs(5);

/// The last lines, after a panic's reason if a long call trace has pushed that out.
fn tail(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    let (earlier, last) = lines.split_at(lines.len().saturating_sub(LAST_LINES));
    let reason = earlier.iter().rfind(|line| line.contains(PANIC)).map(|line| [*line, "..."]);
    [reason.as_slice().as_flattened(), last].concat().join("\n")
}

/// It outlives its guest.
#[derive(Clone, Debug)]
pub(super) struct Witness {
    pub(super) vm: VmHandle,
    pub(super) console: Ring,
}

impl Witness {
    pub(super) fn last_lines(&self) -> String {
        tail(&String::from_utf8_lossy(&self.console.peek()).replace('\r', ""))
    }

    pub(super) fn failure(&self, kind: ErrorKind, why: &str) -> Error {
        kind.error(why).with_console(self.last_lines())
    }

    /// Why the VM has ended before the agent has answered.
    pub(super) fn stillborn(&self) -> Error {
        match String::from_utf8_lossy(&self.console.peek()).contains(NO_VSOCK.trim_end()) {
            true => ErrorKind::Boot.error(
                "the kernel has no CONFIG_VIRTIO_VSOCKETS, or its modules are neither beside it nor in /lib/modules",
            ),
            false => self.lost(),
        }
    }

    /// Why the agent has fallen silent.
    pub(super) fn lost(&self) -> Error {
        self.await_end(Instant::now(), Deadline::default());
        self.verdict()
    }

    /// A guest that powers off resets its devices first, so it gets a while after the agent has
    /// fallen silent. False if `deadline` comes before that is over.
    pub(super) fn await_end(&self, since: Instant, deadline: Deadline) -> bool {
        while self.vm.state() != RunState::Ended && since.elapsed() < LAST_BREATH {
            if deadline.left().is_zero() {
                return false;
            }
            std::thread::sleep(RETRY);
        }
        true
    }

    /// The cause, after [`await_end`](Self::await_end).
    pub(super) fn verdict(&self) -> Error {
        if self.vm.state() != RunState::Ended {
            return self.failure(ErrorKind::Guest, "the guest's agent has ended");
        }
        let (end, lines) = (self.vm.wait(), self.last_lines());
        let error = match end {
            Err(error) => error,
            Ok(Cause::HostQuit) => ErrorKind::Ended.error("the guest has been ended"),
            Ok(_) if lines.contains(PANIC) => {
                ErrorKind::Guest.error("the guest's kernel has panicked")
            }
            Ok(_) => ErrorKind::Guest.error("the guest has powered off or rebooted"),
        };
        error.with_console(lines)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_panics_reason_outlasts_its_call_trace() {
        let trace = |count| "\nframe".repeat(count);
        let tail = |count| super::tail(&format!("boot\nKernel panic - why{}", trace(count)));
        assert_eq!(tail(39), format!("Kernel panic - why{}", trace(39)));
        assert_eq!(tail(99), format!("Kernel panic - why\n...{}", trace(40)));
    }
}
