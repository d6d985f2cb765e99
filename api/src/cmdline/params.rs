//! QEMU's lists of `key=value`, with the habits that its clients rely on.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::str::FromStr;

use crate::error::{Error, Result, nearest, refuse};

/// A list from which a reader takes the keys that it knows. What is left over is an error.
#[derive(Clone, Debug, Default)]
pub(crate) struct Params {
    /// A key without a value is a flag.
    items: Vec<(String, Option<OsString>)>,
    asked: Vec<&'static str>,
}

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

impl Params {
    /// A first item without `=` is the value of `implied`, unless that is empty.
    pub(crate) fn parse(text: impl AsRef<OsStr>, implied: &str) -> Self {
        let mut params = Self::default();
        let parts = split(text.as_ref().as_bytes()).into_iter().enumerate();
        for (index, mut part) in parts.filter(|(_, part)| !part.is_empty()) {
            let key = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            params.items.push(match part.iter().position(|&byte| byte == b'=') {
                Some(at) => (key(&part[..at]), Some(OsString::from_vec(part.split_off(at + 1)))),
                None if index == 0 && !implied.is_empty() => {
                    (implied.into(), Some(OsString::from_vec(part)))
                }
                None => (key(&part), None),
            });
        }
        params
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<OsString>) {
        self.items.push((key.into(), Some(value.into())));
    }

    /// Adds a later option's keys, which win.
    pub(crate) fn merge(&mut self, later: Self) {
        self.items.extend(later.items);
    }

    /// The last value of `key`. As in QEMU, a bare `key` means `on`, and `nokey` means `off`.
    pub(crate) fn take(&mut self, key: &'static str) -> Option<OsString> {
        self.asked.push(key);
        let named = |(name, value): &mut (String, Option<OsString>)| {
            name == key || value.is_none() && name.strip_prefix("no") == Some(key)
        };
        let (name, value) = self.items.extract_if(.., named).last()?;
        Some(value.unwrap_or_else(|| if name == key { "on" } else { "off" }.into()))
    }

    pub(crate) fn text(&mut self, key: &'static str) -> Option<String> {
        self.take(key).map(|value| value.to_string_lossy().into_owned())
    }

    pub(crate) fn require(&mut self, key: &'static str) -> Result<OsString> {
        let value = self.take(key).filter(|value| !value.is_empty());
        value.ok_or_else(|| Error::new(format_args!("Parameter '{key}' is missing")))
    }

    pub(crate) fn require_text(&mut self, key: &'static str) -> Result<String> {
        Ok(self.require(key)?.to_string_lossy().into_owned())
    }

    fn convert<T>(
        &mut self,
        key: &'static str,
        expected: &str,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(text) = self.text(key) else { return Ok(None) };
        match read(&text) {
            None => refuse!("Parameter '{key}' expects {expected}, not '{text}'"),
            value => Ok(value),
        }
    }

    pub(crate) fn flag(&mut self, key: &'static str) -> Result<Option<bool>> {
        self.convert(key, "'on' or 'off'", |text| match text {
            "on" | "yes" | "true" | "y" => Some(true),
            "off" | "no" | "false" | "n" => Some(false),
            _ => None,
        })
    }

    pub(crate) fn number<T: TryFrom<u64>>(&mut self, key: &'static str) -> Result<Option<T>> {
        let expected = format!("a number of at most {} bits", 8 * size_of::<T>());
        self.convert(key, &expected, |text| parse_number(text)?.try_into().ok())
    }

    /// A size in bytes. A number without a suffix counts in `unit`s.
    pub(crate) fn size(&mut self, key: &'static str, unit: u64) -> Result<Option<u64>> {
        self.convert(key, "a size such as 512M or 1.5G", |text| parse_size(text, unit))
    }

    pub(crate) fn parsed<T: FromStr<Err: std::fmt::Display>>(
        &mut self,
        key: &'static str,
    ) -> Result<Option<T>> {
        self.text(key).map(|text| text.parse().map_err(Error::new)).transpose()
    }

    /// The meaning of one of the words in `choices`.
    pub(crate) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>> {
        let words: Vec<_> = choices.iter().map(|(word, _)| format!("'{word}'")).collect();
        let meaning = |text: &str| choices.iter().find(|(word, _)| *word == text).map(|c| c.1);
        self.convert(key, &words.join(" or "), meaning)
    }

    /// Refuses any key that nobody has asked for.
    pub(crate) fn finish(mut self) -> Result<()> {
        let Some((key, _)) = self.items.first() else { return Ok(()) };
        self.asked.dedup();
        match nearest(key, self.asked.iter().copied()) {
            Some(meant) => refuse!("Invalid parameter '{key}'; did you mean '{meant}'?"),
            None => refuse!("Invalid parameter '{key}'; Quoll takes {}", self.asked.join(", ")),
        }
    }
}

pub(crate) fn parse_number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn parse_size(text: &str, unit: u64) -> Option<u64> {
    if let Some(count) = parse_number(text) {
        return count.checked_mul(unit);
    }
    let (number, suffix) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
    let suffix = suffix.to_ascii_uppercase();
    let (letter, rest) = suffix.split_at(1);
    let power = "BKMGTPE".find(letter).filter(|_| matches!(rest, "" | "B" | "IB"))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    ((u128::from(digits) << (10 * power)) / scale).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_with_qemus_habits() {
        let mut params = Params::parse("tap,path=a,,b=c,server,nowait,n=1,n=0x10,", "type");
        assert_eq!(params.text("type").unwrap(), "tap");
        assert_eq!(params.text("path").unwrap(), "a,b=c");
        assert_eq!(
            (params.flag("server").unwrap(), params.flag("wait").unwrap()),
            (Some(true), Some(false))
        );
        assert_eq!(params.number::<u8>("n").unwrap(), Some(16));
        params.finish().unwrap();
    }

    #[test]
    fn a_path_need_not_be_utf8() {
        let mut params = Params::parse(OsStr::from_bytes(b"file=caf\xe9.img"), "");
        assert_eq!(params.take("file").unwrap().as_bytes(), b"caf\xe9.img");
    }

    #[test]
    fn sizes_take_suffixes_and_fractions() {
        for (text, size) in [
            ("512", 512 << 20),
            ("1G", 1 << 30),
            ("1.5g", 3 << 29),
            ("2GiB", 2 << 30),
            ("64kB", 64 << 10),
        ] {
            assert_eq!(parse_size(text, 1 << 20), Some(size), "{text}");
        }
        for text in ["", "G", "-1G", "1X", "1 G", "1GG", "16E", "99999999999999999", "1.5", "1é"] {
            assert_eq!(parse_size(text, 1 << 20), None, "{text}");
        }
    }
}
