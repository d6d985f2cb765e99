//! What a request means: whether it is allowed, what it asks of the image, and its reply.

use std::sync::Arc;

use super::NbdServer;
use super::handshake::{ALLOCATION_ID, Terms};
use super::outbox::Reply;
use super::pool::Payload;
use crate::format::PROBE_LEN;
use crate::iovec::at_most;
use crate::nbd::wire::{self, RequestHeader, chunk, command, errno, flag, state};
use crate::storage::Storage;
use crate::{Error, ErrorKind, Image, IoVec, Operation, Request};

/// The most extents that one reply looks at.
const MAX_EXTENTS: usize = 4096;
/// A read this long is worth a look at the map, which may show that there is nothing to read.
const LONG_READ: usize = 64 << 10;

pub(super) struct Command {
    image: Arc<Image>,
    terms: Terms,
    pub(super) kind: u16,
    flags: u16,
    cookie: u64,
    /// In the export, and in the image.
    offset: u64,
    place: u64,
    len: u32,
    may_unmap: bool,
    /// Whether it is a read whose reply can be a hole.
    is_hole: bool,
    /// The protocol's number for why it has failed.
    error: Option<u32>,
    pub(super) payload: Payload,
}

impl Command {
    pub(super) fn new(server: &NbdServer, terms: Terms, header: &RequestHeader) -> Self {
        let mut this = Self {
            image: server.image.clone(),
            terms,
            kind: header.command.get(),
            flags: header.flags.get(),
            cookie: header.cookie.get(),
            offset: header.offset.get(),
            place: header.offset.get().saturating_add(server.offset),
            len: header.len.get(),
            may_unmap: server.discard,
            is_hole: false,
            error: None,
            payload: Payload::default(),
        };
        this.error = this.find_fault();
        this
    }

    fn find_fault(&self) -> Option<u32> {
        let (flags, max_len) = match self.kind {
            command::READ if self.terms.structured => (flag::DONT_FRAGMENT, wire::MAX_PAYLOAD),
            command::READ | command::WRITE => (0, wire::MAX_PAYLOAD),
            command::FLUSH => (0, 0),
            command::TRIM | command::CACHE => (0, u32::MAX),
            command::WRITE_ZEROES => (flag::NO_HOLE | flag::FAST_ZERO, u32::MAX),
            command::BLOCK_STATUS if self.terms.allocation && self.len > 0 => {
                (flag::ONE_EXTENT, u32::MAX)
            }
            _ => return Some(errno::INVAL),
        };
        if self.flags & !(flags | flag::FUA) != 0 || self.len > max_len {
            Some(errno::INVAL)
        } else if self.is_change() && self.image.is_read_only() {
            Some(errno::PERM)
        } else if self.place.saturating_add(self.len.into()) > self.image.size() {
            let adds_data = matches!(self.kind, command::WRITE | command::WRITE_ZEROES);
            Some(if adds_data { errno::NOSPC } else { errno::INVAL })
        } else {
            None
        }
    }

    fn is_change(&self) -> bool {
        matches!(self.kind, command::WRITE | command::TRIM | command::WRITE_ZEROES)
    }

    fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    fn unmaps(&self) -> bool {
        self.may_unmap && !self.has(flag::NO_HOLE)
    }

    /// The bytes that follow the header, even that of a bad request.
    pub(super) fn incoming(&self) -> usize {
        if self.kind == command::WRITE { self.len as usize } else { 0 }
    }

    /// The payload that it must be given.
    pub(super) fn memory_needed(&self) -> usize {
        match self.kind {
            _ if self.error.is_some() || self.is_hole => 0,
            command::READ | command::WRITE | command::CACHE => {
                self.len.min(wire::MAX_PAYLOAD) as usize
            }
            command::BLOCK_STATUS => 8 * if self.has(flag::ONE_EXTENT) { 1 } else { MAX_EXTENTS },
            _ => 0,
        }
    }

    /// Whether [`prepare`](Self::prepare) may wait for what other requests hold.
    pub(super) fn must_be_alone(&self) -> bool {
        self.error.is_none() && (self.kind == command::BLOCK_STATUS || self.has(flag::FAST_ZERO))
    }

    /// Does what a queue cannot, and returns whether anything is left for one.
    pub(super) fn prepare(&mut self) -> Result<bool, Error> {
        match self.kind {
            _ if self.error.is_some() || self.is_hole => Ok(false),
            command::BLOCK_STATUS => self.list_extents().map(|()| false),
            command::TRIM => Ok(self.may_unmap),
            command::WRITE_ZEROES if self.has(flag::FAST_ZERO) && !self.zeros_are_fast() => {
                self.error = Some(errno::NOTSUP);
                Ok(false)
            }
            _ => Ok(true),
        }
    }

    fn may_be_hole(&self) -> bool {
        let is_read = self.kind == command::READ && self.error.is_none() && self.len > 0;
        is_read && self.terms.structured && !self.has(flag::DONT_FRAGMENT)
    }

    /// Spares a read whose bytes the map shows as a hole. For a short one, the look pays only if a
    /// hole `is_likely`. It never waits for another request.
    pub(super) fn look_for_hole(&mut self, is_likely: bool) {
        let (layer, len) = (&self.image.layer, self.len as usize);
        self.is_hole = if !self.may_be_hole() || len < LONG_READ && !is_likely {
            false
        } else if layer.qcow2().is_some() {
            layer.find_source(self.place, len).is_some_and(|it| it.place.is_none() && it.len == len)
        } else {
            let bytes = self.place..self.place + len as u64;
            let extent = layer.store().file().and_then(|file| file.extent(bytes).ok());
            extent.is_some_and(|it| it.zero && it.len == len as u64)
        };
    }

    /// For a read that has ended, notes and tells whether it has found nothing but zeros.
    pub(super) fn look_for_zeros(&mut self) -> Option<bool> {
        self.is_hole = self.may_be_hole() && IoVec::from(&*self.payload).is_zero();
        self.may_be_hole().then_some(self.is_hole)
    }

    /// Whether most of the zeros are sure not to be written as data.
    fn zeros_are_fast(&self) -> bool {
        let (layer, end) = (&self.image.layer, self.place + u64::from(self.len));
        if let Some(cluster) = self.image.cluster_size() {
            let has_zero_clusters = layer.qcow2().is_some_and(|it| it.has_zero_clusters());
            return has_zero_clusters && self.place.next_multiple_of(cluster) + cluster <= end;
        }
        // Only trying tells what a file system can, so the last bytes go first. A device may write.
        let sample = self.place.max(end.saturating_sub(4096)).max(PROBE_LEN as u64)..end;
        let file = layer.store().file().filter(|file| !file.is_fixed() && !sample.is_empty());
        file.is_some_and(|file| file.zero(sample, self.unmaps()).unwrap_or(false))
    }

    /// Fills the payload with the length and the state of each extent.
    fn list_extents(&mut self) -> Result<(), Error> {
        let (mut extents, mut done) = (Vec::<[u32; 2]>::new(), 0);
        for _ in 0..MAX_EXTENTS {
            let left = self.len - done;
            let extent = self.image.extent(self.place + u64::from(done), left.into())?;
            let len = wire::length(at_most(left as usize, extent.len)).get();
            let state = (u32::from(!extent.allocated) * state::HOLE)
                | (u32::from(extent.zero) * state::ZERO);
            match extents.last_mut() {
                Some([last_len, last_state]) if *last_state == state => *last_len += len,
                Some(_) if self.has(flag::ONE_EXTENT) => break,
                _ => extents.push([len, state]),
            }
            done += len;
            if done == self.len {
                break;
            }
        }
        self.payload.truncate(8 * extents.len());
        let bytes = extents.iter().flatten().flat_map(|number| number.to_be_bytes());
        self.payload.iter_mut().zip(bytes).for_each(|(target, byte)| *target = byte);
        Ok(())
    }

    pub(super) fn fail(&mut self, error: &Error) {
        self.error = Some(match (error.kind(), error.os_error()) {
            (_, Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG)) => errno::NOSPC,
            (_, Some(libc::EPERM | libc::EROFS)) | (ErrorKind::WouldChangeFormat, _) => errno::PERM,
            _ => errno::IO,
        });
    }

    pub(super) fn into_reply(mut self) -> Reply {
        let has_data = matches!(self.kind, command::READ | command::BLOCK_STATUS);
        if self.error.is_some() || !has_data || self.is_hole {
            self.payload.truncate(0);
        }
        let Self { cookie, payload, .. } = self;
        let (offset, len) = (self.offset.to_be_bytes(), self.len.to_be_bytes());
        match self.error {
            error if !has_data || !self.terms.structured => {
                Reply::simple(cookie, error.unwrap_or(0), payload)
            }
            // No message: the image's own would tell the client the host's paths.
            Some(error) => {
                Reply::chunk(cookie, chunk::ERROR, &[&error.to_be_bytes(), &[0; 2]], payload)
            }
            None if self.kind == command::BLOCK_STATUS => {
                Reply::chunk(cookie, chunk::STATUS, &[&ALLOCATION_ID.to_be_bytes()], payload)
            }
            None if self.len == 0 => Reply::chunk(cookie, chunk::NONE, &[], payload),
            None if self.is_hole => Reply::chunk(cookie, chunk::HOLE, &[&offset, &len], payload),
            None => Reply::chunk(cookie, chunk::DATA, &[&offset], payload),
        }
    }
}

impl Request for Command {
    fn operation(&mut self) -> (&Image, Operation<'_>) {
        let (offset, len, unmap) = (self.place, self.len.into(), self.unmaps());
        let operation = match self.kind {
            command::READ | command::CACHE => Operation::Read((&mut *self.payload).into(), offset),
            command::WRITE => Operation::Write((&*self.payload).into(), offset),
            command::WRITE_ZEROES => Operation::WriteZeros { offset, len, unmap },
            command::TRIM => Operation::Discard { offset, len },
            _ => Operation::Flush,
        };
        (&self.image, operation)
    }

    fn is_durable(&self) -> bool {
        self.is_change() && self.has(flag::FUA)
    }
}
