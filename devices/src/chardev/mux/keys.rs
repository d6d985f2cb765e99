//! A multiplexer's input focus, and the commands of its escape key.

use std::time::Instant;

use quoll_base::event_loop::{EventSet, LevelWatch, SourceSet};

use super::Hotkey;
use crate::chardev::telnet::{BREAK, IAC};
use crate::chardev::{CharFrontend, Connection};

/// No more keys are read while this many bytes wait for the user that has the focus.
const MAX_UNSENT: usize = 64 << 10;
const MAX_LINE: usize = 4096;

const KEYS: [(char, &str); 6] = [
    ('h', "print this help"),
    ('x', "exit emulator"),
    ('s', "sync the disks, and save what -snapshot holds"),
    ('t', "toggle console timestamps"),
    ('b', "send break (magic sysrq)"),
    ('c', "switch between console and monitor"),
];

#[derive(Debug)]
pub(super) struct User {
    pub(super) connection: Connection,
    pub(super) readable: LevelWatch,
    pub(super) writable: LevelWatch,
    pub(super) unsent: Vec<u8>,
    /// The unfinished line of a user that has a prompt, which is shown again when the user gets the
    /// focus.
    prompt: Option<Vec<u8>>,
}

impl User {
    pub(super) fn new(connection: Connection, has_prompt: bool, sources: &SourceSet) -> Self {
        Self {
            connection,
            readable: LevelWatch::new(sources, EventSet::IN),
            writable: LevelWatch::new(sources, EventSet::OUT),
            unsent: Vec::new(),
            prompt: has_prompt.then(Vec::new),
        }
    }
}

pub(super) struct MuxState {
    pub(super) frontend: CharFrontend,
    pub(super) users: Vec<User>,
    focus: usize,
    /// True if the focus fell to its user only because another left, as at the VM's end, and no key
    /// has come since.
    is_inherited: bool,
    escape: u8,
    escaped: bool,
    pressed: Box<dyn Fn(Hotkey) + Send>,
    /// The time at which timestamps were switched on.
    stamped_since: Option<Instant>,
    at_line_start: bool,
}

impl MuxState {
    pub(super) fn new(
        frontend: CharFrontend,
        escape: u8,
        pressed: Box<dyn Fn(Hotkey) + Send>,
    ) -> Self {
        Self {
            frontend,
            users: Vec::new(),
            focus: 0,
            is_inherited: false,
            escape,
            escaped: false,
            pressed,
            stamped_since: None,
            at_line_start: true,
        }
    }

    pub(super) fn add(&mut self, user: User) {
        if user.prompt.is_none() || self.users.iter().all(|other| other.prompt.is_some()) {
            self.focus = self.users.len();
            self.is_inherited = false;
        }
        self.users.push(user);
    }

    pub(super) fn remove_closed_users(&mut self) {
        while let Some(index) = self.users.iter().position(|user| user.connection.has_ended) {
            self.users.remove(index);
            self.is_inherited |= index == self.focus;
            if index <= self.focus {
                self.focus = self.focus.saturating_sub(1);
            }
        }
    }

    pub(super) fn is_output_shown(&self, index: usize) -> bool {
        index == self.focus && !self.is_inherited || self.users[index].prompt.is_none()
    }

    /// Forwards the output of the user at `index` to the shared character device.
    pub(super) fn forward_output(&mut self, index: usize) {
        let user = &mut self.users[index];
        let mut buffer = [0; 16 << 10];
        let count = user.connection.read(&mut buffer);
        if let Some(line) = &mut user.prompt {
            line.extend(&buffer[..count]);
            line.drain(..line.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            line.truncate(MAX_LINE);
        }
        self.write_output(&buffer[..count]);
    }

    fn write_output(&mut self, bytes: &[u8]) {
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            if let Some(time) = self.stamped_since.filter(|_| self.at_line_start) {
                let seconds = time.elapsed().as_secs();
                let rest = time.elapsed().subsec_millis();
                let hours = seconds / 3600;
                let minutes = seconds / 60 % 60;
                let stamp = format!("[{hours:02}:{minutes:02}:{:02}.{rest:03}] ", seconds % 60);
                self.frontend.write(stamp.as_bytes());
            }
            self.frontend.write(line);
            self.at_line_start = line.ends_with(b"\n");
        }
    }

    pub(super) fn read_keys(&mut self) {
        let mut keys = [0; 4096];
        while self.users.get(self.focus).is_none_or(|user| user.unsent.len() < MAX_UNSENT) {
            if self.frontend.take_break() {
                self.send(&[IAC, BREAK]);
            }
            let count = self.frontend.read(&mut keys);
            if count == 0 {
                return;
            }
            for &key in keys[..count].iter() {
                self.handle_key(key);
            }
        }
    }

    fn send(&mut self, bytes: &[u8]) {
        if let Some(user) = self.users.get_mut(self.focus) {
            user.unsent.extend(bytes);
        }
    }

    fn handle_key(&mut self, key: u8) {
        self.is_inherited = false;
        let escaped = std::mem::take(&mut self.escaped);
        match key {
            _ if !escaped && key == self.escape => self.escaped = true,
            _ if !escaped || key == self.escape => {
                if key == IAC {
                    self.send(&[IAC, IAC]);
                } else {
                    self.send(&[key]);
                }
            }
            b'h' | b'?' => self.write_output(self.help().as_bytes()),
            b'x' => {
                self.write_output(b"Quoll: Terminated\r\n");
                (self.pressed)(Hotkey::Quit);
            }
            b's' => (self.pressed)(Hotkey::Sync),
            b'b' => self.send(&[IAC, BREAK]),
            b't' => self.stamped_since = self.stamped_since.xor(Some(Instant::now())),
            b'c' if self.users.len() > 1 => self.move_focus(),
            _ => {}
        }
    }

    fn move_focus(&mut self) {
        let previous = self.focus;
        self.focus = (previous + 1) % self.users.len();
        let prompt = self.users[self.focus].prompt.clone();
        if !self.at_line_start && (prompt.is_some() || self.users[previous].prompt.is_some()) {
            self.write_output(b"\r\n");
        }
        self.write_output(&prompt.unwrap_or_default());
    }

    fn help(&self) -> String {
        let escape = match self.escape {
            letter @ 1..=26 => format!("C-{}", char::from(b'a' + letter - 1)),
            other => format!("{other:#04x}"),
        };
        let lines = KEYS.map(|(key, meaning)| format!("{escape} {key}    {meaning}\r\n"));
        format!("\r\n{}{escape} {escape}  sends {escape}\r\n", lines.concat())
    }
}
