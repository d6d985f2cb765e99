//! Requests on their way in: many small ones to a system call, and large payloads without a copy.

use std::io;
use std::ops::Range;

use zerocopy::FromBytes;

use crate::IoVecMut;
use crate::nbd::socket::Socket;
use crate::nbd::wire::RequestHeader;

const CAPACITY: usize = 160 << 10;
const HEADER: usize = size_of::<RequestHeader>();
/// From this length on, a payload costs more to copy than a system call does.
const LARGE: usize = 32 << 10;

pub(super) struct Inbox {
    bytes: Box<[u8]>,
    unused: Range<usize>,
    /// Whether the last request had a large payload, as the next then tends to have.
    expects_large: bool,
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; CAPACITY].into(), unused: 0..0, expects_large: false }
    }

    pub(super) fn peek(&self) -> Option<RequestHeader> {
        RequestHeader::read_from_prefix(&self.bytes[self.unused.clone()]).ok().map(|it| it.0)
    }

    /// Passes the header that has been peeked at, which `payload` bytes follow.
    pub(super) fn advance(&mut self, payload: usize) {
        self.skip(HEADER);
        self.expects_large = payload >= LARGE;
    }

    /// Returns up to `limit` bytes, and passes them.
    pub(super) fn skip(&mut self, limit: usize) -> &[u8] {
        let start = self.unused.start;
        self.unused.start += limit.min(self.unused.len());
        &self.bytes[start..self.unused.start]
    }

    /// Receives the rest of a `payload`, and what follows. Less than a header may be left unused.
    ///
    /// Returns how much went into `payload`, and whether the socket may have more.
    pub(super) fn receive(
        &mut self,
        socket: &Socket,
        payload: &mut [u8],
        flags: i32,
    ) -> io::Result<(usize, bool)> {
        self.bytes.copy_within(self.unused.clone(), 0);
        self.unused = 0..self.unused.len();
        let room = if std::mem::take(&mut self.expects_large) { HEADER } else { CAPACITY };
        self.expects_large = room == HEADER && !payload.is_empty();
        let wanted = payload.len();
        let mut target = IoVecMut::from(payload);
        target.push(&mut self.bytes[self.unused.end..room]);
        let offered = target.len();
        let len = socket.receive(target, flags)?;
        self.unused.end += len.saturating_sub(wanted);
        Ok((len.min(wanted), len == offered))
    }
}
