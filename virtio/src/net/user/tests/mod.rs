//! Linux plays the guest: its stack, in a second network namespace, talks to ours through a TAP.

mod datagrams;
mod edges;
mod fuzz;
mod malformed;
mod names;
mod servers;
mod streams;

use std::fs::File;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use event_manager::EventSet;
use quoll_devices::event_loop::{EventLoop, Handler};

use super::*;
use crate::net::tests::{eventually, ip, isolate};
use crate::net::{MAX_FRAME, Tap, lend};

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

#[derive(Default)]
struct Controls {
    /// The chance in 256 that a frame is lost, and again that it is doubled.
    faults: AtomicU8,
    /// The longest frame that has gone to the guest, and the longest from it.
    longest: [AtomicUsize; 2],
    wakes: AtomicUsize,
}

/// Plays the card.
struct Wire {
    tap: Tap,
    user: Arc<User>,
    controls: Arc<Controls>,
    frame: Vec<u8>,
    dice: fastrand::Rng,
}

impl Handler for Wire {
    fn ready(&mut self, token: u32) {
        let ends: [&dyn Backend; 2] = [&*self.user, &self.tap];
        let (side, faults) = (token as usize, self.controls.faults.load(SeqCst));
        self.controls.wakes.fetch_add(usize::from(side == 0), SeqCst);
        while let Ok(len) = lend(&mut self.frame, |room| ends[side].receive(room)) {
            self.controls.longest[side].fetch_max(len, SeqCst);
            let [is_lost, is_doubled] = [(); 2].map(|()| self.dice.u8(..) < faults);
            for _ in usize::from(is_lost)..1 + usize::from(is_doubled) {
                let _ = lend(&mut self.frame[..len], |frame| ends[1 - side].send(frame));
            }
        }
        self.user.flush();
    }
}

/// The test's thread is on the host's side, except within [`Lab::guest`]. The host also has the
/// addresses 192.0.2.1 and 2001:db8::1, and no route to any other.
struct Lab {
    user: Arc<User>,
    controls: Arc<Controls>,
    sides: [File; 2],
    _wire: EventLoop,
}

fn new_side() -> File {
    isolate();
    set("ipv6/conf/default/accept_dad", "0");
    set("ipv6/conf/default/router_solicitation_delay", "0");
    set("ipv4/ping_group_range", "0 0");
    ip("link set lo up");
    File::open("/proc/thread-self/ns/net").unwrap()
}

fn enter(side: &File) {
    rustix::thread::move_into_link_name_space(side.as_fd(), None).unwrap();
}

/// Changes a setting of the thread's network namespace.
fn set(name: &str, value: &str) {
    std::fs::write(format!("/proc/sys/net/{name}"), value).unwrap();
}

fn show(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

impl Lab {
    fn new(options: UserNetwork) -> Self {
        Self::with_offloads(options, link::OFFLOADS)
    }

    fn with_offloads(options: UserNetwork, features: u64) -> Self {
        let (guest, has_ipv6) = (new_side(), options.ipv6.is_some());
        let tap = Tap::open("eth0").unwrap();
        ip("link set eth0 address 52:54:00:12:34:56 up");
        ip("address add 10.0.2.15/24 dev eth0");
        ip("route add default via 10.0.2.2");
        let host = new_side();
        ip("address add 192.0.2.1/32 dev lo");
        ip("address add 2001:db8::1/128 dev lo");
        let (user, controls) = (Arc::new(User::start(options).unwrap()), Arc::default());
        tap.set_offloads(features).and_then(|()| user.set_offloads(features)).unwrap();
        let sources = [(user.as_fd(), 0), (tap.as_fd(), 1)];
        let sources = sources.map(|(fd, token)| (fd.as_raw_fd(), token, EventSet::IN));
        let (frame, dice) = (vec![0; MAX_FRAME], fastrand::Rng::with_seed(1));
        let wire =
            Wire { tap, user: Arc::clone(&user), controls: Arc::clone(&controls), frame, dice };
        let _wire = EventLoop::spawn("wire", quoll_devices::confine::Role::Network, &sources, wire)
            .unwrap();
        let lab = Self { user, controls, sides: [guest, host], _wire };
        // The address that Linux makes of the router's prefix and the card's own.
        let is_ready = || show("-6 address show -tentative scope site").contains(":fe12:3456/64");
        lab.guest(|| eventually(|| !has_ipv6 || is_ready()));
        lab
    }

    fn guest<T>(&self, work: impl FnOnce() -> T) -> T {
        enter(&self.sides[0]);
        let result = work();
        enter(&self.sides[1]);
        result
    }

    fn call(&self, target: &str) -> io::Result<TcpStream> {
        self.guest(|| TcpStream::connect(target)).map(patient)
    }

    /// The guest's end and the host's of a connection to `target`.
    fn pair(&self, target: &str, server: &TcpListener) -> (TcpStream, TcpStream) {
        (self.call(target).unwrap(), patient(server.accept().unwrap().0))
    }

    fn forward(&self, protocol: NetProtocol, host: &str, guest: &str) -> SocketAddr {
        let rule = PortForward::new(protocol, host.parse().unwrap(), guest.parse().unwrap());
        self.user.add_forward(rule).unwrap().host
    }

    /// Waits until no timer is set and no work is left.
    fn await_rest(&self) {
        eventually(|| self.user.with_stack(|stack| stack.net.poller.is_at_rest()).unwrap());
    }

    fn await_no_connections(&self) {
        eventually(|| self.user.flows().iter().all(|flow| flow.state == "HOST_FORWARD"));
    }
}

const GUEST_IPV6: &str = "fec0::5054:ff:fe12:3456";

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(TIMEOUT).and_then(|()| stream.set_write_timeout(TIMEOUT)).unwrap();
    stream
}

/// A socket with a time-out. The end of any test's child process can interrupt such a one.
struct Udp(UdpSocket);

impl Udp {
    fn new(socket: UdpSocket) -> Self {
        socket.set_read_timeout(TIMEOUT).unwrap();
        Self(socket)
    }

    fn recv_from(&self, room: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        loop {
            match self.0.recv_from(room) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }

    fn recv(&self, room: &mut [u8]) -> io::Result<usize> {
        self.recv_from(room).map(|(len, _)| len)
    }
}

impl std::ops::Deref for Udp {
    type Target = UdpSocket;

    fn deref(&self) -> &UdpSocket {
        &self.0
    }
}

fn udp(address: &str) -> Udp {
    Udp::new(UdpSocket::bind(address).unwrap())
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Sends `len` bytes, and closes that half.
fn pour(mut from: &TcpStream, mut to: impl Read, len: usize) {
    let (data, mut seen) = (noise(len), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| from.write_all(&data).and_then(|()| from.shutdown(Shutdown::Write)));
        to.read_to_end(&mut seen).unwrap();
    });
    assert!(seen == data, "{} of {len} bytes came", seen.len());
}

/// One way and then, on the half that is still open, the other.
fn converse((one, other): (TcpStream, TcpStream), len: usize) {
    pour(&one, &other, len);
    pour(&other, &one, len);
}

/// Sends a datagram to `target` and has `server` answer. Returns the client as the server saw it.
fn exchange(client: &Udp, target: &str, server: &Udp, len: usize) -> String {
    let (data, mut buffer) = (noise(len), vec![0; 65536]);
    client.send_to(&data, target).unwrap();
    let (count, sender) = server.recv_from(&mut buffer).unwrap();
    server.send_to(&buffer[..count], sender).unwrap();
    let (count, answerer) = client.recv_from(&mut buffer).unwrap();
    assert!(buffer[..count] == data);
    assert_eq!(answerer.to_string(), target);
    sender.ip().to_string()
}

/// The error that a connected socket gets for a datagram.
fn bounce(socket: &Udp, target: &str) -> Option<i32> {
    socket.connect(target).and_then(|()| socket.send(b"anyone?")).unwrap();
    socket.recv(&mut [0]).unwrap_err().raw_os_error()
}
