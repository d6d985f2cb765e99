//! A command that has started.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Output};
use std::sync::Arc;
use std::time::Duration;

use quoll_devices::poll::{readable, wait, writable};
use quoll_devices::thread::Thread;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::stdio::{stderr, stdin, stdout};

use super::protocol::{RESIZE, SIGNAL};
use super::{Guest, Stdio, link};
use crate::error::{Context, Error, ErrorKind};

/// A running command. Dropping it lets the command run on, without its streams.
#[derive(Debug)]
#[non_exhaustive]
pub struct Child<'a> {
    /// Its input, if that is piped. Dropping it ends that.
    pub stdin: Option<UnixStream>,
    /// Its output, if that is piped. It ends with the command, even if that leaves processes behind.
    pub stdout: Option<UnixStream>,
    /// The same for its errors.
    pub stderr: Option<UnixStream>,
    /// The keyboard and the screen of its terminal, if it has one.
    pub terminal: Option<UnixStream>,
    guest: &'a Guest,
    remote: Remote,
    /// Each inherited stream, and what copies it.
    copiers: Vec<(Arc<UnixStream>, Thread)>,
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

/// Copies until either side ends. Either may be non-blocking.
fn copy(from: BorrowedFd<'_>, to: BorrowedFd<'_>) {
    let mut buffer = vec![0; 64 << 10];
    while !wait(&[readable(Some(from)), (Some(to), PollFlags::empty())], None)[1] {
        let mut left = match rustix::io::read(from, &mut buffer[..]) {
            Ok(len @ 1..) => &buffer[..len],
            Err(Errno::AGAIN | Errno::INTR) => continue,
            _ => return,
        };
        while !left.is_empty() {
            match rustix::io::write(to, left) {
                Ok(len) => left = &left[len..],
                Err(Errno::AGAIN | Errno::INTR) => _ = wait(&[writable(Some(to))], None),
                Err(_) => return,
            }
        }
    }
}

fn read_all(stream: Option<UnixStream>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.map_or(Ok(0), |mut it| it.read_to_end(&mut bytes)).map(|_| bytes)
}

impl<'a> Child<'a> {
    pub(super) fn new(
        guest: &'a Guest,
        link: UnixStream,
        ways: [Stdio; 3],
        mut sockets: [Option<UnixStream>; 4],
    ) -> Result<Self, Error> {
        let mut copiers = Vec::new();
        for index in (0..3).filter(|index| ways[*index] == Stdio::Inherit) {
            let Some(socket) = sockets[index].take().map(Arc::new) else { continue };
            let own = Arc::clone(&socket);
            let thread = Thread::spawn("run-stream", move || {
                match index {
                    0 => copy(stdin(), own.as_fd()),
                    _ => copy(own.as_fd(), if index == 1 { stdout() } else { stderr() }),
                }
                _ = own.shutdown(std::net::Shutdown::Both);
            });
            copiers
                .push((socket, thread.context(ErrorKind::Host, "cannot copy a command's stream")?));
        }
        let [stdin, stdout, stderr, terminal] = sockets;
        Ok(Self {
            stdin,
            stdout,
            stderr,
            terminal,
            guest,
            remote: Remote(link.into()),
            copiers,
            status: None,
        })
    }

    /// For signals and the terminal's size.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Ends the command's process group.
    pub fn kill(&self) {
        self.remote.signal(libc::SIGKILL);
    }

    /// Ends its piped input, and waits for its end. The error is that the guest has crashed.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        self.stdin = None;
        if let Some(status) = self.status {
            return Ok(status);
        }
        let status = link::receive(&self.remote.0).ok().and_then(|it| it.try_into().ok());
        // Output comes to its end by itself; so does input, as the guest closes it.
        self.copiers.clear();
        Ok(*self.status.insert(ExitStatus::from_raw(status.ok_or_else(|| self.guest.lost())?)))
    }

    /// The same, or `None` if it still runs after `timeout`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>, Error> {
        let has_ended = self.status.is_some()
            || wait(&[readable(Some(self.remote.0.as_fd()))], Some(timeout))[0];
        has_ended.then(|| self.wait()).transpose()
    }

    /// Waits for its end, and collects what is piped.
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

impl Drop for Child<'_> {
    fn drop(&mut self) {
        self.copiers.iter().for_each(|(socket, _)| _ = socket.shutdown(std::net::Shutdown::Both));
    }
}
