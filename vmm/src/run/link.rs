//! The host's end of the agent's protocol.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use quoll_devices::poll::wait;
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};

use super::protocol::LONGEST_REQUEST;

/// When a wait ends, however the guest spreads its bytes. By default it never does.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Deadline(Option<Instant>);

impl Deadline {
    pub(super) fn after(timeout: Duration) -> Self {
        Self(Instant::now().checked_add(timeout))
    }

    pub(super) fn left(self) -> Duration {
        self.0.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()))
    }
}

/// Moves `len` bytes by calls of `step`, which gets the count so far and does not block.
fn transfer(
    (link, readiness): (&UnixStream, PollFlags),
    len: usize,
    deadline: Deadline,
    mut step: impl FnMut(usize) -> Result<usize, Errno>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => done += count,
            Err(Errno::AGAIN) if deadline.left().is_zero() => {
                return Err(io::ErrorKind::TimedOut.into());
            }
            Err(Errno::AGAIN) => {
                _ = wait(&[(Some(link.as_fd()), readiness)], Some(deadline.left()))
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

pub(super) fn send(link: &UnixStream, bytes: &[u8], deadline: Deadline) -> io::Result<()> {
    let step =
        |done| rustix::net::send(link, &bytes[done..], SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
    transfer((link, PollFlags::OUT), bytes.len(), deadline, step)
}

/// Reads the rest of a number, of which `part` has come. After a time-out, `part` has grown.
pub(super) fn resume(
    link: &UnixStream,
    part: &mut Vec<u8>,
    deadline: Deadline,
) -> io::Result<isize> {
    transfer((link, PollFlags::IN), 8 - part.len(), deadline, |_| {
        let mut bytes = [0; 8];
        let (count, _) = rustix::net::recv(link, &mut bytes[part.len()..], RecvFlags::DONTWAIT)?;
        part.extend(&bytes[part.len()..][..count]);
        Ok(count)
    })?;
    Ok(part.iter().rfold(0, |sum, byte| sum << 8 | isize::from(*byte)))
}

pub(super) fn receive(link: &UnixStream, deadline: Deadline) -> io::Result<isize> {
    resume(link, &mut Vec::new(), deadline)
}

/// Sends a request, and returns its answer.
pub(super) fn ask(link: &UnixStream, request: &[u8], deadline: Deadline) -> io::Result<isize> {
    send(link, request, deadline).and_then(|()| receive(link, deadline))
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_deadline_ends_each_wait_and_no_byte_of_a_number_is_lost() {
        let ((link, mut agent), mut part) = (UnixStream::pair().unwrap(), Vec::new());
        let soon = Deadline::after(Duration::from_millis(1));
        let bytes = (-0x1234_isize).to_le_bytes();
        agent.write_all(&bytes[..3]).unwrap();
        assert_eq!(resume(&link, &mut part, soon).unwrap_err().kind(), io::ErrorKind::TimedOut);
        agent.write_all(&bytes[3..]).unwrap();
        assert_eq!(resume(&link, &mut part, soon).unwrap(), -0x1234);
        let request = vec![0; 16 << 20];
        assert_eq!(send(&link, &request, soon).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
