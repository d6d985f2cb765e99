//! A command that has started.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::copier::Copier;
use super::link::Deadline;
use super::protocol::{RESIZE, SIGNAL};
use super::{Stdio, Witness, link};
use crate::error::{Context, Error, ErrorKind};

/// A running command. Dropping it lets the command run on, without its piped and inherited streams.
/// It ends when its [`Guest`](super::Guest) is dropped.
#[derive(Debug)]
#[non_exhaustive]
pub struct Child {
    /// Its input, if that is piped. Dropping it ends that.
    pub stdin: Option<UnixStream>,
    /// Its output, if that is piped. It ends with the command, even if that leaves processes behind.
    pub stdout: Option<UnixStream>,
    /// The same for its errors.
    pub stderr: Option<UnixStream>,
    /// The keyboard and the screen of its terminal, if it has one.
    pub terminal: Option<UnixStream>,
    witness: Witness,
    remote: Remote,
    copier: Copier,
    /// The bytes of its status that have come.
    answer: Vec<u8>,
    end: Option<End>,
}

#[derive(Clone, Copy, Debug)]
enum End {
    Told(ExitStatus),
    /// The agent fell silent then.
    Lost(Instant),
}

/// Reaches a [`Child`] from any thread. Calls never wait. They do nothing after its end, or while a
/// frozen guest has left some hundreds of them unread.
#[derive(Clone, Debug)]
pub struct Remote(Arc<UnixStream>);

pub(super) fn size([rows, columns]: [u16; 2]) -> isize {
    (usize::from(columns) << 16 | usize::from(rows)).cast_signed()
}

impl Remote {
    /// So few bytes go whole or not at all.
    fn send(&self, kind: isize, value: isize) -> io::Result<()> {
        let now = Deadline::after(Duration::ZERO);
        link::send(&self.0, [kind, value].map(isize::to_le_bytes).as_flattened(), now)
    }

    /// Sends a signal to the command's process group.
    pub fn signal(&self, signal: i32) {
        _ = self.send(SIGNAL, signal as isize);
    }

    /// Changes the size of its terminal.
    pub fn resize(&self, rows: u16, columns: u16) {
        _ = self.send(RESIZE, size([rows, columns]));
    }
}

fn read_all(stream: Option<UnixStream>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.map_or(Ok(0), |mut it| it.read_to_end(&mut bytes)).map(|_| bytes)
}

impl Child {
    pub(super) fn new(
        witness: Witness,
        link: UnixStream,
        ways: &[Stdio; 3],
        mut sockets: [Option<UnixStream>; 4],
    ) -> Result<Self, Error> {
        let copier = Copier::start(ways, &mut sockets)?;
        let [stdin, stdout, stderr, terminal] = sockets;
        Ok(Self {
            stdin,
            stdout,
            stderr,
            terminal,
            witness,
            remote: Remote(link.into()),
            copier,
            answer: Vec::new(),
            end: None,
        })
    }

    /// For signals and the terminal's size.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Ends the command's process group. As in `std`, it is no error if that has ended already.
    pub fn kill(&mut self) -> Result<(), Error> {
        match self.remote.send(SIGNAL, libc::SIGKILL as isize) {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                Err(ErrorKind::Guest.error("the guest takes no signals"))
            }
            _ => Ok(()),
        }
    }

    /// Ends its piped input, and waits for its end and that of output into a file. The error is
    /// that the guest has crashed, or that such a file has failed.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        self.stdin = None;
        loop {
            if let Some(status) = self.wait_timeout(Duration::MAX)? {
                return Ok(status);
            }
        }
    }

    /// The same without ending the input, or `None` after `timeout`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>, Error> {
        let deadline = Deadline::after(timeout);
        let end = match self.end {
            Some(end) => end,
            None => {
                *self.end.insert(match link::resume(&self.remote.0, &mut self.answer, deadline) {
                    Err(error) if error.kind() == io::ErrorKind::TimedOut => return Ok(None),
                    number => match number.ok().and_then(|it| it.try_into().ok()) {
                        Some(number) => End::Told(ExitStatus::from_raw(number)),
                        None => End::Lost(Instant::now()),
                    },
                })
            }
        };
        let is_through = self.copier.finish(deadline.left());
        match end {
            End::Told(status) => Ok(is_through?.then_some(status)),
            End::Lost(since) => self
                .witness
                .await_end(since, deadline)
                .then(|| Err(self.witness.verdict()))
                .transpose(),
        }
    }

    /// The same at once.
    pub fn try_wait(&mut self) -> Result<Option<ExitStatus>, Error> {
        self.wait_timeout(Duration::ZERO)
    }

    /// Waits for its end, and collects what is piped, however much that is.
    pub fn wait_with_output(mut self) -> Result<Output, Error> {
        let (_, output, errors) =
            (self.stdin.take().map(drop), self.stdout.take(), self.stderr.take());
        let both = std::thread::scope(|scope| {
            let errors = std::thread::Builder::new().spawn_scoped(scope, || read_all(errors))?;
            Ok::<_, io::Error>((read_all(output)?, errors.join().unwrap_or(Ok(Vec::new()))?))
        });
        let (stdout, stderr) = both.context(ErrorKind::Host, "cannot read a command's output")?;
        Ok(Output { status: self.wait()?, stdout, stderr })
    }
}
