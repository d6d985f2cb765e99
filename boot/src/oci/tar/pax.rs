//! The records of a pax header, as in "pax Extended Header" of POSIX's `pax`.

use std::io;
use std::str::FromStr;

use super::{Timestamp, Xattr, malformed};

/// The keywords and values of one header, in their order.
#[derive(Default)]
pub(super) struct Records(Vec<(Vec<u8>, Vec<u8>)>);

pub(super) fn decimal<T: FromStr>(digits: &[u8]) -> io::Result<T> {
    let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    number.ok_or_else(|| malformed("number"))
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, bytes)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// Splits off a record of the form `LENGTH KEYWORD=VALUE\n`. A value may contain any byte.
fn split_record(bytes: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (len, _) = split_once(bytes, b' ')?;
    let (record, rest) = bytes.split_at_checked(decimal(len).ok()?)?;
    let (keyword, value) = split_once(record.get(len.len() + 1..)?.strip_suffix(b"\n")?, b'=')?;
    Some((keyword, value, rest))
}

impl Records {
    pub(super) fn parse(mut bytes: &[u8]) -> io::Result<Self> {
        let mut records = Vec::new();
        while bytes.first().is_some_and(|byte| *byte != 0) {
            let (keyword, value, rest) =
                split_record(bytes).ok_or_else(|| malformed("pax header"))?;
            records.push((keyword.into(), value.into()));
            bytes = rest;
        }
        Ok(Self(records))
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(keyword, value)| (&keyword[..], &value[..]))
    }

    /// Returns the last value of `keyword`. An empty value counts as none.
    pub(super) fn get(&self, keyword: &str) -> Option<&[u8]> {
        let (_, value) = self.iter().rfind(|(known, _)| *known == keyword.as_bytes())?;
        Some(value).filter(|value| !value.is_empty())
    }

    pub(super) fn number<T: FromStr>(&self, keyword: &str) -> io::Result<Option<T>> {
        self.get(keyword).map(decimal).transpose()
    }

    /// Returns a time, which is given as seconds with an optional sign and fraction.
    pub(super) fn time(&self, keyword: &str) -> io::Result<Option<Timestamp>> {
        let Some(value) = self.get(keyword) else { return Ok(None) };
        let (whole, fraction) = split_once(value, b'.').unwrap_or((value, b""));
        let seconds: i64 = decimal(whole)?;
        let nanoseconds: u32 = decimal(&[fraction, b"000000000"].concat()[..9])?;
        Ok(Some(if whole.starts_with(b"-") && nanoseconds > 0 {
            Timestamp {
                seconds: seconds.saturating_sub(1),
                nanoseconds: 1_000_000_000 - nanoseconds,
            }
        } else {
            Timestamp { seconds, nanoseconds }
        }))
    }

    pub(super) fn xattrs(&self) -> Vec<Xattr> {
        let xattr = |(keyword, value): (&[u8], &[u8])| {
            Some(Xattr {
                name: keyword.strip_prefix(b"SCHILY.xattr.")?.into(),
                value: value.into(),
            })
        };
        self.iter().filter_map(xattr).collect()
    }
}
