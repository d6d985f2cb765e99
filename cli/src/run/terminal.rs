//! Giving the command a terminal for those streams that have one here.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use quoll_vmm::run::{Command, Stdio};
use rustix::stdio::{stderr, stdin, stdout};
use rustix::termios::{OptionalActions, isatty, tcgetattr, tcgetpgrp, tcgetwinsize, tcsetattr};

/// Rows and columns.
pub(super) fn size() -> Option<(u16, u16)> {
    [stdout(), stderr()]
        .into_iter()
        .find_map(|fd| tcgetwinsize(fd).ok())
        .map(|it| (it.ws_row, it.ws_col))
}

/// Chooses the way of each stream, and says whether the input and the output have the terminal.
pub(super) fn prepare(command: &mut Command<'_>) -> [bool; 2] {
    let way = |is_terminal| if is_terminal { Stdio::terminal() } else { Stdio::inherit() };
    let is_in_background =
        tcgetpgrp(stdin()).is_ok_and(|group| group != rustix::process::getpgrp());
    let [keyboard, output, errors] = [stdin(), stdout(), stderr()].map(isatty);
    // In a pipeline the keyboard may be a pager's too, so it stays in lines.
    let input = keyboard && output && !is_in_background;
    // In the background, reading the keyboard would stop this process.
    let source = if keyboard && is_in_background { Stdio::null() } else { way(input) };
    command.stdin(source).stdout(way(output)).stderr(way(errors));
    size().map(|(rows, columns)| command.terminal_size(rows, columns));
    std::env::var_os("TERM").map(|name| command.env("TERM", name));
    [input, output]
}

/// Dropping it waits for the last output, and puts the terminal back.
pub(super) struct Terminal(Option<JoinHandle<io::Result<()>>>);

fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer = [0; 4096];
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}

impl Terminal {
    pub(super) fn start(socket: UnixStream, [input, output]: [bool; 2]) -> io::Result<Self> {
        let file = |fd: BorrowedFd<'_>| fd.try_clone_to_owned().map(File::from);
        if input {
            let mut modes = tcgetattr(stdin())?;
            modes.make_raw();
            tcsetattr(stdin(), OptionalActions::Now, &modes)?;
            let (keyboard, socket) = (file(stdin())?, socket.try_clone()?);
            thread::Builder::new().spawn(|| copy(keyboard, socket))?;
        }
        let screen = file(if output { stdout() } else { stderr() })?;
        Ok(Self(Some(thread::Builder::new().spawn(|| copy(socket, screen))?)))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
        crate::terminal::restore();
    }
}
