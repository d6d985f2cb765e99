use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use super::packet::*;
use super::stream::ROOM;
use super::*;
use crate::testing::Driver;

const GUEST_PORT: u32 = 7;

struct Guest(Driver, TempDir);

impl Guest {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let host = Arc::new(Host::new(Some(folder.path().join("v"))).unwrap());
        Self(Driver::start(Vsock::new(3, host).unwrap(), u64::MAX), folder)
    }

    fn send(&mut self, port: u32, header: Header, data: &[u8]) {
        let len = u32::try_from(data.len()).unwrap().into();
        let header = Header {
            source_cid: 3.into(),
            target_cid: 2.into(),
            source_port: GUEST_PORT.into(),
            target_port: port.into(),
            len,
            ..header
        };
        self.0.call(1, &[&[header.as_bytes(), data].concat()], &[]);
    }

    /// The next packet, but for updates of credit.
    fn receive(&mut self) -> (Header, Vec<u8>) {
        let answer = self.0.call(0, &[], &[44, 4096]);
        let (header, data) = Header::read_from_prefix(&answer.data[..answer.written]).unwrap();
        if header.operation == CREDIT_UPDATE { self.receive() } else { (header, data.into()) }
    }

    /// Connects to port 5, with this much room.
    fn connect(&mut self, room: u32) -> UnixStream {
        let listener = UnixListener::bind(self.1.path().join("v_5")).unwrap();
        self.send(5, Header { room: room.into(), ..Header::of(REQUEST) }, &[]);
        assert_eq!(self.receive().0.operation, RESPONSE);
        listener.accept().unwrap().0
    }
}

#[test]
fn a_client_names_a_port_and_each_side_can_end_its_half() {
    let mut guest = Guest::new();
    let mut client = UnixStream::connect(guest.1.path().join("v")).unwrap();
    client
        .write_all(b"CONNECT 7\nearly")
        .and_then(|()| client.shutdown(std::net::Shutdown::Write))
        .unwrap();
    let (request, _) = guest.receive();
    assert_eq!((request.operation.get(), request.target_port.get()), (REQUEST, GUEST_PORT));
    let (port, roomy) =
        (request.source_port.get(), |it| Header { room: 999.into(), ..Header::of(it) });
    guest.send(port, roomy(RESPONSE), &[]);
    assert_eq!(guest.receive().1, b"early");
    assert_eq!(guest.receive().0.flags, NO_SENDING);
    guest.send(port, roomy(DATA), b"late");
    guest.send(port, Header { flags: NO_SENDING.into(), ..roomy(SHUTDOWN) }, &[]);
    assert_eq!(io::read_to_string(client).unwrap(), format!("OK {port}\nlate"));
}

#[test]
fn the_host_sends_no_more_than_the_guest_has_room_for() {
    let mut guest = Guest::new();
    guest.connect(4).write_all(b"abcdef").unwrap();
    assert_eq!(guest.receive().1, b"abcd");
    guest.send(5, Header { room: 4.into(), forwarded: 4.into(), ..Header::of(CREDIT_UPDATE) }, &[]);
    assert_eq!(guest.receive().1, b"ef");
    assert_eq!(guest.receive().0.flags, NO_SENDING | NO_RECEIVING);
}

#[test]
fn what_a_guest_has_sent_arrives_after_it_has_gone() {
    let mut guest = Guest::new();
    let (mut peer, mut seen) = (guest.connect(0), Vec::new());
    rustix::net::sockopt::set_socket_recv_buffer_size(&peer, 1).unwrap();
    (0..ROOM / 128).for_each(|_| guest.send(5, Header::of(DATA), &[1; 128]));
    guest.send(5, Header::of(RESET), &[]);
    assert_eq!(peer.read_to_end(&mut seen).unwrap(), ROOM as usize);
}

#[test]
fn a_guest_that_breaks_the_rules_gets_a_reset() {
    let mut guest = Guest::new();
    let _peer = guest.connect(0);
    for (port, header, len) in [
        (6, Header::of(REQUEST), 0),
        (6, Header::of(DATA), 1),
        (6, Header { kind: 2.into(), ..Header::of(REQUEST) }, 0),
        (5, Header::of(DATA), ROOM + 1),
    ] {
        guest.send(port, header, &vec![0; len as usize]);
        let (answer, _) = guest.receive();
        assert_eq!((answer.operation.get(), answer.source_port.get()), (RESET, port));
    }
}

#[test]
fn a_restored_guest_hears_that_its_connections_are_gone() {
    let mut guest = Guest::new();
    let _peer = guest.connect(9);
    guest.0.move_to(Vsock::new(3, Arc::new(Host::new(None).unwrap())).unwrap(), || ());
    let (answer, _) = guest.receive();
    assert_eq!((answer.operation.get(), answer.source_port.get()), (RESET, 5));
}

#[test]
fn a_guest_gets_768_streams() {
    quoll_fuzz::under_ulimit("-n 2048", || {
        let (mut guest, mut listeners) = (Guest::new(), Vec::new());
        for port in 1000..1770 {
            listeners.push(UnixListener::bind(guest.1.path().join(format!("v_{port}"))).unwrap());
            guest.send(port, Header::of(REQUEST), &[]);
            let answer = guest.receive().0.operation;
            assert_eq!(answer, if port < 1768 { RESPONSE } else { RESET }, "{port}");
        }
    });
}

#[test]
fn calls_that_time_out_leave_nothing_behind() {
    quoll_fuzz::under_ulimit("-n 100", || {
        let host = Arc::new(Host::new(None).unwrap());
        let mut driver = Driver::start(Vsock::new(3, host.clone()).unwrap(), u64::MAX);
        let call = || {
            let error = host.connect(GUEST_PORT, std::time::Duration::from_millis(1)).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        };
        // Once that is answered, the device has started.
        driver.call(1, &[&[0]], &[]);
        driver.common.pause().unwrap();
        (0..200).for_each(|_| call());

        driver.common.resume();
        for _ in 0..200 {
            call();
            driver.call(1, &[&[0]], &[]);
        }
    });
}
