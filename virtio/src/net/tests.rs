//! The host's own network stack is the peer, in a network namespace for each test.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_MRG_RXBUF, VIRTIO_NET_HDR_F_NEEDS_CSUM,
};

use super::faults::Line;
use super::*;
use crate::testing::Driver;

pub(super) const RECEIVE: usize = 0;
pub(super) const TRANSMIT: usize = 1;
pub(super) const MAC: [u8; 6] = [0x52, 0x54, 0, 1, 2, 3];
pub(super) const UDP_PAYLOAD: usize = HEADER_SIZE + 14 + 20 + 8;

pub(super) fn isolate() {
    // SAFETY: it takes no pointer, and moves only this thread and its children.
    let status = unsafe { libc::unshare(libc::CLONE_NEWNET) };
    assert_eq!(status, 0, "these tests need the right to make a network namespace");
}

pub(super) fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status().expect("needs iproute2");
    assert!(status.success(), "ip {arguments}");
}

#[track_caller]
pub(super) fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A receive with a time-out is interrupted when another test's child ends.
pub(super) fn receive(socket: impl std::os::fd::AsFd, room: &mut [u8]) -> usize {
    rustix::io::retry_on_intr(|| rustix::io::read(&socket, &mut *room)).unwrap()
}

/// A card at 192.0.2.2, and a socket of the host at 192.0.2.1 that is connected to it.
pub(super) fn lab(features: u64) -> (Driver, UdpSocket, Arc<Cable>) {
    isolate();
    lab_on(vec![Tap::open("tap0").unwrap()], features)
}

pub(super) fn lab_on(queues: Vec<Tap>, features: u64) -> (Driver, UdpSocket, Arc<Cable>) {
    let queues = queues.into_iter().map(|tap| Arc::new(tap) as Arc<dyn Backend>).collect();
    let cable = Arc::new(Cable::new(queues).unwrap());
    // Without IPv6 the host sends nothing unasked.
    let _ = std::fs::write("/proc/sys/net/ipv6/conf/tap0/disable_ipv6", "1");
    ip("address add 192.0.2.1/24 dev tap0");
    ip("link set tap0 up");
    ip("neighbour add 192.0.2.2 lladdr 52:54:00:01:02:03 dev tap0");
    let socket = UdpSocket::bind("192.0.2.1:7").unwrap();
    socket.connect("192.0.2.2:7").unwrap();
    (plug(&cable, features), socket, cable)
}

pub(super) fn plug(cable: &Arc<Cable>, features: u64) -> Driver {
    let mut driver = Driver::start(
        Net::new(Arc::clone(cable), NetOptions { mac: MAC, ..NetOptions::default() }).unwrap(),
        features,
    );
    // The pause returns once the device has been activated.
    driver.common.pause().unwrap();
    driver.common.resume();
    driver
}

/// Frames that were dropped on the way in, and on the way out.
pub(super) fn drops(cable: &Cable) -> [u64; 2] {
    [NetDirection::Receive, NetDirection::Transmit].map(|way| cable.counters(way).dropped)
}

fn arp_request() -> Vec<u8> {
    let arp =
        [&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1][..], &MAC, &[192, 0, 2, 2], &[0; 6], &[192, 0, 2, 1]];
    [&[0xff; 6][..], &MAC, &arp.concat()].concat()
}

#[test]
fn the_host_answers_an_arp_request() {
    let (mut driver, _socket, _) = lab(u64::MAX);
    assert_eq!(driver.common.identity.config.bytes()[..8], [0x52, 0x54, 0, 1, 2, 3, 1, 0]);
    driver.submit(RECEIVE, &[], &[5, 2000]);
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    let reply = driver.answer(RECEIVE);
    assert_eq!(reply.written, HEADER_SIZE + 42);
    assert_eq!(reply.data[10..18], [&[1, 0][..], &MAC].concat());
    assert_eq!(reply.data[HEADER_SIZE + 20..][..2], [0, 2]);
}

#[test]
fn a_burst_waits_for_buffers_and_is_drained_to_its_end() {
    let (mut driver, socket, _) = lab(u64::MAX);
    (0..100).for_each(|number| _ = socket.send(&[number]).unwrap());
    for number in 0..100 {
        assert_eq!(driver.call(RECEIVE, &[], &[2000]).data[UDP_PAYLOAD], number);
    }
}

#[test]
fn the_taps_offloads_follow_what_was_negotiated() {
    let (mut driver, socket, _) = lab(u64::MAX);
    for (features, flags) in
        [(!(1 << VIRTIO_NET_F_GUEST_CSUM), 0), (u64::MAX, VIRTIO_NET_HDR_F_NEEDS_CSUM)]
    {
        driver.restart(features);
        driver.common.pause().unwrap();
        driver.common.resume();
        socket.send(b"x").unwrap();
        assert_eq!(u32::from(driver.call(RECEIVE, &[], &[2000]).data[0]), flags);
    }
}

#[test]
fn a_restored_card_sets_up_its_new_tap_and_scans_its_queues() {
    let (mut driver, _, _) = lab(u64::MAX);
    ip("link set tap0 down");
    ip("address flush dev tap0");
    ip("link set tap0 name old");
    let (other, socket, cable) = lab_on(vec![Tap::open("tap0").unwrap()], 0);
    drop(other);
    driver.common.pause().unwrap();
    driver.submit(RECEIVE, &[], &[2000]);
    driver.move_to(Net::new(cable, NetOptions::default()).unwrap(), || ());
    driver.common.pause().unwrap();
    driver.common.resume();
    socket.send(b"x").unwrap();
    assert_eq!(u32::from(driver.answer(RECEIVE).data[0]), VIRTIO_NET_HDR_F_NEEDS_CSUM);
    assert_eq!(driver.common.identity.config.bytes()[..6], MAC);
}

#[test]
fn frames_that_cannot_pass_are_dropped_and_counted() {
    let (mut driver, socket, cable) = lab(!(1 << VIRTIO_NET_F_MRG_RXBUF));
    socket.send(&[1; 1000]).unwrap();
    socket.send(&[2; 100]).unwrap();
    assert_eq!(driver.call(RECEIVE, &[], &[UDP_PAYLOAD + 100]).written, UDP_PAYLOAD + 100);
    driver.call(TRANSMIT, &[b"runt"], &[]);
    ip("link set tap0 down");
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    assert_eq!(drops(&cable), [1, 2]);
}

#[test]
fn an_interface_that_cannot_be_had_is_named_with_the_cause() {
    isolate();
    let _first = Tap::open("tap0").unwrap();
    for (name, cause) in [
        ("tap0", "another process"),
        ("lo", "no single-queue TAP"),
        ("sixteen-letters0", "15 bytes"),
    ] {
        let error = Tap::open(name).unwrap_err().to_string();
        assert!(error.contains(name) && error.contains(cause), "{error}");
    }
    // SAFETY: the raw call takes no pointer, and changes only this thread's user.
    assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 65534) }, 0);
    let error = Tap::open("tap1").unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
    assert!(error.to_string().starts_with("TAP interface tap1: "), "{error}");
}

#[test]
fn a_dead_link_shows_in_the_status_and_passes_nothing() {
    let (mut driver, socket, cable) = lab(u64::MAX);
    let interrupts = driver.interrupt_count();
    cable.set_link(false);
    assert_eq!(driver.common.identity.config.bytes()[6], 0);
    assert!(driver.interrupt_count() > interrupts);
    socket.send(b"a").unwrap();
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    eventually(|| drops(&cable) == [1, 1]);
    cable.set_link(true);
    socket.send(b"b").unwrap();
    assert_eq!(driver.call(RECEIVE, &[], &[2000]).data[UDP_PAYLOAD], b'b');
}

#[test]
fn a_cable_serves_one_card_after_another_until_it_is_closed() {
    let (driver, socket, cable) = lab(u64::MAX);
    assert!(Net::new(Arc::clone(&cable), NetOptions::default()).is_none());
    drop(driver);
    let mut driver = plug(&cable, u64::MAX);
    socket.send(b"a").unwrap();
    assert_eq!(driver.call(RECEIVE, &[], &[2000]).data[UDP_PAYLOAD], b'a');
    cable.close();
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    assert_eq!(driver.common.identity.config.bytes()[6], 0);
    // The interface goes with the last copy of its descriptor, which a forked child may have.
    eventually(|| UdpSocket::bind("192.0.2.1:0").is_err());
}

#[test]
fn a_seed_decides_which_frames_are_lost_and_doubled() {
    let pattern = |seed| {
        let (mut driver, socket, cable) = lab(u64::MAX);
        let faults = NetFaults { loss: 0.3, duplication: 0.3, seed, ..NetFaults::default() };
        cable.set_faults(NetDirection::Receive, faults).unwrap();
        (0..100).chain([255; 20]).for_each(|number| _ = socket.send(&[number]).unwrap());
        let next = || driver.call(RECEIVE, &[], &[2000]).data[UDP_PAYLOAD];
        std::iter::repeat_with(next).take_while(|number| *number != 255).collect::<Vec<_>>()
    };
    let mut first = pattern(1);
    assert_eq!(pattern(1), first);
    assert_ne!(pattern(2), first);
    let with_doubles = first.len();
    first.dedup();
    assert!(first.is_sorted() && (50..90).contains(&first.len()) && first.len() < with_doubles);
}

#[test]
fn delayed_frames_go_on_when_they_are_due_or_the_fault_ends() {
    let (mut driver, _socket, cable) = lab(u64::MAX);
    let delay = |direction, delay| {
        cable.set_faults(direction, NetFaults { delay, ..NetFaults::default() }).unwrap();
    };
    delay(NetDirection::Receive, Duration::from_millis(20));
    delay(NetDirection::Transmit, Duration::from_secs(3600));
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    assert_eq!(cable.counters(NetDirection::Transmit).frames, 0);
    delay(NetDirection::Transmit, Duration::ZERO);
    assert_eq!(driver.call(RECEIVE, &[], &[2000]).written, HEADER_SIZE + 42);
}

#[test]
fn a_line_spaces_frames_by_its_rate_and_is_bounded() {
    let (mut line, now) = (Line::new(), Instant::now());
    let fill = |line: &mut Line, len| {
        let push =
            |line: &mut Line| line.has_room(now) && line.push(vec![0; HEADER_SIZE + len], now);
        (0..10_000).take_while(|_| push(line)).count()
    };
    let delay = Duration::from_secs(1);
    line.set(NetFaults { delay, rate: 100_000.try_into().ok(), ..NetFaults::default() }, now);
    assert_eq!(fill(&mut line, 1000), 11);
    assert_eq!(line.opens_at(now), Some(now + Duration::from_millis(10)));
    for number in 1..=11 {
        assert_eq!(line.next_due(), Some(now + delay + Duration::from_millis(10 * number)));
        line.pop();
    }
    for (len, count) in [(60, 1024), (65536, 64)] {
        line.clear();
        line.set(NetFaults { delay, ..NetFaults::default() }, now);
        assert_eq!(fill(&mut line, len), count);
    }
}

#[test]
fn a_tap_that_was_opened_without_the_header_works_without_offloads() {
    isolate();
    let file = std::fs::File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI).to_le_bytes();
    let mut request = [&b"tap0"[..], &[0; 12], &flags, &[0; 20]].concat();
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which has these 40 bytes.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    let (mut driver, ..) = lab_on(vec![Tap::adopt(file.into()).unwrap()], u64::MAX);
    assert_eq!(driver.features() & 1 << VIRTIO_NET_F_GUEST_CSUM, 0);
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    let reply = driver.call(RECEIVE, &[], &[2000]);
    assert_eq!(reply.written, HEADER_SIZE + 42);
    assert_eq!(reply.data[..18], [&[0; 10][..], &[1, 0], &MAC].concat());
}

#[test]
fn a_tap_that_is_on_its_bridge_already_needs_no_privilege() {
    isolate();
    ["br0", "br1"].iter().for_each(|name| ip(&format!("link add {name} up type bridge")));
    let tap = Tap::open("tap0").unwrap();
    (0..2).for_each(|_| tap.join("br0").unwrap());
    assert!(tap.join("br1").unwrap_err().to_string().contains("is a port of another"));
    // SAFETY: the raw call takes no pointer, and changes only this thread's user.
    assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 65534) }, 0);
    tap.join("br0").unwrap();
}
