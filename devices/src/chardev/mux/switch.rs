//! A multiplexer's focus, and what each key does.

use std::time::Instant;

use super::Hotkey;
use crate::chardev::telnet::{BREAK, IAC};
use crate::chardev::{Connection, Port};

/// No more keys are read while this many wait for the user that has the focus.
const BACKLOG: usize = 64 << 10;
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
    pub(super) unsent: Vec<u8>,
    /// For a user with a prompt, its unfinished line, which is shown again with the focus.
    prompt: Option<Vec<u8>>,
}

impl User {
    pub(super) fn new(connection: Connection, has_prompt: bool) -> Self {
        Self { connection, unsent: Vec::new(), prompt: has_prompt.then(Vec::new) }
    }
}

pub(super) struct Switch {
    pub(super) port: Port,
    pub(super) users: Vec<User>,
    focus: usize,
    /// The focus has only fallen to its user, as at the VM's end, and no key has come since.
    is_inherited: bool,
    escape: u8,
    escaped: bool,
    pressed: Box<dyn Fn(Hotkey) + Send>,
    /// When timestamps were switched on.
    stamped_since: Option<Instant>,
    at_line_start: bool,
}

impl Switch {
    pub(super) fn new(port: Port, escape: u8, pressed: Box<dyn Fn(Hotkey) + Send>) -> Self {
        Self {
            port,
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
            (self.focus, self.is_inherited) = (self.users.len(), false);
        }
        self.users.push(user);
    }

    pub(super) fn forget_departed(&mut self) {
        while let Some(index) = self.users.iter().position(|user| user.connection.has_ended) {
            self.users.remove(index);
            self.is_inherited |= index == self.focus;
            self.focus = self.focus.saturating_sub((index <= self.focus).into());
        }
    }

    pub(super) fn is_heard(&self, index: usize) -> bool {
        index == self.focus && !self.is_inherited || self.users[index].prompt.is_none()
    }

    /// Passes on what this user has written.
    pub(super) fn hear(&mut self, index: usize) {
        let (user, mut buffer) = (&mut self.users[index], [0; 16 << 10]);
        let count = user.connection.read(&mut buffer);
        if let Some(line) = &mut user.prompt {
            line.extend(&buffer[..count]);
            line.drain(..line.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
            line.truncate(MAX_LINE);
        }
        self.show(&buffer[..count]);
    }

    fn show(&mut self, bytes: &[u8]) {
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            if let Some(time) = self.stamped_since.filter(|_| self.at_line_start) {
                let (seconds, rest) = (time.elapsed().as_secs(), time.elapsed().subsec_millis());
                let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
                let stamp = format!("[{hours:02}:{minutes:02}:{:02}.{rest:03}] ", seconds % 60);
                self.port.write(stamp.as_bytes());
            }
            self.port.write(line);
            self.at_line_start = line.ends_with(b"\n");
        }
    }

    pub(super) fn take_keys(&mut self) {
        let mut keys = [0; 4096];
        while self.users.get(self.focus).is_none_or(|user| user.unsent.len() < BACKLOG) {
            if self.port.take_break() {
                self.send(&[IAC, BREAK]);
            }
            let count = self.port.read(&mut keys);
            if count == 0 {
                return;
            }
            keys[..count].iter().for_each(|&key| self.key(key));
        }
    }

    fn send(&mut self, bytes: &[u8]) {
        self.users.get_mut(self.focus).into_iter().for_each(|user| user.unsent.extend(bytes));
    }

    fn key(&mut self, key: u8) {
        self.is_inherited = false;
        let escaped = std::mem::take(&mut self.escaped);
        match key {
            _ if !escaped && key == self.escape => self.escaped = true,
            _ if !escaped || key == self.escape => {
                self.send(&[key; 2][..1 + usize::from(key == IAC)]);
            }
            b'h' | b'?' => self.show(self.help().as_bytes()),
            b'x' => {
                self.show(b"Quoll: Terminated\r\n");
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
        let left = self.focus;
        self.focus = (left + 1) % self.users.len();
        let prompt = self.users[self.focus].prompt.clone();
        if !self.at_line_start && (prompt.is_some() || self.users[left].prompt.is_some()) {
            self.show(b"\r\n");
        }
        self.show(&prompt.unwrap_or_default());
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
