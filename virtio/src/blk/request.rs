//! Serving one request: a header and data from the driver, then data and a status byte from us.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use quoll_block::{Image, IoVec, IoVecMut, Operation};
use quoll_devices::log_limit::LogLimit;
use quoll_devices::trace::TracePoint;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{Backend, DiskAction, DiskError, DiskOperation, Options};
use crate::{Buffers, Chain, Fault};

pub(super) const SECTOR_SIZE: u32 = 512;
/// The most that one request zeros or discards: 1 GiB, which is whole blocks of any size.
pub(super) const MAX_CLEARED_SECTORS: u32 = 1 << 21;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// What follows the header of a request to discard or to write zeros.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Stretch {
    sector: U64,
    count: U32,
    flags: U32,
}

/// What a driver wants of the image.
struct Wish {
    operation: DiskOperation,
    bytes: Range<u64>,
    /// For a write of zeros: whether their space may go.
    zeros: Option<bool>,
}

/// A well-formed request for the image.
pub(super) struct Request {
    chain: Chain,
    pub(super) operation: DiskOperation,
    /// Empty for a flush.
    pub(super) bytes: Range<u64>,
    zeros: Option<bool>,
    pub(super) arrived: Instant,
    /// The error number that a fault gives it.
    pub(super) injected: Option<i32>,
}

impl Request {
    pub(super) fn len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Leaves it for after the pause.
    pub(super) fn postpone(self) {
        self.chain.postpone();
    }

    /// Fails it through no fault of the disk's.
    pub(super) fn cancel(self) {
        answer(self.chain, VIRTIO_BLK_S_IOERR);
    }
}

/// A request that the image has.
pub(super) struct Started {
    request: Request,
    image: Arc<Image>,
    write_through: bool,
}

/// What it takes to judge and to answer requests.
pub(super) struct Disk {
    pub(super) backend: Arc<Backend>,
    pub(super) options: Options,
    pub(super) report: Box<dyn Fn(DiskError) + Send>,
    pub(super) log: LogLimit,
}

/// The room for data, and that for the status.
fn split(chain: &Chain) -> Option<(Buffers<'_>, Buffers<'_>)> {
    let room = chain.writable();
    room.len().checked_sub(1).and_then(|at| room.split_at(at))
}

fn answer(chain: Chain, status: u32) {
    if let Some((_, mut last)) = split(&chain) {
        last.copy_from(&status.to_le_bytes()[..1]);
    }
    chain.trace(TracePoint::DiskComplete, format_args!("status {status}"));
    // The length has to reach the status, even where the data before it is void.
    let len = chain.writable().len();
    chain.complete(len);
}

impl Disk {
    /// Answers a request that does not need the image, and returns any other.
    pub(super) fn accept(&self, chain: Chain) -> Option<Request> {
        let Some(parsed) = split(&chain).map(|(room, _)| self.parse(chain.readable(), room)) else {
            chain.fail(&Fault::new("a disk request has no room for its status"));
            return None;
        };
        let Wish { operation, bytes, zeros } = match parsed {
            Ok(parsed) => parsed,
            Err(status) => {
                answer(chain, status);
                return None;
            }
        };
        let point = match operation {
            DiskOperation::Read => TracePoint::DiskRead,
            DiskOperation::Write => TracePoint::DiskWrite,
            DiskOperation::Flush => TracePoint::DiskFlush,
            DiskOperation::Discard => TracePoint::DiskDiscard,
        };
        let [sector, count] =
            [bytes.start, bytes.end - bytes.start].map(|n| n / u64::from(SECTOR_SIZE));
        chain.trace(point, format_args!("sector {sector} nsectors {count}"));
        Some(Request { chain, operation, bytes, zeros, arrived: Instant::now(), injected: None })
    }

    /// What is asked of the image, or else the status to answer with.
    fn parse(&self, mut sent: Buffers<'_>, mut room: Buffers<'_>) -> Result<Wish, u32> {
        let header: Header = sent.read_obj().ok_or(VIRTIO_BLK_S_IOERR)?;
        let (mut sector, mut zeros) = (header.sector.get(), None);
        let may_write = room.is_empty() && !self.options.read_only;
        let (operation, len, allowed) = match header.kind.get() {
            VIRTIO_BLK_T_IN => (DiskOperation::Read, room.len() as u64, sent.is_empty()),
            VIRTIO_BLK_T_OUT => (DiskOperation::Write, sent.len() as u64, may_write),
            VIRTIO_BLK_T_FLUSH => {
                return Ok(Wish { operation: DiskOperation::Flush, bytes: 0..0, zeros });
            }
            kind @ (VIRTIO_BLK_T_DISCARD | VIRTIO_BLK_T_WRITE_ZEROES) => {
                let (operation, offered, flags) = match kind {
                    VIRTIO_BLK_T_DISCARD => (DiskOperation::Discard, self.options.discard, 0),
                    _ => (
                        DiskOperation::Write,
                        self.options.write_zeros,
                        VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
                    ),
                };
                let stretch: Stretch = sent.read_obj().ok_or(VIRTIO_BLK_S_IOERR)?;
                if !offered || stretch.flags.get() & !flags != 0 || !sent.is_empty() {
                    return Err(VIRTIO_BLK_S_UNSUPP);
                }
                (sector, zeros) =
                    (stretch.sector.get(), Some(stretch.flags != 0 && self.backend.discards));
                let len = u64::from(stretch.count) * u64::from(SECTOR_SIZE);
                (operation, len, may_write && stretch.count <= MAX_CLEARED_SECTORS)
            }
            VIRTIO_BLK_T_GET_ID => {
                let mut serial = Vec::from(self.options.serial.as_str());
                serial.resize(VIRTIO_BLK_ID_BYTES as usize, 0);
                room.copy_from(&serial);
                return Err(VIRTIO_BLK_S_OK);
            }
            _ => return Err(VIRTIO_BLK_S_UNSUPP),
        };
        let Some(bytes) = self.blocks(sector, len).filter(|_| allowed) else {
            self.backend.statistics.lock().of(operation).invalid += 1;
            return Err(VIRTIO_BLK_S_IOERR);
        };
        Ok(Wish { operation, bytes, zeros })
    }

    /// `len` bytes from `sector`, if they are whole blocks of the disk.
    fn blocks(&self, sector: u64, len: u64) -> Option<Range<u64>> {
        let start = sector.checked_mul(SECTOR_SIZE.into())?;
        let end = start.checked_add(len).filter(|end| *end <= self.backend.size())?;
        (start | len).is_multiple_of(self.options.logical_block_size.into()).then_some(start..end)
    }

    /// Readies a request for `image`, or answers it if it does not get that far.
    pub(super) fn start(
        &self,
        request: Request,
        image: Option<&Arc<Image>>,
        write_through: bool,
    ) -> Option<Started> {
        let is_ignored = request.operation == DiskOperation::Discard && !self.backend.discards;
        match (request.injected, image) {
            (Some(errno), _) => self.conclude(request, Some(explained(errno))),
            (None, None) => self.conclude(request, Some(explained(libc::ENOMEDIUM))),
            (None, Some(_)) if is_ignored => self.conclude(request, None),
            (None, Some(image)) => {
                return Some(Started { request, image: image.clone(), write_through });
            }
        }
        None
    }

    /// Returns the request's length.
    pub(super) fn finish(&self, started: Started, result: Result<(), quoll_block::Error>) -> u64 {
        let len = started.request.len();
        let failure = result.err().map(|error| {
            self.log.warn(format_args!("{error}"));
            error.os_error().map_or_else(|| (libc::EIO, error.to_string()), explained)
        });
        self.conclude(started.request, failure);
        len
    }

    /// Completes or postpones a request, which may have failed with an error number and a reason.
    fn conclude(&self, request: Request, failure: Option<(i32, String)>) {
        let (len, Request { chain, operation, bytes, arrived, .. }) = (request.len(), request);
        let mut failed = false;
        if let Some((errno, reason)) = failure {
            let policy = match operation {
                DiskOperation::Read => self.options.on_read_error,
                _ => self.options.on_write_error,
            };
            let action = policy.action(errno);
            if action == DiskAction::Stop {
                self.backend.statistics.lock().stopped_by.get_or_insert(errno);
            }
            // Before the request is let go, so that no resume can come between and miss it.
            (self.report)(DiskError { operation, action, errno, reason });
            match action {
                DiskAction::Stop => return chain.postpone(),
                DiskAction::Report => failed = true,
                DiskAction::Ignore => {}
            }
        }
        let (now, mut statistics) = (Instant::now(), self.backend.statistics.lock());
        statistics.last_request = Some(now);
        if operation == DiskOperation::Write && !failed {
            statistics.highest_write = statistics.highest_write.max(bytes.end);
        }
        let counters = statistics.of(operation);
        counters.time += now - arrived;
        if failed {
            counters.failed += 1;
        } else {
            counters.operations += 1;
            counters.bytes += len;
        }
        drop(statistics);
        answer(chain, if failed { VIRTIO_BLK_S_IOERR } else { VIRTIO_BLK_S_OK });
    }
}

fn explained(errno: i32) -> (i32, String) {
    let text = io::Error::from_raw_os_error(errno).to_string();
    (errno, text.split(" (os error").next().unwrap_or_default().to_owned())
}

impl quoll_block::Request for Started {
    fn operation(&mut self) -> (&Image, Operation<'_>) {
        let Request { chain, operation, bytes, zeros, .. } = &self.request;
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        let operation = match (operation, *zeros) {
            (DiskOperation::Read, _) => {
                let room = split(chain).map(|(room, _)| room.iovecs()).unwrap_or_default();
                // SAFETY: the vectors name guest memory, which stays mapped while the chain lives.
                Operation::Read(unsafe { IoVecMut::from_raw(&room) }, offset)
            }
            (DiskOperation::Write, None) => {
                let sent = chain.readable().split_at(size_of::<Header>());
                let sent = sent.map(|(_, data)| data.iovecs()).unwrap_or_default();
                // SAFETY: the vectors name guest memory, which stays mapped while the chain lives.
                Operation::Write(unsafe { IoVec::from_raw(&sent) }, offset)
            }
            (DiskOperation::Write, Some(unmap)) => Operation::WriteZeros { offset, len, unmap },
            (DiskOperation::Discard, _) => Operation::Discard { offset, len },
            (DiskOperation::Flush, _) => Operation::Flush,
        };
        (&self.image, operation)
    }

    fn is_durable(&self) -> bool {
        self.write_through && self.request.operation == DiskOperation::Write
    }
}
