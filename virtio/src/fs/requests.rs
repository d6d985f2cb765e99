//! FUSE requests on their way from the virtqueues to the server (virtio 1.2, section 5.11.6).
//!
//! The high-priority queue carries FORGET and INTERRUPT, which get no reply. A guest under memory
//! pressure sends thousands of them, so one thread serves all that have gathered.
//!
//! A request that waits for a lock keeps its chain but no thread. It goes back into its queue when
//! the guest may have unlocked something, and on a timer, because the host does not say when its
//! own programs unlock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quoll_base::timer::Timer;
use quoll_fs::fuse::wire::{InHeader, OutHeader};
use quoll_fs::fuse::{Outcome, Server, has_reply, may_unblock};

use crate::share::Protocol;
use crate::{Chain, DeviceError, Queue};

const REQUEST_QUEUE: usize = 1;
/// How long a request that waits for a lock is left before it is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Message {
    header: InHeader,
    chain: Chain,
}

pub(super) enum Request {
    Single(Message),
    /// All messages without a reply that have gathered by the time that a thread takes them.
    Gathered,
}

pub(super) struct FuseRequests {
    server: Arc<Server>,
    queues: Vec<Queue>,
    /// The messages that a [`Request::Gathered`] will serve.
    gathered: Mutex<Vec<Message>>,
    /// The requests that wait for a lock, the oldest first.
    blocked: Mutex<Vec<Chain>>,
    retry_timer: Arc<Timer>,
}

impl FuseRequests {
    pub(super) fn new(server: Arc<Server>, queues: &[Queue], retry_timer: Arc<Timer>) -> Self {
        let queues = queues.into();
        Self { server, queues, gathered: Mutex::default(), blocked: Mutex::default(), retry_timer }
    }

    fn serve_message(&self, Message { header, chain }: &Message) -> Outcome {
        self.server.serve(*header, chain.readable(), chain.writable())
    }

    fn serve_gathered(&self) {
        let messages = std::mem::take(&mut *self.gathered.lock());
        let mut unblocks = false;
        for message in &messages {
            self.serve_message(message);
            unblocks |= may_unblock(message.header.opcode);
        }
        Queue::batch_all(&self.queues, || {
            for message in messages {
                message.chain.complete(0);
            }
        });
        if unblocks {
            self.retry_blocked();
        }
    }

    fn block(&self, chain: Chain) {
        let mut blocked = self.blocked.lock();
        // A pause that has begun may have looked for blocked requests already.
        if !self.queues[REQUEST_QUEUE].is_running() {
            return chain.postpone();
        }
        if blocked.is_empty() {
            self.retry_timer.set(Some(RETRY_INTERVAL));
        }
        blocked.push(chain);
    }

    /// Puts the requests that wait for a lock back at the head of their queue.
    pub(super) fn retry_blocked(&self) {
        let blocked = std::mem::take(&mut *self.blocked.lock());
        if !blocked.is_empty() {
            for chain in blocked.into_iter().rev() {
                chain.put_back();
            }
            self.queues[REQUEST_QUEUE].kick();
        }
    }

    /// Sets the requests that wait for a lock aside until after a pause.
    pub(super) fn postpone_blocked(&self) {
        for chain in self.blocked.lock().drain(..) {
            chain.postpone();
        }
    }
}

impl Protocol for FuseRequests {
    type Request = Request;
    type Reply = Outcome;

    fn begin(&self, chain: Chain) -> Option<Request> {
        let has_room = chain.writable().len() >= size_of::<OutHeader>();
        let header = chain.readable().read_obj::<InHeader>();
        let Some(header) = header.filter(|header| has_room || !has_reply(header.opcode)) else {
            chain.fail(&DeviceError::new("a FUSE request has no header, or no room for a reply"));
            return None;
        };
        let message = Message { header, chain };
        if has_reply(header.opcode) {
            return Some(Request::Single(message));
        }
        let mut gathered = self.gathered.lock();
        gathered.push(message);
        (gathered.len() == 1).then_some(Request::Gathered)
    }

    fn kind(request: &Request) -> u8 {
        match request {
            Request::Single(message) => message.header.opcode.try_into().unwrap_or(u8::MAX),
            Request::Gathered => 0,
        }
    }

    fn serve(&self, request: &Request) -> Outcome {
        match request {
            Request::Single(message) => self.serve_message(message),
            Request::Gathered => {
                self.serve_gathered();
                Outcome::Done(0)
            }
        }
    }

    fn end(&self, request: Request, outcome: Outcome) {
        let Request::Single(Message { header, chain }) = request else { return };
        match outcome {
            Outcome::Blocked => self.block(chain),
            Outcome::Done(written) => {
                chain.complete(written);
                if may_unblock(header.opcode) {
                    self.retry_blocked();
                }
            }
        }
    }

    fn postpone(&self, request: Request) {
        match request {
            Request::Single(message) => message.chain.postpone(),
            Request::Gathered => {
                for message in self.gathered.lock().drain(..) {
                    message.chain.postpone();
                }
            }
        }
    }
}
