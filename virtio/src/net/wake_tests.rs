//! A card sleeps while it can do nothing, and misses no moment at which it can go on.

use std::io::Read;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use quoll_devices::chardev::SocketAddress;
use quoll_devices::chardev::socket::unix_socket;
use rustix::net::{SocketAddrUnix, SocketFlags, SocketType};

use super::tests::{RECEIVE, TRANSMIT, plug};
use super::*;
use crate::testing::Driver;

/// A back end that counts the card's wake-ups, and can fail one read.
struct Watched {
    inner: Datagram,
    wakes: AtomicUsize,
    fails: AtomicBool,
}

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl Backend for Watched {
    fn send(&self, frame: Buffers<'_>) -> io::Result<()> {
        self.inner.send(frame)
    }

    fn receive(&self, room: Buffers<'_>) -> io::Result<usize> {
        match self.fails.swap(false, Ordering::Relaxed) {
            true => Err(io::ErrorKind::HostUnreachable.into()),
            false => self.inner.receive(room),
        }
    }

    fn flush(&self) {
        self.wakes.fetch_add(1, Ordering::Relaxed);
    }

    fn close(&self) {}
}

fn card(inner: Datagram) -> (Driver, Arc<Watched>, Arc<Cable>) {
    let backend = Arc::new(Watched { inner, wakes: 0.into(), fails: false.into() });
    let cable = Arc::new(Cable::new(vec![backend.clone()]).unwrap());
    (plug(&cable, u64::MAX), backend, cable)
}

#[test]
fn a_card_sleeps_while_others_fill_its_datagram_peer() {
    for (is_adopted, peer_leaves) in [(false, false), (false, true), (true, false), (true, true)] {
        let folder = tempfile::tempdir().unwrap();
        let [local, remote] = ["local", "remote"].map(|name| folder.path().join(name));
        let peer = UnixDatagram::bind(&remote).unwrap();
        let socket = if is_adopted {
            let socket = UnixDatagram::bind(&local).unwrap();
            socket.connect(&remote).unwrap();
            Datagram::adopt(socket.into())
        } else {
            Datagram::unix(&local, &remote)
        };
        // The guest has no buffer for this, so the socket stays readable.
        peer.send_to(&[0; 60], &local).unwrap();
        let crowds = || {
            let other = UnixDatagram::unbound().unwrap();
            other.set_nonblocking(true).unwrap();
            other.send_to(b"x", &remote).is_ok()
        };
        while crowds() {}
        let (mut driver, backend, _) = card(socket.unwrap());
        driver.submit(TRANSMIT, &[&[0; 80]], &[]);
        std::thread::sleep(Duration::from_millis(50));
        let wakes = backend.wakes.load(Ordering::Relaxed);
        assert!(wakes < 30 && driver.try_answer(TRANSMIT).is_none(), "{wakes} wake-ups");
        if peer_leaves {
            drop(peer);
        } else {
            peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            while super::tests::receive(&peer, &mut [0; 80]) == 1 {}
        }
        driver.answer(TRANSMIT);
    }
}

#[test]
fn a_failed_read_strands_no_frame_behind_it() {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let (mut driver, backend, _) = card(Datagram::adopt(theirs.into()).unwrap());
    ours.send(&[7; 60]).unwrap();
    // Lets the frame's own event pass.
    (0..2).for_each(|_| _ = driver.call(TRANSMIT, &[b"runt"], &[]));
    backend.fails.store(true, Ordering::Relaxed);
    assert_eq!(driver.call(RECEIVE, &[], &[100]).data[HEADER_SIZE], 7);
}

#[test]
fn a_slow_reader_gets_the_end_of_a_capture_when_the_link_is_quiet() {
    let cable = Arc::new(Cable::new(Vec::new()).unwrap());
    let (mut reader, writer) = UnixStream::pair().unwrap();
    cable.start_capture(Capture::new(OwnedFd::from(writer).into(), None, 65536).unwrap());
    let mut driver = plug(&cable, u64::MAX);
    (0..10).for_each(|_| _ = driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &[9; 60_000]], &[]));
    reader.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut all = vec![0; 24 + 10 * (16 + 60_000)];
    reader.read_exact(&mut all).unwrap();
    assert!(all.ends_with(&[9; 60_000]));
}

#[test]
fn a_server_that_accepts_nobody_holds_up_no_client() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let server = unix_socket(SocketType::STREAM, SocketFlags::empty()).unwrap();
    rustix::net::bind(&server, &SocketAddrUnix::new(&path).unwrap()).unwrap();
    rustix::net::listen(&server, 0).unwrap();
    let _waiting = UnixStream::connect(&path).unwrap();
    let error = Stream::connect(&SocketAddress::Unix(path), None).err().unwrap();
    assert!(error.to_string().contains("backlog is full"), "{error}");
}
