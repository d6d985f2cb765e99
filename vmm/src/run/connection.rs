//! The host's end of a connection to the guest agent: encoding requests, and sending and receiving
//! under a deadline. `agent/protocol.rs` describes the wire format.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use quoll_base::poll::wait;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::deadline::Deadline;
use super::protocol::{MAX_REQUEST_BYTES, OUTPUT_POINTER};

const WORD_BYTES: usize = 8;
/// The words between a request's length and its values: the kind and the two counts.
const HEADER_WORDS: usize = 3;

/// Transfers `len` bytes by repeated calls of `try_io`, which gets the number of bytes transferred
/// so far and must not block. After `EAGAIN`, waits until `socket` has the given `readiness`.
fn transfer(
    socket: &UnixStream,
    readiness: PollFlags,
    len: usize,
    deadline: Deadline,
    mut try_io: impl FnMut(usize) -> Result<usize, Errno>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match try_io(done) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => done += count,
            Err(Errno::AGAIN) if deadline.has_expired() => {
                return Err(io::ErrorKind::TimedOut.into());
            }
            Err(Errno::AGAIN) => {
                wait(&[(Some(socket.as_fd()), readiness)], Some(deadline.remaining()));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Sends all of `bytes`.
pub(super) fn send(socket: &UnixStream, bytes: &[u8], deadline: Deadline) -> io::Result<()> {
    transfer(socket, PollFlags::OUT, bytes.len(), deadline, |done| {
        rustix::net::send(socket, &bytes[done..], SendFlags::NOSIGNAL | SendFlags::DONTWAIT)
    })
}

/// Fills all of `buffer`.
pub(super) fn receive(
    socket: &UnixStream,
    buffer: &mut [u8],
    deadline: Deadline,
) -> io::Result<()> {
    transfer(socket, PollFlags::IN, buffer.len(), deadline, |done| {
        rustix::net::recv(socket, &mut buffer[done..], RecvFlags::DONTWAIT).map(|(len, _)| len)
    })
}

/// Receives one word, which is a reply of the agent.
pub(super) fn receive_word(socket: &UnixStream, deadline: Deadline) -> io::Result<isize> {
    let mut word = [0; WORD_BYTES];
    receive(socket, &mut word, deadline)?;
    Ok(isize::from_le_bytes(word))
}

/// Sends a request, and returns the agent's reply.
pub(super) fn round_trip(
    socket: &UnixStream,
    request: &[u8],
    deadline: Deadline,
) -> io::Result<isize> {
    send(socket, request, deadline)?;
    receive_word(socket, deadline)
}

/// A pointer in a request.
#[derive(Clone, Copy)]
pub(super) enum Pointer<'a> {
    Null,
    /// A pointer to a copy of these bytes, which gets a terminating NUL byte.
    To(&'a [u8]),
    /// A pointer to the agent's output buffer.
    Output,
}

/// Encodes a request, or returns `None` if it is too long for the agent.
pub(super) fn encode_request(
    kind: isize,
    values: &[isize],
    pointers: &[Pointer<'_>],
) -> Option<Vec<u8>> {
    let data_offset = WORD_BYTES * (HEADER_WORDS + values.len() + pointers.len());
    let mut offsets = Vec::new();
    let mut data = Vec::new();
    for pointer in pointers {
        match pointer {
            Pointer::To(bytes) => {
                offsets.push((data_offset + data.len()).cast_signed());
                data.extend_from_slice(bytes);
                // Append the NUL byte, and align the next item to a word.
                data.resize((data.len() + 1).next_multiple_of(WORD_BYTES), 0);
            }
            Pointer::Null => offsets.push(0),
            Pointer::Output => offsets.push(OUTPUT_POINTER),
        }
    }
    let len = data_offset + data.len();
    if len > MAX_REQUEST_BYTES {
        return None;
    }
    let header =
        [len.cast_signed(), kind, values.len().cast_signed(), pointers.len().cast_signed()];
    let words = [&header[..], values, &offsets].concat();
    Some([Vec::from_iter(words.into_iter().flat_map(isize::to_le_bytes)), data].concat())
}

/// Encodes a terminal's size as the start of a `struct winsize`.
pub(super) fn encode_winsize(rows: u16, columns: u16) -> u32 {
    u32::from(columns) << 16 | u32::from(rows)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::time::Duration;

    use super::*;

    #[test]
    fn transfers_time_out() {
        let (socket, mut agent) = UnixStream::pair().unwrap();
        let soon = Deadline::after(Duration::from_millis(1));
        agent.write_all(&[1, 2, 3]).unwrap();
        assert_eq!(receive_word(&socket, soon).unwrap_err().kind(), io::ErrorKind::TimedOut);
        let request = vec![0; 16 << 20];
        assert_eq!(send(&socket, &request, soon).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
