//! Each kind of device, with requests that it understands and a host that stirs behind it.

mod card;
mod disk;
mod ports;
mod simple;
mod sockets;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quoll_fuzz::Rng;

pub(super) use self::card::Card;
pub(super) use self::disk::Disk;
pub(super) use self::ports::Ports;
pub(super) use self::simple::{Bellows, Entropy, Share};
pub(super) use self::sockets::Sockets;
use super::filler;
use crate::Device;
use crate::testing::Driver;

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

pub(super) trait Subject: Sized {
    type Device: Device;

    fn new(rng: &mut Rng) -> (Self, Self::Device);

    /// What a driver may put into this queue: its bytes, and the room for the answer.
    fn request(&mut self, rng: &mut Rng, queue: usize) -> (Vec<u8>, usize);

    /// Does something on the host's side, without waiting for the device.
    fn stir(&mut self, _rng: &mut Rng) {}

    /// Resets the device, and asserts that it then works.
    fn prove(self, driver: Driver);
}

/// Reads, writes or ends the host's end of a stream.
fn stir_stream(rng: &mut Rng, mut stream: &UnixStream) {
    stream.set_nonblocking(true).unwrap();
    match rng.u8(..16) {
        0 => _ = stream.shutdown(std::net::Shutdown::Write),
        1..8 => _ = stream.read(&mut vec![0; 1 << 16]),
        _ => _ = stream.write(&filler(rng, 70_000)),
    }
}

fn expect_ping(mut stream: &UnixStream) {
    let mut seen = [0; 4];
    stream.set_read_timeout(TIMEOUT).and_then(|()| stream.read_exact(&mut seen)).unwrap();
    assert_eq!(&seen, b"ping");
}
