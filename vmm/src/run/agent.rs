//! How a [`Guest`] reaches its agent.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::SystemTime;

use quoll_base::poll::is_readable;
use rustix::rand::{GetRandomFlags, getrandom};

use super::connection::{self, Pointer};
use super::deadline::Deadline;
use super::protocol::{AGENT_PORT, REQUEST_REFRESH};
use super::{Guest, POLL_INTERVAL};
use crate::RunState;
use crate::error::{Context, Error, ErrorKind, Result, state_error};

/// Encodes a `REQUEST_REFRESH` with the present time and a new random seed.
fn refresh_request() -> Result<Vec<u8>> {
    let mut seed = [0_u8; 32];
    getrandom(&mut seed[..], GetRandomFlags::empty())
        .context(ErrorKind::Host, "cannot get a random seed for the guest")?;
    // A `struct rand_pool_info` holds the entropy in bits, the size in bytes, and the data.
    let pool_info = [&256_u32.to_le_bytes()[..], &32_u32.to_le_bytes(), &seed].concat();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let timespec =
        [now.as_secs(), now.subsec_nanos().into()].map(|part| part.try_into().unwrap_or(0));
    let request =
        connection::encode_request(REQUEST_REFRESH, &timespec, &[Pointer::To(&pool_info)]);
    Ok(request.unwrap_or_default())
}

impl Guest {
    /// Fails if the guest is paused, so that a request would wait until somebody resumes it.
    fn check_not_paused(&self) -> Result<()> {
        let reason = match self.vm.settled_state() {
            // A debugger resumes the guest by itself, and an ended VM has a better diagnosis.
            RunState::Running | RunState::Debug | RunState::Ended => return Ok(()),
            RunState::HandedOver => " after a snapshot or a migration",
            RunState::IoError => " after a disk error",
            RunState::Panicked => " after a kernel panic",
            RunState::WatchdogExpired => " because its watchdog has expired",
            RunState::PoweredOff => " after a power-off",
            _ => "",
        };
        Err(state_error(format_args!("the guest is paused{reason}; resume its VM first")))
    }

    /// Returns a connection to the agent of a running guest.
    pub(super) fn connect(&self, deadline: Deadline) -> Result<UnixStream> {
        self.check_not_paused()?;
        // A spare connection is readable only if a restore or the guest has closed it.
        let spare = self.spare_connection.lock().take();
        if let Some(spare) = spare.filter(|spare| !is_readable(spare.as_fd())) {
            return Ok(spare);
        }
        self.vsock.connect(AGENT_PORT, deadline.remaining()).map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused if self.vm.state() != RunState::Ended => {
                ErrorKind::Host.error(
                    "too many commands are running in the guest: each needs one of the 768 vsock \
                     streams",
                )
            }
            io::ErrorKind::TimedOut
            | io::ErrorKind::NotConnected
            | io::ErrorKind::ConnectionRefused => self.connection_error(&error, deadline),
            _ => ErrorKind::Host
                .error(format_args!("cannot connect to the guest: {error}"))
                .with_source(error),
        })
    }

    /// Blocks until the agent of a booting guest listens, and returns a connection to it.
    pub(super) fn wait_for_agent(&self, deadline: Deadline) -> Result<UnixStream> {
        loop {
            let remaining = deadline.remaining();
            if let Ok(connection) = self.vsock.connect(AGENT_PORT, remaining) {
                return Ok(connection);
            }
            if self.vm.state() == RunState::Ended {
                return Err(self.diagnostics.diagnose_boot_failure());
            }
            if remaining.is_zero() {
                return Err(self.diagnostics.error(ErrorKind::Timeout, deadline.message));
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Returns the error for a connection that has failed, or whose `deadline` has expired.
    pub(super) fn connection_error(&self, cause: &io::Error, deadline: Deadline) -> Error {
        if cause.kind() == io::ErrorKind::TimedOut {
            self.diagnostics.error(ErrorKind::Timeout, deadline.message)
        } else {
            self.diagnostics.diagnose_disconnect()
        }
    }

    /// Sets the guest's wall clock to the host's, and reseeds its random number generator, in one
    /// round trip. After a restore, both are as they were in the snapshot.
    pub(super) fn refresh_on(&self, connection: &UnixStream, deadline: Deadline) -> Result<()> {
        let reply = connection::round_trip(connection, &refresh_request()?, deadline)
            .map_err(|error| self.connection_error(&error, deadline))?;
        if reply == 0 {
            return Ok(());
        }
        let cause = io::Error::from_raw_os_error(reply.unsigned_abs().try_into().unwrap_or(0));
        Err(cause).context(ErrorKind::Guest, "the guest cannot set its clock and its random seed")
    }

    /// Does what [`refresh_on`](Self::refresh_on) does on a new connection, which the next command
    /// then uses.
    pub(super) fn refresh(&self, deadline: Deadline) -> Result<()> {
        *self.spare_connection.lock() = None;
        let connection = self.connect(deadline)?;
        self.refresh_on(&connection, deadline)?;
        *self.spare_connection.lock() = Some(connection);
        Ok(())
    }
}
