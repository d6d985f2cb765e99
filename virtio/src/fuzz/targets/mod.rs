//! The fuzz targets: each kind of device, with requests that it understands and activity on the
//! host behind it.

mod console;
mod disk;
mod file_system;
mod nic;
mod simple;
mod vsock;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use quoll_fuzz::Rng;

pub(super) use self::console::Console;
pub(super) use self::disk::Disk;
pub(super) use self::file_system::FileSystem;
pub(super) use self::nic::Nic;
pub(super) use self::simple::{Balloon, Entropy, Share};
pub(super) use self::vsock::Vsock;
use super::filler;
use crate::VirtioDevice;
use crate::testing::Driver;

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

pub(super) trait Target: Sized {
    type Device: VirtioDevice;

    fn new(rng: &mut Rng) -> (Self, Self::Device);

    /// Returns a request that a driver might put into this queue: its bytes, and the size of the
    /// response buffer.
    fn request(&mut self, rng: &mut Rng, queue: usize) -> (Vec<u8>, usize);

    /// Does something random on the host's side, without waiting for the device.
    fn host_action(&mut self, _rng: &mut Rng) {}

    /// Resets the device, and asserts that it then works.
    fn verify_recovery(self, driver: Driver);
}

/// Reads, writes or shuts down the host's end of a stream.
fn host_action_on_stream(rng: &mut Rng, mut stream: &UnixStream) {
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
