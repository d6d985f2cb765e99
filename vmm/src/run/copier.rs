//! The threads that copy a command's streams from and to the host's descriptors.

use std::convert::Infallible;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use quoll_devices::poll::{readable, wait, writable};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::Stdio;
use crate::error::{Context, Error, ErrorKind};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Read(Errno),
    Write(Errno),
}

/// Dropping it ends the inherited streams.
#[derive(Debug)]
pub(super) struct Copier {
    /// By the streams' numbers.
    sockets: [Option<Arc<UnixStream>>; 3],
    are_inherited: [bool; 3],
    /// The first failure of one of the host's descriptors.
    fault: Arc<OnceLock<Fault>>,
    /// It ends when all output has been copied.
    outputs: Receiver<Infallible>,
}

/// Copies until either side ends. Either may be non-blocking.
fn copy(from: BorrowedFd<'_>, to: BorrowedFd<'_>) -> Result<(), Fault> {
    let mut buffer = vec![0; 64 << 10];
    while !wait(&[readable(Some(from)), (Some(to), PollFlags::empty())], None)[1] {
        let mut left = match rustix::io::read(from, &mut buffer[..]) {
            Ok(0) => break,
            Ok(len) => &buffer[..len],
            Err(Errno::AGAIN | Errno::INTR) => continue,
            Err(error) => return Err(Fault::Read(error)),
        };
        while !left.is_empty() {
            match rustix::io::write(to, left) {
                Ok(len) => left = &left[len..],
                Err(Errno::AGAIN | Errno::INTR) => _ = wait(&[writable(Some(to))], None),
                Err(Errno::PIPE | Errno::CONNRESET) => return Ok(()),
                Err(error) => return Err(Fault::Write(error)),
            }
        }
    }
    Ok(())
}

/// Copies one stream, and returns what the caller must hear of. The guest's side may end as it likes.
fn serve(number: usize, way: &Stdio, socket: &UnixStream) -> Option<Fault> {
    let (host, guest) = (way.descriptor(number)?, socket.as_fd());
    match number {
        // A process's own input may be unreadable on purpose, as under nohup.
        0 => {
            copy(host, guest).err().filter(|it| matches!(it, Fault::Read(_)) && !way.is_inherited())
        }
        _ => copy(guest, host).err().filter(|it| matches!(it, Fault::Write(_))),
    }
}

impl Copier {
    /// Takes those of the guest's `streams` whose way leads to a descriptor.
    pub(super) fn start(
        ways: &[Stdio; 3],
        streams: &mut [Option<UnixStream>],
    ) -> Result<Self, Error> {
        let ((busy, outputs), are_inherited) =
            (channel(), ways.each_ref().map(Stdio::is_inherited));
        let mut copier =
            Self { sockets: Default::default(), are_inherited, fault: Arc::default(), outputs };
        for (number, way) in ways.iter().cloned().enumerate() {
            let Some(socket) = streams[number].take_if(|_| way.descriptor(number).is_some()) else {
                continue;
            };
            let socket = Arc::clone(copier.sockets[number].insert(socket.into()));
            let (fault, busy) = (Arc::clone(&copier.fault), (number > 0).then(|| busy.clone()));
            // It is never joined, since a reader that has stalled would hold it for ever.
            let thread = std::thread::Builder::new().name("run-stream".into()).spawn(move || {
                serve(number, &way, &socket).map(|it| fault.set(it));
                _ = socket.shutdown(Shutdown::Both);
                drop(busy);
            });
            thread.context(ErrorKind::Host, "cannot copy a command's stream")?;
        }
        Ok(copier)
    }

    /// The command has ended. Waits up to `timeout` for its last output, and says whether that is through.
    pub(super) fn finish(&self, timeout: Duration) -> Result<bool, Error> {
        self.sockets[0].as_ref().map(|input| input.shutdown(Shutdown::Both));
        let is_through = self.outputs.recv_timeout(timeout) == Err(RecvTimeoutError::Disconnected);
        match self.fault.get() {
            Some(Fault::Read(error)) => {
                Err(error).context(ErrorKind::Host, "cannot read the command's input")
            }
            Some(Fault::Write(error)) => {
                Err(error).context(ErrorKind::Host, "cannot write the command's output")
            }
            None => Ok(is_through),
        }
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        for (socket, is_inherited) in self.sockets.iter().zip(self.are_inherited) {
            socket.as_ref().filter(|_| is_inherited).map(|it| it.shutdown(Shutdown::Both));
        }
    }
}
