//! Requests in flight, and the flushes that wait for them.
//!
//! A system call cannot be taken back, so a flushed request runs to its end and is answered as
//! usual. The protocol allows that, if the flush is answered afterwards.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Result;

use super::wire::{Header, Reply};
use crate::Chain;

/// No larger than the queue, which bounds the chains in flight.
#[derive(Default)]
pub(super) struct Flight(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// Tags cannot be the keys, since a bad client may use one twice.
    requests: BTreeMap<u64, Request>,
    next_key: u64,
}

struct Request {
    tag: u16,
    flushes: Vec<(Header, Chain)>,
}

/// The right to answer a request.
pub(super) struct Ticket {
    flight: Arc<Flight>,
    key: u64,
    header: Header,
}

impl Flight {
    pub(super) fn begin(self: &Arc<Self>, header: Header) -> Ticket {
        let mut table = self.0.lock();
        let key = table.next_key;
        table.next_key += 1;
        table.requests.insert(key, Request { tag: header.tag, flushes: Vec::new() });
        Ticket { flight: Arc::clone(self), key, header }
    }

    /// Answers a flush as soon as the request with `old_tag`, which may be a flush too, has ended.
    pub(super) fn flush(&self, old_tag: u16, header: Header, chain: Chain) {
        let mut table = self.0.lock();
        let awaited = table.requests.values_mut().find(|request| {
            request.tag == old_tag || request.flushes.iter().any(|(flush, _)| flush.tag == old_tag)
        });
        match awaited {
            Some(request) => request.flushes.push((header, chain)),
            None => header.answer(chain, Ok(Reply::new())),
        }
    }
}

impl Ticket {
    pub(super) fn end(self, chain: Chain, reply: Result<Reply>) {
        let written = self.header.write_reply(chain.writable(), reply);
        // Under the lock, so that no flush can miss the request and yet overtake its reply.
        let mut table = self.flight.0.lock();
        chain.complete(written);
        let request = table.requests.remove(&self.key);
        for (header, chain) in request.into_iter().flat_map(|request| request.flushes) {
            header.answer(chain, Ok(Reply::new()));
        }
    }
}
