//! The TFTP server, which only reads, and only within its folder.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use lru::LruCache;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::Ends;
use super::link::Link;

pub(super) const PORT: u16 = 69;
const MAX_TRANSFERS: NonZeroUsize = NonZeroUsize::new(32).expect("it is not zero");
/// A block is sent again when the guest asks again, so there is no timer. One who asks sooner than
/// this has only seen a duplicate, and an answer would double every block from then on.
const PATIENCE: Duration = Duration::from_millis(50);

const READ: u16 = 1;
const WRITE: u16 = 2;
const DATA: u16 = 3;
const ACKNOWLEDGEMENT: u16 = 4;
const ERROR: u16 = 5;
const OPTIONS: u16 = 6;

/// TFTP's number of an error, and a message.
struct Refusal(u16, String);

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(Errno::NOENT | Errno::NOTDIR) => Self(1, "File not found".into()),
            Some(Errno::XDEV) => Self(2, "The name leads out of the TFTP folder".into()),
            Some(Errno::ACCESS) => Self(2, "Permission denied".into()),
            _ => Self(0, error.to_string()),
        }
    }
}

struct Transfer {
    file: File,
    block_size: u16,
    /// The number of the block last sent. On the wire it wraps.
    block: u64,
    is_last: bool,
    sent: Instant,
}

impl Transfer {
    fn send(&mut self, block: u64) -> Result<Vec<u8>, Refusal> {
        let mut message = [&DATA.to_be_bytes(), &block.to_be_bytes()[6..]].concat();
        message.resize(4 + usize::from(self.block_size), 0);
        let len = self.file.read_at(&mut message[4..], (block - 1) * u64::from(self.block_size))?;
        message.truncate(4 + len);
        (self.block, self.is_last) = (block, len < self.block_size.into());
        self.sent = Instant::now();
        Ok(message)
    }
}

fn open(folder: &Path, name: &[u8]) -> Result<File, Refusal> {
    // Boot loaders from Windows write backslashes.
    let name = name.iter().map(|byte| if *byte == b'\\' { b'/' } else { *byte });
    let name: Vec<u8> = name.skip_while(|byte| *byte == b'/').collect();
    // Opening a FIFO must not wait.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    let folder = rustix::fs::open(folder, flags | OFlags::DIRECTORY, Mode::empty());
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
    let file = folder.and_then(|folder| {
        let name = OsStr::from_bytes(&name);
        let mut tries =
            (0..64).map(|_| rustix::fs::openat2(&folder, name, flags, Mode::empty(), within));
        // Any rename or mount on the host, even elsewhere, makes the kernel doubt a `..`.
        tries.find(|opened| !matches!(opened, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
    });
    let file = File::from(file.map_err(io::Error::from)?);
    file.metadata()?.is_file().then_some(file).ok_or_else(|| Refusal(2, "Not a file".into()))
}

/// Takes a request to read, and returns the first answer.
fn begin(folder: &Path, request: &[u8]) -> Result<(Transfer, Vec<u8>), Refusal> {
    let mut words = request.split(|byte| *byte == 0);
    let name = words.next().unwrap_or_default();
    if !words.next().is_some_and(|mode| mode.eq_ignore_ascii_case(b"octet")) {
        return Err(Refusal(4, "Only binary mode is supported".into()));
    }
    let (file, sent) = (open(folder, name)?, Instant::now());
    let mut transfer = Transfer { file, block_size: 512, block: 0, is_last: false, sent };
    let (mut block_size, mut size) = (String::new(), String::new());
    while let Some((key, value)) = words.next().zip(words.next()) {
        let number = str::from_utf8(value).ok().and_then(|text| text.parse::<u16>().ok());
        match (&key.to_ascii_lowercase()[..], number) {
            (b"blksize", Some(wanted @ 8..)) => {
                // Firmware cannot join fragments, and this fits a frame under IPv6 too.
                transfer.block_size = wanted.min(1428);
                block_size = format!("blksize\0{}\0", transfer.block_size);
            }
            (b"tsize", _) => size = format!("tsize\0{}\0", transfer.file.metadata()?.len()),
            _ => {}
        }
    }
    let answer = match block_size + &size {
        accepted if accepted.is_empty() => transfer.send(1)?,
        accepted => [&OPTIONS.to_be_bytes(), accepted.as_bytes()].concat(),
    };
    Ok((transfer, answer))
}

/// The longest unused transfer makes way for a new one.
pub(super) struct Tftp(LruCache<Ends, Transfer>);

impl Tftp {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(MAX_TRANSFERS))
    }

    pub(super) fn serve(&mut self, ends: Ends, message: &[u8], folder: &Path, link: &mut Link) {
        let Some((kind, rest)) = message.split_first_chunk() else { return };
        let answer = match u16::from_be_bytes(*kind) {
            READ => begin(folder, rest).map(|(transfer, answer)| {
                self.0.put(ends, transfer);
                answer
            }),
            WRITE => Err(Refusal(2, "The TFTP folder is read-only".into())),
            ACKNOWLEDGEMENT => match (self.0.get_mut(&ends), rest.first_chunk()) {
                (Some(transfer), Some(block)) => {
                    let behind = transfer.block.wrapping_sub(u16::from_be_bytes(*block).into());
                    match behind & 0xffff {
                        0 if transfer.is_last => return drop(self.0.pop(&ends)),
                        0 => transfer.send(transfer.block + 1),
                        1 if transfer.block > 0 && transfer.sent.elapsed() > PATIENCE => {
                            transfer.send(transfer.block)
                        }
                        _ => return,
                    }
                }
                _ => Err(Refusal(5, "No transfer is under way".into())),
            },
            ERROR => return drop(self.0.pop(&ends)),
            _ => Err(Refusal(4, "Unknown operation".into())),
        };
        let answer = answer.unwrap_or_else(|Refusal(code, text)| {
            self.0.pop(&ends);
            [&ERROR.to_be_bytes()[..], &code.to_be_bytes(), text.as_bytes(), &[0]].concat()
        });
        link.send_udp(ends, &answer);
    }
}
