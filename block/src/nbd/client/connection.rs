//! Many threads' requests on one socket.
//!
//! There is no thread of its own. One of the callers that wait reads replies, straight into the
//! memory of whichever request they answer, and passes that duty on when its own has come.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use zerocopy::IntoBytes;

use super::handshake::Dialect;
use super::pace::Pace;
use super::reply::{Exchange, Header, Input, Lookahead};
use crate::nbd::socket::{Socket, violation};
use crate::nbd::wire::{self, RequestHeader, command, flag};
use crate::{IoVec, IoVecMut};

struct Slot {
    /// `None` while the reader has it. It borrows from the caller, which waits for it.
    exchange: Option<Exchange<'static>>,
    is_answered: bool,
    /// Set while its caller sleeps, and so could take over the reading.
    waiter: Option<Arc<Condvar>>,
}

struct State {
    slots: BTreeMap<u64, Slot>,
    /// Cookies are never used twice, so a repeated reply cannot pass for another.
    next_cookie: u64,
    /// `None` while a caller reads.
    lookahead: Option<Lookahead>,
    /// Why the connection is over.
    loss: Option<String>,
    /// Whether the server has asked to be left. Requests in flight still get their replies.
    is_dismissed: bool,
}

impl State {
    fn check(&self) -> io::Result<()> {
        let dismissal = self.is_dismissed.then_some("the server is shutting down");
        dismissal.or(self.loss.as_deref()).map_or(Ok(()), |why| {
            Err(io::Error::other(format!("lost the NBD connection ({why}); reopen the image")))
        })
    }
}

pub(super) struct Connection {
    socket: Socket,
    dialect: Dialect,
    sending: Mutex<()>,
    state: Mutex<State>,
    pace: Pace,
}

impl Connection {
    /// It is lost if a caller waits for `patience`, and the server neither sends nor takes a byte;
    /// or after up to three times that, if it drips bytes and answers no request.
    pub(super) fn new(socket: Socket, dialect: Dialect, patience: Duration) -> io::Result<Self> {
        socket.set_patience(Some(patience))?;
        let (slots, lookahead) = (BTreeMap::new(), Some(Lookahead::default()));
        let state = State { slots, next_cookie: 1, lookahead, loss: None, is_dismissed: false };
        Ok(Self {
            socket,
            dialect,
            sending: Mutex::default(),
            state: state.into(),
            pace: Pace::new(patience),
        })
    }

    /// Fails if the connection is known to be lost.
    pub(super) fn check(&self) -> io::Result<()> {
        self.state.lock().check()
    }

    pub(super) fn read(&self, target: IoVecMut<'_>, bytes: Range<u64>) -> io::Result<()> {
        // SAFETY: the memory is borrowed for this call, and nobody has the exchange after `run`.
        let target = unsafe { IoVecMut::from_raw(target.into_inner().pieces()) };
        self.run(Exchange::new(command::READ, bytes, target), 0, &IoVec::default()).map(drop)
    }

    pub(super) fn write(&self, source: &IoVec<'_>, bytes: Range<u64>) -> io::Result<()> {
        self.run(Exchange::new(command::WRITE, bytes, IoVecMut::default()), 0, source).map(drop)
    }

    /// A command with no payload either way.
    pub(super) fn order(&self, command: u16, flags: u16, bytes: Range<u64>) -> io::Result<()> {
        let exchange = Exchange::new(command, bytes, IoVecMut::default());
        self.run(exchange, flags, &IoVec::default()).map(drop)
    }

    /// The length, which may be too great, and the state of the first extent of `bytes`.
    pub(super) fn status(&self, bytes: Range<u64>) -> io::Result<(u32, u32)> {
        let exchange = Exchange::new(command::BLOCK_STATUS, bytes, IoVecMut::default());
        self.run(exchange, flag::ONE_EXTENT, &IoVec::default())
    }

    fn run(
        &self,
        exchange: Exchange<'static>,
        flags: u16,
        payload: &IoVec<'_>,
    ) -> io::Result<(u32, u32)> {
        let mut state = self.state.lock();
        state.check()?;
        let cookie = state.next_cookie;
        state.next_cookie += 1;
        let header = header(exchange.command, flags, cookie, &exchange.bytes);
        let slot = Slot { exchange: Some(exchange), is_answered: false, waiter: None };
        state.slots.is_empty().then(|| self.pace.restart());
        state.slots.insert(cookie, slot);
        let is_sent = MutexGuard::unlocked(&mut state, || self.send(&header, payload)).is_ok();

        self.wait(&mut state, cookie);
        let slot = state.slots.remove(&cookie);
        // If nobody reads, the next in line must start to, or learn of the loss.
        if state.lookahead.is_some() {
            state.slots.values().find_map(|it| it.waiter.as_ref()).map(|it| it.notify_one());
        }
        let outcome = match slot.filter(|it| is_sent && it.is_answered).and_then(|it| it.exchange) {
            Some(exchange) => exchange.outcome(),
            None => state.check().and(Err(io::ErrorKind::BrokenPipe.into())),
        };
        // Such a server may wait for its clients to leave before it ends.
        state.is_dismissed |=
            outcome.as_ref().is_err_and(|it| it.raw_os_error() == Some(libc::ESHUTDOWN));
        if state.is_dismissed && state.slots.is_empty() {
            self.leave();
            self.socket.shut_down();
        }
        outcome
    }

    /// No request may be on its way.
    fn leave(&self) {
        let farewell = header(command::DISCONNECT, 0, 0, &(0..0));
        _ = self.socket.send(&farewell.as_bytes().into(), libc::MSG_DONTWAIT);
    }

    fn send(&self, header: &RequestHeader, payload: &IoVec<'_>) -> io::Result<()> {
        let mut message = IoVec::from(header.as_bytes());
        message.extend(payload, 0..payload.len());
        let (_alone, mut done) = (self.sending.lock(), 0);
        while done < message.len() {
            // No other request may follow half of this one.
            let sent =
                match self.socket.send(&message.slice(done..message.len()), libc::MSG_DONTWAIT) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        self.pace.await_room(&self.socket).map(|()| 0)
                    }
                    sent => sent,
                };
            done += sent.inspect_err(|error| self.lose(&mut self.state.lock(), error))?;
        }
        Ok(())
    }

    /// Returns once the request is answered, or else the connection is lost and nobody reads.
    fn wait(&self, state: &mut MutexGuard<'_, State>, cookie: u64) {
        while state.slots.get(&cookie).is_some_and(|slot| !slot.is_answered) {
            if state.lookahead.is_some() && state.loss.is_some() {
                return;
            }
            if let Some(mut lookahead) = state.lookahead.take() {
                let input = &mut Input(&self.socket, &mut lookahead, &self.pace);
                if let Err(error) = self.receive(state, input) {
                    self.lose(state, &error);
                }
                state.lookahead = Some(lookahead);
            } else if let Some(slot) = state.slots.get_mut(&cookie) {
                slot.waiter.get_or_insert_default().clone().wait(state);
            }
        }
    }

    /// Reads one reply, or one chunk of one.
    fn receive(&self, state: &mut MutexGuard<'_, State>, input: &mut Input<'_>) -> io::Result<()> {
        let (header, cookie) = MutexGuard::unlocked(state, || Header::read(input, self.dialect))?;
        let slot = state.slots.get_mut(&cookie).filter(|slot| !slot.is_answered);
        let exchange = slot.and_then(|slot| slot.exchange.take());
        let mut exchange = exchange.ok_or_else(|| violation("a reply to no request"))?;
        let is_answered =
            MutexGuard::unlocked(state, || exchange.receive(header, input, self.dialect))?;
        is_answered.then(|| self.pace.restart());
        if let Some(slot) = state.slots.get_mut(&cookie) {
            (slot.exchange, slot.is_answered) = (Some(exchange), is_answered);
            slot.waiter.take_if(|_| is_answered).map(|waiter| waiter.notify_one());
        }
        Ok(())
    }

    fn lose(&self, state: &mut State, error: &io::Error) {
        state.loss.get_or_insert_with(|| match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe => "the server hung up".into(),
            io::ErrorKind::WouldBlock => "the server fell silent".into(),
            _ => error.to_string(),
        });
        self.socket.shut_down();
    }
}

fn header(command: u16, flags: u16, cookie: u64, bytes: &Range<u64>) -> RequestHeader {
    RequestHeader {
        magic: wire::REQUEST_MAGIC.into(),
        flags: flags.into(),
        command: command.into(),
        cookie: cookie.into(),
        offset: bytes.start.into(),
        len: wire::length(bytes.end - bytes.start),
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.leave();
    }
}
