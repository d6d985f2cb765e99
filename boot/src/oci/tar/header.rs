//! The fields of a tar header, as in "ustar Interchange Format" of POSIX's `pax`.

use std::io;
use std::ops::Range;

use super::{Timestamp, malformed};

pub(in crate::oci) const BLOCK_SIZE: usize = 512;
const CHKSUM: Range<usize> = 148..156;

/// A block with a valid checksum.
pub(in crate::oci) struct Header(pub(super) [u8; BLOCK_SIZE]);

/// Returns a field up to its first NUL.
pub(super) fn text(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

/// Parses a numeric field of at most 12 bytes: octal digits, or GNU's two's complement, which the
/// highest bit marks.
pub(super) fn number<T: TryFrom<i128>>(field: &[u8]) -> io::Result<T> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1).cast_signed() >> 1);
            Some(rest.iter().fold(top, |value, byte| value << 8 | i128::from(*byte)))
        }
        _ => text(field).trim_ascii().iter().try_fold(0, |value, digit| {
            Some(value << 3 | i128::from(char::from(*digit).to_digit(8)?))
        }),
    };
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| malformed("number"))
}

impl Header {
    pub(in crate::oci) fn new(block: [u8; BLOCK_SIZE]) -> Option<Self> {
        let stored: i32 = number(&block[CHKSUM]).ok()?;
        let mut summed = block;
        summed[CHKSUM].fill(b' ');
        let sum = |value: fn(u8) -> i32| summed.into_iter().map(value).sum::<i32>();
        // Some old programs have added the bytes as signed numbers.
        let is_valid = stored == sum(i32::from) || stored == sum(|byte| byte.cast_signed().into());
        is_valid.then_some(Self(block))
    }

    pub(super) fn name(&self) -> Vec<u8> {
        let name = text(&self.0[..100]);
        // GNU's format has another magic, and other fields in the place of the prefix.
        match text(&self.0[345..500]) {
            prefix @ [_, ..] if self.0[257..263] == *b"ustar\0" => [prefix, b"/", name].concat(),
            _ => name.into(),
        }
    }

    pub(super) fn mode(&self) -> io::Result<u16> {
        // Some programs include the file type.
        let [low, high, ..] = (number::<u64>(&self.0[100..108])? & 0o7777).to_le_bytes();
        Ok(u16::from_le_bytes([low, high]))
    }

    pub(super) fn uid(&self) -> io::Result<u32> {
        number(&self.0[108..116])
    }

    pub(super) fn gid(&self) -> io::Result<u32> {
        number(&self.0[116..124])
    }

    pub(super) fn size(&self) -> io::Result<u64> {
        number(&self.0[124..136])
    }

    pub(super) fn mtime(&self) -> io::Result<Timestamp> {
        Ok(Timestamp { seconds: number(&self.0[136..148])?, nanoseconds: 0 })
    }

    pub(super) fn typeflag(&self) -> u8 {
        self.0[156]
    }

    pub(super) fn linkname(&self) -> &[u8] {
        text(&self.0[157..257])
    }

    pub(super) fn devmajor(&self) -> io::Result<u32> {
        number(&self.0[329..337])
    }

    pub(super) fn devminor(&self) -> io::Result<u32> {
        number(&self.0[337..345])
    }
}
