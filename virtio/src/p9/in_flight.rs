//! The 9P requests in flight, and the Tflush requests that wait for them.
//!
//! A system call cannot be taken back, so a flushed request runs to its end and gets its reply as
//! usual. The protocol allows that if the Rflush comes afterwards: see flush(5) in the Plan 9
//! manual.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Result;

use crate::share::Protocol;
use crate::{Chain, DeviceError};
use quoll_fs::p9::{Header, MIN_REPLY_LEN, Reply, Server, op};

/// The table of requests in flight. It is no larger than the virtqueue, which bounds the chains in
/// flight.
pub(super) struct InFlightTable {
    server: Arc<Server>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    /// The requests by a serial number. Tags cannot be the keys, since a bad client may use one
    /// twice.
    entries: BTreeMap<u64, Entry>,
    next_key: u64,
}

struct Entry {
    tag: u16,
    flushes: Vec<(Header, Chain)>,
}

/// A request for the server, to be completed by [`InFlightTable::end`].
pub(super) struct Request {
    header: Header,
    chain: Chain,
    key: u64,
}

impl InFlightTable {
    pub(super) fn new(server: Arc<Server>) -> Self {
        Self { server, table: Mutex::default() }
    }

    /// Replies to a Tflush as soon as the request with `old_tag`, which may itself be a Tflush, has
    /// ended.
    fn flush(&self, old_tag: u16, header: Header, chain: Chain) {
        let mut table = self.table.lock();
        let awaited = table.entries.values_mut().find(|entry| {
            entry.tag == old_tag || entry.flushes.iter().any(|(flush, _)| flush.tag == old_tag)
        });
        match awaited {
            Some(entry) => entry.flushes.push((header, chain)),
            None => complete(header, chain, Ok(Reply::new())),
        }
    }
}

impl Protocol for InFlightTable {
    type Request = Request;
    type Reply = Result<Reply>;

    /// Registers a chain, and returns it unless it is a Tflush or is malformed. This never blocks.
    fn begin(&self, chain: Chain) -> Option<Request> {
        let has_room = chain.writable().len() >= MIN_REPLY_LEN;
        let Some(header) = Header::read(chain.readable()).filter(|_| has_room) else {
            chain.fail(&DeviceError::new("a 9p request has no header, or no room for a reply"));
            return None;
        };
        if header.op == op::TFLUSH {
            match header.flushed_tag(chain.readable()) {
                Ok(old_tag) => self.flush(old_tag, header, chain),
                Err(error) => complete(header, chain, Err(error)),
            }
            return None;
        }
        let mut table = self.table.lock();
        let key = table.next_key;
        table.next_key += 1;
        table.entries.insert(key, Entry { tag: header.tag, flushes: Vec::new() });
        Some(Request { header, chain, key })
    }

    fn kind(request: &Request) -> u8 {
        request.header.op
    }

    fn serve(&self, Request { header, chain, .. }: &Request) -> Result<Reply> {
        self.server.serve(*header, chain.readable(), chain.writable())
    }

    /// Sets a request that has not started aside until after a pause, together with its flushes.
    fn postpone(&self, Request { chain, key, .. }: Request) {
        let mut table = self.table.lock();
        chain.postpone();
        let flushes = table.entries.remove(&key).into_iter().flat_map(|entry| entry.flushes);
        for (_, chain) in flushes {
            chain.postpone();
        }
    }

    fn end(&self, Request { header, chain, key }: Request, reply: Result<Reply>) {
        let written = header.write_reply(chain.writable(), reply);
        // The chain is completed under the lock, so that no Tflush can miss the request and yet
        // overtake its reply.
        let mut table = self.table.lock();
        chain.complete(written);
        let entry = table.entries.remove(&key);
        for (header, chain) in entry.into_iter().flat_map(|entry| entry.flushes) {
            complete(header, chain, Ok(Reply::new()));
        }
    }
}

/// Completes `chain` with the reply to the request that has `header`.
fn complete(header: Header, chain: Chain, reply: Result<Reply>) {
    let written = header.write_reply(chain.writable(), reply);
    chain.complete(written);
}
