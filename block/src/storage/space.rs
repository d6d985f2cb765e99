//! The space that a file takes: holes, and blocks that are set aside.

use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::Errno;

use super::file::HostFile;
use crate::Extent;

const BLKDISCARD: libc::Ioctl = 0x1277;

impl HostFile {
    /// Whether the host could do it.
    fn fallocate(&self, mode: FallocateFlags, bytes: &Range<u64>) -> io::Result<bool> {
        let call = || rustix::fs::fallocate(&self.file, mode, bytes.start, bytes.end - bytes.start);
        match rustix::io::retry_on_intr(call) {
            Ok(()) => Ok(true),
            // A block device calls a range that is not whole blocks invalid.
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::NODEV | Errno::INVAL) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn punch(&self, bytes: &Range<u64>) -> io::Result<bool> {
        *self.known_data.lock() = 0..0;
        self.fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, bytes)
    }

    pub(super) fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        let done = self.fallocate(FallocateFlags::empty(), &bytes)?;
        if done { Ok(()) } else { Err(Errno::OPNOTSUPP.into()) }
    }

    pub(super) fn zero_quickly(&self, bytes: Range<u64>, unmap: bool) -> io::Result<bool> {
        let _claim = self.claim(bytes.clone());
        Ok(unmap && self.punch(&bytes)? || self.fallocate(FallocateFlags::ZERO_RANGE, &bytes)?)
    }

    pub(super) fn give_back(&self, bytes: Range<u64>) -> io::Result<()> {
        // A hole must read as zeros, which many disks that can discard do not promise.
        if !self.punch(&bytes)? && self.is_device {
            let range = [bytes.start, bytes.end - bytes.start];
            // SAFETY: this request reads two 64-bit numbers. If it fails, the space just stays.
            unsafe { libc::ioctl(self.descriptor(), BLKDISCARD, range.as_ptr()) };
        }
        Ok(())
    }

    pub(super) fn find_extent(&self, bytes: Range<u64>) -> Extent {
        let len = |end: u64| end.clamp(bytes.start + 1, bytes.end) - bytes.start;
        let mut known = self.known_data.lock();
        if !known.contains(&bytes.start) {
            let end = match rustix::fs::seek(&self.file, SeekFrom::Data(bytes.start)) {
                Ok(data) if data > bytes.start => return Extent::hole(len(data)),
                Err(Errno::NXIO) => return Extent::hole(len(u64::MAX)),
                Ok(_) => rustix::fs::seek(&self.file, SeekFrom::Hole(bytes.start)),
                error => error,
            };
            *known = bytes.start..end.unwrap_or(u64::MAX);
        }
        Extent::data(len(known.end))
    }

    /// The bytes that the file takes on the host's disk.
    pub(crate) fn space_used(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks() * 512)
    }
}
