//! Serving one request: a header and data from the driver, then data and a status byte from us.

use quoll_block::{Image, IoVec, IoVecMut};
use quoll_devices::log_limit::LogLimit;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use crate::{Buffers, Chain, Fault};

pub(super) const SECTOR_SIZE: u32 = 512;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// Why a request failed.
enum Failure {
    Unsupported,
    /// The driver's mistake, which is for it to report.
    Invalid,
    Image(quoll_block::Error),
}

impl From<quoll_block::Error> for Failure {
    fn from(error: quoll_block::Error) -> Self {
        Self::Image(error)
    }
}

/// What the threads of a device share.
pub(super) struct Disk {
    pub(super) image: Image,
    /// Padded with zeros.
    serial: Vec<u8>,
    log: LogLimit,
}

impl Disk {
    pub(super) fn new(image: Image, serial: &str) -> Self {
        let mut serial = Vec::from(serial);
        serial.resize(VIRTIO_BLK_ID_BYTES as usize, 0);
        Self { image, serial, log: LogLimit::default() }
    }

    pub(super) fn sectors(&self) -> u64 {
        self.image.size() / u64::from(SECTOR_SIZE)
    }

    /// Carries out a request, which may block, and completes it.
    pub(super) fn serve(&self, chain: Chain, write_through: bool) {
        let room = chain.writable();
        let len = room.len();
        let Some((data, mut last)) = len.checked_sub(1).and_then(|at| room.split_at(at)) else {
            return chain.fail(&Fault::new("a disk request has no room for its status"));
        };
        let status = match self.execute(chain.readable(), data, write_through) {
            Ok(()) => VIRTIO_BLK_S_OK,
            Err(Failure::Unsupported) => VIRTIO_BLK_S_UNSUPP,
            Err(Failure::Invalid) => VIRTIO_BLK_S_IOERR,
            Err(Failure::Image(error)) => {
                self.log.warn(format_args!("{error}"));
                VIRTIO_BLK_S_IOERR
            }
        };
        last.copy_from(&status.to_le_bytes()[..1]);
        // The length has to reach the status, even where the data before it is void.
        chain.complete(len);
    }

    fn execute(
        &self,
        mut sent: Buffers<'_>,
        mut room: Buffers<'_>,
        write_through: bool,
    ) -> Result<(), Failure> {
        let header: Header = sent.read_obj().ok_or(Failure::Invalid)?;
        match header.kind.get() {
            VIRTIO_BLK_T_IN if sent.is_empty() => {
                let offset = self.offset(header.sector.get(), room.len())?;
                // SAFETY: the vectors name guest memory, which stays mapped while `room` lives.
                let mut target = unsafe { IoVecMut::from_raw(&room.iovecs()) };
                self.image.read_vectored_at(&mut target, offset)?;
            }
            VIRTIO_BLK_T_OUT if room.is_empty() && !self.image.is_read_only() => {
                let offset = self.offset(header.sector.get(), sent.len())?;
                // SAFETY: the vectors name guest memory, which stays mapped while `sent` lives.
                let source = unsafe { IoVec::from_raw(&sent.iovecs()) };
                self.image.write_vectored_at(&source, offset)?;
                if write_through {
                    self.image.flush()?;
                }
            }
            VIRTIO_BLK_T_IN | VIRTIO_BLK_T_OUT => return Err(Failure::Invalid),
            VIRTIO_BLK_T_FLUSH => self.image.flush()?,
            VIRTIO_BLK_T_GET_ID => _ = room.copy_from(&self.serial),
            _ => return Err(Failure::Unsupported),
        }
        Ok(())
    }

    /// Where `len` bytes from `sector` start, if they are whole sectors of the disk.
    fn offset(&self, sector: u64, len: usize) -> Result<u64, Failure> {
        let (len, size) = (len as u64, u64::from(SECTOR_SIZE));
        let fits = self.sectors().checked_sub(sector).is_some_and(|left| len / size <= left);
        if fits && len.is_multiple_of(size) { Ok(sector * size) } else { Err(Failure::Invalid) }
    }
}
