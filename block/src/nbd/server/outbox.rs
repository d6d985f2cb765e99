//! Replies on their way out, many to a system call.

use std::collections::VecDeque;
use std::io;

use smallvec::SmallVec;

use super::pool::{Payload, Pool};
use crate::IoVec;
use crate::nbd::socket::Socket;
use crate::nbd::wire::{self, chunk};

pub(super) struct Reply {
    head: SmallVec<[u8; 32]>,
    body: Payload,
}

impl Reply {
    fn new(head: &[&[u8]], body: Payload) -> Self {
        let mut this = Self { head: SmallVec::new(), body };
        head.iter().for_each(|part| this.head.extend_from_slice(part));
        this
    }

    pub(super) fn simple(cookie: u64, error: u32, body: Payload) -> Self {
        let magic = wire::SIMPLE_MAGIC.to_be_bytes();
        Self::new(&[&magic, &error.to_be_bytes(), &cookie.to_be_bytes()], body)
    }

    /// A structured reply of one chunk, which holds `fields` and then `body`.
    pub(super) fn chunk(cookie: u64, kind: u16, fields: &[&[u8]], body: Payload) -> Self {
        let len = wire::length(fields.iter().map(|it| it.len()).sum::<usize>() + body.len());
        let (magic, flags) = (wire::CHUNK_MAGIC.to_be_bytes(), chunk::DONE.to_be_bytes());
        let head =
            [&magic[..], &flags, &kind.to_be_bytes(), &cookie.to_be_bytes(), &len.to_bytes()];
        let mut this = Self::new(&head, body);
        fields.iter().for_each(|field| this.head.extend_from_slice(field));
        this
    }

    fn len(&self) -> usize {
        self.head.len() + self.body.len()
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    replies: VecDeque<Reply>,
    /// How much of the first has been sent.
    sent: usize,
    unsent: usize,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.replies.len()
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.unsent
    }

    pub(super) fn push(&mut self, reply: Reply) {
        self.unsent += reply.len();
        self.replies.push_back(reply);
    }

    /// Sends what the socket takes without waiting, and returns whether that was all.
    pub(super) fn send(&mut self, socket: &Socket, pool: &mut Pool) -> io::Result<bool> {
        if self.replies.is_empty() {
            return Ok(true);
        }
        let (mut all, mut skip) = (IoVec::default(), self.sent);
        for part in self.replies.iter().flat_map(|reply| [&*reply.head, &*reply.body]) {
            all.push(part.get(skip..).unwrap_or_default());
            skip = skip.saturating_sub(part.len());
        }
        let len = match socket.send(&all, libc::MSG_DONTWAIT) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            result => result?,
        };
        drop(all);
        (self.sent, self.unsent) = (self.sent + len, self.unsent - len);
        while self.replies.front().is_some_and(|reply| reply.len() <= self.sent)
            && let Some(reply) = self.replies.pop_front()
        {
            self.sent -= reply.len();
            pool.give_back(reply.body);
        }
        Ok(self.replies.is_empty())
    }
}
