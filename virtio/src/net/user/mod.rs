//! A network made of ordinary sockets: a gateway, a DHCP server and address translation.
//!
//! The stack has a thread of its own, since it serves forwarded ports with or without a card.

mod dhcp;
mod ethernet;
mod forward;
mod options;
mod packet;
mod poller;
mod stack;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddrV4;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use quoll_devices::thread::Thread;

pub use self::options::{NetFlow, NetProtocol, PortForward, UserNetwork};
use self::poller::{Bell, Poller};
use self::stack::Stack;
use super::{Backend, HEADER_SIZE, copy_of};
use crate::Buffers;

/// Frames that may wait in either direction before their sender is held back.
const BACKLOG: usize = 256;
/// Only TCP can be held back. Other frames for the guest are lost past this many.
const MAX_QUEUED: usize = 4 * BACKLOG;

/// The two ends of a conversation, as the guest sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Ends {
    guest: SocketAddrV4,
    remote: SocketAddrV4,
}

/// Ethernet frames between the card's thread and the stack's.
#[derive(Default)]
struct Frames {
    from_guest: VecDeque<Vec<u8>>,
    to_guest: VecDeque<Vec<u8>>,
}

struct Shared {
    /// `None` once closed.
    stack: Mutex<Option<Stack>>,
    frames: Mutex<Frames>,
    poller: Arc<Poller>,
    card: Bell,
}

impl Shared {
    fn run(&self) {
        let mut timeout = None;
        loop {
            let ready = match self.poller.wait(timeout) {
                Ok(ready) => ready,
                Err(error) => return log::error!("a user network has stopped: {error}"),
            };
            let mut guard = self.stack.lock();
            let Some(stack) = &mut *guard else { return };
            let mut frames = self.frames.lock();
            let (input, waiting) = (std::mem::take(&mut frames.from_guest), frames.to_guest.len());
            drop(frames);
            let was_full = input.len() >= BACKLOG;
            let (output, delay) = stack.turn(input, &ready, BACKLOG.saturating_sub(waiting));
            MutexGuard::unlock_fair(guard);

            let has_output = !output.is_empty();
            let mut frames = self.frames.lock();
            let room = MAX_QUEUED.saturating_sub(frames.to_guest.len());
            frames.to_guest.extend(output.into_iter().take(room));
            // A full queue stops the clock, until the card has made room and rings.
            timeout = delay.filter(|_| frames.to_guest.len() < BACKLOG);
            drop(frames);
            if has_output || was_full {
                self.card.ring();
            }
        }
    }
}

/// A running user network.
pub struct User {
    shared: Arc<Shared>,
    _thread: Thread,
}

impl User {
    /// Starts a network. An error says what is wrong with `options`.
    pub fn start(options: UserNetwork) -> io::Result<Self> {
        options.check().map_err(|why| io::Error::new(io::ErrorKind::InvalidInput, why))?;
        let poller = Arc::new(Poller::new()?);
        let stack = Mutex::new(Some(Stack::new(options, Arc::clone(&poller))));
        let shared =
            Arc::new(Shared { stack, frames: Mutex::default(), poller, card: Bell::new()? });
        let theirs = Arc::clone(&shared);
        Ok(Self { shared, _thread: Thread::spawn("user-net", move || theirs.run())? })
    }

    fn with_stack<T>(&self, work: impl FnOnce(&mut Stack) -> T) -> Option<T> {
        self.shared.stack.lock().as_mut().map(work)
    }

    /// Starts listening, and returns the rule with what it left open filled in.
    pub fn add_forward(&self, rule: PortForward) -> io::Result<PortForward> {
        let added = self.with_stack(|stack| stack.add_forward(rule));
        added.unwrap_or_else(|| Err(io::Error::other("the network is closed")))
    }

    /// Stops listening; false if there is no such rule. TCP connections go on.
    pub fn remove_forward(&self, protocol: NetProtocol, host: SocketAddrV4) -> bool {
        self.with_stack(|stack| stack.remove_forward(protocol, host)).unwrap_or(false)
    }

    /// The forwarded ports, then the connections.
    pub fn flows(&self) -> Vec<NetFlow> {
        self.with_stack(|stack| stack.flows()).unwrap_or_default()
    }
}

impl AsFd for User {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.card.as_fd()
    }
}

impl Backend for User {
    fn send(&self, mut frame: Buffers<'_>) -> io::Result<()> {
        frame.advance(HEADER_SIZE);
        let frame = copy_of(frame).ok_or(io::ErrorKind::InvalidInput)?;
        let queue = &mut self.shared.frames.lock().from_guest;
        match queue.len() {
            0 => self.shared.poller.wake(),
            BACKLOG.. => return Err(io::ErrorKind::WouldBlock.into()),
            _ => {}
        }
        queue.push_back(frame);
        Ok(())
    }

    fn receive(&self, mut room: Buffers<'_>) -> io::Result<usize> {
        let mut frames = self.shared.frames.lock();
        let frame = frames.to_guest.pop_front().ok_or(io::ErrorKind::WouldBlock)?;
        if frames.to_guest.len() == BACKLOG / 2 {
            self.shared.poller.wake();
        }
        drop(frames);
        room.copy_from(&[0; HEADER_SIZE]);
        room.copy_from(&frame);
        Ok(HEADER_SIZE + frame.len())
    }

    fn close(&self) {
        *self.shared.stack.lock() = None;
        self.shared.poller.wake();
    }
}

impl Drop for User {
    fn drop(&mut self) {
        self.close();
    }
}
