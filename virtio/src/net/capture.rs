//! Writing frames to a pcap file.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::time::SystemTime;

use zerocopy::IntoBytes;

use super::{HEADER_SIZE, NetDirection};
use crate::Buffers;

/// What may wait for a pipe whose reader is slow. Further frames are left out.
const BACKLOG: usize = 4 << 20;
/// Within a batch, this much is gathered for one write.
const CHUNK: usize = 64 << 10;
const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: u32 = 4 << 16 | 2;
const ETHERNET: u32 = 1;

/// Tells a cable's captures apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CaptureKey(RawFd);

/// An open capture.
pub struct Capture {
    file: File,
    only: Option<NetDirection>,
    longest: u32,
    unwritten: Vec<u8>,
    missed: u64,
    failed: bool,
}

impl Capture {
    /// Starts `file` with pcap's header. It gets the first `longest` bytes of each frame.
    pub fn new(mut file: File, only: Option<NetDirection>, longest: u32) -> io::Result<Self> {
        file.write_all([MAGIC, VERSION, 0, 0, longest, ETHERNET].as_bytes())?;
        rustix::io::ioctl_fionbio(&file, true)?;
        Ok(Self { file, only, longest, unwritten: Vec::new(), missed: 0, failed: false })
    }

    pub(super) fn key(&self) -> CaptureKey {
        CaptureKey(self.file.as_raw_fd())
    }

    pub(super) fn record(&mut self, way: NetDirection, mut frame: Buffers<'_>) {
        if self.unwritten.len() >= CHUNK {
            self.flush();
        }
        if self.failed || self.only.is_some_and(|only| only != way) {
            return;
        } else if self.unwritten.len() >= BACKLOG {
            return self.missed += 1;
        }
        frame.advance(HEADER_SIZE);
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let narrow = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        let len = narrow(frame.len() as u64);
        let kept = len.min(self.longest);
        self.unwritten.extend([narrow(time.as_secs()), time.subsec_micros(), kept, len].as_bytes());
        let start = self.unwritten.len();
        self.unwritten.resize(start + kept as usize, 0);
        frame.copy_to(&mut self.unwritten[start..]);
    }

    /// Whether the reader has yet to take some of it.
    pub(super) fn is_behind(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub(super) fn flush(&mut self) {
        while self.is_behind() {
            match self.file.write(&self.unwritten) {
                Ok(count) => _ = self.unwritten.drain(..count),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => {
                    log::warn!("a network capture has ended: {error}");
                    (self.failed, self.unwritten) = (true, Vec::new());
                }
            }
        }
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.flush();
        if self.missed > 0 || self.is_behind() {
            log::warn!("a network capture lacks frames, because its reader was too slow");
        }
    }
}
