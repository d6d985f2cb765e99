//! A command that has started.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quoll_devices::poll::{readable, wait};

use super::copier::Copier;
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
    status: Option<ExitStatus>,
}

/// Reaches a [`Child`] from any thread. After its end, calls do nothing.
#[derive(Clone, Debug)]
pub struct Remote(Arc<UnixStream>);

pub(super) fn size([rows, columns]: [u16; 2]) -> isize {
    (usize::from(columns) << 16 | usize::from(rows)).cast_signed()
}

impl Remote {
    fn send(&self, kind: isize, value: isize) {
        _ = link::send(&self.0, [kind, value].map(isize::to_le_bytes).as_flattened());
    }

    /// Sends a signal to the command's process group.
    pub fn signal(&self, signal: i32) {
        self.send(SIGNAL, signal as isize);
    }

    /// Changes the size of its terminal.
    pub fn resize(&self, rows: u16, columns: u16) {
        self.send(RESIZE, size([rows, columns]));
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
            status: None,
        })
    }

    /// For signals and the terminal's size.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Ends the command's process group. As in `std`, it is no error if that has ended already.
    pub fn kill(&mut self) -> Result<(), Error> {
        self.remote.signal(libc::SIGKILL);
        Ok(())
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
        let (start, link) = (Instant::now(), &self.remote.0);
        if self.status.is_none() {
            // A guest may stop in the middle of it.
            while self.answer.len() < 8 {
                let (left, mut part) = (timeout.saturating_sub(start.elapsed()), [0; 8]);
                if !wait(&[readable(Some(link.as_fd()))], Some(left))[0] {
                    return Ok(None);
                }
                let missing = &mut part[self.answer.len()..];
                match (&**link).read(missing) {
                    Ok(count @ 1..) => self.answer.extend(&missing[..count]),
                    _ => break,
                }
            }
            let number = self.answer[..].try_into().map(i64::from_le_bytes).ok();
            self.status = number.and_then(|it| it.try_into().ok()).map(ExitStatus::from_raw);
        }
        let is_through = self.copier.finish(timeout.saturating_sub(start.elapsed()));
        let status = self.status.ok_or_else(|| self.witness.lost())?;
        Ok(is_through?.then_some(status))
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
