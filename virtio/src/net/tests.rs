//! The host's own network stack is the peer, in a network namespace for each test.

use std::net::UdpSocket;
use std::process::Command;

use virtio_bindings::virtio_net::{VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_HDR_F_NEEDS_CSUM};

use super::*;
use crate::testing::Driver;

const MAC: [u8; 6] = [0x52, 0x54, 0, 1, 2, 3];
const UDP_PAYLOAD: usize = HEADER_SIZE + 14 + 20 + 8;

fn isolate() {
    // SAFETY: it takes no pointer, and moves only this thread and its children.
    let status = unsafe { libc::unshare(libc::CLONE_NEWNET) };
    assert_eq!(status, 0, "these tests need the right to make a network namespace");
}

fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status().expect("needs iproute2");
    assert!(status.success(), "ip {arguments}");
}

/// A card at 192.0.2.2, and a socket of the host at 192.0.2.1 that is connected to it.
fn lab(features: u64) -> (Driver, UdpSocket, Arc<Drops>) {
    isolate();
    let net = Net::new(Box::new(Tap::open("tap0").unwrap()), MAC);
    // Without IPv6 the host sends nothing unasked.
    let _ = std::fs::write("/proc/sys/net/ipv6/conf/tap0/disable_ipv6", "1");
    ip("address add 192.0.2.1/24 dev tap0");
    ip("link set tap0 up");
    ip("neighbour add 192.0.2.2 lladdr 52:54:00:01:02:03 dev tap0");
    let socket = UdpSocket::bind("192.0.2.1:7").unwrap();
    socket.connect("192.0.2.2:7").unwrap();
    let drops = net.drops();
    let driver = Driver::start(net, features);
    // The pause returns once the device has been activated.
    driver.common.pause().unwrap();
    driver.common.resume();
    (driver, socket, drops)
}

fn arp_request() -> Vec<u8> {
    let arp =
        [&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1][..], &MAC, &[192, 0, 2, 2], &[0; 6], &[192, 0, 2, 1]];
    [&[0xff; 6][..], &MAC, &arp.concat()].concat()
}

#[test]
fn the_host_answers_an_arp_request() {
    let (mut driver, _socket, _) = lab(u64::MAX);
    assert_eq!(driver.common.identity.config.bytes(), [0x52, 0x54, 0, 1, 2, 3, 1, 0]);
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
fn frames_that_cannot_pass_are_dropped_and_counted() {
    let (mut driver, socket, drops) = lab(u64::MAX);
    socket.send(&[1; 1000]).unwrap();
    socket.send(&[2; 100]).unwrap();
    assert_eq!(driver.call(RECEIVE, &[], &[UDP_PAYLOAD + 100]).written, 0);
    assert_eq!(driver.call(RECEIVE, &[], &[UDP_PAYLOAD + 100]).written, UDP_PAYLOAD + 100);
    driver.call(TRANSMIT, &[b"runt"], &[]);
    ip("link set tap0 down");
    driver.call(TRANSMIT, &[&[0; HEADER_SIZE], &arp_request()], &[]);
    let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
    assert_eq!((count(&drops.receive), count(&drops.transmit)), (1, 2));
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
fn default_addresses_differ_between_interfaces_and_last_with_them() {
    isolate();
    ip("tuntap add dev kept mode tap");
    let mac = |name| Tap::open(name).unwrap().guest_mac().unwrap();
    assert_eq!(mac("kept"), mac("kept"));
    assert_ne!(mac("kept"), mac(""));
}
