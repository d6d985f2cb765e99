//! The `run-stream` threads, which copy a command's standard streams between their relay's
//! sockets and file descriptors of the host.

use std::convert::Infallible;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use quoll_base::poll::{readable, wait, writable};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::Stdio;
use crate::error::{Context, Error, ErrorKind};

/// The index of stdin among a command's streams. The other two are outputs.
const STDIN: usize = 0;
const BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug)]
enum CopyError {
    Read(Errno),
    Write(Errno),
}

/// The copying threads of one command. Dropping this value stops the copying of inherited streams.
/// Streams that lead to other file descriptors are copied until they end.
#[derive(Debug)]
pub(super) struct StreamCopier {
    /// The connections of stdin, stdout and stderr, for the streams that are being copied.
    sockets: [Option<Arc<UnixStream>>; 3],
    is_inherited: [bool; 3],
    /// The first error on one of the host's file descriptors.
    first_error: Arc<OnceLock<CopyError>>,
    /// A channel that carries no messages. Each thread that copies output holds a sender, so the
    /// channel disconnects when all output has been copied.
    output_done: Receiver<Infallible>,
}

/// Copies until `source` ends or `target` hangs up. Either may be non-blocking.
fn copy(source: BorrowedFd<'_>, target: BorrowedFd<'_>) -> Result<(), CopyError> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        // With no events requested, poll reports the target only for a hang-up or an error.
        let ready = wait(&[readable(Some(source)), (Some(target), PollFlags::empty())], None);
        if ready[1] {
            return Ok(());
        }
        let mut pending = match rustix::io::read(source, &mut buffer[..]) {
            Ok(0) => return Ok(()),
            Ok(len) => &buffer[..len],
            Err(Errno::AGAIN | Errno::INTR) => continue,
            Err(error) => return Err(CopyError::Read(error)),
        };
        while !pending.is_empty() {
            match rustix::io::write(target, pending) {
                Ok(len) => pending = &pending[len..],
                Err(Errno::AGAIN | Errno::INTR) => {
                    wait(&[writable(Some(target))], None);
                }
                Err(Errno::PIPE | Errno::CONNRESET) => return Ok(()),
                Err(error) => return Err(CopyError::Write(error)),
            }
        }
    }
}

/// Copies one stream to its end. Returns only errors on the host's file descriptor, because the
/// guest may close its side in any way.
fn copy_stream(stream: usize, stdio: &Stdio, socket: &UnixStream) -> Result<(), CopyError> {
    let Some(host_fd) = stdio.host_fd(stream) else { return Ok(()) };
    if stream == STDIN {
        match copy(host_fd, socket.as_fd()) {
            // The stdin of this process may be unreadable on purpose, as under nohup.
            Err(error @ CopyError::Read(_)) if !stdio.is_inherited() => Err(error),
            _ => Ok(()),
        }
    } else {
        match copy(socket.as_fd(), host_fd) {
            Err(error @ CopyError::Write(_)) => Err(error),
            _ => Ok(()),
        }
    }
}

impl StreamCopier {
    /// Starts a thread for each stream that leads to a host file descriptor, and takes that
    /// stream's connection out of `sockets`.
    pub(super) fn start(
        stdio: &[Stdio; 3],
        sockets: &mut [Option<UnixStream>],
    ) -> Result<Self, Error> {
        let (output_sender, output_done) = channel();
        let mut copier = Self {
            sockets: Default::default(),
            is_inherited: stdio.each_ref().map(Stdio::is_inherited),
            first_error: Arc::default(),
            output_done,
        };
        for (stream, stdio) in stdio.iter().cloned().enumerate() {
            if stdio.host_fd(stream).is_none() {
                continue;
            }
            let Some(socket) = sockets[stream].take() else { continue };
            let socket = Arc::new(socket);
            copier.sockets[stream] = Some(Arc::clone(&socket));
            let first_error = Arc::clone(&copier.first_error);
            let output_sender = if stream == STDIN { None } else { Some(output_sender.clone()) };
            // The thread is never joined, because a stalled reader could block it forever.
            let thread = std::thread::Builder::new().name("run-stream".into()).spawn(move || {
                if let Err(error) = copy_stream(stream, &stdio, &socket) {
                    _ = first_error.set(error);
                }
                _ = socket.shutdown(Shutdown::Both);
                drop(output_sender);
            });
            thread.context(ErrorKind::Host, "cannot start a thread to copy a command's stream")?;
        }
        Ok(copier)
    }

    /// Stops copying the input of a command that has exited, and waits up to `timeout` for the rest
    /// of its output. Returns whether all output has been copied.
    pub(super) fn finish(&self, timeout: Duration) -> Result<bool, Error> {
        if let Some(stdin) = &self.sockets[STDIN] {
            _ = stdin.shutdown(Shutdown::Both);
        }
        let is_done = self.output_done.recv_timeout(timeout) == Err(RecvTimeoutError::Disconnected);
        match self.first_error.get() {
            Some(CopyError::Read(error)) => {
                Err(*error).context(ErrorKind::Host, "cannot read the command's input")
            }
            Some(CopyError::Write(error)) => {
                Err(*error).context(ErrorKind::Host, "cannot write the command's output")
            }
            None => Ok(is_done),
        }
    }
}

impl Drop for StreamCopier {
    fn drop(&mut self) {
        for (socket, is_inherited) in self.sockets.iter().zip(self.is_inherited) {
            if is_inherited && let Some(socket) = socket {
                _ = socket.shutdown(Shutdown::Both);
            }
        }
    }
}
