//! Parsing and completing one block request (virtio 1.2, section 5.2.6). The driver sends a header
//! and any data, and the device returns any data and a status byte.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use quoll_base::log_limit::LogLimit;
use quoll_base::trace::TracePoint;
use quoll_block::{DiskOperation, Image, IoVec, IoVecMut, Operation};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{BlkOptions, BlockBackend, DiskAction, DiskError};
use crate::{Chain, DeviceError};
use quoll_base::memory::Buffers;

pub(super) const SECTOR_SIZE: u32 = 512;
/// The maximum size of one discard or write-zeroes request: 1 GiB, which is a whole number of
/// blocks of any size.
pub(super) const MAX_DISCARD_SECTORS: u32 = 1 << 21;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RequestHeader {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// The `struct virtio_blk_discard_write_zeroes` that follows the header of a discard or
/// write-zeroes request.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct DiscardSegment {
    sector: U64,
    num_sectors: U32,
    flags: U32,
}

/// The validated contents of a request.
struct ParsedRequest {
    operation: DiskOperation,
    bytes: Range<u64>,
    /// For a write of zeros, whether their space may be unmapped.
    zeros: Option<bool>,
}

/// A well-formed request for the image.
pub(super) struct Request {
    chain: Chain,
    pub(super) operation: DiskOperation,
    /// The affected bytes of the disk, which are none for a flush.
    pub(super) bytes: Range<u64>,
    zeros: Option<bool>,
    pub(super) arrived: Instant,
    /// The `errno` with which fault injection fails the request.
    pub(super) injected_errno: Option<i32>,
}

impl Request {
    pub(super) fn len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Sets the request aside until after the pause.
    pub(super) fn postpone(self) {
        self.chain.postpone();
    }

    /// Completes the request with `VIRTIO_BLK_S_IOERR`, without counting that as a failure of the
    /// disk.
    pub(super) fn cancel(self) {
        complete_with_status(self.chain, VIRTIO_BLK_S_IOERR);
    }
}

/// A request that has been submitted to the image.
pub(super) struct InFlightRequest {
    request: Request,
    image: Arc<Image>,
    write_through: bool,
}

/// Parses, starts and completes the requests of one device.
pub(super) struct RequestHandler {
    pub(super) backend: Arc<BlockBackend>,
    pub(super) options: BlkOptions,
    pub(super) report: Box<dyn Fn(DiskError) + Send>,
    pub(super) log: LogLimit,
}

/// Splits the device-writable part of a request into the data buffer and the status byte.
fn split_status(chain: &Chain) -> Option<(Buffers<'_>, Buffers<'_>)> {
    let writable = chain.writable();
    writable.len().checked_sub(1).and_then(|at| writable.split_at(at))
}

fn complete_with_status(chain: Chain, status: u32) {
    if let Some((_, mut status_byte)) = split_status(&chain) {
        status_byte.copy_from(&status.to_le_bytes()[..1]);
    }
    chain.trace(TracePoint::DiskComplete, format_args!("status {status}"));
    // The used length has to include the status byte, even if the data before it is not valid.
    let len = chain.writable().len();
    chain.complete(len);
}

impl RequestHandler {
    /// Parses a request. One that does not need the image is completed here, and any other is
    /// returned.
    pub(super) fn accept(&self, chain: Chain) -> Option<Request> {
        let Some(parsed) =
            split_status(&chain).map(|(writable, _)| self.parse(chain.readable(), writable))
        else {
            chain.fail(&DeviceError::new("a disk request has no room for its status"));
            return None;
        };
        let ParsedRequest { operation, bytes, zeros } = match parsed {
            Ok(parsed) => parsed,
            Err(status) => {
                complete_with_status(chain, status);
                return None;
            }
        };
        let point = match operation {
            DiskOperation::Read => TracePoint::DiskRead,
            DiskOperation::Write => TracePoint::DiskWrite,
            DiskOperation::Discard => TracePoint::DiskDiscard,
            _ => TracePoint::DiskFlush,
        };
        let [sector, num_sectors] =
            [bytes.start, bytes.end - bytes.start].map(|n| n / u64::from(SECTOR_SIZE));
        chain.trace(point, format_args!("sector {sector} nsectors {num_sectors}"));
        Some(Request {
            chain,
            operation,
            bytes,
            zeros,
            arrived: Instant::now(),
            injected_errno: None,
        })
    }

    /// Returns what is asked of the image, or else the status with which to complete the request.
    fn parse(
        &self,
        mut readable: Buffers<'_>,
        mut writable: Buffers<'_>,
    ) -> Result<ParsedRequest, u32> {
        let header: RequestHeader = readable.read_obj().ok_or(VIRTIO_BLK_S_IOERR)?;
        let mut sector = header.sector.get();
        let mut zeros = None;
        let may_write = writable.is_empty() && !self.options.read_only;
        let (operation, len, allowed) = match header.kind.get() {
            VIRTIO_BLK_T_IN => (DiskOperation::Read, writable.len() as u64, readable.is_empty()),
            VIRTIO_BLK_T_OUT => (DiskOperation::Write, readable.len() as u64, may_write),
            VIRTIO_BLK_T_FLUSH => {
                return Ok(ParsedRequest { operation: DiskOperation::Flush, bytes: 0..0, zeros });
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
                let segment: DiscardSegment = readable.read_obj().ok_or(VIRTIO_BLK_S_IOERR)?;
                if !offered || segment.flags.get() & !flags != 0 || !readable.is_empty() {
                    return Err(VIRTIO_BLK_S_UNSUPP);
                }
                sector = segment.sector.get();
                zeros = Some(segment.flags != 0 && self.backend.discards);
                let len = u64::from(segment.num_sectors) * u64::from(SECTOR_SIZE);
                (operation, len, may_write && segment.num_sectors <= MAX_DISCARD_SECTORS)
            }
            VIRTIO_BLK_T_GET_ID => {
                let mut serial = Vec::from(self.options.serial.as_str());
                serial.resize(VIRTIO_BLK_ID_BYTES as usize, 0);
                writable.copy_from(&serial);
                return Err(VIRTIO_BLK_S_OK);
            }
            _ => return Err(VIRTIO_BLK_S_UNSUPP),
        };
        let Some(bytes) = self.blocks(sector, len).filter(|_| allowed) else {
            self.backend.statistics.lock().counters_mut(operation).invalid += 1;
            return Err(VIRTIO_BLK_S_IOERR);
        };
        Ok(ParsedRequest { operation, bytes, zeros })
    }

    /// Returns the range of `len` bytes from `sector`, if it consists of whole blocks of the disk.
    fn blocks(&self, sector: u64, len: u64) -> Option<Range<u64>> {
        let start = sector.checked_mul(SECTOR_SIZE.into())?;
        let end = start.checked_add(len).filter(|end| *end <= self.backend.size())?;
        (start | len).is_multiple_of(self.options.logical_block_size.into()).then_some(start..end)
    }

    /// Prepares a request for submission to `image`, or completes it if it does not get that far.
    pub(super) fn start(
        &self,
        request: Request,
        image: Option<&Arc<Image>>,
        write_through: bool,
    ) -> Option<InFlightRequest> {
        let is_ignored = request.operation == DiskOperation::Discard && !self.backend.discards;
        match (request.injected_errno, image) {
            (Some(errno), _) => self.complete_request(request, Some(describe_errno(errno))),
            (None, None) => self.complete_request(request, Some(describe_errno(libc::ENOMEDIUM))),
            (None, Some(_)) if is_ignored => self.complete_request(request, None),
            (None, Some(image)) => {
                return Some(InFlightRequest { request, image: image.clone(), write_through });
            }
        }
        None
    }

    /// Completes a request that the image has finished, and returns its length.
    pub(super) fn finish(
        &self,
        started: InFlightRequest,
        result: Result<(), quoll_block::Error>,
    ) -> u64 {
        let len = started.request.len();
        let failure = result.err().map(|error| {
            self.log.warn(format_args!("{error}"));
            error.os_error().map_or_else(|| (libc::EIO, error.to_string()), describe_errno)
        });
        self.complete_request(started.request, failure);
        len
    }

    /// Completes or postpones a request, and updates the statistics. `failure` holds the `errno`
    /// and the reason if the request has failed.
    fn complete_request(&self, request: Request, failure: Option<(i32, String)>) {
        let len = request.len();
        let Request { chain, operation, bytes, arrived, .. } = request;
        // A request that has failed may have changed some of its bytes.
        if matches!(operation, DiskOperation::Write | DiskOperation::Discard) {
            self.backend.write_log().record(bytes.clone());
        }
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
            // The error is reported before the request is postponed, so that no resume can come
            // between the two and miss the request.
            (self.report)(DiskError { operation, action, errno, reason });
            match action {
                DiskAction::Stop => return chain.postpone(),
                DiskAction::Report => failed = true,
                DiskAction::Ignore => {}
            }
        }
        let now = Instant::now();
        let mut statistics = self.backend.statistics.lock();
        statistics.last_request = Some(now);
        if operation == DiskOperation::Write && !failed {
            statistics.highest_write = statistics.highest_write.max(bytes.end);
        }
        let counters = statistics.counters_mut(operation);
        counters.time += now - arrived;
        if failed {
            counters.failed += 1;
        } else {
            counters.operations += 1;
            counters.bytes += len;
        }
        drop(statistics);
        complete_with_status(chain, if failed { VIRTIO_BLK_S_IOERR } else { VIRTIO_BLK_S_OK });
    }
}

fn describe_errno(errno: i32) -> (i32, String) {
    let text = io::Error::from_raw_os_error(errno).to_string();
    (errno, text.split(" (os error").next().unwrap_or_default().to_owned())
}

impl quoll_block::Request for InFlightRequest {
    fn operation(&mut self) -> (&Image, Operation<'_>) {
        let Request { chain, operation, bytes, zeros, .. } = &self.request;
        let offset = bytes.start;
        let len = bytes.end - bytes.start;
        let operation = match (operation, *zeros) {
            (DiskOperation::Read, _) => {
                let writable =
                    split_status(chain).map(|(writable, _)| writable.iovecs()).unwrap_or_default();
                // SAFETY: the vectors name guest memory, which stays mapped while the chain lives.
                Operation::Read(unsafe { IoVecMut::from_raw(&writable) }, offset)
            }
            (DiskOperation::Write, None) => {
                let readable = chain.readable().split_at(size_of::<RequestHeader>());
                let readable = readable.map(|(_, data)| data.iovecs()).unwrap_or_default();
                // SAFETY: the vectors name guest memory, which stays mapped while the chain lives.
                Operation::Write(unsafe { IoVec::from_raw(&readable) }, offset)
            }
            (DiskOperation::Write, Some(unmap)) => Operation::WriteZeros { offset, len, unmap },
            (DiskOperation::Discard, _) => Operation::Discard { offset, len },
            // A flush is the only other operation that a request can hold.
            _ => Operation::Flush,
        };
        (&self.image, operation)
    }

    fn is_durable(&self) -> bool {
        self.write_through && self.request.operation == DiskOperation::Write
    }
}
