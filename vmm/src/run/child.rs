//! The handle of a command that runs in a guest.
//!
//! The command's `relay` thread serves its connection, and hands its exit status over.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process::{ExitStatus, Output};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::copier::StreamCopier;
use super::deadline::Deadline;
use super::diagnosis::Diagnostics;
use super::protocol::{MESSAGE_RESIZE, MESSAGE_SIGNAL, Message};
use super::relay::{Link, RelayEnds};
use super::{Stdio, connection};
use crate::error::{Context, Error, ErrorKind};

/// A command that has been started in a guest, like a [`std::process::Child`].
///
/// Dropping a `Child` closes its piped and inherited streams, but lets the command keep running.
/// The command ends when its [`Guest`](super::Guest) is dropped.
#[derive(Debug)]
#[non_exhaustive]
pub struct Child {
    /// The command's standard input, if that is piped. Dropping the socket signals end of file.
    pub stdin: Option<UnixStream>,
    /// The command's standard output, if that is piped. The stream ends when the command exits,
    /// even if the command leaves processes running.
    pub stdout: Option<UnixStream>,
    /// The command's standard error, if that is piped. The stream ends as `stdout` does.
    pub stderr: Option<UnixStream>,
    /// The command's terminal, if it has one. Writes are keyboard input, and reads return what the
    /// terminal displays.
    pub terminal: Option<UnixStream>,
    diagnostics: Diagnostics,
    remote: Remote,
    copier: StreamCopier,
    status: Receiver<ExitStatus>,
    outcome: Option<Outcome>,
}

/// How the wait for a command's status has ended.
#[derive(Clone, Copy, Debug)]
enum Outcome {
    Exited(ExitStatus),
    /// The agent disconnected at this time, without having sent a valid status.
    Disconnected(Instant),
}

/// A handle that signals a [`Child`] or resizes its terminal, from any thread.
///
/// The methods never block. They do nothing once the command has exited, or while a frozen guest
/// has left several hundred such messages unread.
#[derive(Clone, Debug)]
pub struct Remote(Arc<Link>);

// A message is queued whole or not at all, so a panic cannot leave the link half changed.
impl UnwindSafe for Remote {}
impl RefUnwindSafe for Remote {}

impl Remote {
    /// Sends a message without blocking. Returns false if the guest has left too much unread.
    fn send(&self, kind: u16, value: u32) -> bool {
        self.0.try_send(Message { kind, channel: 0, value })
    }

    /// Sends a signal to the command's process group.
    pub fn signal(&self, signal: i32) {
        self.send(MESSAGE_SIGNAL, signal.cast_unsigned());
    }

    /// Changes the size of the command's terminal.
    pub fn resize(&self, rows: u16, columns: u16) {
        self.send(MESSAGE_RESIZE, connection::encode_winsize(rows, columns));
    }
}

/// Reads a stream to its end. A stream that is not piped is empty.
fn read_to_end(stream: Option<UnixStream>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(mut stream) = stream {
        stream.read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

/// Reads two streams to their ends concurrently, so that the command cannot block on either.
fn read_both(
    stdout: Option<UnixStream>,
    stderr: Option<UnixStream>,
) -> io::Result<(Vec<u8>, Vec<u8>)> {
    std::thread::scope(|scope| {
        let reader = std::thread::Builder::new().spawn_scoped(scope, || read_to_end(stderr))?;
        let stdout = read_to_end(stdout)?;
        let stderr = reader.join().unwrap_or(Ok(Vec::new()))?;
        Ok((stdout, stderr))
    })
}

impl Child {
    /// Wraps a command that has started.
    pub(super) fn new(
        diagnostics: Diagnostics,
        RelayEnds { link, mut sockets, status }: RelayEnds,
        stdio: &[Stdio; 3],
    ) -> Result<Self, Error> {
        let copier = StreamCopier::start(stdio, &mut sockets)?;
        let [stdin, stdout, stderr, terminal] = sockets;
        Ok(Self {
            stdin,
            stdout,
            stderr,
            terminal,
            diagnostics: diagnostics.for_command(),
            remote: Remote(link),
            copier,
            status,
            outcome: None,
        })
    }

    /// Returns a handle with which any thread can send signals or resize the terminal.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Sends `SIGKILL` to the command's process group. As in `std`, it is not an error if the
    /// command has already exited.
    pub fn kill(&mut self) -> Result<(), Error> {
        if self.remote.send(MESSAGE_SIGNAL, libc::SIGKILL.cast_unsigned()) {
            return Ok(());
        }
        Err(ErrorKind::Guest.error("cannot kill the command: the guest is not responding"))
    }

    /// Closes the command's piped stdin, and blocks until the command has exited and its output has
    /// been copied to any files that it goes to. Fails if the guest has crashed, or if one of the
    /// files that the streams are connected to cannot be read or written.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        self.stdin = None;
        loop {
            if let Some(status) = self.wait_timeout(Duration::MAX)? {
                return Ok(status);
            }
        }
    }

    /// Waits as [`wait`](Self::wait) does, but leaves stdin open, and returns `None` after
    /// `timeout`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>, Error> {
        let deadline = Deadline::after(timeout);
        if self.outcome.is_none() {
            self.outcome = self.receive_outcome(deadline);
        }
        let Some(outcome) = self.outcome else { return Ok(None) };
        let is_output_copied = self.copier.finish(deadline.remaining());
        match outcome {
            Outcome::Exited(status) => Ok(is_output_copied?.then_some(status)),
            Outcome::Disconnected(time) => {
                if self.diagnostics.wait_for_shutdown(time, deadline) {
                    Err(self.diagnostics.disconnect_error())
                } else {
                    Ok(None)
                }
            }
        }
    }

    /// Waits for the agent to send the wait status. Returns `None` if `deadline` expires first.
    fn receive_outcome(&mut self, deadline: Deadline) -> Option<Outcome> {
        match self.status.recv_timeout(deadline.remaining()) {
            Ok(status) => Some(Outcome::Exited(status)),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Outcome::Disconnected(Instant::now())),
        }
    }

    /// Returns the exit status if [`wait`](Self::wait) would return at once, and otherwise `None`.
    /// Never blocks, and leaves stdin open.
    pub fn try_wait(&mut self) -> Result<Option<ExitStatus>, Error> {
        self.wait_timeout(Duration::ZERO)
    }

    /// Blocks until the command has exited, and returns its status and all of its piped output.
    /// There is no limit on the size of that output.
    pub fn wait_with_output(mut self) -> Result<Output, Error> {
        self.stdin = None;
        let (stdout, stderr) = read_both(self.stdout.take(), self.stderr.take())
            .context(ErrorKind::Host, "cannot read the command's output")?;
        Ok(Output { status: self.wait()?, stdout, stderr })
    }
}
