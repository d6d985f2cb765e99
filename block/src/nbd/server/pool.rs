//! The memory for one client's payloads: used again and again, and never more than a budget.

use std::ops::{Deref, DerefMut};

use crate::Buffer;
use crate::nbd::wire::MAX_PAYLOAD;

/// For payloads in use and spare ones together. The largest request needs it all.
const BUDGET: usize = MAX_PAYLOAD as usize;
const SMALLEST: usize = 4096;

/// The first bytes of a buffer. They start out as whatever this client's last payload left.
#[derive(Default)]
pub(super) struct Payload {
    buffer: Buffer,
    len: usize,
}

impl Payload {
    pub(super) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Payload {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

impl DerefMut for Payload {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.len]
    }
}

#[derive(Default)]
pub(super) struct Pool {
    /// By the logarithm of their size. The last to come back is the warmest, and goes out first.
    spare: [Vec<Buffer>; BUDGET.ilog2() as usize + 1],
    spare_bytes: usize,
    lent_bytes: usize,
}

impl Pool {
    /// `None` until enough has been given back. `len` is at most [`MAX_PAYLOAD`].
    pub(super) fn take(&mut self, len: usize) -> Option<Payload> {
        if len == 0 {
            return Some(Payload::default());
        }
        let size = len.next_power_of_two().max(SMALLEST);
        if self.lent_bytes + size > BUDGET {
            return None;
        }
        self.lent_bytes += size;
        let spare = self.spare[size.ilog2() as usize].pop().inspect(|_| self.spare_bytes -= size);
        for spare in self.spare.iter_mut().rev() {
            while self.lent_bytes + self.spare_bytes > BUDGET
                && let Some(unwanted) = spare.pop()
            {
                self.spare_bytes -= unwanted.len();
            }
        }
        Some(Payload { buffer: spare.unwrap_or_else(|| Buffer::new(size)), len })
    }

    pub(super) fn give_back(&mut self, Payload { buffer, .. }: Payload) {
        if let Some(class) = buffer.len().checked_ilog2() {
            self.lent_bytes -= buffer.len();
            self.spare_bytes += buffer.len();
            self.spare[class as usize].push(buffer);
        }
    }
}
