//! Decompresses a layer or an archive as a stream.
//!
//! The format is recognized by its magic number, because media types are often wrong and Docker's
//! archives have none.

use std::io::{self, BufRead, BufReader, Read};

use zstd_safe::{DCtx, InBuffer, OutBuffer};

use super::{limits, tar};
use crate::error_message;

const BUFFER_SIZE: usize = 128 << 10;
/// The memory that an xz stream may ask for, in KiB. libzstd's own limit is a window of 128 MiB.
const MAX_XZ_MEMORY: u32 = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Compression {
    None,
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// Recognizes the format by the first block of a file.
    pub(super) fn detect(head: &[u8]) -> Self {
        match head {
            // The name of an archive's first member may look like a magic number.
            _ if is_tar(head) => Self::None,
            [0x1f, 0x8b, 0x08, ..] => Self::Gzip,
            // The second is a skippable frame; see RFC 8878, section 3.1.2.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', ..] => Self::Bzip2,
            _ => Self::None,
        }
    }
}

pub(super) fn is_tar(head: &[u8]) -> bool {
    head.first_chunk().and_then(|block| tar::Header::new(*block)).is_some()
}

/// Reads as much of the start of `input` as it takes to recognize it.
pub(super) fn read_head(input: impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    input.take(tar::BLOCK_SIZE as u64).read_to_end(&mut head)?;
    Ok(head)
}

/// Returns the contents of `input`, which may or may not be compressed.
pub(super) fn decompress<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let head = read_head(&mut input)?;
    let compression = Compression::detect(&head);
    // With one type of input, the binary needs only one copy of each decoder.
    let input: Box<dyn Read + 'a> = Box::new(io::Cursor::new(head).chain(input));
    let input = BufReader::with_capacity(BUFFER_SIZE, input);
    Ok(match compression {
        Compression::None => Box::new(input),
        Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        Compression::Zstd => {
            Box::new(ZstdReader { input, context: DCtx::create(), in_frame: true })
        }
        Compression::Xz => {
            Box::new(lzma_rust2::XzReader::new_mem_limit(input, true, MAX_XZ_MEMORY))
        }
        Compression::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
    })
}

/// A reader of any number of Zstandard frames.
struct ZstdReader<R> {
    input: R,
    context: DCtx<'static>,
    in_frame: bool,
}

impl<R: BufRead> Read for ZstdReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let available = self.input.fill_buf()?;
            let is_at_end = available.is_empty();
            if buffer.is_empty() || is_at_end && !self.in_frame {
                return Ok(0);
            }
            let mut input = InBuffer::around(available);
            let mut output = OutBuffer::around(&mut *buffer);
            let wanted =
                self.context.decompress_stream(&mut output, &mut input).map_err(|code| {
                    error_message(format!(
                        "invalid zstd stream: {}",
                        zstd_safe::get_error_name(code)
                    ))
                })?;
            let consumed = input.pos();
            self.input.consume(consumed);
            self.in_frame = wanted != 0;
            if output.pos() > 0 {
                return Ok(output.pos());
            }
            if is_at_end && self.in_frame {
                return Err(error_message("the zstd stream is truncated"));
            }
        }
    }
}

/// A reader that fails once an image has given more bytes than its limit.
pub(super) struct Limited<R> {
    input: R,
    total: u64,
    limit: u64,
}

impl<R> Limited<R> {
    /// `total` is the size of the image's earlier layers.
    pub(super) fn new(input: R, total: u64, limit: u64) -> Self {
        Self { input, total, limit }
    }

    pub(super) fn total(&self) -> u64 {
        self.total
    }
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        self.total += len as u64;
        if self.total > self.limit { Err(limits::too_large(self.limit)) } else { Ok(len) }
    }
}
