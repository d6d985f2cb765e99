//! QEMU's lists of `key=value`, with the habits that its clients rely on.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::{Json, Wire};
use crate::error::{Result, refuse};

/// Each new key is compared with all others.
const MAX_KEYS: usize = 1024;

/// Splits at single commas; a doubled one stands for itself.
fn split(text: &[u8]) -> Vec<Vec<u8>> {
    let (mut parts, mut part, mut bytes) = (Vec::new(), Vec::new(), text.iter().peekable());
    while let Some(&byte) = bytes.next() {
        if byte == b',' && bytes.next_if_eq(&&b',').is_none() {
            parts.push(std::mem::take(&mut part));
        } else {
            part.push(byte);
        }
    }
    parts.push(part);
    parts
}

/// An object under construction from one or more lists.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyList(Vec<(String, Json)>);

impl KeyList {
    /// A first item without `=` is the value of `implied`, unless that is empty. Any other means
    /// `on`. Text that starts with a brace is JSON.
    pub(crate) fn parse(text: impl AsRef<OsStr>, implied: &str) -> Result<Self> {
        let mut list = Self::default();
        list.extend(text, implied).map(|()| list)
    }

    /// Adds a later option's keys, which win.
    pub(crate) fn extend(&mut self, text: impl AsRef<OsStr>, implied: &str) -> Result<()> {
        let text = text.as_ref().as_bytes();
        if text.starts_with(b"{") {
            if let Json::Object(members) = Json::parse(text)? {
                self.0.extend(members);
            }
            return Ok(());
        }
        for (index, mut part) in
            split(text).into_iter().enumerate().filter(|(_, part)| !part.is_empty())
        {
            match part.iter().position(|&byte| byte == b'=') {
                Some(at) => {
                    let value = OsString::from_vec(part.split_off(at + 1));
                    self.set(&String::from_utf8_lossy(&part[..at]), value);
                }
                None if index == 0 && !implied.is_empty() => {
                    self.set(implied, OsString::from_vec(part))
                }
                None => self.set(&String::from_utf8_lossy(&part), "on"),
            }
            self.check_length()?;
        }
        Ok(())
    }

    /// For after each [`set`](Self::set) of a key that the user has chosen.
    pub(crate) fn check_length(&self) -> Result<()> {
        if self.0.len() > MAX_KEYS {
            refuse!("a list has at most {MAX_KEYS} keys");
        }
        Ok(())
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<OsString>) {
        match self.0.iter_mut().find(|(name, _)| name == key) {
            Some((_, Json::Text(values))) => values.push(value.into()),
            Some((_, other)) => *other = Json::text(value),
            None => self.0.push((key.to_owned(), Json::text(value))),
        }
    }

    pub(crate) fn into_json(self) -> Json {
        Json::Object(self.0)
    }

    pub(crate) fn decode<T: Wire>(self) -> Result<T> {
        T::decode(self.into_json(), "")
    }
}

/// Reads an option's value as a `T`; see [`KeyList::parse`].
pub(crate) fn keyval<T: Wire>(text: impl AsRef<OsStr>, implied: &str) -> Result<T> {
    KeyList::parse(text, implied)?.decode()
}

pub(crate) fn parse_number(text: &str) -> Option<i128> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok().map(Into::into),
        None => text.parse().ok(),
    }
}
