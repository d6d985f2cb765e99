//! Telling why a guest has failed.

use std::time::{Duration, Instant};

use super::RETRY;
use crate::{Cause, Error, ErrorKind, Ring, RunState, VmHandle};

const LAST_LINES: usize = 40;
const LAST_BREATH: Duration = Duration::from_secs(5);

/// It outlives its guest.
#[derive(Clone, Debug)]
pub(super) struct Witness {
    pub(super) vm: VmHandle,
    pub(super) console: Ring,
}

impl Witness {
    pub(super) fn last_lines(&self) -> String {
        let text = String::from_utf8_lossy(&self.console.peek()).replace('\r', "");
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(LAST_LINES)..].join("\n")
    }

    pub(super) fn failure(&self, kind: ErrorKind, why: &str) -> Error {
        kind.error(why).with_console(self.last_lines())
    }

    /// Why the agent has fallen silent.
    pub(super) fn lost(&self) -> Error {
        // A guest that powers off resets its devices first.
        let start = Instant::now();
        while self.vm.state() != RunState::Ended {
            if start.elapsed() > LAST_BREATH {
                return self.failure(ErrorKind::Guest, "the guest's agent has ended");
            }
            std::thread::sleep(RETRY);
        }
        match self.vm.wait() {
            Err(error) => error.with_console(self.last_lines()),
            Ok(Cause::HostQuit) => self.failure(ErrorKind::Ended, "the guest has been ended"),
            Ok(_) if self.console.peek().windows(12).any(|it| it == b"Kernel panic") => {
                self.failure(ErrorKind::Guest, "the guest's kernel has panicked")
            }
            Ok(_) => self.failure(ErrorKind::Guest, "the guest has powered off or rebooted"),
        }
    }
}
