//! Who is connected, and whose turn it is.
//!
//! A client takes a seat only at the end of its handshake, so one that stalls there, or that just
//! lists the exports, keeps nobody out.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use rustix::event::EventfdFlags;

use crate::nbd::socket::Socket;

/// The most clients without a seat.
const MAX_STANDING: usize = 128;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Negotiating,
    Waiting,
    Seated,
}

#[derive(Default)]
struct State {
    /// In the order of arrival.
    clients: BTreeMap<u64, (Arc<Socket>, Stage)>,
    arrivals: u64,
    seated: usize,
    has_served: bool,
    is_closed: bool,
}

pub(super) struct Roster {
    seats: usize,
    state: Mutex<State>,
    changed: Condvar,
    /// Counts departures.
    signal: OwnedFd,
}

impl Roster {
    pub(super) fn new(seats: usize) -> io::Result<Self> {
        let signal = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { seats, state: Mutex::default(), changed: Condvar::new(), signal })
    }

    /// Whether there have been clients, and all have left.
    pub(super) fn is_deserted(&self) -> bool {
        let state = self.state.lock();
        state.has_served && state.clients.is_empty()
    }

    /// Makes the descriptor wait for the next departure.
    pub(super) fn acknowledge(&self) {
        _ = rustix::io::read(&self.signal, &mut [0; 8]);
    }

    /// In a full house, the oldest handshake makes way. If there is none, the newcomer is dropped.
    pub(super) fn admit(&self, socket: Socket) -> Option<Ticket<'_>> {
        let mut state = self.state.lock();
        if state.clients.len() - state.seated >= MAX_STANDING {
            let oldest = state.clients.iter().find(|(_, it)| it.1 == Stage::Negotiating);
            let (&number, (socket, _)) = oldest?;
            socket.shut_down();
            state.clients.remove(&number);
        }
        state.arrivals += 1;
        let (number, socket) = (state.arrivals, Arc::new(socket));
        state.clients.insert(number, (socket.clone(), Stage::Negotiating));
        Some(Ticket { roster: self, number, socket })
    }

    /// Cuts everyone off.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.clients.values().for_each(|(socket, _)| socket.shut_down());
        self.changed.notify_all();
    }
}

impl AsFd for Roster {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.as_fd()
    }
}

/// A client's place on the roster, which it leaves on drop.
pub(super) struct Ticket<'a> {
    roster: &'a Roster,
    number: u64,
    socket: Arc<Socket>,
}

impl Ticket<'_> {
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    pub(super) fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Waits for a free seat, behind those who came earlier. Fails if the client has been cut off.
    pub(super) fn take_seat(&self) -> io::Result<()> {
        let mut state = self.roster.state.lock();
        while !state.is_closed {
            let is_next = state.clients.range(..self.number).all(|(_, it)| it.1 != Stage::Waiting);
            let may_sit = is_next && state.seated < self.roster.seats;
            let Some((_, stage)) = state.clients.get_mut(&self.number) else { break };
            *stage = if may_sit { Stage::Seated } else { Stage::Waiting };
            if may_sit {
                (state.seated, state.has_served) = (state.seated + 1, true);
                self.roster.changed.notify_all();
                return Ok(());
            }
            self.roster.changed.wait(&mut state);
        }
        Err(io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut state = self.roster.state.lock();
        if let Some((_, Stage::Seated)) = state.clients.remove(&self.number) {
            state.seated -= 1;
        }
        self.roster.changed.notify_all();
        _ = rustix::io::write(&self.roster.signal, &1_u64.to_ne_bytes());
    }
}
