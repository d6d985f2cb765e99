//! Requests in flight, and the flushes that wait for them.
//!
//! A system call cannot be taken back, so a flushed request runs to its end and is answered as
//! usual. The protocol allows that, if the flush is answered afterwards.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rustix::io::Result;

use super::wire::{Header, MIN_REPLY_ROOM, Reply, op};
use crate::{Chain, Fault};

/// No larger than the queue, which bounds the chains in flight.
#[derive(Default)]
pub(super) struct Flight(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// Tags cannot be the keys, since a bad client may use one twice.
    entries: BTreeMap<u64, Entry>,
    next_key: u64,
}

struct Entry {
    tag: u16,
    flushes: Vec<(Header, Chain)>,
}

/// A request for the server, to be answered by [`Flight::end`].
pub(super) struct Request {
    pub(super) header: Header,
    pub(super) chain: Chain,
    key: u64,
}

impl Flight {
    /// Takes in a chain, and returns it unless it is a flush or is malformed. It never blocks.
    pub(super) fn begin(&self, chain: Chain) -> Option<Request> {
        let room = chain.writable().len() >= MIN_REPLY_ROOM;
        let Some(header) = Header::read(chain.readable()).filter(|_| room) else {
            chain.fail(&Fault::new("a 9p request has no header, or no room for a reply"));
            return None;
        };
        if header.op == op::FLUSH {
            match header.body(chain.readable()).and_then(|mut body| body.u16()) {
                Ok(old_tag) => self.flush(old_tag, header, chain),
                Err(error) => header.answer(chain, Err(error)),
            }
            return None;
        }
        let mut table = self.0.lock();
        let key = table.next_key;
        table.next_key += 1;
        table.entries.insert(key, Entry { tag: header.tag, flushes: Vec::new() });
        Some(Request { header, chain, key })
    }

    /// Answers a flush as soon as the request with `old_tag`, which may be a flush too, has ended.
    fn flush(&self, old_tag: u16, header: Header, chain: Chain) {
        let mut table = self.0.lock();
        let awaited = table.entries.values_mut().find(|entry| {
            entry.tag == old_tag || entry.flushes.iter().any(|(flush, _)| flush.tag == old_tag)
        });
        match awaited {
            Some(entry) => entry.flushes.push((header, chain)),
            None => header.answer(chain, Ok(Reply::new())),
        }
    }

    /// Sets a request that has not started aside for after a pause, with its flushes.
    pub(super) fn postpone(&self, Request { chain, key, .. }: Request) {
        let mut table = self.0.lock();
        chain.postpone();
        let flushes = table.entries.remove(&key).into_iter().flat_map(|entry| entry.flushes);
        flushes.for_each(|(_, chain)| chain.postpone());
    }

    pub(super) fn end(&self, Request { header, chain, key }: Request, reply: Result<Reply>) {
        let written = header.write_reply(chain.writable(), reply);
        // Under the lock, so that no flush can miss the request and yet overtake its reply.
        let mut table = self.0.lock();
        chain.complete(written);
        let entry = table.entries.remove(&key);
        for (header, chain) in entry.into_iter().flat_map(|entry| entry.flushes) {
            header.answer(chain, Ok(Reply::new()));
        }
    }
}
