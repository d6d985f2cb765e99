//! The host's end of the agent's protocol.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;

use rustix::net::SendFlags;

use super::protocol::LONGEST_REQUEST;

pub(super) fn send(link: &UnixStream, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes
            [rustix::io::retry_on_intr(|| rustix::net::send(link, bytes, SendFlags::NOSIGNAL))?..];
    }
    Ok(())
}

pub(super) fn receive(mut link: &UnixStream) -> io::Result<isize> {
    let mut bytes = [0; 8];
    link.read_exact(&mut bytes).map(|()| isize::from_le_bytes(bytes))
}

/// A request, unless it is too long. A zero is added to each of `pointers`.
pub(super) fn encode(kind: isize, words: &[isize], pointers: &[Option<&[u8]>]) -> Option<Vec<u8>> {
    let (start, mut data) = (8 * (3 + words.len() + pointers.len()), Vec::new());
    let mut head =
        [&[0, kind, words.len().cast_signed(), pointers.len().cast_signed()], words].concat();
    for bytes in pointers {
        head.push(bytes.map_or(0, |_| start + data.len()).cast_signed());
        data.extend(bytes.unwrap_or_default());
        data.resize((data.len() + 1).next_multiple_of(8), 0);
    }
    head[0] = Some(start + data.len()).filter(|len| *len <= LONGEST_REQUEST)?.cast_signed();
    Some(head.into_iter().flat_map(isize::to_le_bytes).chain(data).collect())
}
