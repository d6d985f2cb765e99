//! One connection, with its flow control in both directions.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::mpsc::Sender;

use rustix::io::Errno;
use rustix::net::{SendFlags, Shutdown, send, shutdown};

use super::packet::*;
use crate::Buffers;

/// What a guest may send ahead of the host's reader.
pub(super) const ROOM: u32 = 128 << 10;
const BOTH: u32 = NO_RECEIVING | NO_SENDING;

/// Who waits for the guest to accept.
pub(super) enum Caller {
    Program(Sender<()>),
    Client,
}

pub(super) struct Stream {
    pub(super) socket: OwnedFd,
    pub(super) caller: Option<Caller>,
    /// The operation that the guest is owed.
    pub(super) owed: Option<u16>,
    /// The socket may have data; its peer has closed it.
    pub(super) is_readable: bool,
    pub(super) has_hung_up: bool,
    /// What the guest and the host will do no more, each with what the other knows of it.
    pub(super) guest_ends: u32,
    passed_ends: u32,
    host_ends: u32,
    told_ends: u32,
    /// The guest has forgotten it, and only the backlog is left.
    pub(super) is_orphan: bool,
    backlog: VecDeque<u8>,
    forwarded: u32,
    told_forwarded: u32,
    sent: u32,
    /// The guest's count of bytes up to which it has room.
    limit: u32,
}

impl Stream {
    pub(super) fn new(socket: OwnedFd, caller: Option<Caller>) -> Self {
        let owed = Some(if caller.is_some() { REQUEST } else { RESPONSE });
        let (has_hung_up, is_orphan, backlog) = Default::default();
        let [guest_ends, host_ends, told_ends, forwarded, told_forwarded, sent, limit] = [0; 7];
        Self {
            socket,
            caller,
            owed,
            is_readable: true,
            has_hung_up,
            guest_ends,
            passed_ends: 0,
            host_ends,
            told_ends,
            is_orphan,
            backlog,
            forwarded,
            told_forwarded,
            sent,
            limit,
        }
    }

    /// Takes a packet from the guest. False if that breaks the protocol.
    pub(super) fn take(&mut self, header: &Header, mut data: Buffers<'_>, port: u32) -> bool {
        self.limit = header.forwarded.get().wrapping_add(header.room.get());
        let len = header.len.get() as usize;
        match (header.operation.get(), &self.caller) {
            (RESET, _) => (self.guest_ends, self.is_orphan) = (BOTH, true),
            (RESPONSE, Some(_)) => match self.caller.take() {
                Some(Caller::Program(accepted)) => _ = accepted.send(()),
                _ => _ = send(&self.socket, format!("OK {port}\n").as_bytes(), SendFlags::NOSIGNAL),
            },
            (DATA, None) if len <= data.len() && self.backlog.len() + len <= ROOM as usize => {
                let mut bytes = vec![0; len];
                data.copy_to(&mut bytes);
                self.backlog.extend(bytes);
            }
            (SHUTDOWN, None) => self.guest_ends |= header.flags.get() & BOTH,
            (CREDIT_REQUEST, None) => _ = self.owed.get_or_insert(CREDIT_UPDATE),
            (CREDIT_UPDATE, None) => {}
            _ => return false,
        }
        true
    }

    /// Passes on what the socket takes, and after that the guest's ends.
    pub(super) fn flush(&mut self) {
        while !self.backlog.is_empty() {
            let len = match send(&self.socket, self.backlog.as_slices().0, SendFlags::NOSIGNAL) {
                Ok(len) => len,
                Err(Errno::AGAIN) => return,
                Err(_) => {
                    self.host_ends |= NO_RECEIVING;
                    self.backlog.len()
                }
            };
            self.backlog.drain(..len);
            self.forwarded = self.forwarded.wrapping_add(len.try_into().unwrap_or(ROOM));
        }
        for (end, how) in [(NO_SENDING, Shutdown::Write), (NO_RECEIVING, Shutdown::Read)] {
            // Once, since each call is an event. It fails only if the peer has gone.
            (self.guest_ends & !self.passed_ends & end != 0).then(|| shutdown(&self.socket, how));
        }
        self.passed_ends = self.guest_ends;
    }

    /// Nothing is left to do for either side.
    pub(super) fn is_over(&self) -> bool {
        // Should the guest still answer such a call, it gets a reset.
        let is_withdrawn = self.has_hung_up && matches!(self.caller, Some(Caller::Program(_)));
        self.backlog.is_empty() && (self.is_orphan || is_withdrawn || self.told_ends == BOTH)
    }

    fn read(&mut self, room: Buffers<'_>) -> Option<u32> {
        // A guest that takes back its room has none.
        let credit =
            Some(self.limit.wrapping_sub(self.sent)).filter(|it| (1..1 << 31).contains(it))?;
        let is_open = self.guest_ends & NO_RECEIVING == 0 && self.host_ends & NO_SENDING == 0;
        (is_open && self.is_readable).then_some(())?;
        match room.take(credit as usize).read_from(&self.socket, None) {
            Ok(len @ 1..) => return len.try_into().ok(),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_readable = false,
            _ => self.host_ends |= NO_SENDING,
        }
        None
    }

    /// The next packet for the guest, whose data goes into `room`.
    pub(super) fn next(&mut self, room: Buffers<'_>) -> Option<Header> {
        let mut header = match self.owed.take() {
            _ if self.is_orphan => return None,
            Some(operation) => Header::of(operation),
            None if self.caller.is_some() => return None,
            None if self.guest_ends == BOTH && self.backlog.is_empty() => {
                self.is_orphan = true;
                Header::of(RESET)
            }
            None => self.news(room)?,
        };
        (header.room, header.forwarded, self.told_forwarded) =
            (ROOM.into(), self.forwarded.into(), self.forwarded);
        Some(header)
    }

    fn news(&mut self, room: Buffers<'_>) -> Option<Header> {
        if let Some(len) = self.read(room) {
            self.sent = self.sent.wrapping_add(len);
            return Some(Header { len: len.into(), ..Header::of(DATA) });
        }
        let has_said_all = self.host_ends & NO_SENDING != 0 || self.guest_ends & NO_RECEIVING != 0;
        if self.has_hung_up && has_said_all {
            self.host_ends = BOTH;
        }
        if std::mem::replace(&mut self.told_ends, self.host_ends) != self.host_ends {
            return Some(Header { flags: self.host_ends.into(), ..Header::of(SHUTDOWN) });
        }
        // Linux sends no more ahead than its own buffer holds, which may be small.
        let untold = self.forwarded.wrapping_sub(self.told_forwarded);
        (untold >= ROOM / 4 || untold > 0 && self.backlog.is_empty())
            .then(|| Header::of(CREDIT_UPDATE))
    }
}
