//! Serving one request: a header and data from the driver, then data and a status byte from us.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use quoll_block::{Image, IoVec, IoVecMut};
use quoll_devices::log_limit::LogLimit;
use quoll_devices::trace::TracePoint;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{Backend, DiskAction, DiskError, DiskOperation, Options};
use crate::{Buffers, Chain, Fault};

pub(super) const SECTOR_SIZE: u32 = 512;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// A well-formed request for the image.
pub(super) struct Request {
    chain: Chain,
    pub(super) operation: DiskOperation,
    /// Empty for a flush.
    pub(super) bytes: Range<u64>,
    pub(super) arrived: Instant,
    /// The error number that a fault gives it.
    pub(super) injected: Option<i32>,
}

/// What the threads of a device share.
pub(super) struct Disk {
    pub(super) backend: Arc<Backend>,
    pub(super) options: Options,
    pub(super) report: Box<dyn Fn(DiskError) + Send + Sync>,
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
        let (operation, bytes) = match parsed {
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
        };
        let [sector, count] =
            [bytes.start, bytes.end - bytes.start].map(|n| n / u64::from(SECTOR_SIZE));
        chain.trace(point, format_args!("sector {sector} nsectors {count}"));
        Some(Request { chain, operation, bytes, arrived: Instant::now(), injected: None })
    }

    /// What is asked of the image, or else the status to answer with.
    fn parse(
        &self,
        mut sent: Buffers<'_>,
        mut room: Buffers<'_>,
    ) -> Result<(DiskOperation, Range<u64>), u32> {
        let header: Header = sent.read_obj().ok_or(VIRTIO_BLK_S_IOERR)?;
        let (operation, len, allowed) = match header.kind.get() {
            VIRTIO_BLK_T_IN => (DiskOperation::Read, room.len(), sent.is_empty()),
            VIRTIO_BLK_T_OUT => {
                (DiskOperation::Write, sent.len(), room.is_empty() && !self.options.read_only)
            }
            VIRTIO_BLK_T_FLUSH => return Ok((DiskOperation::Flush, 0..0)),
            VIRTIO_BLK_T_GET_ID => {
                let mut serial = Vec::from(self.options.serial.as_str());
                serial.resize(VIRTIO_BLK_ID_BYTES as usize, 0);
                room.copy_from(&serial);
                return Err(VIRTIO_BLK_S_OK);
            }
            _ => return Err(VIRTIO_BLK_S_UNSUPP),
        };
        let Some(bytes) = self.blocks(header.sector.get(), len as u64).filter(|_| allowed) else {
            self.backend.statistics.lock().of(operation).invalid += 1;
            return Err(VIRTIO_BLK_S_IOERR);
        };
        Ok((operation, bytes))
    }

    /// `len` bytes from `sector`, if they are whole blocks of the disk.
    fn blocks(&self, sector: u64, len: u64) -> Option<Range<u64>> {
        let start = sector.checked_mul(SECTOR_SIZE.into())?;
        let end = start.checked_add(len).filter(|end| *end <= self.backend.size())?;
        (start | len).is_multiple_of(self.options.logical_block_size.into()).then_some(start..end)
    }

    /// Carries out a request, which may block, and completes or postpones it.
    pub(super) fn serve(&self, request: Request, write_through: bool) {
        let failure = self.execute(&request, write_through).err();
        let Request { chain, operation, bytes, arrived, .. } = request;
        let mut failed = false;
        if let Some((errno, reason)) = failure {
            let policy = match operation {
                DiskOperation::Read => self.options.on_read_error,
                DiskOperation::Write | DiskOperation::Flush => self.options.on_write_error,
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
            counters.bytes += bytes.end - bytes.start;
        }
        drop(statistics);
        answer(chain, if failed { VIRTIO_BLK_S_IOERR } else { VIRTIO_BLK_S_OK });
    }

    /// Fails with an error number and its explanation.
    fn execute(&self, request: &Request, write_through: bool) -> Result<(), (i32, String)> {
        let plain = |errno| {
            let text = io::Error::from_raw_os_error(errno).to_string();
            (errno, text.split(" (os error").next().unwrap_or_default().to_owned())
        };
        request.injected.map(plain).map_or(Ok(()), Err)?;
        let result = self.backend.with_image(|image| request.transfer(image, write_through));
        result.ok_or_else(|| plain(libc::ENOMEDIUM))?.map_err(|error| {
            self.log.warn(format_args!("{error}"));
            error.os_error().map_or_else(|| (libc::EIO, error.to_string()), plain)
        })
    }
}

impl Request {
    fn transfer(&self, image: &Image, write_through: bool) -> Result<(), quoll_block::Error> {
        let data = self.chain.readable().split_at(size_of::<Header>());
        match (self.operation, data, split(&self.chain)) {
            (DiskOperation::Read, _, Some((room, _))) => {
                // SAFETY: the vectors name guest memory, which stays mapped while `room` lives.
                let mut target = unsafe { IoVecMut::from_raw(&room.iovecs()) };
                image.read_vectored_at(&mut target, self.bytes.start)
            }
            (DiskOperation::Write, Some((_, sent)), _) => {
                // SAFETY: the vectors name guest memory, which stays mapped while `sent` lives.
                let source = unsafe { IoVec::from_raw(&sent.iovecs()) };
                image.write_vectored_at(&source, self.bytes.start)?;
                if write_through { image.flush() } else { Ok(()) }
            }
            _ => image.flush(),
        }
    }
}
