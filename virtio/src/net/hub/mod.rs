//! A hub: each frame goes to all ports but the one that it came from.

mod uplink;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::uplink::Uplink;
use super::{Backend, HEADER_SIZE, copy_of};
use crate::Buffers;
use quoll_devices::poll::Bell;

/// The frames that may wait at a port.
const BACKLOG: usize = 512;

struct Inbox {
    frames: VecDeque<Arc<Vec<u8>>>,
    bell: Arc<Bell>,
    /// Nothing is kept for a port that nobody reads.
    in_use: bool,
    /// It has a frame that no port had room for.
    blocked: bool,
    /// Its bell rings when the batch under way ends.
    due: bool,
}

/// Clones are the same hub.
#[derive(Clone, Default)]
pub struct Hub(Arc<Mutex<Ports>>);

#[derive(Default)]
struct Ports {
    inboxes: BTreeMap<u64, Inbox>,
    next: u64,
}

impl Ports {
    fn unblock(&mut self) {
        for inbox in self.inboxes.values_mut() {
            inbox.due |= std::mem::take(&mut inbox.blocked);
        }
    }
}

impl Hub {
    /// A new port.
    pub fn port(&self) -> io::Result<HubPort> {
        let (bell, mut ports) = (Arc::new(Bell::new()?), self.0.lock());
        let (frames, in_use, blocked, due) = Default::default();
        let number = ports.next;
        ports.next += 1;
        ports.inboxes.insert(number, Inbox { frames, bell: bell.clone(), in_use, blocked, due });
        Ok(HubPort { hub: self.clone(), number, bell })
    }
}

/// A port of a hub.
pub struct HubPort {
    hub: Hub,
    number: u64,
    bell: Arc<Bell>,
}

impl AsFd for HubPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

impl Backend for HubPort {
    fn set_in_use(&self, in_use: bool) -> io::Result<()> {
        let mut ports = self.hub.0.lock();
        if let Some(inbox) = ports.inboxes.get_mut(&self.number) {
            inbox.in_use = in_use;
            inbox.frames.retain(|_| in_use);
        }
        ports.unblock();
        drop(ports);
        self.flush();
        Ok(())
    }

    /// The sender waits only while all others are full, so that a slow port holds up no other.
    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(HEADER_SIZE);
        let frame = Arc::new(copy_of(frame).ok_or(io::ErrorKind::InvalidInput)?);
        let (mut ports, mut result) = (self.hub.0.lock(), Err(io::ErrorKind::NotConnected));
        let others = ports.inboxes.iter_mut().filter(|(number, _)| **number != self.number);
        for (_, inbox) in others.filter(|(_, inbox)| inbox.in_use) {
            if inbox.frames.len() < BACKLOG {
                inbox.due |= inbox.frames.is_empty();
                inbox.frames.push_back(Arc::clone(&frame));
                result = Ok(());
            }
            result = result.or(Err(io::ErrorKind::WouldBlock));
        }
        if let Some(own) = ports.inboxes.get_mut(&self.number) {
            own.blocked = result == Err(io::ErrorKind::WouldBlock);
        }
        Ok(result?)
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let mut ports = self.hub.0.lock();
        let inbox = ports.inboxes.get_mut(&self.number).ok_or(io::ErrorKind::WouldBlock)?;
        let frame = inbox.frames.pop_front().ok_or(io::ErrorKind::WouldBlock)?;
        if inbox.frames.len() == BACKLOG / 2 {
            ports.unblock();
        }
        drop(ports);
        room.copy_from(&[0; HEADER_SIZE]);
        room.copy_from(&frame);
        Ok(HEADER_SIZE + frame.len())
    }

    fn flush(&self) {
        for inbox in self.hub.0.lock().inboxes.values_mut() {
            if std::mem::take(&mut inbox.due) {
                inbox.bell.ring();
            }
        }
    }

    fn close(&self) {
        _ = self.set_in_use(false);
        self.hub.0.lock().inboxes.remove(&self.number);
    }
}

impl Drop for HubPort {
    fn drop(&mut self) {
        self.close();
    }
}
