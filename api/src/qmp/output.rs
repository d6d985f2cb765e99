//! JSON as QEMU writes it, since scripts match its text: a line each, spaced, in ASCII.

use std::io::{self, Write};

use quoll_vmm::Connection;
use serde::Serializer;
use serde_json::Value;
use serde_json::ser::Formatter;

/// What a client has yet to be sent.
#[derive(Default)]
pub(super) struct Output(Vec<u8>);

impl Output {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds an object with these members, in this order.
    pub(super) fn line(&mut self, members: &[(&str, Value)]) {
        let mut serializer = serde_json::Serializer::with_formatter(&mut self.0, QemuStyle);
        // Neither a `Value` nor a `Vec` can make this fail.
        let _ = serializer.collect_map(members.iter().map(|(key, value)| (key, value)));
        self.0.extend(b"\r\n");
    }

    pub(super) fn send(&mut self, connection: &mut Connection) {
        self.0.drain(..connection.write(&self.0).unwrap_or(0));
    }
}

struct QemuStyle;

impl Formatter for QemuStyle {
    fn begin_array_value<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        out.write_all(if first { b"" } else { b", " })
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.begin_array_value(out, first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        out.write_all(b": ")
    }

    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        text.encode_utf16().try_for_each(|unit| match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => out.write_all(&[byte]),
            _ => write!(out, "\\u{unit:04X}"),
        })
    }
}
