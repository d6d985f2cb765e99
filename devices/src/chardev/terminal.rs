//! A terminal's raw mode, for as long as a guest has it.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcsetattr};

/// Puts the terminal back on drop.
#[derive(Debug)]
pub(super) struct RawMode {
    terminal: OwnedFd,
    saved: Termios,
}

impl RawMode {
    /// `None` if `fd` is no terminal.
    pub(super) fn enter(fd: BorrowedFd<'_>, signals: bool) -> io::Result<Option<Self>> {
        let Ok(saved) = tcgetattr(fd) else { return Ok(None) };
        let mut raw = saved.clone();
        raw.make_raw();
        // The host program's own lines must still start at the left edge.
        raw.output_modes = saved.output_modes;
        raw.local_modes.set(LocalModes::ISIG, signals);
        let guard = Self { terminal: fd.try_clone_to_owned()?, saved };
        tcsetattr(fd, OptionalActions::Now, &raw)?;
        Ok(Some(guard))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // It fails when the terminal has hung up, and then nobody minds.
        let _ = tcsetattr(&self.terminal, OptionalActions::Now, &self.saved);
    }
}
