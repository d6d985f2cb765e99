//! Linux plays the guest: its stack, in a second network namespace, talks to ours through a TAP.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use smoltcp::wire::IpProtocol;

use super::poller::Ready;
use super::*;
use crate::net::tests::{eventually, ip, isolate};
use crate::net::{MAX_FRAME, Tap, lend};

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

/// The test's thread is on the host's side, except within [`Lab::guest`].
struct Lab {
    user: Arc<User>,
    sides: [File; 2],
    stop: Arc<(AtomicBool, Poller)>,
    _wire: Thread,
}

fn carry(from: &dyn Backend, to: &dyn Backend, frame: &mut [u8]) {
    while let Ok(len) = lend(frame, |room| from.receive(room)) {
        let _ = lend(&mut frame[..len], |frame| to.send(frame));
    }
}

impl Lab {
    fn new(options: UserNetwork) -> Self {
        let new_side = || {
            isolate();
            ip("link set lo up");
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        let guest = new_side();
        let tap = Tap::open("eth0").unwrap();
        ip("address add 10.0.2.15/24 dev eth0");
        ip("link set eth0 up");
        ip("route add default via 10.0.2.2");
        let host = new_side();
        ip("address add 192.0.2.1/32 dev lo");
        let user = Arc::new(User::start(options).unwrap());
        let stop = Arc::new((AtomicBool::new(false), Poller::new().unwrap()));
        [tap.as_fd(), user.as_fd()].into_iter().for_each(|fd| stop.1.watch_edges(fd).unwrap());
        let (far, shared) = (Arc::clone(&user), Arc::clone(&stop));
        let wire = Thread::spawn("wire", move || {
            let mut frame = vec![0; MAX_FRAME];
            while shared.1.wait(None).is_ok() && !shared.0.load(Ordering::SeqCst) {
                carry(&tap, &*far, &mut frame);
                carry(&*far, &tap, &mut frame);
            }
        });
        Self { user, sides: [guest, host], stop, _wire: wire.unwrap() }
    }

    fn guest<T>(&self, work: impl FnOnce() -> T) -> T {
        let enter =
            |side: &File| rustix::thread::move_into_link_name_space(side.as_fd(), None).unwrap();
        enter(&self.sides[0]);
        let result = work();
        enter(&self.sides[1]);
        result
    }

    fn forward(&self, protocol: NetProtocol) -> SocketAddrV4 {
        let (host, guest) = ("127.0.0.1:0".parse().unwrap(), "0.0.0.0:7".parse().unwrap());
        self.user.add_forward(PortForward { protocol, host, guest }).unwrap().host
    }

    /// Waits until nothing is left of any connection, and so no timer either.
    fn await_rest(&self) {
        eventually(|| self.user.flows().iter().all(|flow| flow.state == "HOST_FORWARD"));
        assert_eq!(self.delay(), None);
    }

    fn delay(&self) -> Option<Duration> {
        let turn = |stack: &mut Stack| stack.turn(VecDeque::new(), &Ready::default(), BACKLOG).1;
        self.user.with_stack(turn).unwrap()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.stop.0.store(true, Ordering::SeqCst);
        self.stop.1.wake();
    }
}

fn udp(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(TIMEOUT).unwrap();
    socket
}

fn noise(len: usize) -> Vec<u8> {
    let mut dice = fastrand::Rng::with_seed(len as u64);
    std::iter::repeat_with(|| dice.u8(..)).take(len).collect()
}

/// Sends `len` bytes one way and closes that half, then does the same the other way.
fn converse(one: TcpStream, other: TcpStream, len: usize) {
    for (mut from, mut to) in [(&one, &other), (&other, &one)] {
        let (data, mut seen) = (noise(len), Vec::new());
        to.set_read_timeout(TIMEOUT).unwrap();
        from.set_write_timeout(TIMEOUT).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).and_then(|()| from.shutdown(Shutdown::Write)));
            to.read_to_end(&mut seen).unwrap();
        });
        assert!(seen == data, "{} of {len} bytes came", seen.len());
    }
}

/// Sends a datagram to `target` and has `server` answer. Returns the client as the server saw it.
fn exchange(client: &UdpSocket, target: &str, server: &UdpSocket, len: usize) -> String {
    let (data, mut buffer) = (noise(len), vec![0; 65536]);
    client.send_to(&data, target).unwrap();
    let (count, sender) = server.recv_from(&mut buffer).unwrap();
    server.send_to(&buffer[..count], sender).unwrap();
    let (count, answerer) = client.recv_from(&mut buffer).unwrap();
    assert!(buffer[..count] == data && answerer.to_string() == target);
    sender.ip().to_string()
}

#[test]
fn the_guest_reaches_the_hosts_loopback_and_other_addresses_by_tcp() {
    let lab = Lab::new(UserNetwork::default());
    for (bound, target) in [("127.0.0.1:80", "10.0.2.2:80"), ("192.0.2.1:81", "192.0.2.1:81")] {
        let server = TcpListener::bind(bound).unwrap();
        let client = lab.guest(|| TcpStream::connect(target)).unwrap();
        converse(client, server.accept().unwrap().0, 2 << 20);
    }
    for target in ["10.0.2.2:82", "10.0.2.3:80"] {
        let error = lab.guest(|| TcpStream::connect(target)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    }
    lab.await_rest();
}

#[test]
fn many_connections_stay_apart_and_need_no_timer_while_idle() {
    let lab = Lab::new(UserNetwork::default());
    let server = TcpListener::bind("127.0.0.1:80").unwrap();
    let connect =
        |_| (lab.guest(|| TcpStream::connect("10.0.2.2:80")).unwrap(), server.accept().unwrap().0);
    let pairs: Vec<_> = (0..100).map(connect).collect();
    eventually(|| lab.user.flows().iter().all(|flow| flow.state == "ESTABLISHED"));
    assert_eq!(lab.delay(), None);
    pairs.into_iter().zip(1000..).for_each(|((guest, host), len)| converse(host, guest, len));
    lab.await_rest();
}

#[test]
fn a_forwarded_tcp_port_passes_data_refusals_and_resets() {
    let lab = Lab::new(UserNetwork::default());
    let port = lab.forward(NetProtocol::Tcp);
    let is_reset = |mut stream: TcpStream| {
        stream.set_read_timeout(TIMEOUT).unwrap();
        stream.read(&mut [0]).unwrap_err().kind() == ErrorKind::ConnectionReset
    };
    assert!(TcpStream::connect(port).map_or(true, is_reset), "nothing listens in the guest");
    let server = lab.guest(|| TcpListener::bind("0.0.0.0:7")).unwrap();
    let (client, (served, peer)) = (TcpStream::connect(port).unwrap(), server.accept().unwrap());
    assert_eq!(peer.ip().to_string(), "10.0.2.2");
    rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO)).unwrap();
    drop(client);
    assert!(is_reset(served));

    let (client, (served, _)) = (TcpStream::connect(port).unwrap(), server.accept().unwrap());
    assert!(lab.user.remove_forward(NetProtocol::Tcp, port));
    assert!(!lab.user.remove_forward(NetProtocol::Tcp, port));
    converse(client, served, 1 << 20);
    lab.await_rest();
}

#[test]
fn udp_and_dns_pass_both_ways_in_any_size() {
    let lab =
        Lab::new(UserNetwork { resolver: "127.0.0.1:5353".parse().ok(), ..UserNetwork::default() });
    let (guest, host) = (lab.guest(|| udp("0.0.0.0:7")), udp("127.0.0.1:5353"));
    let port = lab.forward(NetProtocol::Udp).to_string();
    for len in [0, 1472, 1473, 65507] {
        assert_eq!(exchange(&guest, "10.0.2.3:53", &host, len), "127.0.0.1");
        assert_eq!(exchange(&udp("127.0.0.1:0"), &port, &guest, len), "10.0.2.2");
    }
    exchange(&guest, "192.0.2.1:9", &udp("192.0.2.1:9"), 100);
    assert_eq!(lab.delay(), None);
    assert!(lab.user.remove_forward(NetProtocol::Udp, port.parse().unwrap()));
    assert_eq!(lab.user.flows().len(), 2);
}

#[test]
fn a_restricted_guest_is_reached_but_reaches_nothing() {
    let lab = Lab::new(UserNetwork { restrict: true, ..UserNetwork::default() });
    let (_listener, host) = (TcpListener::bind("0.0.0.0:80").unwrap(), udp("0.0.0.0:80"));
    let guest = lab.guest(|| udp("0.0.0.0:7"));
    for target in ["10.0.2.2:80", "192.0.2.1:80"] {
        guest.send_to(b"out", target).unwrap();
        let error = lab.guest(|| TcpStream::connect(target)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    }
    // The datagrams from before would be read first.
    exchange(&host, &lab.forward(NetProtocol::Udp).to_string(), &guest, 10);
}

#[test]
fn mangled_frames_harm_nothing() {
    isolate();
    let user = User::start(UserNetwork { restrict: true, ..UserNetwork::default() }).unwrap();
    let (guest, host) = ("10.0.2.15:68".parse().unwrap(), "10.0.2.2:67".parse().unwrap());
    let discover = [&[1, 1, 6][..], &[0; 233], &[99, 130, 83, 99, 53, 1, 1, 255]].concat();
    let mut dice = fastrand::Rng::with_seed(1);
    let answers = |packet: &[u8]| {
        let frame = [&[0xff; 6][..], &[2; 6], &[8, 0], packet].concat();
        user.with_stack(|stack| stack.turn([frame].into(), &Ready::default(), BACKLOG).0.len())
    };
    for _ in 0..5000 {
        let mut message = discover[..dice.usize(230..=discover.len())].to_vec();
        message.extend(noise(dice.usize(..20)));
        answers(&packet::udp(guest, host, &message));
        let protocol = dice.choice([IpProtocol::Tcp, IpProtocol::Udp, IpProtocol::Icmp]).unwrap();
        let payload: Vec<u8> = (0..dice.usize(..40)).map(|_| dice.u8(..) & dice.u8(..)).collect();
        let mut bytes = packet::ipv4(*guest.ip(), *host.ip(), protocol, &payload);
        bytes[dice.usize(..20)] = dice.u8(..);
        let mut packet = smoltcp::wire::Ipv4Packet::new_unchecked(&mut bytes);
        if packet.check_len().is_ok() {
            packet.fill_checksum();
        }
        answers(&bytes);
    }
    assert_eq!(answers(&packet::udp(guest, host, &discover)), Some(1));
}

#[test]
fn the_first_usable_name_server_is_the_resolver() {
    let text = "# nameserver 192.0.2.9\nnameserver fe80::1%eth0\nnameserver\t192.0.2.1 # ours\n";
    assert_eq!(options::name_server(text).to_string(), "192.0.2.1");
    assert_eq!(options::name_server("").to_string(), "127.0.0.1");
}
