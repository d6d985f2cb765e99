//! Requests and replies, as the client writes and reads them.

use rustix::io::{Errno, Result};

use crate::testing::Answer;

/// A request under construction.
#[derive(Clone)]
pub(super) struct Message(pub(super) Vec<u8>);

pub(super) fn message(kind: u8) -> Message {
    Message(vec![0, 0, 0, 0, kind, 1, 0])
}

impl Message {
    pub(super) fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        let size = u32::try_from(self.0.len()).unwrap();
        self.0[..4].copy_from_slice(&size.to_le_bytes());
        self
    }

    pub(super) fn w(self, value: u16) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn d(self, value: u32) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn q(self, value: u64) -> Self {
        self.raw(&value.to_le_bytes())
    }

    pub(super) fn s(self, text: impl AsRef<[u8]>) -> Self {
        self.w(text.as_ref().len().try_into().unwrap()).raw(text.as_ref())
    }

    pub(super) fn tag(mut self, tag: u16) -> Self {
        self.0[5..7].copy_from_slice(&tag.to_le_bytes());
        self
    }
}

/// The unread part of a reply.
#[derive(Debug, PartialEq)]
pub(super) struct Body(pub(super) Vec<u8>);

impl Body {
    /// Checks the framing of the answer to `request`.
    pub(super) fn of(request: &Message, answer: &Answer) -> Result<Self> {
        let mut body = Self(answer.data[..answer.written].to_vec());
        assert_eq!(body.int(4), answer.written as u64);
        let (kind, tag) = (body.take(1)[0], body.take(2));
        assert_eq!(tag, request.0[5..7]);
        if kind == 7 {
            assert_eq!(answer.written, 11);
            return Err(Errno::from_raw_os_error(body.int(4).try_into().unwrap()));
        }
        assert_eq!(kind, request.0[4] + 1);
        Ok(body)
    }

    pub(super) fn take(&mut self, len: usize) -> Vec<u8> {
        self.0.drain(..len).collect()
    }

    pub(super) fn int(&mut self, len: usize) -> u64 {
        self.take(len).iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub(super) fn text(&mut self) -> Vec<u8> {
        let len = self.int(2);
        self.take(len.try_into().unwrap())
    }

    /// The path of a qid.
    pub(super) fn qid(&mut self) -> u64 {
        self.take(5);
        self.int(8)
    }

    pub(super) fn data(mut self) -> Self {
        assert_eq!(self.int(4), self.0.len() as u64);
        self
    }
}
