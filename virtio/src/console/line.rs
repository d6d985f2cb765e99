//! One port number: what the driver knows of it, and its bytes in both directions.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::{CONSOLE_PORT, DEVICE_ADD, DEVICE_REMOVE, Observer, PORT_NAME, PORT_OPEN, Socket};
use crate::{Chain, Queue};

const CHUNK: usize = 32 << 10;
/// After this many bytes, other ports and a pause get their turn. It is all that a port can
/// hold, so that a power-off between two turns leaves nothing behind that had room.
const TURN: usize = 16 << 20;

/// How far the driver has been told of a port.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Stage {
    #[default]
    Unknown,
    /// It knows a port that has gone.
    Stale,
    Added,
    Acknowledged,
    Typed,
    Named,
}

#[derive(Default)]
pub(super) struct Line {
    socket: Option<Arc<Socket>>,
    stage: Stage,
    /// The driver believes that the host's end is open.
    told_open: bool,
    /// The bytes of the request at the head of the transmit queue that the port already has.
    taken: usize,
    /// Requests whose bytes the port has, and whose answers wait until it is not congested. Linux
    /// counts a write as done once it is queued, so bytes left there would be lost at a power-off.
    held: Vec<Chain>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedLine {
    /// Its name, and whether it is a console.
    socket: Option<(Option<String>, bool)>,
    is_open: bool,
    stage: Stage,
    told_open: bool,
    taken: usize,
}

impl SavedLine {
    /// A port that the guest does not know yet is added when it runs.
    pub(super) fn fits(&self, socket: Option<&Socket>) -> bool {
        self.socket.is_none() || self.socket == socket.map(|it| (it.name.clone(), it.is_console))
    }
}

impl Line {
    fn is_on(&self, socket: &Option<Arc<Socket>>) -> bool {
        self.socket.as_ref().map(Arc::as_ptr) == socket.as_ref().map(Arc::as_ptr)
    }

    /// `present` is what the panel has now, of which a paused device has not heard.
    pub(super) fn save(&self, present: &Option<Arc<Socket>>) -> SavedLine {
        let Self { ref socket, stage, told_open, taken, .. } = *self;
        if !self.is_on(present) {
            let stage = stage.min(Stage::Stale);
            return SavedLine { socket: None, is_open: false, stage, told_open: false, taken };
        }
        let is_open = socket.as_ref().is_some_and(|it| it.is_open.load(Ordering::Relaxed));
        let socket = socket.as_ref().map(|it| (it.name.clone(), it.is_console));
        SavedLine { socket, is_open, stage, told_open, taken }
    }

    pub(super) fn restore(&mut self, saved: &SavedLine, observer: &Observer) {
        (self.stage, self.told_open, self.taken) = (saved.stage, saved.told_open, saved.taken);
        self.set_open(saved.is_open, observer);
    }

    pub(super) fn is_connected(&self) -> bool {
        self.socket.is_some()
    }

    pub(super) fn connect(&mut self, socket: Option<Arc<Socket>>) {
        if !self.is_on(&socket) {
            self.release();
            let stage = self.stage.min(Stage::Stale);
            *self = Self { socket, stage, taken: self.taken, ..Self::default() };
        }
    }

    pub(super) fn acknowledge(&mut self) {
        if self.stage == Stage::Added {
            self.stage = Stage::Acknowledged;
        }
    }

    pub(super) fn open_unasked(&mut self, observer: &Observer) {
        self.stage = Stage::Named;
        self.set_open(true, observer);
    }

    pub(super) fn set_open(&self, open: bool, observer: &Observer) {
        // Before that stage, the driver speaks of an earlier port with this number.
        if let Some(socket) = self.socket.as_ref().filter(|_| self.stage >= Stage::Added)
            && socket.is_open.swap(open, Ordering::Relaxed) != open
        {
            observer(socket, open);
        }
    }

    /// The next control message: its event, its value and what follows them.
    pub(super) fn news(&mut self) -> Option<(u16, u16, Vec<u8>)> {
        if self.stage == Stage::Stale {
            self.stage = Stage::Unknown;
            return Some((DEVICE_REMOVE, 1, Vec::new()));
        }
        let socket = self.socket.as_ref()?;
        if self.stage == Stage::Unknown {
            self.stage = Stage::Added;
            return Some((DEVICE_ADD, 1, Vec::new()));
        }
        if self.stage == Stage::Acknowledged {
            self.stage = Stage::Typed;
            if socket.is_console {
                return Some((CONSOLE_PORT, 1, Vec::new()));
            }
        }
        if self.stage == Stage::Typed {
            self.stage = Stage::Named;
            if let Some(name) = &socket.name {
                return Some((PORT_NAME, 1, [name.as_bytes(), &[0]].concat()));
            }
        }
        let open = socket.is_console || socket.port.is_open();
        (self.stage == Stage::Named && std::mem::replace(&mut self.told_open, open) != open)
            .then(|| (PORT_OPEN, open.into(), Vec::new()))
    }

    pub(super) fn release(&mut self) {
        self.held.drain(..).for_each(|chain| chain.complete(0));
    }

    pub(super) fn transmit(&mut self, queue: &Queue) {
        let Some(socket) = self.socket.clone() else {
            self.taken = 0;
            return queue.drain(|chain| chain.complete(0));
        };
        let (port, mut chunk, mut copied) = (&socket.port, [0; CHUNK], 0);
        queue.drain_while(|chain| {
            let mut bytes = chain.readable();
            bytes.advance(self.taken);
            while !bytes.is_empty() {
                if copied >= TURN {
                    queue.kick();
                    return Some(chain);
                }
                let count = bytes.copy_to(&mut chunk[..port.room().min(CHUNK)]);
                if count == 0 {
                    return Some(chain);
                }
                port.write(&chunk[..count]);
                self.taken += count;
                copied += count;
            }
            self.taken = 0;
            self.held.push(chain);
            if !port.is_congested() {
                self.release();
            }
            None
        });
        if !port.is_congested() {
            self.release();
        }
    }

    pub(super) fn receive(&self, queue: &Queue) {
        // Linux throws away what comes for a port that is not open.
        let is_open = |socket: &&Arc<Socket>| socket.is_open.load(Ordering::Relaxed);
        let Some(Socket { port, .. }) = self.socket.as_ref().filter(is_open).map(Arc::as_ref)
        else {
            return;
        };
        port.take_break();
        if !port.has_input() {
            return;
        }
        let mut chunk = [0; CHUNK];
        queue.drain_while(|chain| {
            let mut room = chain.writable();
            let count = port.read(&mut chunk[..room.len().min(CHUNK)]);
            if count == 0 && !room.is_empty() {
                return Some(chain);
            }
            room.copy_from(&chunk[..count]);
            chain.complete(count);
            None
        });
    }
}
