//! One command. Each of its streams has a process that copies it, and one more takes its signals.

use crate::protocol::{JOINED, NULL, OF_FOLDER, PIPED, RESIZE, SIGNAL, TERMINAL};
use crate::system::*;

const NO_CONTROL: Word = 0x100;
const ENOENT: Word = 2;
const ENOTDIR: Word = 20;
const SIGKILL: Word = 9;
/// Above all that a session opens.
const LAST_FD: Word = 32;
/// Reads that get all out of a pipe or a terminal, if nothing more is written.
const LAST_READS: u32 = 256;

fn keep_only(kept: &[Word]) {
    (3..LAST_FD).filter(|fd| !kept.contains(fd)).for_each(|fd| _ = close(fd));
}

/// Copies until the end, or until `done` has no writer.
fn relay(from: Word, to: Word, done: Word, is_output: bool) {
    keep_only(&[from, to, done]);
    let (mut buffer, mut reads_left) = ([0; 65536], LAST_READS);
    while reads_left > 0 {
        // The upper half of each second number becomes what has happened.
        let mut interests = [[from as i32, 1], [done as i32, 1]];
        poll(&mut interests, -1);
        let [has_data, is_done] = interests.map(|it| it[1] >> 16 != 0);
        if is_done && !(is_output && has_data) {
            break;
        }
        reads_left -= u32::from(is_done);
        let Ok(len @ 1..) = usize::try_from(read(from, &mut buffer)) else { break };
        if write_all(to, &buffer[..len]).is_none() {
            return;
        }
    }
    if is_output {
        end_output(to);
        // What the command has left running must not die of a broken pipe.
        while read(from, &mut buffer) > 0 {}
    }
}

/// Returns why it has failed.
fn execute(streams: [Word; 3], terminal: Word, pointers: &[Word]) -> Word {
    new_session();
    adopt_terminal(terminal);
    (0..).zip(streams).for_each(|(to, from)| _ = duplicate(from, to));
    let mut lists = pointers[1..].split_inclusive(|it| *it == 0);
    let [paths, arguments, variables] = [(); 3].map(|()| lists.next().unwrap_or(&[0]));
    // SAFETY: the host has laid out strings that end in zeros, and each list ends in one.
    unsafe {
        if let error @ ..0 = call(80, [pointers[0]]) {
            return OF_FOLDER - error;
        }
        let tries = paths
            .iter()
            .filter(|it| **it != 0)
            .map(|path| -call(59, [*path, address(arguments), address(variables)]));
        tries.fold(
            ENOENT,
            |told, error| if [ENOENT, ENOTDIR].contains(&error) { told } else { error },
        )
    }
}

fn obey(link: Word, command: Word, master: Word) -> Option<()> {
    keep_only(&[link, master]);
    die_with_parent(SIGKILL);
    loop {
        match (receive(link)?, receive(link)?) {
            (SIGNAL, signal) => kill(-command, signal),
            (RESIZE, size) => resize_terminal(master, &size),
            _ => return None,
        };
    }
}

pub(crate) fn run(link: Word, ways: [Word; 3], size: Word, pointers: &[Word]) -> Option<()> {
    let ((listener, port), [done, doing]) = (serve(ANY)?, pipe());
    send(link, port as Word)?;
    let (mut streams, mut master, mut terminal) = ([-1; 3], -1, -1);
    for (index, way) in ways.into_iter().enumerate() {
        if way == NULL {
            streams[index] = open(c"/dev/null", READ_WRITE);
        } else if way == JOINED {
            streams[index] = streams[1];
        } else if way == PIPED {
            let (socket, [reader, writer], is_output) = (accept(listener), pipe(), index > 0);
            let (from, to, own) =
                if is_output { (reader, socket, writer) } else { (socket, writer, reader) };
            spawn(|| relay(from, to, done, is_output));
            _ = (close(from), close(to));
            streams[index] = own;
        }
    }
    if ways.contains(&TERMINAL) {
        let socket = accept(listener);
        master = open(c"/dev/ptmx", READ_WRITE | NO_CONTROL);
        _ = (unlock_terminal(master, &0), resize_terminal(master, &size));
        terminal = open_terminal(master, READ_WRITE | NO_CONTROL);
        _ = (
            spawn(|| relay(socket, master, done, false)),
            spawn(|| relay(master, socket, done, true)),
        );
        streams = streams.map(|fd| if fd < 0 { terminal } else { fd });
    }

    let ([failure, failing], mut status) = (pipe(), 0);
    let command = spawn(|| _ = send(failing, execute(streams, terminal, pointers)));
    keep_only(&[link, master, doing, failure]);
    let told = send(link, if command < 0 { -command } else { receive(failure).unwrap_or(0) });
    (command > 0).then_some(())?;
    // A host that has given up on the start cannot end it later.
    told.is_none().then(|| kill(-command, SIGKILL));
    let listener = spawn(|| _ = obey(link, command, master));
    wait_for(command, &mut status);
    (listener > 0).then(|| kill(listener, SIGKILL));
    send(link, status as Word)
}
